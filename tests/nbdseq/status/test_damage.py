"""Damage is red from when it is found until it is gone, whatever happens in between."""

import errno
import json
import os
import shutil
from random import Random

import pytest

from ftl.core.units import BLOCK_BYTES, MIB
from ftl.volume.checking import Report
from nbdseq import Volume
from nbdseq.control.caller import perform
from nbdseq.control.job import Operation
from nbdseq.status.findings import overlap
from nbdseq.status.tracker import Tracker
from tests.nbdseq.cli.running import command, contents, succeeds
from tests.nbdseq.monitor.fetch import fetch
from tests.nbdseq.status.rig import (
    LOST_AT,
    MODEL,
    SHOWN_NAME,
    await_kinds,
    filled,
    kinds,
    spoil,
    status,
    with_a_file,
)
from tests.rigs.client import Refused
from tests.rigs.commands import wait_until
from tests.rigs.server import Server


@pytest.fixture
def volume(tmp_path):
    return tmp_path / "a volume"


def found_by_check(volume):
    assert command("check", volume).returncode == 1


def fail_to_read(server, length=4 * MIB):
    with server.connect() as client, pytest.raises(Refused):
        client.read(0, length)


@pytest.mark.parametrize("layout", ["log", pytest.param("partition", marks=pytest.mark.slow)])
def test_a_failed_read_stays_red_through_a_kill_until_it_is_overwritten_or_trimmed(volume, layout):
    spoil(filled(volume, "--layout", layout, "--parity=off"))
    spoil(volume, 2 * MIB)
    with Server(volume) as server:
        assert kinds(volume) == []
        fail_to_read(server)
        wait_until((volume / "findings.json").exists, "the record")
        assert fetch(server.http_url, "/healthz") == (200, "ok\n")
        server.kill()
        summary = status(volume)
        assert summary["verdict"] == "damaged"
        assert summary["reasons"][0]["command"] == f"nbdseq repair '{volume}'"
        assert summary["damage"]["lost_ranges"] == [[MIB, BLOCK_BYTES], [2 * MIB, BLOCK_BYTES]]
        server.start()
        with server.connect() as client:
            client.write(MIB, MODEL[MIB : MIB + BLOCK_BYTES])
            assert status(volume)["damage"]["lost_ranges"] == [[2 * MIB, BLOCK_BYTES]]
            client.trim(2 * MIB, BLOCK_BYTES)
        assert kinds(volume) == []
        server.stop()
    assert kinds(volume) == []
    succeeds("check", volume)


def test_a_read_that_fails_just_before_a_stop_is_remembered(volume):
    spoil(filled(volume))
    with Server(volume) as server:
        fail_to_read(server)
        server.stop()
    assert kinds(volume) == ["data_lost"]


def test_a_check_at_rest_is_remembered_without_a_change_to_any_file(volume):
    undo = spoil(filled(volume))
    before = contents(volume)
    found_by_check(volume)
    assert contents(volume) == before
    summary = status(volume)
    assert (summary["verdict"], summary["check"]["was_sound"]) == ("damaged", False)
    with Server(volume) as server:
        assert kinds(volume) == ["data_lost"]
        server.stop()
    undo()
    succeeds("check", volume)
    assert "just now, sound" in succeeds("status", volume)


def test_without_extended_attributes_a_check_makes_the_record(volume, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    spoil(filled(volume))
    monkeypatch.setattr(os, "setxattr", refuse)
    found_by_check(volume)
    assert kinds(volume) == ["data_lost"]


def test_what_has_come_back_or_been_overwritten_unseen_clears_at_the_next_start(volume):
    undo = spoil(filled(volume))
    spoil(volume, 2 * MIB)
    found_by_check(volume)
    undo()
    with Volume.open(volume) as opened:
        opened.write(2 * MIB, bytes(BLOCK_BYTES))
    with Server(volume):
        await_kinds(volume)


@pytest.mark.slow
def test_a_glitch_leaves_no_mark(volume):
    undo = spoil(filled(volume))
    with Server(volume):
        found_by_check(volume)
        assert kinds(volume) == ["data_lost"]
        undo()
        await_kinds(volume)


@pytest.mark.parametrize("served", [False, True])
def test_repair_turns_it_green_and_says_what_was_healed(volume, tmp_path, served):
    filled(volume, "--parity=on")
    spoil(volume)
    found_by_check(volume)
    assert kinds(volume) == ["mendable"]
    if served:
        with Server(volume) as server:
            succeeds("repair", volume)
            assert status(volume)["history"][-1]["healed_bytes"] == BLOCK_BYTES
            server.stop()
    else:
        succeeds("repair", volume)
    assert "4 KiB from parity" in succeeds("status", volume)


def test_mendable_damage_ends_with_its_data(volume):
    spoil(filled(volume, "--parity=on"))
    found_by_check(volume)
    with Server(volume) as server, server.connect() as client:
        assert kinds(volume) == ["mendable"]
        client.write(0, MODEL[::-1] * 4)
        client.write(0, MODEL * 4)
        client.flush()
        await_kinds(volume)


def test_a_bad_summary_ends_with_its_data(volume):
    data = (filled(volume) / "data").read_bytes()
    place = data.index(MODEL[:BLOCK_BYTES]) - BLOCK_BYTES
    (volume / "data").write_bytes(data[:place] + MODEL[:BLOCK_BYTES] + data[place + BLOCK_BYTES :])
    found_by_check(volume)
    with Server(volume) as server, server.connect() as client:
        assert kinds(volume) == ["records_damaged"]
        client.trim(0, 16 * MIB)
        client.flush()
        await_kinds(volume)
        succeeds("check", volume)


def test_damage_that_a_check_had_passed_outlasts_it(volume):
    spoil(filled(volume))
    found_by_check(volume)

    async def pass_it(job):
        await Tracker.of(job.volume).note_check(Report(blocks_verified=True))

    perform(volume, Operation("pass", pass_it, writes=False), {})
    assert kinds(volume) == ["data_lost"]


@pytest.mark.slow
def test_what_the_cleaner_has_lost_is_red_without_a_read(volume):
    spoil(filled(volume))
    others = [at for at in range(0, 16 * MIB, BLOCK_BYTES) if at != LOST_AT]
    with Server(volume) as server, server.connect() as client:

        def has_found_it():
            for offset in Random().sample(others, 1000):
                client.write(offset, os.urandom(BLOCK_BYTES))
            client.flush()
            return server.metrics()["nbdseq_lost_blocks_total"]

        wait_until(has_found_it, "the cleaner")
        await_kinds(volume, "data_lost")


def test_a_damaged_snapshot_is_red_until_it_is_deleted(volume):
    succeeds("snapshot", "create", filled(volume), "kept")
    spoil(volume)
    with Volume.open(volume) as opened:
        opened.write(LOST_AT, bytes(BLOCK_BYTES))
    found_by_check(volume)
    summary = status(volume)
    assert "lost in the snapshot kept." in summary["reasons"][0]["sentence"]
    assert summary["snapshots"]["last_timestamp_seconds"]
    succeeds("snapshot", "delete", volume, "kept")
    assert kinds(volume) == []


def test_a_damaged_map_names_recover_which_ends_it(volume):
    (filled(volume) / "map.lmdb").write_bytes(b"nonsense" * 2048)
    found_by_check(volume)
    [reason] = status(volume)["reasons"]
    assert (reason["verdict"], reason["command"]) == ("damaged", f"nbdseq recover '{volume}'")
    spoil(volume)
    succeeds("recover", volume, "--force")
    assert kinds(volume) == ["data_lost"]


def test_a_server_names_the_files_unasked_and_they_outlast_it(volume, tmp_path):
    spoil(with_a_file(volume))
    with Server(volume) as server:
        fail_to_read(server, 16 * MIB)

        def named():
            return (json.loads(fetch(server.http_url, "/summary.json").text)["damage"] or {}).get(
                "files"
            )

        assert wait_until(named, "the names") == [SHOWN_NAME]
        server.stop()
    # Nothing could find the name in this copy.
    shutil.copytree(volume, copy := tmp_path / "copy", ignore=shutil.ignore_patterns("data"))
    text = command("status", copy).stdout
    assert text.startswith("FAILED") and f"4 KiB cannot be read, in {SHOWN_NAME}." in text
    assert "\x1b" not in text


def test_the_names_that_a_check_has_found_are_kept(volume, monkeypatch):
    spoil(with_a_file(volume))
    found_by_check(volume)
    monkeypatch.delattr("nbdseq.status.asking.name_files")
    assert status(volume)["damage"]["files"] == [SHOWN_NAME]


@pytest.mark.parametrize(
    "text", ["", '{"volume": "ID", "lost": [[1]]}', '{"volume": "ID", "files": 3}']
)
def test_a_spoilt_record_is_not_taken_for_health(volume, text):
    volume_id = json.loads(succeeds("info", filled(volume), "--json"))["id"]
    (volume / "findings.json").write_text(text.replace("ID", volume_id))
    (volume / "history.json").write_text(text.replace("ID", volume_id).replace("lost", "days"))
    assert kinds(volume) == ["unchecked"]
    succeeds("check", volume)
    assert kinds(volume) == []


def test_a_new_volume_in_its_place_inherits_nothing(volume):
    spoil(filled(volume))
    found_by_check(volume)
    succeeds("create", volume, "--size", "16M", "--force")
    assert kinds(volume) == []


def test_overlap():
    assert overlap([(0, 10), (20, 5), (40, 1)], [(2, 2), (8, 14), (24, 9)]) == [
        (2, 2), (8, 2), (20, 2), (24, 1),
    ]  # fmt: skip

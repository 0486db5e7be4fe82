"""The status on a card that is full, that has spoilt its records, or that has lost much."""

import json
import math
import time
from dataclasses import replace

import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.volume.checking import Report
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of
from nbdseq import Volume, records
from nbdseq.routine.settings import Progress
from nbdseq.status import findings
from nbdseq.status.history import History
from nbdseq.status.tracker import Tracker
from tests.nbdseq.cli.running import command, succeeds
from tests.nbdseq.status.rig import MODEL, filled, kinds, spoil, status
from tests.nbdseq.status.test_damage import fail_to_read, found_by_check
from tests.rigs.commands import wait_until
from tests.rigs.disks import filled_up, small_disk
from tests.rigs.needs import need_root
from tests.rigs.server import Server, nbdseq

NONSENSE = None, "x", [1], math.inf, [[math.inf, 1]], {"free_bytes": 1, "used_share": math.inf}


@pytest.fixture
def card(tmp_path):
    need_root()
    with small_disk(tmp_path, 64 * MIB) as disk:
        yield disk


def test_damage_that_a_read_meets_on_a_full_card_outlasts_a_kill(card):
    spoil(volume := filled(card / "volume"))
    with Server(volume) as server, filled_up(card):
        fail_to_read(server)
        wait_until(lambda: "cannot record the damage" in server.log(), "the failure to save")
        server.kill()
        assert kinds(volume) == ["damage_unlisted", "card_room"]
        server.start()
        server.stop()
        assert status(volume)["verdict"] == "damaged"
    found_by_check(volume)
    assert kinds(volume) == ["data_lost"]


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_check_on_a_full_card_turns_it_red_and_green(card, is_listed):
    undo = spoil(volume := filled(card / "volume"))
    if is_listed:
        with Server(volume) as server:
            fail_to_read(server)
            server.stop()
    with filled_up(card):
        found_by_check(volume)
        assert kinds(volume) == ["data_lost" if is_listed else "damage_unlisted", "card_room"]
        undo()
        succeeds("check", volume)
        assert kinds(volume) == ["card_room"]


@pytest.mark.slow
def test_no_spoilt_field_of_a_record_is_the_end_of_status_or_of_a_server(tmp_path):
    volume = filled(tmp_path / "volume")
    nbdseq("backup", "set", volume, tmp_path / "backup")
    succeeds("set", volume, "--snapshots", "24h", "--check", "30d")
    spoil(volume)
    with Server(volume) as server:
        found_by_check(volume)
        server.stop()
    assert (volume / History.FILE).exists()
    for path in {*volume.glob("*.json")} - {VolumeDirectory(volume).manifest_path}:
        fields = json.loads(whole := path.read_text())
        for name in fields:
            for value in NONSENSE:
                path.write_text(json.dumps(fields | {name: value}))
                assert str(volume) in command("status", volume).stdout
        path.write_text(whole)
    path = volume / "backup-status.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"behind_since": "x"}))
    with Server(volume) as server:
        server.stop()


def test_damage_after_a_scheduled_check_is_not_laid_at_its_door(tmp_path):
    succeeds("check", volume := filled(tmp_path / "volume"))
    directory = VolumeDirectory(volume)
    known = findings.load(directory, directory.read_manifest().volume_id)
    records.save(directory, Progress(known.volume, check_time=time.time(), has_checked=True))
    findings.save(directory, known.with_lost([(0, BLOCK_BYTES)]))
    assert status(volume)["check"]["was_sound"]


def test_a_rollback_to_a_damaged_snapshot_is_red_without_it(tmp_path):
    succeeds("snapshot", "create", volume := filled(tmp_path / "volume"), "kept")
    spoil(volume)
    with Volume.open(volume) as opened:
        opened.write(0, MODEL)
    found_by_check(volume)
    assert kinds(volume) == ["snapshot_damaged"]
    succeeds("snapshot", "rollback", volume, "kept")
    succeeds("snapshot", "delete", volume, "kept")
    assert kinds(volume) == ["data_lost"]


def test_the_search_for_names_adds_nothing_to_any_log(tmp_path):
    succeeds("snapshot", "create", volume := filled(tmp_path / "volume"), "kept")
    spoil(volume, 0)
    with Server(volume) as server:
        found_by_check(volume)
        assert "fails its checksum" not in server.log()
        with server.connect() as client:
            client.write(MIB, b"new")
            client.flush()
    assert nbdseq("check", volume, status=1).stderr.count("unclean stop") == 1


@pytest.fixture
def opened(tmp_path):
    """With 20 lost blocks, and a clock that stands still."""
    path = filled(tmp_path / "volume")
    for block in range(20):
        spoil(path, block * 2 * BLOCK_BYTES)
    found_by_check(path)
    volume = OpenVolume(path, InlineRuntime(lambda: 0.0), OpenOptions())
    yield volume
    volume.close()


def test_overwriting_lost_blocks_one_by_one_does_not_save_a_record_for_each(opened, monkeypatch):
    saved, runtime, tracker = [], opened.engine.runtime, Tracker(opened)
    monkeypatch.setattr(findings, "save", lambda _, known, as_note: saved.append(len(known.lost)))
    for block in range(20):
        runtime.wait(opened.engine.write(block * 2 * BLOCK_BYTES, MODEL[:BLOCK_BYTES]))
        if tracker.has_work():
            runtime.wait(runtime.spawn(tracker.review()))
    assert saved == [19, 0]


def test_a_commit_does_not_go_through_all_of_the_mendable_damage(opened):
    runtime, tracker = opened.engine.runtime, Tracker(opened)
    ranges = [(2 * MIB + at, 64) for at in range(0, MIB, 128)]
    report = replace(Report(blocks_verified=True), mendable_ranges=ranges)
    runtime.wait(runtime.spawn(tracker.note_check(report)))
    assert len(tracker.findings().mendable) == len(ranges)
    began_at = time.thread_time()
    for _ in range(200):
        log_of(opened.engine).log.on_commit[-1]([])
    assert time.thread_time() - began_at < 0.1

"""The routine under the real server, with schedules of seconds."""

import json
import os
import signal
import time
from contextlib import ExitStack
from random import Random

import pytest

from ftl.core.units import MIB
from nbdseq import Volume
from tests.nbdseq.cli.running import refusal, succeeds
from tests.rigs.backups import sender_of
from tests.rigs.client import Client
from tests.rigs.commands import wait_until
from tests.rigs.disks import filled_up, loop_device, small_disk, sparse_file
from tests.rigs.footprint import wake_ups_unprovoked
from tests.rigs.needs import need_programs, need_root
from tests.rigs.notices import Inbox
from tests.rigs.server import Server, create, nbdseq
from tests.system.test_full_disks import SPARSE, names, slow
from tests.system.test_healing import MODEL, assert_whole, filled, spoil
from tests.system.test_mount import released


def progress(volume):
    return json.loads((volume / "routine-status.json").read_text())


def another_snapshot(volume, client):
    """None is taken of an unchanged volume, so the write must follow the list."""
    before = names(volume)
    client.write(0, b"x")
    return wait_until(lambda: {*names(volume)} - {*before}, "a snapshot").pop()


def test_snapshots_come_and_go_through_a_kill_and_can_be_read_and_deleted(tmp_path):
    succeeds("set", volume := filled(tmp_path / "v"), "--snapshots", "2s")
    with Server(volume) as server:
        [first] = wait_until(lambda: names(volume), "the first")
        with Client(server.uri.replace("/v?", f"/v@{first}?")):
            assert "cannot name" in refusal("snapshot", "create", volume, first + "x")
        server.kill()
        server.start()
        with server.connect() as client:
            wait_until(lambda: client.write(0, b"new") or first not in names(volume), "thinning")
        succeeds("set", volume, "--snapshots", "off")
        kept = names(volume)
        assert 1 <= len(kept) <= 3
        succeeds("create", tmp_path / "copy", "--from", f"{volume}@{kept[-1]}")
        succeeds("snapshot", "delete", volume, kept[-1])
        server.stop()
    with Volume.open(tmp_path / "copy") as copy:
        assert copy.read(0, 9) == b"new" + MODEL[3:9]
    succeeds("check", volume)


def burst(client, seed, size_bytes):
    data = Random(seed).randbytes(size_bytes)
    for offset in range(0, size_bytes, 4 * MIB):
        client.write(offset, data[offset : offset + 4 * MIB])
    return data


@pytest.mark.parametrize("kind", [slow("ext4"), slow("device")])
def test_a_burst_drops_scheduled_snapshots_and_fails_no_write(tmp_path, kind):
    need_root()
    with ExitStack() as stack:
        if kind == "device":
            device = stack.enter_context(loop_device(sparse_file(tmp_path / "image", 96 * MIB)))
            volume = create(tmp_path / "v", 64 * MIB, "--data", device)
        else:
            disk = stack.enter_context(small_disk(tmp_path, 320 * MIB, kind))
            volume = create(disk / "v", 64 * MIB)
        succeeds("set", volume, "--snapshots", "100s")
        server = stack.enter_context(Server(volume))
        with server.connect() as client:
            for seed in range(3):
                data = burst(client, seed, 64 * MIB)
                wait_until(lambda: names(volume), "a snapshot")
            assert {client.read(0, len(data))} == {data}
        assert "dropped the scheduled snapshot" in server.log()
        server.stop()
        succeeds("check", volume)


@pytest.mark.parametrize(
    ("kind", "is_filled"),
    [("ext4", True), slow("ext4", False), slow("xfs", True), slow("btrfs", True)],
)
def test_they_go_before_a_sparse_file_fills_its_disk(tmp_path, kind, is_filled):
    """The volume has room for them all. Its disk has little, or others have filled that."""
    need_root()
    with small_disk(tmp_path, 320 * MIB, kind) as disk, ExitStack() as stack:
        nbdseq("create", volume := disk / "v", "--size", "1G", *SPARSE)
        succeeds("set", volume, "--snapshots", "100s")
        server = stack.enter_context(Server(volume))
        client = stack.enter_context(server.connect())
        for seed in range(3):
            burst(client, seed, 32 * MIB)
            client.flush()
            newest = another_snapshot(volume, client)
        succeeds("set", volume, "--snapshots", "off")
        if is_filled:
            stack.enter_context(filled_up(disk))
            data = burst(client, 3, 32 * MIB)
        else:
            room = os.statvfs(disk)
            with (disk / "ballast").open("wb") as ballast:
                os.posix_fallocate(ballast.fileno(), 0, room.f_bavail * room.f_frsize - 48 * MIB)
            data = burst(client, 3, 32 * MIB)
            client.flush()
            wait_until(lambda: "its disk is nearly full" in server.log(), "a drop")
            assert newest in names(volume)
        client.flush()
        assert {client.read(0, len(data))} == {data}
        assert "its disk is nearly full" in server.log()


def test_the_check_mends_from_parity_and_the_backup(tmp_path):
    volume = filled(tmp_path / "v")
    nbdseq("backup", "set", volume, tmp_path / "backup")
    nbdseq("backup", "now", volume)
    spoil(volume / "data", MIB)
    succeeds("set", volume, "--check", "1s")
    with Server(volume) as server:
        wait_until(lambda: progress(volume)["has_checked"], "the check")
        assert server.metrics()["nbdseq_restored_blocks_total"] > 100
        assert_whole(server)
        # These go first, however busy the routine is.
        succeeds("check", volume)
        succeeds("backup", "now", volume)
        server.stop()


@pytest.mark.slow
def test_turning_the_checks_off_ends_one_that_waits(tmp_path):
    volume = filled(tmp_path / "v")
    nbdseq("backup", "set", volume, tmp_path / "backup")
    spoil(volume / "data", MIB)
    with Server(volume) as server, ExitStack() as stack:
        nbdseq("backup", "now", volume)
        os.kill(sender := sender_of(server), signal.SIGSTOP)
        stack.callback(os.kill, sender, signal.SIGCONT)
        succeeds("set", volume, "--check", "1s")
        wait_until(lambda: "nbdseq_check_progress" in server.metrics(), "the check")
        succeeds("set", volume, "--check", "off")
        wait_until(lambda: "nbdseq_check_progress" not in server.metrics(), "its end")
        assert not progress(volume)["has_checked"]


@pytest.mark.slow
def test_a_backup_that_is_out_of_reach_does_not_hold_the_check_up(tmp_path):
    volume = filled(tmp_path / "v")
    nbdseq("backup", "set", volume, tmp_path / "backup")
    (tmp_path / "backup").rename(tmp_path / "away")
    spoil(volume / "data", MIB)
    succeeds("set", volume, "--check", "1s")
    with Server(volume) as server:
        wait_until(lambda: progress(volume)["has_checked"], "the check")
        assert server.metrics()["nbdseq_last_check_damaged_bytes"]
        server.stop()


@pytest.mark.slow
def test_damage_is_told_once_though_the_first_try_fails_and_so_is_the_recovery(tmp_path):
    spoil((volume := filled(tmp_path / "v")) / "data", MIB)
    with Inbox() as inbox, Server(volume) as server:
        inbox.status = 503
        succeeds("set", volume, "--notify", inbox.url)
        nbdseq("check", volume, status=1)
        wait_until(lambda: "503" in succeeds("set", volume), "a failure")
        inbox.status = 200
        wait_until(lambda: progress(volume)["told"] != "healthy", "the notice")
        server.kill()
        server.start()
        with server.connect() as client:
            client.write(0, MODEL)
        succeeds("repair", volume)
        wait_until(lambda: progress(volume)["told"] == "healthy", "the recovery")
        damaged, healthy = inbox.texts()
        assert "is damaged." in damaged and f"Run: nbdseq repair {volume}" in damaged
        assert healthy.endswith("is healthy again.") and healthy.startswith("The volume v on ")
        shown = server.log(), succeeds("info", volume, "--json"), str(server.metrics())
        assert "secret" not in "".join(shown)


def test_a_url_that_hangs_holds_up_neither_clients_nor_a_stop(tmp_path):
    spoil((volume := filled(tmp_path / "v")) / "data", MIB)
    with Inbox() as inbox:
        succeeds("set", volume, "--notify", inbox.url)
        inbox.status = None
        nbdseq("repair", volume, status=1)
        with Server(volume) as server, server.connect() as client:
            wait_until(lambda: inbox.tries == 2, "the notice")
            client.write(0, b"new")
            client.flush()
            succeeds("snapshot", "create", volume, "named")
            client.close()
            server.stop()
            assert "cannot post" not in server.log()


@pytest.mark.slow
def test_a_scheduled_snapshot_of_a_mount_gives_a_file_back(tmp_path):
    need_root()
    need_programs("nbdfuse", "mkfs.ext4")
    volume, point, then = tmp_path / "v", tmp_path / "now", tmp_path / "then"
    with ExitStack() as stack:
        nbdseq("mount", volume, point, "--size", "64M")
        stack.callback(nbdseq, "umount", point)
        with (point / "file").open("w") as file:
            print("kept", file=file, flush=True)
            os.fsync(file.fileno())
        succeeds("set", volume, "--snapshots", "24h,7d")
        [name] = wait_until(lambda: names(volume), "the first")
        (point / "file").unlink()
        nbdseq("mount", f"{volume}@{name}", then)
        stack.callback(nbdseq, "umount", then)
        assert (then / "file").read_text() == "kept\n"


@pytest.mark.slow
def test_an_idle_mount_with_a_whole_routine_wakes_less_than_once_a_second(tmp_path):
    volume = filled(tmp_path / "v")
    with Inbox() as inbox:
        succeeds("set", volume, "--snapshots", "24h,7d", "--check", "30d", "--notify", inbox.url)
        with released(volume) as place, Server(volume) as server:
            nbdseq("attach", volume)
            pids = server.process.pid, place.read().keeper_pid, place.read().guard_pid
            time.sleep(20)
            # A whole minute, since that is how often the status is looked at.
            assert wake_ups_unprovoked(60, *pids) < 60
            nbdseq("detach", volume)

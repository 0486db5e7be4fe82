"""`backup` and `restore` as commands, on real servers and with a folder as the target."""

import json
import os
import random
import re
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from ftl.core.units import KIB, MIB
from nbdseq import Volume
from tests.rigs.backups import contents, key_file, points, restored, sender_of, state
from tests.rigs.commands import run, wait_until
from tests.rigs.contents import text
from tests.rigs.disks import filled_up, mounted, power_switch, small_disk
from tests.rigs.ledger import Ledger
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import NBDSEQ, Server, create, nbdseq

SIZE_BYTES = 8 * MIB
NOBODY = 65534
#: A server that has little patience, and says how many segments it holds.
HASTY = """
import sys
from ftl.layouts.log.segments import SegmentTable
from nbdseq import cli
from nbdseq.backup import agent

def hold(table, segments, hold=SegmentTable.hold):
    print(f"holding {len(segments)}", flush=True)
    hold(table, segments)

agent.HOLD_SECONDS, agent.SILENT_SECONDS, SegmentTable.hold = 1, 3, hold
sys.exit(cli.main())
"""
KILLED_AT_THE_END = """
import os
from nbdseq import cli
from nbdseq.backup import restoring

restoring.finish_import = lambda volume: os.kill(os.getpid(), 9)
cli.main()
"""
slow = pytest.mark.slow


@pytest.fixture
def volume(tmp_path):
    return create(tmp_path / "volume", SIZE_BYTES)


@pytest.fixture
def target(tmp_path):
    return tmp_path / "target"


def write(volume, data, offset=0):
    with Volume.open(volume) as opened:
        opened.write(offset, data)


def files(*folders):
    found = (path for folder in folders for path in folder.glob("*") if path.suffix != ".lmdb-lock")
    return {path: path.read_bytes() for path in found if path.is_file() and path.name != "staging"}


def count(target):
    return len(list(target.glob("*.point")))


def test_once_set_it_goes_on_by_itself_through_kills(volume, target, tmp_path):
    ledger = Ledger(SIZE_BYTES, seed=1, acknowledged_is_safe=True)
    with Server(volume) as server:
        assert state(volume) is None and not sender_of(server)
        nbdseq("backup", "set", volume, target, "--every", "1s")
        for victim in "sender", "server", None:
            with server.connect() as client:
                ledger.scatter(client)
                ledger.flush(client)
                expected, sender = client.read(0, SIZE_BYTES), sender_of(server)
            if victim == "sender":
                os.kill(sender, signal.SIGKILL)
            elif victim:
                server.kill()
                wait_until(lambda at=sender: not os.path.exists(f"/proc/{at}/exe"), "its end")
                server.start()
            wait_until(lambda: not server.metrics()["nbdseq_backup_lag_seconds"], "the backup")
            assert restored(target, tmp_path) == expected
        before = files(target)
        assert "Nothing has changed" in nbdseq("backup", "now", volume).stdout
        assert files(target) == before
        assert (
            state(volume)["last_error"] is None and server.metrics()["nbdseq_backup_points_total"]
        )
        assert "Last success" in nbdseq("info", volume).stdout
        nbdseq("backup", "off", volume)
        wait_until(lambda: not sender_of(server), "the sender to end")
        assert "has no backup" in nbdseq("backup", "now", volume, status=1).stderr
        server.stop()
    assert state(volume) is None and "is sound" in nbdseq("backup", "verify", target).stdout


def test_a_killed_volume_is_backed_up_encrypted_and_restored_to_each_time(volume, target, tmp_path):
    key = ("--key-file", key_file(tmp_path / "key"))
    nbdseq("backup", "set", volume, target, *key)
    key[1].unlink()
    with Server(volume, "--compression", "off") as server, server.connect() as client:
        client.write(0, first := text(random.Random(1), 500))
        nbdseq("backup", "now", volume)
        client.write(KIB, b"a secret")
        client.flush()
    nbdseq("backup", "now", volume)
    assert state(volume)["last_success_timestamp_seconds"] > time.time() - 60
    stored = b"".join(files(target).values())
    assert len(stored) < len(first) / 5 and b"secret" not in stored and b"celsius" not in stored
    assert stat.S_IMODE((volume / "backup.json").stat().st_mode) == 0o600

    assert "give its --key-file" in nbdseq("backup", "list", target, status=1).stderr
    key_file(key[1], "wrong")
    assert "does not unlock any point" in nbdseq("backup", "verify", target, *key, status=2).stderr
    key_file(key[1], "correct horse\r\n")
    *_, earlier, _ = points(target, *key)
    assert restored(target, tmp_path, *key, "--at", earlier["time"]).rstrip(b"\0") == first
    assert restored(target, tmp_path, *key) == contents(volume)


def test_restore_takes_the_options_of_create_and_overwrites_nothing(volume, target, tmp_path):
    write(volume, os.urandom(MIB), 3 * MIB + 512)
    nbdseq("backup", "set", volume, target)
    assert "has no point yet" in nbdseq("restore", target, tmp_path / "new", status=1).stderr
    nbdseq("backup", "now", volume)
    expected, before = contents(volume), files(volume, target)
    for place, options, reason in (
        (volume, (), "already holds a volume"),
        (target / "new", (), "inside the backup"),
        (target, ("--force",), "inside the backup"),
        (tmp_path / "new", ("--size", "4M"), "raise --size"),
        (tmp_path / "new", ("--at", "2h ago"), "no point as old as"),
        (tmp_path / "new", ("--at", "teatime"), "is not a time"),
        (tmp_path / "new", ("--key-file", key_file(tmp_path / "key")), "is not encrypted"),
    ):
        assert reason in nbdseq("restore", target, place, *options, status=1).stderr
    assert files(volume, target) == before and not (tmp_path / "new").exists()
    assert restored(target, tmp_path, "--size", "9M") == expected + bytes(MIB)
    assert restored(target, tmp_path, "--layout", "direct") == expected
    assert "Restoring the point of 20" in nbdseq("restore", target, volume, "--force").stdout
    assert contents(volume) == expected and state(volume) is None
    nbdseq("check", volume)


def test_set_refuses_with_the_cause_and_changes_nothing(volume, target, tmp_path):
    (crowded := tmp_path / "crowded").mkdir()
    (crowded / "photo.jpg").write_text("mine")
    direct = create(tmp_path / "direct", SIZE_BYTES, "--layout", "direct")
    nbdseq("backup", "set", create(tmp_path / "other", SIZE_BYTES), theirs := tmp_path / "theirs")
    before = files(volume, crowded, theirs)
    for words, reason in (
        ((volume, crowded), "not empty and holds no backup"),
        ((volume, theirs), "backup of another volume"),
        ((volume, target / "below"), "does not exist"),
        ((volume, volume / "inside"), "inside the volume's directory"),
        ((volume, crowded / "photo.jpg"), "a file is in its place"),
        ((volume, "smb://nas/share"), "mount any other share first"),
        ((volume, target, "--key-file", tmp_path / "missing"), "cannot read the key file"),
        ((direct, target), "only the log layout"),
        ((tmp_path / "missing", target), "there is no volume"),
    ):
        assert reason in nbdseq("backup", "set", *words, status=1).stderr
    assert "too short" in nbdseq("backup", "set", volume, target, "--every=0s", status=2).stderr
    assert "there is no backup" in nbdseq("backup", "verify", crowded, status=2).stderr
    assert files(volume, crowded, theirs) == before and not target.exists()


def test_two_volumes_never_share_a_target(volume, target, tmp_path):
    write(volume, b"original")
    nbdseq("backup", "set", volume, target)
    nbdseq("backup", "now", volume)
    shutil.copytree(volume, copy := tmp_path / "copy")
    write(copy, b"copy")
    assert "this is a copy of" in nbdseq("backup", "now", copy, status=1).stderr
    volume = volume.rename(tmp_path / "moved")
    write(volume, b"moved")
    nbdseq("backup", "now", volume)
    assert "another copy of this volume" in nbdseq("backup", "now", copy, status=1).stderr

    for name in "heir", "trial":
        nbdseq("restore", target, tmp_path / name)
    nbdseq("backup", "set", heir := tmp_path / "heir", target)
    write(heir, b"heir")
    nbdseq("backup", "now", heir)
    assert "has taken over" in nbdseq("backup", "now", volume, status=1).stderr
    assert "has taken over" in state(volume)["last_error"]
    for late in volume, tmp_path / "trial":
        assert "another volume" in nbdseq("backup", "set", late, target, status=1).stderr
    assert [point["kind"] for point in points(target)] == ["full", "ordinary", "full"]
    assert restored(target, tmp_path) == contents(heir)


def test_damaged_settings_are_reported_and_the_volume_is_served(volume):
    (volume / "backup.json").write_text("{")
    with Server(volume) as server:
        assert "backup.json cannot be read" in state(volume)["last_error"]
        assert server.metrics()["nbdseq_backup_failing"] == 1
        nbdseq("backup", "off", volume)
        assert state(volume) is None


@slow
def test_an_interrupted_restore_leaves_no_volume_and_can_be_run_again(target, tmp_path):
    volume, new = create(tmp_path / "volume", 32 * MIB), tmp_path / "new"
    write(volume, os.urandom(20 * MIB))
    nbdseq("backup", "set", volume, target)
    nbdseq("backup", "now", volume)
    run(sys.executable, "-c", KILLED_AT_THE_END, "restore", target, new, status=-9)
    for command in "info", "serve", "recover":
        assert "nbdseq restore" in nbdseq(command, new, status=1).stderr
    nbdseq("restore", target, new)
    assert contents(new) == contents(volume)


def fails_and_catches_up(server, target, reason, outage):
    volume = server.volume
    with server.connect() as client:
        with outage:
            client.write(0, expected := os.urandom(SIZE_BYTES))
            assert reason in nbdseq("backup", "now", volume, status=1).stderr
            facts = state(volume)
            assert reason in facts["last_error"] and facts["lag_seconds"] and facts["failing"]
        wait_until(lambda: not server.metrics()["nbdseq_backup_failing"], "the backup")
        assert restored(target, volume.parent) == expected
    nbdseq("backup", "verify", target)
    assert not list(target.glob("*.unfinished"))


@slow
def test_a_full_target_is_caught_up_with(volume, tmp_path):
    need_root()
    with small_disk(tmp_path, 32 * MIB, "tmpfs") as disk, Server(volume) as server:
        nbdseq("backup", "set", volume, disk / "target", "--every", "1s")
        nbdseq("backup", "now", volume)
        fails_and_catches_up(server, disk / "target", "No space left", filled_up(disk))


@slow
def test_the_mount_point_of_a_share_that_has_gone_stays_empty(volume, target, tmp_path):
    need_root()
    (share := tmp_path / "share").mkdir()

    class Gone:
        def __enter__(self):
            run("umount", target)

        def __exit__(self, *_):
            refused = nbdseq("backup", "set", volume, target, status=1).stderr
            left = os.listdir(target)
            run("mount", "--bind", share, target)
            assert "mount its disk" in refused and not left

    with mounted(share, target, "--bind"), Server(volume) as server:
        nbdseq("backup", "set", volume, target, "--every", "1s")
        nbdseq("backup", "now", volume)
        fails_and_catches_up(server, target, "mount that", Gone())


@slow
def test_a_target_that_hangs_stalls_nobody_and_holds_nothing(tmp_path):
    need_root()
    need_programs("fsfreeze")
    # With room to spare, or the cleaner would let the segments go first.
    volume = create(tmp_path / "volume", 5 * SIZE_BYTES)
    ledger = Ledger(2 * SIZE_BYTES, seed=2, acknowledged_is_safe=True)
    with (
        small_disk(tmp_path, 128 * MIB) as disk,
        Server(volume, program=(sys.executable, "-c", HASTY)) as server,
    ):
        nbdseq("backup", "set", volume, target := disk / "target", "--every", "1h")
        nbdseq("backup", "now", volume)
        run("fsfreeze", "--freeze", disk)
        try:
            with server.connect() as client:
                ledger.fill(client)
                assert "has not answered" in nbdseq("backup", "now", volume, status=1).stderr
                held = list(map(int, re.findall(r"holding (\d+)", server.output())))
                assert held[-2] and not held[-1]
                for _ in range(3):
                    ledger.fill(client)
                    ledger.scatter(client)
                ledger.verify(client)
            server.stop(timeout=20)
            server.start()
        finally:
            run("fsfreeze", "--unfreeze", disk)
        wait_until(lambda: not server.metrics()["nbdseq_backup_lag_seconds"], "the backup")
        server.stop()
        assert restored(target, tmp_path) == contents(volume)
        nbdseq("backup", "verify", target)


@slow
def test_what_now_has_confirmed_survives_a_power_cut_of_the_target(volume, tmp_path):
    need_root()
    need_programs("mkfs.xfs", "xfs_io")
    with power_switch(tmp_path) as power:
        nbdseq("backup", "set", volume, target := power.path / "target")
        for offset in 0, MIB:
            write(volume, os.urandom(2 * MIB), offset)
            nbdseq("backup", "now", volume)
            power.cut()
            power.restore()
            assert restored(target, tmp_path) == contents(volume)
        nbdseq("backup", "verify", target)


@slow
def test_points_under_load_are_states_that_the_volume_has_had(volume, target, tmp_path):
    """Each write has the next number, so a point must have all that came before its highest."""
    blocks, order = SIZE_BYTES // 4096, random.Random(3)
    noise, written = os.urandom(4088), []
    with Server(volume) as server, server.connect() as client:
        nbdseq("backup", "set", volume, target, "--every", "1s")
        while count(target) < 5 or not server.moved_bytes():
            for _ in range(100):
                written.append(order.randrange(blocks))
                client.write(written[-1] * 4096, len(written).to_bytes(8) + noise)
                if order.random() < 0.2:
                    client.flush()
    for point in points(target)[-5:]:
        data = restored(target, tmp_path, "--at", point["time"])
        found = [int.from_bytes(data[block * 4096 :][:8]) for block in range(blocks)]
        model = {block: number for number, block in enumerate(written[: max(found)], 1)}
        assert found == [model.get(block, 0) for block in range(blocks)]


@slow
def test_another_users_volume_is_backed_up_as_that_user():
    need_root()
    need_programs("nbdfuse", "mkfs.ext4")
    with tempfile.TemporaryDirectory() as scratch:
        home, target = Path(scratch), Path(scratch, "target")
        home.chmod(0o755)
        (closed := home / "closed").mkdir(0o700)
        run("chown", "-R", f"{NOBODY}:{NOBODY}", volume := create(home / "volume", "32M"))
        refused = nbdseq("backup", "set", volume, closed / "target", status=1).stderr
        assert "Permission denied to the user nobody" in refused
        assert not os.listdir(closed) and state(volume) is None
        nbdseq("backup", "set", volume, target, "--key-file", key_file(closed / "key"))
        subprocess.run([*NBDSEQ, "mount", volume, home / "mount"], check=True, capture_output=True)
        try:
            refused = nbdseq("backup", "set", volume, home / "mount/target", status=1).stderr
            assert "on the volume itself" in refused
            nbdseq("backup", "now", volume)
            server = json.loads(nbdseq("info", volume, "--json").stdout)["server"]["pid"]
            assert f"Uid:\t{NOBODY}" in Path(f"/proc/{server}/status").read_text()
        finally:
            nbdseq("umount", home / "mount")
        nbdseq("backup", "now", volume)
        assert {path.stat().st_uid for path in (*target.iterdir(), *volume.iterdir())} == {NOBODY}
        assert restored(target, home, "--key-file", closed / "key") == contents(volume)

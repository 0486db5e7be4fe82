"""Volumes on a card that has gone read-only, and on a stick that cannot hold a socket."""

import os
import signal
from contextlib import ExitStack, contextmanager

import pytest

from ftl.core.units import MIB
from nbdseq.host.record import RunDirectory
from nbdseq.monitor import channel
from nbdseq.server import doors
from tests.nbdseq.cli.running import succeeds
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import loop_device, mounted, small_disk, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server
from tests.system.test_mount import nbdseq, released

slow = pytest.mark.slow
#: As `sitecustomize`, for the overlay's process.
CRAMPED = """
import sys
if "nbdseq.host.overlaying" in sys.orig_argv:
    import nbdseq.server.changes as changes
    changes.MOST_MEMORY_BYTES = 0
    changes.tempfile.TemporaryFile = lambda **_: open("/")
"""


@contextmanager
def volume_on(disk):
    """Requires that no server and no socket is left."""
    volume = disk / "volume"
    with released(volume), released(disk / "volume@one"):
        yield volume
        assert not channel.ask(volume)
        pattern = f"nbdseq-{volume.stat().st_dev:x}-{volume.stat().st_ino:x}-*"
        assert not [path for annex in doors.ANNEXES for path in annex.glob(pattern)]


def write_durably(path, text):
    with path.open("w") as file:
        print(text, end="", file=file, flush=True)
        os.fsync(file.fileno())


def kill_server(volume):
    place = RunDirectory.of(volume)
    os.kill(place.read().server_pid, signal.SIGKILL)
    wait_until(lambda: not place.has_keeper(), "the keeper to end")


@pytest.mark.parametrize(
    "kind", ["ext4", pytest.param("xfs", marks=slow), pytest.param("btrfs", marks=slow)]
)
def test_a_read_only_card_gives_up_every_synced_file(tmp_path, kind):
    need_root()
    need_programs(f"mkfs.{kind}")
    live, old = tmp_path / "live", tmp_path / "old"
    with small_disk(tmp_path, 512 * MIB, "tmpfs") as card, volume_on(card) as volume:
        nbdseq("mount", volume, live, "--size", "320M", "--fs", kind)
        (live / "old").write_text("in the snapshot")
        succeeds("snapshot", "create", volume, "one")
        write_durably(live / "new", "only in the journal")
        kill_server(volume)
        nbdseq("umount", live, status=1)
        run("mount", "-o", "remount,ro", card)

        assert "no volume" not in nbdseq("mount", f"{volume}@one", old).stderr
        assert "replayed in memory" in nbdseq("mount", volume, live, "--read-only").stderr
        assert (old / "old").read_text() == "in the snapshot" and not (old / "new").exists()
        nbdseq("umount", old)
        assert (live / "new").read_text() == "only in the journal"
        assert os.statvfs(live).f_flag & os.ST_RDONLY
        with pytest.raises(OSError), open(RunDirectory.of(volume).read().device, "r+b", 0) as disk:
            disk.write(b"must not be taken, only to be lost")
            os.fsync(disk.fileno())
        nbdseq("umount", live)


@slow
def test_a_journal_that_fits_nowhere_is_passed_over_with_a_warning(tmp_path):
    live = tmp_path / "live"
    with volume_on(tmp_path) as volume:
        nbdseq("mount", volume, live, "--size", "16M")
        write_durably(live / "new", "only in the journal")
        kill_server(volume)
        nbdseq("umount", live, status=1)
        (tmp_path / "sitecustomize.py").write_text(CRAMPED)
        with Server(volume, "--read-only") as server:
            said = nbdseq("mount", volume, live, env={**os.environ, "PYTHONPATH": tmp_path}).stderr
            assert "no disk can keep the changes" in said
            assert "changes may be missing" in said and "the mount is read-only" in said
            assert "lost+found" in os.listdir(live)
            nbdseq("umount", live)
            server.stop()


@slow
@pytest.mark.parametrize("fault", ["remounted", "locked", "aborted"])
def test_mount_finds_the_way_to_a_card_that_takes_no_writes(tmp_path, fault):
    need_root()
    live = tmp_path / "live"
    with ExitStack() as stack:
        card = stack.enter_context(small_disk(tmp_path, 64 * MIB))
        data = stack.enter_context(loop_device(sparse_file(tmp_path / "data", 32 * MIB)))
        stack.callback(run, "blockdev", "--setrw", data)
        volume = stack.enter_context(volume_on(card))
        nbdseq("mount", volume, live, "--size", "16M", "--data", data)
        (live / "file").write_text("kept")
        nbdseq("umount", live)
        if fault == "locked":
            run("blockdev", "--setro", data)
        else:
            run("mount", "-o", "remount,ro" if fault == "remounted" else "remount,abort", card)
        assert "--read-only may" in nbdseq("mount", volume, live, status=1).stderr
        said = nbdseq("mount", volume, live, "-o", "ro").stderr
        assert "served read-only" in said and "journal" not in said
        assert (live / "file").read_text() == "kept"
        assert "is sound" in succeeds("check", volume)
        nbdseq("umount", live)


@pytest.fixture
def stick(tmp_path):
    need_root()
    need_programs("mkfs.exfat", "mount.exfat-fuse")
    with loop_device(sparse_file(tmp_path / "stick.img", 128 * MIB)) as device:
        run("mkfs.exfat", device)
        with mounted(device, tmp_path / "stick", "-t", "exfat-fuse") as point:
            yield point


def test_every_command_reaches_a_volume_that_is_mounted_from_exfat(stick, tmp_path):
    live = tmp_path / "live"
    with volume_on(stick) as volume:
        assert "info.sock" not in nbdseq("mount", volume, live, "--size", "16M").stderr
        (live / "file").write_text("not synced")
        succeeds("snapshot", "create", volume, "one")
        assert "being served" in succeeds("info", volume)
        assert "is sound" in succeeds("check", volume)
        succeeds("defrag", volume)
        # Without a freeze, the file would be missing.
        nbdseq("mount", f"{volume}@one", tmp_path / "old")
        assert (tmp_path / "old/file").read_text() == "not synced"
        nbdseq("umount", live)
        nbdseq("umount", tmp_path / "old")
        assert not list(volume.glob("*.sock"))


@slow
def test_a_running_server_on_exfat_is_attached_and_grown(stick):
    with volume_on(stick) as volume, Server(volume, "--size", "16M") as server:
        device = nbdseq("attach", volume).stdout.strip()
        nbdseq("grow", volume, "--size", "24M")
        assert int(run("blockdev", "--getsize64", device).stdout) == 24 * MIB
        nbdseq("detach", volume)
        server.stop()

"""Snapshots that are mounted writable, on this machine's kernel through nbdfuse."""

import os
import signal
from contextlib import contextmanager
from pathlib import Path
from random import Random

import pytest

from ftl.core.units import KIB, MIB
from nbdseq import Volume
from nbdseq.host import overlays
from nbdseq.monitor import channel
from tests.nbdseq.cli.running import refusal, succeeds
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import loop_device, small_disk, sparse_file
from tests.rigs.needs import need_programs
from tests.rigs.server import Server
from tests.system.test_mount import nbdseq, released
from tests.system.test_mount_media import write_durably

slow = pytest.mark.slow


@contextmanager
def overlay_point(point):
    with released(Path(f"overlay:{point}")) as place:
        assert place.path == overlays.place_at(str(point)).path
        yield point


@pytest.fixture
def volume(tmp_path):
    with released(tmp_path / "volume"), released(tmp_path / "volume@one"):
        yield tmp_path / "volume"
    assert not channel.ask(tmp_path / "volume")


@pytest.fixture
def trial(tmp_path, volume):
    with overlay_point(tmp_path / "trial") as point:
        yield point


def with_snapshot(volume, size_bytes, *mkfs):
    """A stopped volume, whose snapshot `one` has an ext4 with a file."""
    (files := volume.with_name("files")).mkdir()
    (files / "file").write_text("old")
    image = sparse_file(volume.with_name("image"), size_bytes)
    run(*(mkfs or ("mkfs.ext4", "-q", "-b", "4096", "-d", files)), image)
    succeeds("create", volume, "--from", image)
    succeeds("snapshot", "create", volume, "one")
    return f"{volume}@one"


def process_at(point):
    return int(overlays.place_at(str(point)).recall(overlays.PROCESS).split()[0])


def uncached(path):
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def test_the_changes_are_thrown_away_and_a_stopped_volume_stays_as_it_was(volume, trial, tmp_path):
    snapshot = with_snapshot(volume, 16 * MIB)
    assert "kept in /var/tmp" in nbdseq("mount", snapshot, trial, "--scratch").stdout
    write_durably(trial / "file", "changed")
    assert uncached(trial / "file") == b"changed"
    assert "has the snapshot" in refusal("snapshot", "delete", volume, "one")
    process = process_at(trial)
    assert not nbdseq("umount", trial).stderr
    assert not Path(f"/proc/{process}/fd/0").exists()
    succeeds("snapshot", "create", volume, "two")
    for name in "one", "two":
        succeeds("create", tmp_path / name, "--from", f"{volume}@{name}")
        with Volume.open(tmp_path / name, read_only=True) as copy:
            assert hash(copy.read(0, 16 * MIB)) == hash((tmp_path / "image").read_bytes())


def test_what_contradicts_scratch_is_refused(volume, trial):
    snapshot = with_snapshot(volume, 16 * MIB)
    for words, arguments in {
        "is for a snapshot": [volume],
        "-o ro contradicts": [snapshot, "-o", "ro"],
        "--read-only contradicts": [snapshot, "--read-only"],
    }.items():
        assert words in nbdseq("mount", *arguments, trial, "--scratch", status=1).stderr
        assert not trial.exists()


@slow
@pytest.mark.parametrize("kind", ["ext4", "xfs", "btrfs"])
def test_it_is_mounted_beside_the_volume_the_snapshot_and_a_lasting_copy(
    volume, trial, tmp_path, kind
):
    need_programs(f"mkfs.{kind}")
    live, old, copied = tmp_path / "live", tmp_path / "old", tmp_path / "copied"
    nbdseq("mount", volume, live, "--size", "320M", "--fs", kind)
    (live / "file").write_text("old")
    succeeds("snapshot", "create", volume, "one")
    succeeds("create", tmp_path / "copy", "--from", f"{volume}@one")
    with released(tmp_path / "copy"):
        nbdseq("mount", f"{volume}@one", trial, "--scratch")
        nbdseq("mount", f"{volume}@one", old)
        nbdseq("mount", tmp_path / "copy", copied)
        for point in live, trial, copied:
            assert (point / "file").read_text() == "old"
            write_durably(point / "file", point.name)
        for point in live, trial, copied, old:
            assert uncached(point / "file").decode() == point.name
            nbdseq("umount", point)


@slow
def test_changes_take_no_memory_and_outlast_the_volumes_server(volume, trial):
    snapshot, piece = with_snapshot(volume, 512 * MIB), Random(0).randbytes(MIB)
    with Server(volume) as server:
        nbdseq("mount", snapshot, trial, "--scratch")
        assert "already mounted" in nbdseq("mount", snapshot, trial, "--scratch").stdout
        with (trial / "large").open("wb") as file:
            file.writelines(piece[n:] + piece[:n] for n in range(200))
        server.kill()
        server.start()
        assert (trial / "file").read_text() == "old"
        large = uncached(trial / "large")
        assert all(large.startswith(piece[n:] + piece[:n], n * MIB) for n in range(200))
        status = Path(f"/proc/{process_at(trial)}/status").read_text()
        assert int(status.partition("VmHWM:")[2].split()[0]) * KIB < 100 * MIB

        os.kill(process_at(trial), signal.SIGKILL)
        wait_until(lambda: overlays.place_at(str(trial)).read().failure, "the device to fail")
        assert "not cleanly" in nbdseq("umount", trial, status=1).stderr
        succeeds("snapshot", "delete", volume, "one")
        server.stop()


@slow
def test_a_full_disk_fails_the_writes_and_umount_says_why(volume, trial, tmp_path):
    snapshot = with_snapshot(volume, 128 * MIB)
    with small_disk(tmp_path, 96 * MIB) as disk:
        variables = {**os.environ, "TMPDIR": str(disk)}
        assert str(disk) in nbdseq("mount", snapshot, trial, "--scratch", env=variables).stdout
        try:
            with pytest.raises(OSError):
                write_durably(trial / "large", "x" * 40 * MIB)
            assert (status := os.statvfs(disk)).f_bavail * status.f_frsize > 63 * MIB
        finally:
            said = nbdseq("umount", trial).stderr
        assert f"the disk of {disk} has no room for more changes" in said


@slow
@pytest.mark.parametrize("kind", ["ext4", "btrfs"])
def test_a_file_system_with_another_device_is_refused(volume, trial, tmp_path, kind):
    need_programs(f"mkfs.{kind}")
    second = sparse_file(tmp_path / "second", 128 * MIB)
    with loop_device(second) as device:
        mkfs = ["mkfs.btrfs", "-q", device]
        if kind == "ext4":
            run("mke2fs", "-q", "-b", "4096", "-O", "journal_dev", device)
            mkfs = ["mkfs.ext4", "-q", "-b", "4096", "-J", f"device={device}"]
        snapshot = with_snapshot(volume, 128 * MIB, *mkfs)
        said = nbdseq("mount", snapshot, trial, "--scratch", status=1).stderr
    assert "a part on another device" in said and not trial.exists()

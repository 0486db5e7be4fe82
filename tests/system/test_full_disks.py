"""Whatever fills the host's disk, a volume can be read, trimmed, and rid of its snapshots."""

import errno
import json
import os
import shutil
from random import Random

import pytest

from ftl.core.units import MIB
from nbdseq import Volume, VolumeError
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.rigs.client import Refused
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import filled_up, small_disk
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import NBDSEQ, Server, nbdseq

USER = 54321
#: Who may still read the installation, wherever it is.
AS_USER = (
    *("setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups"),
    *("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"),
)
SIZE_BYTES = 16 * MIB
OLD, NEW = (Random(seed).randbytes(4 * MIB) for seed in range(2))
DISK_BYTES = {"ext4": 128 * MIB, "tmpfs": 64 * MIB, "xfs": 300 * MIB, "btrfs": 160 * MIB}
SPARSE, PREALLOCATED = ("--erase-block", "4K"), ("--erase-block", "256K")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def disk(request, tmp_path):
    need_root()
    kind = getattr(request, "param", "ext4")
    with small_disk(tmp_path, DISK_BYTES[kind], kind) as point:
        yield point


def with_snapshots(path, *options):
    """`first` and `second` hold `OLD`, and the volume `NEW`."""
    succeeds("create", path, "--size", SIZE_BYTES, *options)
    with Volume.open(path) as volume:
        volume.write(0, OLD)
    for name in ("first", "second"):
        succeeds("snapshot", "create", path, name)
    with Volume.open(path) as volume:
        volume.write(0, NEW)
    return path


def names(path):
    return [each["name"] for each in json.loads(succeeds("snapshot", "list", path, "--json"))]


def head(path):
    with Volume.open(path, read_only=True) as volume:
        return volume.read(0, len(OLD))


@pytest.mark.parametrize(
    ("disk", "options"),
    [
        pytest.param("ext4", SPARSE, id="ext4"),
        pytest.param("ext4", PREALLOCATED, id="ext4-preallocated"),
        pytest.param("tmpfs", SPARSE, id="tmpfs"),
        pytest.param("ext4", ("--device", "nand-page"), id="flash", marks=pytest.mark.slow),
        pytest.param("xfs", SPARSE, id="xfs", marks=pytest.mark.slow),
        pytest.param("btrfs", SPARSE, id="btrfs", marks=pytest.mark.slow),
    ],
    indirect=["disk"],
)
def test_every_command_works_on_a_stopped_volume(disk, options):
    path = with_snapshots(disk / "volume", *options)
    with filled_up(disk):
        succeeds("info", path)
        succeeds("snapshot", "create", path, "third")
        succeeds("snapshot", "delete", path, "second")
        assert names(path) == ["first", "third"] and head(path) == NEW
        succeeds("snapshot", "rollback", path, "first", "--force")
        assert names(path) == ["first"] and head(path) == OLD
        with Volume.open(path) as volume:
            volume.trim(100, MIB)
        assert head(path) == OLD[:100] + bytes(MIB) + OLD[100 + MIB :]
        assert json.loads(succeeds("info", path, "--json"))["state"] == "stopped"
        succeeds("check", path)


@pytest.mark.parametrize("disk", ["ext4", slow("xfs"), slow("btrfs")], indirect=True)
def test_a_killed_server_starts_again_with_what_it_had_acknowledged(disk):
    with Server(path := with_snapshots(disk / "volume", *SPARSE)) as server:
        with server.connect() as client:
            client.write(8 * MIB, OLD[: 3 * MIB])
            server.kill()
        with filled_up(disk):
            server.start()
            with server.connect() as client:
                assert client.read(8 * MIB, 3 * MIB) == OLD[: 3 * MIB]
                succeeds("snapshot", "delete", path, "first")
                client.trim(0, MIB)
                client.flush()
            server.stop()
            assert names(path) == ["second"] and head(path) == bytes(MIB) + NEW[MIB:]
            succeeds("check", path)


def test_a_volume_that_was_never_opened_takes_writes_where_its_data_has_room(disk):
    succeeds("create", path := disk / "volume", "--size", SIZE_BYTES // 2, *PREALLOCATED)
    with filled_up(disk):
        with Volume.open(path) as volume:
            volume.write(0, OLD)
        assert head(path) == OLD


def write_until_refused(write, most=1024):
    """Returns how many of the volume's MiB hold what `piece` says."""
    with pytest.raises((Refused, OSError)) as refused:
        for count in range(most):
            write(count * MIB, piece(count))
    assert refused.value.errno == errno.ENOSPC
    return count


def piece(number):
    return number.to_bytes(8) + NEW[8:MIB]


def is_accepted(write, *arguments):
    try:
        write(*arguments)
    except (Refused, OSError) as error:
        assert error.errno == errno.ENOSPC
        return False
    return True


@pytest.mark.parametrize("disk", ["ext4", slow("btrfs")], indirect=True)
def test_a_volume_that_has_outgrown_its_disk_is_freed_by_a_trim(disk):
    size_bytes = 24 * MIB + shutil.disk_usage(disk).total
    succeeds("create", path := disk / "volume", "--size", size_bytes, *SPARSE)
    succeeds("snapshot", "create", path, "empty")
    with Server(path) as server:
        with server.connect() as client:
            count = write_until_refused(client.write)
            client.flush()
        assert json.loads(succeeds("info", path, "--json"))["server"]["full"]
        for arguments in (("defrag",), ("grow", "--size", "1G")):
            assert "no space left" in command(*arguments, path).stderr
        # A restart must not hand the rest of the reserve to writers.
        server.kill()
        server.start()
        with server.connect() as client:
            write_until_refused(client.write, 12)
            assert all(client.read(n * MIB, MIB) == piece(n) for n in range(count))
            succeeds("snapshot", "delete", path, "empty")
            client.trim(MIB, size_bytes - MIB)
            client.flush()
            wait_until(lambda: is_accepted(client.write, MIB, OLD), "writes to go on", timeout=30)
            assert client.read(0, 6 * MIB) == piece(0) + OLD + bytes(MIB)
        assert not json.loads(succeeds("info", path, "--json"))["server"]["full"]
        server.stop()
    succeeds("check", path)


@pytest.mark.parametrize("disk", ["tmpfs"], indirect=True)
@pytest.mark.parametrize("way", ["trim", "delete", "rollback"])
def test_what_is_freed_without_a_server_goes_back_to_a_full_disk(disk, way):
    succeeds("create", path := disk / "volume", "--size", "48M", *SPARSE)
    if way == "rollback":
        succeeds("snapshot", "create", path, "only")
    with Volume.open(path) as volume:
        write_until_refused(volume.write)
    if way == "delete":
        succeeds("snapshot", "create", path, "only")
    if way != "rollback":
        with Volume.open(path) as volume:
            volume.trim(0, volume.size_bytes)
            if way == "trim":
                volume.write(0, 2 * OLD)
    if way != "trim":
        succeeds("snapshot", way, path, "only")
    with Volume.open(path) as volume:
        volume.write(0, 2 * NEW)
    assert head(path) == NEW
    succeeds("check", path)


def test_the_reserve_takes_no_room_from_a_volume_that_just_fits(disk):
    succeeds("create", path := disk / "volume", "--size", SIZE_BYTES, *SPARSE)
    with Volume.open(path) as volume:
        data = (path / "data").stat()
        lacking_bytes = data.st_size - data.st_blocks * 512
        with filled_up(disk):
            ballast = disk / "ballast"
            os.truncate(ballast, ballast.stat().st_size - lacking_bytes - MIB)
            for _ in range(2):
                volume.write(0, 4 * NEW)
                volume.flush()
            assert volume.read(0, SIZE_BYTES) == 4 * NEW


@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
def test_a_reserve_that_was_not_drawn_on_leaves_half_of_the_disk_to_others(tmp_path, kind):
    need_root()
    with small_disk(tmp_path, 1280 * MIB, kind) as disk:
        succeeds("create", path := disk / "volume", "--size", "256M", *SPARSE)
        Volume.open(path).close()
        run("fallocate", "-l", shutil.disk_usage(disk).free - 30 * MIB, disk / "ballast")
        for _ in range(3):
            Volume.open(path).close()
            assert 15 * MIB <= shutil.disk_usage(disk).free < 16 * MIB
        with Volume.open(path) as volume:
            count = write_until_refused(volume.write)
            assert count >= 14
            volume.flush()
            assert all(volume.read(n * MIB, MIB) == piece(n) for n in range(count))
            volume.trim(0, volume.size_bytes)
            volume.write(0, OLD)
        assert head(path) == OLD
        succeeds("check", path)


@pytest.mark.parametrize("options", [SPARSE, slow(PREALLOCATED)])
def test_a_user_gets_by_on_an_ext4_whose_last_blocks_root_has_taken(disk, options):
    need_programs("setpriv")
    path = with_snapshots(disk / "volume", *options)
    run("chown", "-R", f"{USER}:{USER}", path)
    with filled_up(disk):
        assert "No space" in run(*AS_USER, "fallocate", "-l1M", path / "x", status=1).stderr
        run(*AS_USER, *NBDSEQ, "snapshot", "delete", path, "second")
        run(*AS_USER, *NBDSEQ, "snapshot", "rollback", path, "first")
        assert names(path) == ["first"] and head(path) == OLD


@pytest.mark.parametrize("disk", ["tmpfs"], indirect=True)
def test_a_copy_has_no_reserve_yet_but_is_read_and_told_the_truth(disk, tmp_path):
    path = disk / "volume"
    run("cp", "-a", with_snapshots(tmp_path / "volume", *SPARSE), path)
    # LMDB would lay a new one out, in pages that it has only mapped.
    os.truncate(path / "map.lmdb-lock", 0)
    with filled_up(disk):
        assert "WARNING" in nbdseq("info", path).stdout
        assert "its disk has only" in nbdseq("check", path).stderr
        assert "free some space" in nbdseq("snapshot", "delete", path, "first", status=1).stderr
        with pytest.raises(VolumeError, match="No space left"):
            Volume.open(path)
        assert names(path) == ["first", "second"] and head(path) == NEW
    succeeds("snapshot", "delete", path, "first")


@pytest.mark.parametrize("disk", ["tmpfs"], indirect=True)
def test_a_deletion_that_cannot_be_recorded_says_what_becomes_of_it(disk):
    path = with_snapshots(disk / "volume", *SPARSE)
    with Server(path) as server, filled_up(disk):
        # The reserve goes, and so does the room that it leaves.
        os.truncate(path / "data", (path / "data").stat().st_size)
        with filled_up(disk, "more"):
            assert "once there is room" in refusal("snapshot", "delete", path, "first")
        wait_until(lambda: not server.metrics()["nbdseq_out_of_space"], "room")
        server.kill()
    assert names(path) == ["second"]


@pytest.mark.slow
def test_files_can_be_deleted_from_a_mount_that_has_filled_its_disk(tmp_path):
    need_root()
    need_programs("nbdfuse", "mkfs.ext4", "fstrim")
    point = tmp_path / "point"
    with small_disk(tmp_path, 192 * MIB) as disk:
        path = disk / "volume"
        try:
            nbdseq("mount", path, point, "--size", "300M")
            write_durably(point / "kept", OLD)
            with pytest.raises(OSError):
                for number in range(64):
                    write_durably(point / f"{number}.junk", NEW)
            nbdseq("umount", point, status=None)
            nbdseq("mount", path, point)
            is_kept = (point / "kept").read_bytes() == OLD
            assert is_kept
            for file in point.glob("*.junk"):
                file.unlink()
            run("sync", "--file-system", point)
            run("fstrim", point)
            wait_until(lambda: "out of space" not in succeeds("info", path), "room")
            write_durably(point / "new", 4 * NEW)
        finally:
            nbdseq("umount", point, status=None)
        succeeds("check", path)


def write_durably(path, data):
    with path.open("wb", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())

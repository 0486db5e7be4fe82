"""What a volume does for the card that holds its directory and its data."""

import errno
import json
import os
import shutil
from contextlib import closing

import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import GIB, MIB
from ftl.devices import droppable, medium
from ftl.devices.descriptors import ALLOCATE, PUNCH_HOLE, ZERO_RANGE, fallocate
from ftl.devices.preallocation import extents
from ftl.volume.checking import check_volume
from ftl.volume.create_options import CreateOptions
from ftl.volume.opening import OpenVolume
from tests.ftl.harness import BLOCK, Clock, Harness
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.rigs.disks import loop_device, small_disk, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server

ALIGNED = ("--size", "128M", "--erase-block", "1M")


class Served:
    """A volume in real files, on a clock of the test's own."""

    def __init__(self, path):
        self.path, self.clock = path, Clock()
        self.runtime = InlineRuntime(self.clock)
        self.volume = OpenVolume(path, self.runtime, OpenOptions())
        self.engine, self.close = self.volume.engine, self.volume.close

    def write(self, offset, length):
        self.runtime.wait(self.engine.write(offset, os.urandom(length)))

    flush, idle = Harness.flush, Harness.idle

    def allocated_bytes(self):
        return (self.path / "data").stat().st_blocks * 512


@pytest.fixture
def ext4(tmp_path):
    need_root()
    need_programs("mkfs.ext4", "losetup")
    with small_disk(tmp_path, 512 * MIB) as point:
        yield point


def facts(path):
    return json.loads(succeeds("info", path, "--json"))


def has_all_its_space(served):
    staging = (served.path / "staging").stat()
    return staging.st_blocks * 512 >= staging.st_size


def written_to_disk(point):
    number = point.stat().st_dev
    with open(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}/stat") as counts:
        return int(counts.read().split()[6]) * 512


@pytest.mark.parametrize(
    ("size", "reported", "erase_block", "segment"),
    [
        (400 * MIB, None, 4 * MIB, 4 * MIB),
        (10 * GIB, 16 * MIB, 16 * MIB, 16 * MIB),
        (GIB, 16 * MIB, 8 * MIB, 8 * MIB),
        (GIB, MIB // 2, MIB // 2, 2 * MIB),
        (64 * MIB, None, None, MIB // 8),
    ],
)
def test_segments_are_whole_erase_blocks_where_the_spare_allows(
    size, reported, erase_block, segment
):
    options = CreateOptions(size).on_host(reported)
    assert (options.erase_block_bytes, options.geometry().segment_bytes) == (erase_block, segment)


@pytest.mark.parametrize("through", ["a partition", "encryption"])
def test_a_cards_erase_block_is_found_in_sysfs(tmp_path, monkeypatch, through):
    card = tmp_path / "mmcblk0"
    files = {"device/preferred_erase_size": 12 * MIB, "p2/partition": 2, "p2/start": 8192}
    for name, value in files.items():
        (card / name).parent.mkdir(parents=True, exist_ok=True)
        (card / name).write_text(f"{value}\n")
    (tmp_path / "dm-0/slaves").mkdir(parents=True)
    (tmp_path / "dm-0/slaves/p2").symlink_to(card / "p2")
    number = tmp_path.stat().st_dev
    top = card / "p2" if through == "a partition" else tmp_path / "dm-0"
    (tmp_path / f"{os.major(number)}:{os.minor(number)}").symlink_to(top)
    monkeypatch.setattr(medium, "SYSFS", tmp_path)
    start_bytes = 4 * MIB if through == "a partition" else 0
    assert medium.medium_of(tmp_path / "not/yet") == (16 * MIB, start_bytes)


def test_the_erase_block_is_shown_kept_and_checked(tmp_path):
    path = tmp_path / "volume"
    succeeds("create", path, "--size", "4G", "--erase-block", "8M")
    assert "Erase block         8 MiB" in succeeds("info", path)
    (path / "map.lmdb").unlink()
    succeeds("recover", path)
    assert facts(path)["erase_block_bytes"] == facts(path)["segment_bytes"] == 8 * MIB
    for options, reason in [
        (("--erase-block", "3M"), "power of two"),
        (("--erase-block", "4M", "--segment-size", "1M"), "smaller than"),
        (("--erase-block", "4M", "--layout", "direct"), "log layout"),
    ]:
        assert reason in refusal("create", tmp_path / "other", "--size", "4G", *options)


def test_serve_creates_with_an_erase_block_and_refuses_another(tmp_path):
    path = tmp_path / "volume"
    options = ("--size", "2G", "--erase-block", "8M")
    with Server(path, *options) as server:
        server.restart()
        assert server.metrics()["nbdseq_erase_block_bytes"] == 8 * MIB
        server.stop()
    other = ("--socket", tmp_path / "socket", "--erase-block", "4M")
    assert "--erase-block 8 MiB" in refusal("serve", path, *other)


def test_replay_assumes_no_erase_block_unless_given_one():
    def report(*options):
        workload = ("--workload", "uniform", "--size", "64M", "--passes", "1")
        return json.loads(succeeds("replay", *workload, "--json", *options))

    assert report()["segment_bytes"] == MIB // 8
    aligned = report("--erase-block", "1M")
    measured = aligned["measured"]
    assert aligned["segment_bytes"] == MIB and measured["cleaner_moved_bytes"]
    assert "power of two" in refusal("replay", "--workload", "uniform", "--erase-block", "3M")


def test_a_small_data_file_is_written_and_aligned_even_on_a_used_disk(ext4):
    for number in range(12):
        with (ext4 / f"file{number}").open("wb") as file:
            os.posix_fallocate(file.fileno(), 0, 30 * MIB + number * 5 * BLOCK)
    for number in (1, 2, 4, 5, 7, 8):
        (ext4 / f"file{number}").unlink()
    os.sync()
    succeeds("create", ext4 / "volume", *ALIGNED)
    with (ext4 / "volume/data").open("rb") as data:
        runs = list(extents(data.fileno()))
        assert os.lseek(data.fileno(), 0, os.SEEK_HOLE) == data.seek(0, os.SEEK_END)
    aligned = sum(length for offset, place, length in runs if (place - offset) % MIB == 0)
    assert len(runs) > 1 and aligned >= 0.95 * sum(length for *_, length in runs)


def test_a_data_file_stays_sparse_on_a_disk_without_erase_blocks(ext4):
    succeeds("create", ext4 / "volume", "--size", "128M", "--erase-block", "4K")
    assert (ext4 / "volume/data").stat().st_blocks * 512 < MIB


def test_a_trickle_of_flushes_makes_no_commit_and_an_idle_volume_writes_nothing(ext4):
    succeeds("create", ext4 / "volume", *ALIGNED)
    with closing(Served(ext4 / "volume")) as served:
        counters = served.engine.counters
        commits = counters.wal_commits
        for block in range(100):
            served.write(block * BLOCK, BLOCK)
            served.flush()
            served.idle(1)
        assert counters.wal_commits == commits
        served.idle(700)
        assert counters.wal_commits == commits + 1 and counters.map_written_bytes
        os.sync()
        before = written_to_disk(ext4)
        served.idle(2000)
        os.sync()
        assert written_to_disk(ext4) == before


def test_a_burst_leaves_nothing_of_staging_to_write_back(ext4):
    succeeds("create", ext4 / "volume", *ALIGNED)
    with closing(Served(ext4 / "volume")) as served:
        os.sync()
        for _ in range(2):
            served.write(0, 8 * MIB)
            served.flush()
            before = written_to_disk(ext4)
            served.idle(2)
            served.write(0, BLOCK)
            os.sync()
            assert written_to_disk(ext4) - before < MIB
            assert has_all_its_space(served)
        served.idle(30)
        assert 0 < served.engine.counters.staging_written_bytes < MIB


class Kernel:
    """Drops dirty pages in one mode of `fallocate` and writes them in the other."""

    def __init__(self, monkeypatch, dropping):
        self.dropping, self.cancelled_bytes, self.written_bytes = dropping, 0, 0
        self.allocation_error, self.freed_bytes = None, 0
        monkeypatch.setattr(droppable, "fallocate", self.fallocate)
        monkeypatch.setattr(droppable, "_cancelled_bytes", lambda: self.cancelled_bytes)

    def fallocate(self, descriptor, mode, offset, length):
        if mode == ALLOCATE and self.allocation_error:
            raise OSError(self.allocation_error, os.strerror(self.allocation_error))
        fallocate(descriptor, mode, offset, length)
        self.cancelled_bytes += length * (mode == self.dropping)
        self.written_bytes += length * (mode not in (self.dropping, ALLOCATE))
        self.freed_bytes += length * (mode == PUNCH_HOLE)


def burst(path):
    succeeds("create", path, *ALIGNED)
    served = Served(path)
    served.write(0, 8 * MIB)
    served.flush()
    return closing(served)


@pytest.mark.parametrize("dropping", [ZERO_RANGE, PUNCH_HOLE, None])
def test_staging_is_cleared_only_in_a_way_that_does_not_write_it(ext4, monkeypatch, dropping):
    kernel = Kernel(monkeypatch, dropping)
    with burst(ext4 / "volume") as served:
        served.idle(5)
        assert (kernel.cancelled_bytes > 7 * MIB) == (dropping is not None)
        assert kernel.written_bytes < MIB and has_all_its_space(served)


def test_staging_keeps_its_space_on_a_disk_that_is_nearly_full(ext4, monkeypatch):
    kernel = Kernel(monkeypatch, PUNCH_HOLE)
    with burst(ext4 / "volume") as served, (ext4 / "filler").open("wb") as filler:
        os.posix_fallocate(filler.fileno(), 0, shutil.disk_usage(ext4).free - 8 * MIB)
        served.idle(5)
        assert kernel.freed_bytes == 0 and has_all_its_space(served)


def test_writes_are_refused_until_staging_has_its_space_back(ext4, monkeypatch):
    kernel = Kernel(monkeypatch, PUNCH_HOLE)
    with burst(ext4 / "volume") as served:
        kernel.allocation_error = errno.ENOSPC
        served.idle(5)
        assert not has_all_its_space(served)
        assert not served.engine.try_write(0, memoryview(bytes(BLOCK)))
        with pytest.raises(OSError, match="no space left for staging"):
            served.write(0, MIB)
        kernel.allocation_error = None
        served.idle(1)
        served.write(0, MIB)
        assert has_all_its_space(served)
    assert check_volume(ext4 / "volume").sound


def test_a_disk_that_fails_to_allocate_staging_stops_writes(ext4, monkeypatch):
    kernel = Kernel(monkeypatch, PUNCH_HOLE)
    with pytest.raises(OSError, match="allocating staging failed"), burst(ext4 / "v") as served:
        kernel.allocation_error = errno.EIO
        served.idle(5)
        served.write(0, MIB)
    assert check_volume(ext4 / "v").sound


@pytest.mark.parametrize(("trimmed_mib", "most_mib"), [(128, 24), (64, 116), (0, 163)])
def test_trimmed_space_goes_back_and_no_other(ext4, trimmed_mib, most_mib):
    succeeds("create", ext4 / "volume", *ALIGNED)
    with closing(Served(ext4 / "volume")) as served:
        for _ in range(1 if trimmed_mib else 2):
            served.write(0, 128 * MIB)
        served.flush()
        if trimmed_mib:
            served.runtime.wait(served.engine.trim(0, trimmed_mib * MIB))
        served.idle(10)
        assert (most_mib - 10) * MIB < served.allocated_bytes() < most_mib * MIB
        served.write(0, 40 * MIB)
    assert check_volume(ext4 / "volume").sound
    succeeds("recover", ext4 / "volume")


def test_a_volume_fills_a_block_device_and_discards_what_is_trimmed(tmp_path):
    need_root()
    need_programs("losetup")
    image = sparse_file(tmp_path / "image", 700 * MIB)
    usage = command("create", tmp_path / "volume", "--data", image)
    assert usage.returncode == 2 and "--size" in usage.stderr
    with loop_device(image) as device:
        succeeds("create", tmp_path / "volume", "--data", device)
        assert 696 * MIB <= facts(tmp_path / "volume")["device_bytes"] <= 700 * MIB
        with closing(Served(tmp_path / "volume")) as served:
            served.write(0, 64 * MIB)
            served.flush()
            assert image.stat().st_blocks * 512 > 64 * MIB
            served.runtime.wait(served.engine.trim(0, 64 * MIB))
            served.idle(10)
        assert image.stat().st_blocks * 512 < 32 * MIB

"""What a volume does for the card that holds its directory and its data."""

import json
import os
import time
from contextlib import closing

import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import GIB, MIB
from ftl.devices import medium
from ftl.devices.preallocation import extents
from ftl.volume.checking import check_volume
from ftl.volume.create_options import CreateOptions
from ftl.volume.opening import OpenVolume
from tests.ftl.harness import BLOCK, Clock, Harness
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import loop_device, small_disk, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server, nbdseq

ALIGNED = ("--size", "128M", "--erase-block", "1M")
SMALL = ("--size", "4M")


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
        (GIB, MIB // 2, MIB // 2, 4 * MIB),
        (64 * MIB, None, None, MIB),
        (4 * GIB, None, 4 * MIB, 8 * MIB),
        (100 * GIB, None, 4 * MIB, 16 * MIB),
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
        served.write(0, 8 * MIB)
        served.flush()
        before = written_to_disk(ext4)
        os.sync()
        assert written_to_disk(ext4) - before < MIB // 4
        served.idle(60)
        # The link to the memory, and no more.
        assert served.engine.counters.staging_written_bytes == BLOCK


def test_staging_on_the_disk_is_counted_as_the_disk_gets_it(ext4, staging_in_directory):
    succeeds("create", path := ext4 / "volume", *ALIGNED)
    with Server(path) as server, server.connect() as client:
        assert "Staging is on the disk" in succeeds("info", path)
        os.sync()
        before = facts(path)["host_written_bytes"], written_to_disk(ext4)
        for _ in range(3):
            client.write(0, os.urandom(2 * MIB))
            client.flush()
            os.sync()
        wait_until(lambda: facts(path)["staging_written_bytes"] >= 6 * MIB, "the count")
        counted = facts(path)["host_written_bytes"] - before[0]
        assert counted == pytest.approx(written_to_disk(ext4) - before[1], rel=0.1)


def test_with_the_option_that_info_advises_the_disk_gets_nothing_but_the_log(ext4):
    def other_bytes():
        before = written_to_disk(ext4) - counters.device_written_bytes
        for block in range(3):
            # Past the resolution of a file's time.
            time.sleep(0.02)
            served.write(block * BLOCK, BLOCK)
            served.flush()
            # Has the journal committed, as it is every few seconds.
            run("sync", ext4)
        return written_to_disk(ext4) - counters.device_written_bytes - before

    succeeds("create", path := ext4 / "volume", *ALIGNED)
    with closing(Served(path)) as served:
        counters = served.engine.counters
        os.sync()
        assert other_bytes() > 0
        assert f"Mount {ext4} with the option lazytime" in nbdseq("info", path).stdout
        run("mount", "-o", "remount,lazytime", ext4)
        os.sync()
        assert other_bytes() == 0
        assert "To spare a card" not in nbdseq("info", path).stdout


def test_reading_leaves_the_data_files_access_time_alone(ext4):
    succeeds("create", ext4 / "volume", *SMALL)
    os.utime(data := ext4 / "volume/data", (0, 0))
    Served(ext4 / "volume").close()
    assert data.stat().st_atime == 0


@pytest.mark.slow
@pytest.mark.parametrize(("trimmed_mib", "most_mib"), [(128, 24), (64, 116), (0, 163)])
def test_trimmed_space_goes_back_and_no_other(ext4, trimmed_mib, most_mib):
    succeeds("create", ext4 / "volume", *ALIGNED, "--parity=off")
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

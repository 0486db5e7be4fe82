"""The partition layout, beyond what the model test and the crash simulator hold it to."""

import errno
import random

import numpy as np
import pytest

from ftl.core.findings import Findings
from ftl.core.runtime import Lane
from ftl.core.units import KIB, MIB
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, Harness, MemoryDevice


def contents(block, version=0):
    return f"{block:08}{version:08}".encode() * (BLOCK // 16)


def address_of(volume, block):
    return volume.engine.block_map.lookup(block)[0]


class Watched(MemoryDevice):
    wants_discards = True

    def __init__(self, size_bytes):
        super().__init__(size_bytes)
        self.unreadable = set()
        self.discards = []

    def read(self, offset, buffers):
        end = offset + sum(map(len, buffers))
        if any(offset <= address * BLOCK < end for address in self.unreadable):
            raise OSError(errno.EIO, "a bad sector")
        super().read(offset, buffers)

    def try_read(self, offset, buffers):
        return False

    def discard(self, offset, length):
        self.discards.append((offset // BLOCK, (offset + length) // BLOCK))
        super().discard(offset, length)


def make(size_bytes=MIB, spare=0.5, partitions=4, seed=0):
    settings = CreateOptions(size_bytes, spare, 64 * KIB, "partition", partitions=partitions)
    return Harness(settings, seed, Watched(settings.geometry().device_bytes))


def put(volume, blocks, version=0):
    for block in blocks:
        volume.write(block * BLOCK, contents(block, version))
    volume.flush()


@pytest.fixture
def volume():
    """The first of four partitions of 128 blocks is full, and has two holes at its start."""
    volume = make()
    put(volume, range(128))
    volume.zero(0, 2 * BLOCK)
    volume.flush()
    volume.runtime.poll()
    return volume


def leave_the_first_partition(volume):
    put(volume, [200])
    volume.runtime.poll()


def test_random_writes_go_to_the_partitions_in_turn():
    volume = make()
    order = random.Random(1).sample(range(256), 256)
    for block in order:
        put(volume, [block])
    assert [address_of(volume, block) for block in order] == list(range(16, 16 + 256))


def test_the_partition_just_left_has_its_last_blocks_moved_into_its_first_gaps(volume):
    leave_the_first_partition(volume)
    assert [address_of(volume, block) for block in (2, 125, 126, 127)] == [18, 141, 16, 17]
    assert volume.engine.counters.cleaner_moved_bytes == 2 * BLOCK
    # The trimmed blocks, then the room that compaction made.
    assert volume.device.discards == [(16, 18), (142, 144)]
    volume.open()
    assert volume.read(126 * BLOCK, 2 * BLOCK) == contents(126) + contents(127)


def test_reads_and_writes_go_on_during_compaction_and_a_newer_write_wins(volume):
    volume.runtime.held.add(Lane.CLEAN)
    leave_the_first_partition(volume)
    assert volume.engine.space.compacting == 0
    assert volume.read(126 * BLOCK, BLOCK) == contents(126)
    put(volume, [127], version=1)
    volume.runtime.held.clear()
    volume.runtime.poll()
    assert volume.engine.space.compacting is None
    assert volume.read(126 * BLOCK, 2 * BLOCK) == contents(126) + contents(127, 1)


@pytest.mark.parametrize("lane", [Lane.COMMIT, Lane.READ])
def test_a_hole_is_filled_only_once_committed_and_unread(lane):
    volume = make()
    put(volume, range(128))
    volume.runtime.held.add(lane)
    reading = volume.engine.read(0, BLOCK)
    for block in [0, *range(128, 170)]:
        volume.write(block * BLOCK, contents(block, 1))
    volume.engine.flush()
    volume.runtime.poll()
    assert volume.device.blocks[16] == contents(0)
    volume.runtime.held.clear()
    assert volume.runtime.wait(reading) == contents(0)
    volume.runtime.poll()
    assert volume.device.blocks[16] == contents(127)


def test_a_block_that_fails_its_checksum_stays_where_it_is(volume):
    volume.device.blocks[address_of(volume, 127)] = contents(5)
    leave_the_first_partition(volume)
    assert address_of(volume, 127) == 143
    assert volume.engine.counters.checksum_failures == 1
    with pytest.raises(OSError, match="damaged"):
        volume.read(127 * BLOCK, BLOCK)
    assert volume.audit() == Findings(damaged_blocks=[127])


def test_an_unreadable_block_is_stepped_over_and_comes_back(volume):
    pinned = address_of(volume, 127)
    volume.device.unreadable.add(pinned)
    draw = random.Random(2)
    for version in range(20):
        put(volume, draw.sample(range(127), 60), version)
    assert volume.engine.counters.cleaned_segments > 4
    assert address_of(volume, 127) == pinned
    volume.device.unreadable.clear()
    assert volume.read(127 * BLOCK, BLOCK) == contents(127)


def test_audit_finds_two_blocks_at_one_address(volume):
    block_map = volume.engine.block_map
    block_map.put(np.array([3]), block_map.get(np.array([2])))
    assert volume.audit().faults == ["the map has several blocks at one address"]


@pytest.mark.parametrize(
    ("spare", "partitions", "span"),
    [(0.02, 2, 4096), (0.2, 4, 4096), (0.2, 2, 300), (0.1, 16, 4096)],
)
def test_a_full_volume_is_overwritten_for_ever_and_no_write_waits_long(spare, partitions, span):
    volume = make(16 * MIB, spare, partitions)
    counters, draw = volume.engine.counters, random.Random(3)
    versions = dict.fromkeys(range(4096), 0)
    put(volume, versions)
    longest = 0
    for version in range(1, 8000):
        block, before = draw.randrange(span), counters.cleaner_moved_bytes
        volume.write(block * BLOCK, contents(block, version))
        versions[block] = version
        longest = max(longest, counters.cleaner_moved_bytes - before)
    assert counters.cleaned_segments > partitions
    assert longest <= 2048 * BLOCK
    # Each move makes a block of room, so nothing is written more than twice.
    assert counters.cleaner_moved_bytes <= 8000 * BLOCK
    assert volume.read(0, 16 * MIB) == b"".join(contents(*pair) for pair in versions.items())
    assert volume.audit() == Findings()

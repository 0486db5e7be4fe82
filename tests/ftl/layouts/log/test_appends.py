"""What the device sees."""

import random
from itertools import pairwise

import pytest

from ftl.core.findings import Findings
from ftl.core.units import GIB, KIB, MIB, TIB
from ftl.format.summary import Summary
from ftl.placement import PLACEMENTS
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, Harness


def write_at_random(volume, count, seed=0, blocks=None):
    chooser = random.Random(seed)
    for _ in range(count):
        block = chooser.randrange(blocks or volume.geometry.blocks)
        volume.write(block * BLOCK, block.to_bytes(8) * 512)


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_random_writes_reach_the_device_as_long_sequential_ones(placement):
    volume = Harness(CreateOptions(GIB), placement=placement)
    volume.device.writes.clear()
    write_at_random(volume, 20_000, blocks=30_000)
    volume.flush()

    writes = volume.device.writes
    assert sum(length for _, length in writes) / len(writes) >= 256 * KIB
    ends = set()
    for offset, length in writes:
        assert offset in ends or offset % volume.geometry.segment_bytes == 0
        ends.add(offset + length)


def test_a_flush_is_one_write_and_one_sync_and_no_commit():
    volume = Harness(CreateOptions(GIB))
    write_at_random(volume, 3000, blocks=2000)
    volume.flush()
    volume.runtime.poll()
    volume.device.writes.clear()
    syncs, commits = volume.device.syncs, volume.engine.counters.wal_commits

    for seed in range(5):
        write_at_random(volume, 3, seed, blocks=4000)
        volume.flush()

    assert [length for _, length in volume.device.writes] == [4 * BLOCK] * 5
    assert all(a + length == b for (a, length), (b, _) in pairwise(volume.device.writes))
    assert volume.device.syncs == syncs + 5
    assert volume.engine.counters.wal_commits == commits


def test_waiting_flushes_share_a_sync_and_an_idle_one_costs_nothing():
    volume = Harness(CreateOptions(GIB))
    syncs = volume.device.syncs
    flushes = []
    for block in range(10):
        volume.write(block * BLOCK, bytes(BLOCK))
        flushes.append(volume.engine.flush())
    for flush in flushes:
        volume.runtime.wait(flush)
    volume.flush()
    assert volume.device.syncs == syncs + 2


def test_a_timer_writes_what_no_flush_asks_for():
    volume = Harness(CreateOptions(GIB))
    volume.write(0, b"x" * BLOCK)
    volume.idle(6)
    volume.staging[:] = bytes(len(volume.staging))
    volume.open()
    assert volume.read(0, BLOCK) == b"x" * BLOCK


def test_trimming_what_was_never_written_writes_nothing():
    volume = Harness(CreateOptions(2 * TIB))
    volume.device.writes.clear()
    volume.zero(0, 2 * TIB)
    volume.flush()
    assert volume.device.writes == []


def test_a_forged_summary_is_escaped_on_the_device_and_reads_back():
    volume = Harness(CreateOptions(GIB))
    volume.write(0, bytes(BLOCK))
    volume.flush()
    offset, length = volume.device.writes[-1]
    real = volume.device.blocks[offset // BLOCK]
    forged = Summary.decode(real, volume.volume_id, offset // BLOCK)
    forged.address = (offset + length) // BLOCK + 1
    volume.write(BLOCK, forged.encode(volume.volume_id))
    volume.flush()

    stored = volume.device.blocks[forged.address]
    assert stored[8:] == forged.encode(volume.volume_id)[8:]
    assert Summary.decode(stored, volume.volume_id, forged.address) is None
    assert volume.read(BLOCK, BLOCK) == forged.encode(volume.volume_id)


def test_blocks_of_one_append_lie_in_logical_order():
    volume = Harness(CreateOptions(64 * MIB))
    for block in (9, 2, 7, 4):
        volume.write(block * BLOCK, bytes([block]) * BLOCK)
    volume.flush()
    first = volume.device.writes[-1][0] // BLOCK + 1
    assert [volume.device.blocks[first + index][0] for index in range(4)] == [2, 4, 7, 9]


def test_small_flushes_cross_units_and_segments_and_rebuild():
    volume, chooser, model = Harness(CreateOptions(64 * MIB, 0.5, 2 * MIB)), random.Random(0), {}
    for _ in range(400):
        for block in chooser.sample(range(300), chooser.randint(1, 128)):
            model[block] = chooser.randbytes(8) * 512
            volume.write(block * BLOCK, model[block])
        volume.flush()
    expected = b"".join(model[block] for block in range(300))
    volume.open()
    assert volume.read(0, len(expected)) == expected
    assert volume.audit() == Findings()
    assert volume.rebuild() == [] and volume.read(0, len(expected)) == expected

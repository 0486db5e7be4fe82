"""Blocks that are stored as their differences from others: the gain, and the limits of its cost."""

import tracemalloc
from itertools import count
from random import Random
from types import SimpleNamespace

import lz4.block
import pytest

from ftl.core.runtime import InlineRuntime, Lane
from ftl.core.units import MIB
from ftl.format.deltas import MOST_FRAMES, Decoder, encode
from ftl.format.frames import delta_form
from ftl.format.superblock import DELTAS_FEATURE, Superblocks
from ftl.layouts.log.bases import Bases
from ftl.layouts.log.deltas import DeltaSearch, Searched
from ftl.map.leaf import ADDRESS
from tests.ftl.compression.rig import SMALL, WIDE, NearCopies, Volume, mixed, noise
from tests.ftl.harness import BLOCK, Clock
from tests.rigs.contents import text

VOLUME_ID = bytes(range(16))


@pytest.mark.parametrize("blocks", [8, 100])
@pytest.mark.parametrize("shift", [0, 24, 1001])
def test_a_shifted_copy_of_noise_costs_next_to_nothing(blocks, shift):
    volume = Volume(WIDE, "delta")
    data = noise(volume.random, blocks)
    assert volume.flushed_bytes(0, data) > len(data)
    assert volume.flushed_bytes(500, (bytes(shift) + data)[: len(data)]) <= len(data) / 8
    volume.verify()


@pytest.mark.parametrize("cached", [False, True])
def test_a_read_decodes_at_most_eight_frames(cached, monkeypatch):
    volume = Volume(WIDE, "delta")
    volume.flush_each(range(60), NearCopies(1, news=500))
    volume.harness.stop()
    volume.harness.open()
    volume.device.cached, decompress, calls, costs = cached, lz4.block.decompress, count(), []
    monkeypatch.setattr(
        lz4.block, "decompress", lambda *a, **k: (next(calls), decompress(*a, **k))[1]
    )
    for block in volume.deltas():
        before = next(calls)
        assert volume.harness.read(block * BLOCK, BLOCK) == volume.image[block * BLOCK :][:BLOCK]
        # Each chain begins with one raw block, which is counted here in place of `next` itself.
        costs.append(next(calls) - before)
    assert MOST_FRAMES // 2 < max(costs) <= MOST_FRAMES == 8


@pytest.mark.parametrize("first", [noise, text])
def test_a_full_volume_is_cleaned_though_its_survivors_grow(first):
    volume, copies = Volume(SMALL, "delta"), NearCopies(2, 8, first)
    for block in range(0, volume.count, 16):
        volume.flushed_bytes(block, copies(volume.random, 16))
    kept = set(volume.deltas()[::30])
    others = [block for block in range(volume.count) if block not in kept]
    assert len(kept) > 4
    for _ in range(100):
        for block in volume.random.sample(others, 12):
            volume.write(block, noise(volume.random, 1))
        volume.harness.flush()
    assert kept - set(volume.deltas())
    volume.verify()


def test_a_delta_outlives_its_base():
    volume = Volume(WIDE, "delta")
    volume.flush_each(range(4), NearCopies(2))
    assert volume.deltas() == [2, 3]
    volume.flush_each([0], noise)
    volume.harness.zero(BLOCK, BLOCK)
    volume.image[BLOCK : 2 * BLOCK] = bytes(BLOCK)
    volume.harness.stop()
    assert not volume.harness.rebuild()
    volume.verify()


def test_a_delta_is_read_while_it_and_its_base_are_unwritten():
    volume = Volume(WIDE, "delta")
    harness, data = volume.harness, noise(volume.random, 4)
    volume.flush_each([20], noise)
    harness.runtime.held.add(Lane.WRITE)
    for block in (0, 10):
        volume.write(block, data)
        harness.engine.flush()
        harness.runtime.poll()
    entries = volume.entries(10, 14)
    assert volume.deltas() == [10, 11, 12, 13]
    assert entries.item(ADDRESS) not in volume.device.blocks
    assert b"".join(harness.runtime.wait(harness.engine.log.fetch(entries)).stored) == data


def test_a_base_is_never_in_another_segment():
    volume = Volume(SMALL, "delta")
    volume.flush_each(range(100), NearCopies(1))
    segments = volume.entries(0, 100)[:, ADDRESS] >> volume.harness.engine.log.table.shift
    assert len(set(segments.tolist())) > 3 and len(volume.deltas()) > 80
    whole = volume.device.blocks
    for block in volume.deltas():
        shift, segment = volume.harness.engine.log.table.shift, segments[block]
        volume.device.blocks = {at: data for at, data in whole.items() if at >> shift == segment}
        assert volume.harness.read(block * BLOCK, BLOCK) == volume.image[block * BLOCK :][:BLOCK]


def test_the_feature_comes_only_with_the_setting_and_stays():
    volume = Volume(SMALL, "zstd")
    volume.harness.open(compression=None)
    volume.flush_each(range(10), NearCopies(1))
    assert not volume.deltas()
    assert DELTAS_FEATURE not in Superblocks.read(volume.device).current.features
    volume.harness.open(compression="delta")
    volume.flush_each(range(10), NearCopies(1))
    volume.harness.open(compression="off")
    assert volume.deltas() and DELTAS_FEATURE in Superblocks.read(volume.device).current.features
    volume.verify()


def share_of_time_searched(is_fruitful, waited=False, unflushed_count=0, seconds=20):
    """For a client that always has more. Each search takes a millisecond."""
    clock, random = Clock(), Random(0)
    runtime = InlineRuntime(clock)
    runtime.cpu_seconds = (ticks / 1000 for ticks in count()).__next__
    search, block = DeltaSearch(runtime, 1 << 40, VOLUME_ID, True), noise(random, 1)
    search.remember(1, [5], [0], [block], search.search([block], [0]).sketches)
    search.unflushed_count = unflushed_count
    searches = 0
    for _ in range(1000 * seconds):
        clock.seconds += 0.001
        if search.has_time():
            searched = search.search([block if is_fruitful else noise(random, 1)], [0])
            search.pay_for(searched, waited=waited)
            searches += 1
    return searches / (1000 * seconds)


def test_a_busy_client_leaves_the_search_a_share_of_the_time_and_less_if_it_finds_nothing():
    assert 0.2 < share_of_time_searched(True) < 0.3
    assert 0.01 < share_of_time_searched(True, waited=True) < 0.03
    assert 0 < share_of_time_searched(True, unflushed_count=10_000) < 0.03
    assert 0 < share_of_time_searched(False) < 0.03


def test_what_the_search_has_saved_up_does_not_slow_down_a_burst_of_commits():
    assert share_of_time_searched(True, seconds=1) > 0.5
    assert share_of_time_searched(True, waited=True, seconds=1) < 0.06


def test_the_search_comes_back_after_a_copy_though_short_turns_find_little():
    clock, turn_blocks, searched_blocks = Clock(), 0, 0
    search = DeltaSearch(InlineRuntime(clock), 1 << 40, VOLUME_ID, True)
    for tick in range(20_000):
        clock.seconds += 0.001
        turn_blocks = turn_blocks + 64 if search.has_time() else 0
        if turn_blocks:
            size = BLOCK - (0 if tick < 10_000 else 150 if turn_blocks < 1000 else 500)
            sketch = SimpleNamespace(form=delta_form(0, size), frame=bytes(size))
            search.pay_for(Searched([sketch if size < BLOCK else None] * 64, 0.001))
            searched_blocks += 64 * (tick >= 12_000)
    assert 0.2 < searched_blocks / (64 * 8000) < 0.3


def test_the_search_remembers_at_most_16_mib():
    random = Random(0)
    tracemalloc.start()
    try:
        bases = Bases(1, 256 * MIB, VOLUME_ID)
        for first in range(0, 6400, 64):
            blocks = noise(random, 64)
            for index, sketch in enumerate(bases.search([blocks], [0] * 64)):
                bases.add(first + index, 0, memoryview(blocks)[index * BLOCK :][:BLOCK], sketch)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Its table, of 1 MiB, is mapped.
    assert 8 * MIB < peak_bytes < 15 * MIB


def test_a_forged_delta_gives_a_block_or_nothing():
    """It may name itself, or what lies after it, and no read goes there."""
    random, reads = Random(0), count()
    base = text(random, 1)
    frame = encode(base[100:] + noise(random, 1)[:100], [(5, 0)], base)
    looping = encode(base, [(6, delta_form(0, 32))], base).ljust(BLOCK, b"\0")

    def read(offset, length):
        assert offset <= 6 * BLOCK and next(reads) < 100_000
        return bytearray((mixed(random, 5) + base + looping * 9)[offset:][:length])

    assert Decoder(read).block(7, frame)[:-100] == base[100:]
    assert Decoder(read).block(7, looping[:32]) is None
    for _ in range(1000):
        forged = bytearray(frame[: random.choice([len(frame), random.randrange(len(frame))])])
        for _ in range(3 * bool(forged)):
            forged[random.randrange(min(len(forged), random.choice([8, BLOCK])))] ^= 1 << _
        found = Decoder(read).block(7, bytes(forged))
        assert found is None or len(found) == BLOCK

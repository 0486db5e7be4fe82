"""Cleaning among compressed blocks, and writers that wait for room."""

import numpy as np
import pytest

from ftl.core.runtime import Lane
from ftl.core.units import MIB
from ftl.format.codecs import RAW
from ftl.layouts.log.segments import State
from ftl.map.cache import LEAF_COST_BYTES
from ftl.map.leaf import ADDRESS, LEAF_BLOCKS
from ftl.volume.create_options import CreateOptions
from tests.ftl.compression.rig import (
    MEDIUM,
    SMALL,
    WIDE,
    Volume,
    barely_compressible,
    mixed,
    noise,
    repetitive,
    zeroes,
)
from tests.ftl.harness import BLOCK, Harness
from tests.rigs.contents import text


@pytest.mark.parametrize("first", [text, zeroes, barely_compressible])
def test_a_full_volume_is_overwritten_with_noise(first):
    volume = Volume(MEDIUM)
    volume.fill(first)
    assert RAW not in volume.codecs(0, volume.count)
    for _ in range(2):
        volume.overwrite(noise, run=2)
    volume.verify()
    assert volume.codecs(0, volume.count) == {RAW}


def test_the_cleaner_keeps_up_with_small_flushes():
    volume = Volume(SMALL)
    volume.fill(noise)
    for _ in range(300):
        volume.flushed_bytes(volume.random.randrange(volume.count), mixed(volume.random, 1))
    assert volume.harness.engine.counters.cleaned_segments
    volume.verify()


@pytest.mark.parametrize("kind", [text, barely_compressible])
def test_a_writer_waits_for_the_worker_when_nothing_can_be_cleaned(kind):
    """Waiting blocks take the last room, and the versions that they outdate are still live."""
    volume = Volume(MEDIUM)
    volume.fill(noise)
    harness = volume.harness
    harness.runtime.held.add(Lane.COMPRESS)
    write = harness.engine.write(0, data := kind(volume.random, volume.count))
    harness.runtime.poll()
    assert not write.done
    harness.runtime.held.clear()
    harness.runtime.wait(write)
    volume.image[:] = data
    volume.verify()


def test_survivors_are_outdated_while_they_fill_staging():
    """They are too small to fill an erase block, and there are more of them than slots."""
    volume = Volume(WIDE, erase_bytes=MIB)
    for first in range(0, volume.count, 128):
        volume.flushed_bytes(first, repetitive(volume.random, 128))
    harness, engine = volume.harness, volume.harness.engine
    segment = volume.entries(0, 1).item(ADDRESS) >> engine.log.table.shift
    for _ in range(6):
        volume.flushed_bytes(volume.count - 40, noise(volume.random, 40))
    assert engine.log.table.state[segment] == State.CLOSED
    harness.runtime.held.add(Lane.CLEAN)
    cleaning = harness.runtime.spawn(engine.cleaner.mend([segment], unreadable=False))
    for block in range(volume.count):
        volume.flushed_bytes(block, noise(volume.random, 1))
        harness.runtime.poll()
        harness.runtime.held.clear()
        harness.runtime.step()
        harness.runtime.held.add(Lane.CLEAN)
        if cleaning.done:
            break
    cleaning.result()
    harness.runtime.held.clear()
    assert harness.engine.counters.cleaner_moved_bytes
    volume.verify()


def test_a_segment_of_scattered_zeroes_does_not_swell_the_map_cache():
    """One chunk of it lists blocks of more leaves than the cache may hold."""
    count, limit_bytes = 12_000, 4 * MIB
    harness = Harness(
        CreateOptions(count * LEAF_BLOCKS * BLOCK, 0.2, MIB),
        compression="zstd",
        map_cache_bytes=limit_bytes,
    )
    engine = harness.engine
    blocks = np.arange(count) * LEAF_BLOCKS
    harness.runtime.wait(engine.scatter(blocks, memoryview(bytes(BLOCK))))
    harness.flush()
    segments = engine.block_map.get(blocks[::100])[:, ADDRESS] >> engine.log.table.shift
    assert engine.log.table.live[segments].max() * LEAF_COST_BYTES > 2 * limit_bytes
    assert not engine.audit().faults
    assert engine.gauges()["map_cache_bytes"] < 2 * limit_bytes

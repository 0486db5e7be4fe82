"""Reads of many blocks that the device has without waiting."""

import numpy as np
import pytest

from ftl.format.codecs import compressible_among, look_compressible
from ftl.map.leaf import ADDRESS
from tests.ftl.compression.rig import MEDIUM, Volume, mixed, noise
from tests.ftl.harness import BLOCK


@pytest.mark.parametrize("keep", [lambda data: data, memoryview])
def test_a_result_that_is_still_held_is_not_reused(keep):
    volume = Volume(MEDIUM)
    volume.fill(noise)
    length = 16 * BLOCK
    held = [keep(volume.harness.engine.try_read(n * length, length)) for n in range(9)]
    assert b"".join(held) == volume.image[: 9 * length]


def test_only_a_result_that_was_given_back_is_filled_again():
    volume = Volume(MEDIUM)
    volume.fill(noise)
    engine, length = volume.harness.engine, 16 * BLOCK
    kept, returned = engine.try_read(0, length), engine.try_read(0, length)
    for _ in range(2):
        engine.recycle(returned)
    first, second = engine.try_read(length, length), engine.try_read(2 * length, length)
    assert first is returned and kept + first + second == volume.image[: 3 * length]


def test_a_reused_result_keeps_nothing_of_the_read_before():
    volume = Volume(MEDIUM)
    volume.fill(mixed)
    volume.harness.zero(20 * BLOCK, 9 * BLOCK)
    volume.harness.zero(40 * BLOCK, 3 * BLOCK, allocate=True)
    volume.image[20 * BLOCK : 29 * BLOCK] = bytes(9 * BLOCK)
    volume.image[40 * BLOCK : 43 * BLOCK] = bytes(3 * BLOCK)
    volume.write(24, noise(volume.random, 2))
    engine = volume.harness.engine
    for offset in range(0, 64 * BLOCK, 3000):
        assert engine.try_read(offset, 30000) == volume.image[offset:][:30000]
    for offset in range(0, 64 * BLOCK, BLOCK):
        data = engine.try_read(offset, 8 * BLOCK)
        assert data == volume.image[offset:][: 8 * BLOCK]
        engine.recycle(data)


@pytest.fixture
def scattered():
    volume = Volume(MEDIUM)
    for block in volume.random.sample(range(256), 256):
        volume.flushed_bytes(block, noise(volume.random, 1))
    return volume


def test_a_scattered_range_shows_what_is_staged_in_it(scattered):
    scattered.write(7, noise(scattered.random, 2))
    expected = scattered.image[100 : 250 * BLOCK]
    assert scattered.harness.engine.try_read(100, len(expected)) == expected


def test_a_range_that_turns_out_cold_is_read_the_slow_way(scattered):
    scattered.device.cached = False
    assert scattered.harness.engine.try_read(0, 256 * BLOCK) is None
    assert scattered.harness.read(0, 256 * BLOCK) == scattered.image[: 256 * BLOCK]


def test_each_block_of_a_scattered_range_is_verified(scattered):
    scattered.device.blocks[scattered.entries(9, 10).item(0, ADDRESS)] = bytes(BLOCK)
    assert scattered.harness.engine.try_read(0, 256 * BLOCK) is None
    with pytest.raises(OSError, match=f"byte {9 * BLOCK} is damaged"):
        scattered.harness.read(0, 256 * BLOCK)


def test_one_block_is_judged_like_a_batch():
    volume = Volume(MEDIUM)
    rows = np.frombuffer(mixed(volume.random, 200), np.uint8).reshape(-1, BLOCK)
    guesses = look_compressible(rows, np.arange(len(rows))).tolist()
    assert compressible_among(row.data for row in rows) == np.flatnonzero(guesses).tolist()
    assert set(guesses) == {False, True}

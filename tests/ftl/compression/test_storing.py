"""How blocks of each kind are stored, and read back."""

import numpy as np
import pytest

from ftl.core.runtime import Lane
from ftl.format.codecs import CODECS, RAW, ZEROES
from ftl.format.frames import MOST_LISTED
from ftl.map.leaf import ADDRESS
from tests.ftl.cache.rig import CachedHarness
from tests.ftl.compression.rig import (
    SMALL,
    WIDE,
    Volume,
    barely_compressible,
    every_codec,
    mixed,
    noise,
    zeroes,
)
from tests.ftl.harness import BLOCK
from tests.rigs.contents import text


@every_codec
@pytest.mark.parametrize("count", [1, 20, 200])
def test_noise_is_stored_as_it_is(codec, count):
    volume = Volume(SMALL, codec)
    volume.flushed_bytes(0, noise(volume.random, 1))
    volume.flushed_bytes(0, data := noise(volume.random, count))
    assert volume.codecs(0, count) == {RAW}
    addresses = volume.entries(0, count)[:, ADDRESS].tolist()
    assert b"".join(volume.device.blocks[address] for address in addresses) == data


def test_data_that_only_looks_compressible_is_soon_left_alone(monkeypatch):
    tried, zstd = [], CODECS["zstd"]

    def counting(blocks):
        tried.append(len(blocks))
        return zstd.compress(blocks)

    def lookalike(random, count):
        words = np.frombuffer(noise(random, count), np.uint64).reshape(count, -1).copy()
        words[:, 5::71] = 0
        return words.tobytes()

    monkeypatch.setitem(CODECS, "zstd", zstd._replace(compress=counting))
    volume = Volume(WIDE)
    volume.flushed_bytes(0, lookalike(volume.random, 200))
    assert sum(tried) == 200
    volume.flushed_bytes(0, lookalike(volume.random, 200))
    assert sum(tried) < 220 and volume.codecs(0, 200) == {RAW}
    volume.flushed_bytes(0, text(volume.random, 200))
    assert volume.codecs(0, 200) == {zstd.number} and volume.is_intact()


@pytest.mark.parametrize(
    ("kind", "count", "compressed"),
    [(barely_compressible, 10, False), (text, 1, False), (text, 10, True)],
)
def test_a_batch_is_compressed_if_it_shrinks_by_a_sixty_fourth(kind, count, compressed):
    volume = Volume(WIDE)
    volume.flushed_bytes(0, kind(volume.random, count) + noise(volume.random, 200 - count))
    assert (RAW not in volume.codecs(0, count)) == compressed
    assert volume.codecs(count, 200) == {RAW} and volume.is_intact()


@every_codec
def test_zero_blocks_take_no_data_space(codec):
    volume = Volume(WIDE, codec)
    volume.flushed_bytes(0, noise(volume.random, MOST_LISTED))
    assert volume.flushed_bytes(0, zeroes(None, MOST_LISTED)) == BLOCK
    assert volume.codecs(0, MOST_LISTED) == {ZEROES}
    volume.verify()


@every_codec
def test_a_small_flush_shares_a_page_with_its_summary(codec):
    volume = Volume(SMALL, codec)
    # The first flush opens a segment, and takes the way of large ones.
    for block in range(3):
        assert volume.flushed_bytes(2 * block, text(volume.random, 2)) == BLOCK
    volume.harness.open()
    volume.verify()


@pytest.mark.parametrize("count", [2, 10, 12, 30])
def test_a_small_flush_compresses_each_block_that_can_be(count):
    volume = Volume(WIDE)
    volume.flushed_bytes(count, text(volume.random, 1))
    kinds = [text, noise] * (count // 2)
    volume.flushed_bytes(0, b"".join(kind(volume.random, 1) for kind in kinds))
    volume.harness.open()
    raw = [volume.codecs(block, block + 1) == {RAW} for block in range(count)]
    assert raw == [kind is noise for kind in kinds]
    volume.verify()


@pytest.mark.parametrize("ending", ["flushed", "killed"])
def test_changes_overtake_blocks_that_a_worker_has(ending):
    volume = Volume(WIDE)
    harness = volume.harness
    harness.runtime.held.add(Lane.COMPRESS)
    volume.write(0, text(volume.random, 200))
    volume.write(10, noise(volume.random, 10))
    harness.zero(50 * BLOCK, 20 * BLOCK)
    volume.image[50 * BLOCK : 70 * BLOCK] = zeroes(None, 20)
    # These take the slots of the outdated blocks, and go to the worker in their turn.
    volume.write(100, text(volume.random, 60))
    harness.zero(0, BLOCK)
    volume.image[:BLOCK] = zeroes(None, 1)
    volume.write(300, text(volume.random, 100))
    flush = harness.engine.flush()
    harness.engine.commits.request()
    harness.runtime.poll()
    assert not flush.done and volume.is_intact()
    if ending == "flushed":
        harness.runtime.held.clear()
        harness.runtime.wait(flush)
        harness.staging = bytearray(len(harness.staging))
    harness.open()
    volume.verify()


@every_codec
def test_the_cache_serves_compressed_blocks(codec):
    volume = Volume(SMALL, codec, rig=CachedHarness)
    volume.fill(mixed)
    for _ in range(2):
        for block in volume.random.choices(range(64), k=200):
            at = block * BLOCK
            assert volume.harness.read(at, BLOCK) == volume.image[at : at + BLOCK]
            if block % 7 == 0:
                volume.flushed_bytes(block, text(volume.random, 1))
        volume.harness.idle(2)
    assert volume.harness.engine.figures()["hits"]
    volume.verify()

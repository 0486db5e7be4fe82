"""What damage and forgery can do to compressed blocks."""

import tracemalloc

import lz4.block
import numpy as np
import pytest
import zstandard

from ftl.core.errors import DamageError
from ftl.core.units import KIB, MIB
from ftl.format.codecs import CODECS, RAW, decompress, decompress_many
from ftl.format.frames import CODEC_SHIFT, LENGTH_MASK, MOST_LISTED, ZEROES_FORM
from ftl.format.summary import Summary
from ftl.format.superblock import Superblocks
from ftl.map.leaf import ADDRESS, FRAME
from tests.ftl.compression.rig import (
    SMALL,
    WIDE,
    Volume,
    every_codec,
    mixed,
    noise,
    repetitive,
    zeroes,
)
from tests.ftl.harness import BLOCK
from tests.rigs.contents import text


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@every_codec
@pytest.mark.parametrize("kind", [repetitive, mixed])
def test_a_damaged_block_of_the_device_costs_at_most_33(codec, kind):
    volume = Volume(SMALL, codec)
    volume.fill(kind)
    addresses = sorted(set(volume.entries(0, volume.count)[:, ADDRESS].tolist()))
    costs = []
    for address in volume.random.sample(addresses, 5):
        sound = volume.device.blocks[address]
        for damage in (noise, zeroes):
            volume.device.blocks[address] = damage(volume.random, 1)
            volume.device.cached = damage is noise
            costs.append(len(failing := volume.failing_blocks()))
        assert sorted(volume.harness.engine.audit().damaged_blocks) == failing
        volume.device.blocks[address] = sound
    assert 0 < max(costs) <= 33


def test_the_cleaner_carries_damage_along_and_spreads_none():
    volume = Volume(SMALL)
    volume.fill(text)
    address = volume.entries(100, 101).item(ADDRESS)
    volume.device.blocks[address] = noise(volume.random, 1)
    failing = volume.failing_blocks()
    others = sorted(set(range(volume.count)) - set(failing))
    for _ in range(2000):
        volume.flushed_bytes(volume.random.choice(others), noise(volume.random, 1))
        volume.harness.idle(1)
        if volume.entries(100, 101).item(FRAME) == ZEROES_FORM:
            break
    assert volume.entries(100, 101).item(FRAME) == ZEROES_FORM
    volume.harness.stop()
    volume.harness.rebuild(force=True)
    assert 100 in failing and volume.failing_blocks() == failing
    with pytest.raises(OSError, match="damaged"):
        volume.harness.read(99 * BLOCK, 3 * BLOCK)


def bombs():
    """Short frames of far more than a block, and some that are no frames."""
    huge = bytes(16 * MIB)
    whole = zstandard.ZstdCompressor().compress(huge)
    # Thirty blocks of zstd that each repeat one byte 128 Ki times.
    repeats = ((128 * KIB << 3 | 2).to_bytes(3, "little") + b"x") * 30
    yield from (whole, whole[zstandard.frame_header_size(whole) :], repeats)
    yield lz4.block.compress(huge[: 900 * KIB], store_size=False)
    yield lz4.block.compress(huge[: 900 * KIB])
    yield lz4.block.compress(huge[:100], store_size=False)
    yield from (b"", b"\xff" * LENGTH_MASK)


@pytest.mark.parametrize("number", [codec.number for codec in CODECS.values()] + [RAW, 15])
def test_no_frame_unpacks_to_more_than_a_block(number):
    frames, found = list(bombs()), []

    def unpack():
        for frame in frames:
            found.extend([decompress(number, frame), *decompress_many(number, [frame, frame])])

    assert peak_bytes(unpack) < 100 * KIB
    assert found == [None] * 3 * len(frames)


@every_codec
def test_a_forged_frame_word_in_the_map_is_an_error(codec):
    volume = Volume(SMALL, codec)
    volume.fill(text)
    base = CODECS[codec].number << CODEC_SHIFT
    words = [0xFFFFFFFF, 0xFFFF0000, 0xFFFF0FFF | base, 0x0FFF0FFF | base, base, 0x0FFF, 0]
    entries = volume.entries(0, len(words))
    entries[:, FRAME] = words
    volume.harness.engine.block_map.put(np.arange(len(words)), entries)
    # Through the store, and back.
    volume.harness.stop()
    volume.harness.open()
    assert volume.failing_blocks() == list(range(len(words)))

    def read():
        with pytest.raises(OSError, match="damaged"):
            volume.harness.read(0, 8 * BLOCK)

    assert peak_bytes(read) < MIB
    assert volume.harness.audit().faults


@pytest.mark.parametrize(
    ("forms", "length", "valid"),
    [
        ([0x2100, 0x3100, ZEROES_FORM, 0], 2, True),
        ([0x2100, 0x3100, ZEROES_FORM, 0], 1, False),
        ([0x2E00] * 3, 2, False),
        ([0x2FFF], 9, False),
        ([0x2000], 9, False),
        ([0x1001], 9, False),
        ([0x0100], 9, False),
        ([0x7100], 9, False),
        ([0xF100], 9, True),
        ([0x8100], 9, False),
        ([0xF002], 9, False),
        ([0x2100], 0, False),
        ([0x2100], 0xFFFF, False),
        ([], 1, False),
        ([ZEROES_FORM] * MOST_LISTED, 1, True),
        ([ZEROES_FORM] * (MOST_LISTED + 1), 9, False),
    ],
)
def test_a_summary_whose_forms_cannot_be_is_none(forms, length, valid):
    numbers, volume_id = np.arange(len(forms), dtype="<u4"), bytes(range(16))
    fields = (256, 1, 1, 0, 0, 0, 0, None, length, 0, numbers, numbers, np.array(forms, "<u2"))
    block = Summary(*fields).encode(volume_id)[:BLOCK]
    assert (Summary.decode(block, volume_id, 256) is not None) == valid


@every_codec
@pytest.mark.parametrize("count", [1, 30, 240])
def test_compressible_data_cannot_pose_as_a_summary(codec, count):
    """Both codecs keep noise as it is, so a client could steer it to the start of a page."""
    volume = Volume(WIDE, codec)
    volume_id, random = volume.harness.volume_id, volume.random
    baits = [volume_id, volume_id[:8], volume_id[8:]]
    for first in range(0, 240, count):
        blocks = [
            (b" " * 2500 + random.randbytes(random.randrange(900)) + random.choice(baits)).ljust(
                BLOCK, b" "
            )
            if block % 4
            else (volume_id + random.randbytes(200)).ljust(BLOCK, b" ")
            for block in range(first, first + count)
        ]
        volume.flushed_bytes(first, b"".join(blocks))
    entries = volume.entries(0, 240)
    raw = set(entries[entries[:, FRAME] == 0, ADDRESS].tolist())
    for address, block in volume.device.blocks.items():
        if address in raw:
            assert not block.startswith(volume_id[:8])
        elif address * BLOCK not in Superblocks.offsets(volume.device):
            start = len(volume_id) if Summary.decode(block, volume_id, address) else 0
            assert not any(bait in block[start:] for bait in baits)
    volume.harness.stop()
    assert not volume.harness.rebuild()
    volume.verify()


@pytest.mark.parametrize("count", [1, 100])
def test_damage_to_the_last_summary_is_borne(count):
    volume = Volume(WIDE)
    volume.flushed_bytes(200, text(volume.random, 1))
    volume.flushed_bytes(0, text(volume.random, count))
    volume.harness.stop()
    volume.device.blocks[volume.entries(0, 1).item(ADDRESS)] = noise(volume.random, 1)
    volume.harness.open()
    assert 0 < len(volume.failing_blocks()) <= 33
    # More than one block is missing now, as from an older copy of the data.
    for address in range(volume.harness.geometry.segment_blocks, max(volume.device.blocks)):
        volume.device.blocks.pop(address, None)
    with pytest.raises(DamageError, match="has lost its end"):
        volume.harness.open()

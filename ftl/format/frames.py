"""Where compressed blocks lie in an append, what they cost, and how they are read.

A block's form is 16 bits: its codec's number above the length of its frame. Form 0 is a block as
it is. An append with any other form is packed: the frames follow its summary directly, and the raw
blocks begin with the next whole block. The map's frame word is the form, and above it the frame's
offset in the block at its address.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import Entries, Numbers
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, divide_up
from ftl.devices.base import Buffer
from ftl.format.codecs import KNOWN_NUMBERS, RAW, ZEROES, Codec, decompress

Forms = NDArray[np.uint16]

CODEC_SHIFT, LENGTH_MASK, FORM_MASK, OFFSET_SHIFT = 12, 0xFFF, 0xFFFF, 16
ZEROES_FORM = ZEROES << CODEC_SHIFT
#: A block that saves less than an eighth is stored as it is.
LONGEST_BYTES = BLOCK_BYTES * 7 // 8
#: Shorter frames are padded, so that damage to one block of the device touches 33 at most.
SHORTEST_BYTES = 128
#: A packed summary has this much before its lists, and so much for each block. It fits one block.
HEAD_BYTES, LISTED_BYTES = 96, 10
MOST_LISTED = (BLOCK_BYTES - HEAD_BYTES) // LISTED_BYTES
#: A dated one has two eras besides.
DATED_BYTES = LISTED_BYTES + 6

# Tables by form.
_CODEC, _LENGTH = np.divmod(np.arange(FORM_MASK + 1, dtype=np.int32), LENGTH_MASK + 1)
_FOOTPRINT = np.where(_CODEC > ZEROES, np.maximum(_LENGTH, SHORTEST_BYTES), 0)
#: The bytes that a form saves. The rest covers its share of summaries and padding, so that moving
#: a segment's blocks never takes more room than they are counted for.
SAVED_BYTES = np.where(_CODEC == RAW, 0, BLOCK_BYTES - _FOOTPRINT - _FOOTPRINT // 64 - 24)
_IS_VALID = np.isin(_CODEC, KNOWN_NUMBERS) & ((_CODEC > ZEROES) == (_LENGTH > 0))
_IS_VALID &= _LENGTH <= LONGEST_BYTES


def pack(codec: Codec, blocks: Sequence[Buffer], volume_id: bytes) -> tuple[list[int], list[bytes]]:
    """Each block's form, and its frame with padding.

    A frame with half of the volume's id in it is dropped. A summary begins with the whole id, so
    then no block of frames can pose as one, even where two frames meet.
    """
    frames, base = codec.compress(blocks), codec.number << CODEC_SHIFT
    forms = [base | length if length <= LONGEST_BYTES else 0 for length in map(len, frames)]
    joined = b"".join(frames)
    for half in (volume_id[:8], volume_id[8:]):
        if half in joined:
            forms = [form * (half not in frame) for form, frame in zip(forms, frames, strict=True)]
    if min(map(len, frames)) < SHORTEST_BYTES:
        frames = [frame.ljust(SHORTEST_BYTES, b"\0") for frame in frames]
    return forms, frames


def saved_blocks(words: Entries | Forms) -> int:
    return int(SAVED_BYTES.take(words & FORM_MASK).sum()) >> BLOCK_SHIFT


def are_valid(forms: Forms, length: int, listed: int = LISTED_BYTES) -> bool:
    """Whether an append of so many blocks can hold these."""
    return bool(_IS_VALID.take(forms).all()) and fit(forms, length, listed)[0] == len(forms)


def fit(forms: Forms, room_blocks: int, listed: int = LISTED_BYTES) -> tuple[int, int]:
    """How many of these fit an append of at most so many blocks, and how long that then is."""
    offered, forms = len(forms), forms[: (BLOCK_BYTES - HEAD_BYTES) // listed]
    packed = (_FOOTPRINT.take(forms) + listed).cumsum() + (HEAD_BYTES + BLOCK_BYTES - 1)
    lengths = (packed >> BLOCK_SHIFT) + (forms == 0).cumsum()
    if listed == DATED_BYTES and offered > len(forms) and forms[-1] and lengths[-1] > 2:
        # So short a list could not pay for a last block that is mostly padding.
        room_blocks = min(room_blocks, lengths.item(-1) - 1)
    count = int(lengths.searchsorted(room_blocks, "right"))
    return count, lengths.item(count - 1)


def locate(
    address: int, count: int, forms: Forms | None, listed: int = LISTED_BYTES
) -> tuple[Numbers, Numbers]:
    """The address and the frame word of each block of an append."""
    if forms is None:
        return np.arange(address + 1, address + 1 + count), np.zeros(count, np.int64)
    footprints, raw = _FOOTPRINT.take(forms), forms == 0
    ends = footprints.cumsum() + (HEAD_BYTES + listed * count)
    offsets = (ends - footprints) * (footprints > 0)
    if raw_count := np.count_nonzero(raw):
        offsets[raw] = np.arange(raw_count) + divide_up(ends.item(-1), BLOCK_BYTES) << BLOCK_SHIFT
    return address + (offsets >> BLOCK_SHIFT), offsets % BLOCK_BYTES << OFFSET_SHIFT | forms


def span_bytes(word: int) -> int:
    """How much of the device to read, from a block's address."""
    return BLOCK_BYTES << ((word >> OFFSET_SHIFT) + (word & LENGTH_MASK) > BLOCK_BYTES)


def frame_in(stored: Buffer, at: int, word: int) -> Buffer:
    """`at` is where the block at its address begins."""
    at += word >> OFFSET_SHIFT
    return stored[at : at + (word & LENGTH_MASK if word else BLOCK_BYTES)]


def block_in(stored: Buffer, at: int, word: int) -> Buffer | None:
    if not word:
        return stored[at : at + BLOCK_BYTES]
    at += word >> OFFSET_SHIFT
    return decompress((word & FORM_MASK) >> CODEC_SHIFT, stored[at : at + (word & LENGTH_MASK)])

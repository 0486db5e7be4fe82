"""Where compressed blocks lie in an append, what they cost, and how they are read.

A block's form is 16 bits: its codec's number above the length of its frame. Form 0 is a block as
it is. An append with any other form is packed: the frames follow its summary directly, and the raw
blocks begin with the next whole block. The map's frame word is the form, and above it the frame's
offset in the block at its address.

A delta's form has its top bit set, then the length that its block would have alone, and then its
own. It is counted at the former, since its bases stay behind when it is moved.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import Entries, Mask
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, divide_up
from ftl.devices.base import Buffer
from ftl.format.codecs import KNOWN_NUMBERS, RAW, ZEROES, Codec, decompress

Forms = NDArray[np.uint16]

CODEC_SHIFT, LENGTH_MASK, FORM_MASK, OFFSET_SHIFT = 12, 0xFFF, 0xFFFF, 16
ZEROES_FORM = ZEROES << CODEC_SHIFT
DELTA = 0x8000
#: A delta's two lengths are multiples of these.
DELTA_STEP_BYTES, _ALONE_STEP_BYTES = 8, 64
_ALONE_SHIFT, _STEPS_MASK = 9, 0x1FF
#: A block that saves less than an eighth is stored as it is.
LONGEST_BYTES = BLOCK_BYTES * 7 // 8
#: Shorter frames are padded, so that damage to one block of the device touches 33 at most.
SHORTEST_BYTES = 128
#: Longer than the volume's id, which therefore cannot lie across three frames.
SHORTEST_DELTA_BYTES = 24
#: A packed summary has this much before its lists, and so much for each block. It fits one block.
HEAD_BYTES, LISTED_BYTES = 96, 10
MOST_LISTED = (BLOCK_BYTES - HEAD_BYTES) // LISTED_BYTES
#: A dated one has two eras besides.
DATED_BYTES = LISTED_BYTES + 6


def _tables() -> tuple[NDArray[np.int32], NDArray[np.int32], Mask]:
    """By form: the bytes that it takes, the bytes that it saves, and whether it is valid."""
    codec, length = np.divmod(np.arange(DELTA, dtype=np.int32), LENGTH_MASK + 1)
    valid = np.isin(codec, KNOWN_NUMBERS) & ((codec > ZEROES) == (length > 0))
    footprint = np.where(codec > ZEROES, np.maximum(length, SHORTEST_BYTES), 0)
    alone, steps = np.divmod(np.arange(DELTA, dtype=np.int32), _STEPS_MASK + 1)
    alone, delta_length = (alone + 1) * _ALONE_STEP_BYTES, steps * DELTA_STEP_BYTES
    delta_valid = (delta_length >= SHORTEST_DELTA_BYTES) & (delta_length < alone)
    counted = np.append(np.where(codec == RAW, BLOCK_BYTES, footprint), alone)
    return (
        np.append(footprint, delta_length),
        np.where(counted > LONGEST_BYTES, 0, BLOCK_BYTES - counted - counted // 64 - 24),
        np.append(valid & (length <= LONGEST_BYTES), delta_valid),
    )


#: What a form does not save covers its share of summaries and padding, so that moving a segment's
#: blocks never takes more room than they are counted for.
_FOOTPRINT, SAVED_BYTES, _IS_VALID = _tables()
#: An append has so few blocks that a loop places them faster than NumPy does.
_FOOTPRINT_OF = _FOOTPRINT.astype(np.uint16).data


def alone_bytes(form: int) -> int:
    """The most that a block of this form takes if it has no bases."""
    if form & DELTA:
        return (((form & DELTA - 1) >> _ALONE_SHIFT) + 1) * _ALONE_STEP_BYTES
    return max(form & LENGTH_MASK, SHORTEST_BYTES) if form else BLOCK_BYTES


def delta_form(alone_form: int, length: int) -> int:
    steps = divide_up(alone_bytes(alone_form), _ALONE_STEP_BYTES) - 1
    return DELTA | steps << _ALONE_SHIFT | length // DELTA_STEP_BYTES


def length_of(word: int) -> int:
    """Of the frame, or of the block if that is raw."""
    if word & DELTA:
        return (word & _STEPS_MASK) * DELTA_STEP_BYTES
    return word & LENGTH_MASK if word else BLOCK_BYTES


def can_pose(frame: bytes, volume_id: bytes) -> bool:
    """A summary begins with the whole id. If no frame has half of it, then no block of frames can
    pose as one, even where two frames meet."""
    return volume_id[:8] in frame or volume_id[8:] in frame


def pack(codec: Codec, blocks: Sequence[Buffer], volume_id: bytes) -> tuple[list[int], list[bytes]]:
    """Each block's form, and its frame with padding."""
    frames, base = codec.compress(blocks), codec.number << CODEC_SHIFT
    may_pose = can_pose(b"".join(frames), volume_id)
    forms = []
    for index, frame in enumerate(frames):
        length = len(frame)
        stays_raw = length > LONGEST_BYTES or (may_pose and can_pose(frame, volume_id))
        forms.append(0 if stays_raw else base | length)
        if length < SHORTEST_BYTES:
            frames[index] = frame.ljust(SHORTEST_BYTES, b"\0")
    return forms, frames


def saved_blocks(words: Entries | Forms) -> int:
    return int(SAVED_BYTES.take(words & FORM_MASK).sum()) >> BLOCK_SHIFT


def are_valid(forms: Forms, length: int, listed: int = LISTED_BYTES) -> bool:
    """Whether an append of so many blocks can hold these."""
    each = forms.tolist()
    return all(map(_IS_VALID.data.__getitem__, each)) and fit(each, length, listed)[0] == len(each)


def fit(forms: list[int], room_blocks: int, listed: int = LISTED_BYTES) -> tuple[int, int]:
    """How many of these fit an append of at most so many blocks, and how long that then is."""
    most = (BLOCK_BYTES - HEAD_BYTES) // listed
    packed_bytes, raw, count, length = HEAD_BYTES + BLOCK_BYTES - 1, 0, 0, 0
    for form in forms[:most]:
        packed_bytes += _FOOTPRINT_OF[form] + listed
        raw += not form
        if (longer := (packed_bytes >> BLOCK_SHIFT) + raw) > room_blocks:
            return count, length
        count, length = count + 1, longer
    if listed == DATED_BYTES and len(forms) > most and forms[most - 1] and length > 2:
        # So short a list could not pay for a last block that is mostly padding.
        return fit(forms[:most], length - 1, listed)
    return count, length


def locate(
    address: int, count: int, forms: list[int] | None, listed: int = LISTED_BYTES
) -> tuple[list[int], list[int]]:
    """The address and the frame word of each block of an append."""
    if forms is None:
        return list(range(address + 1, address + 1 + count)), [0] * count
    addresses, words, offset = [], [], HEAD_BYTES + listed * count
    for form in forms:
        footprint = _FOOTPRINT_OF[form]
        start = offset if footprint else 0
        addresses.append(address + (start >> BLOCK_SHIFT))
        words.append(start % BLOCK_BYTES << OFFSET_SHIFT | form)
        offset += footprint
    if 0 in forms:
        address += divide_up(offset, BLOCK_BYTES)
        for index, form in enumerate(forms):
            if not form:
                addresses[index], address = address, address + 1
    return addresses, words


def span_bytes(word: int) -> int:
    """How much of the device to read, from a block's address."""
    return BLOCK_BYTES << ((word >> OFFSET_SHIFT) + length_of(word) > BLOCK_BYTES)


def spills(words: Entries) -> Mask:
    """Whether each frame, with its padding, goes on in the next block."""
    found: Mask = (words >> OFFSET_SHIFT) + _FOOTPRINT.take(words & FORM_MASK) > BLOCK_BYTES
    return found


def frame_in(stored: Buffer, at: int, word: int) -> Buffer:
    """`at` is where the block at its address begins."""
    at += word >> OFFSET_SHIFT
    return stored[at : at + length_of(word)]


def block_in(stored: Buffer, at: int, word: int) -> Buffer | None:
    """Of any form but a delta."""
    if not word:
        return stored[at : at + BLOCK_BYTES]
    at += word >> OFFSET_SHIFT
    return decompress((word & FORM_MASK) >> CODEC_SHIFT, stored[at : at + (word & LENGTH_MASK)])

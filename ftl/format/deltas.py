"""A delta: a frame that gives its block as the difference from earlier blocks of its segment.

Those are its bases, and they may be deltas too. It begins with a byte of flags and their places.
The rest is LZ4 with the bases as its dictionary, and goes through zstd if that makes it shorter.
zstd could take the dictionary itself, but needs longer to load it than all the rest takes.
"""

import struct
from collections.abc import Callable, Sequence

import lz4.block

from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT
from ftl.devices.base import Buffer
from ftl.format.codecs import CODECS, compress_hard, shrink, unshrink
from ftl.format.frames import (
    CODEC_SHIFT,
    DELTA,
    DELTA_STEP_BYTES,
    LONGEST_BYTES,
    alone_bytes,
    block_in,
    can_pose,
    frame_in,
    span_bytes,
)

#: The most frames that a block needs, its own included.
MOST_FRAMES = 8

#: An address and a frame word.
Place = tuple[int, int]
#: Given an offset and a length: those bytes of the device, or None if they are not to be had.
Read = Callable[[int, int], bytearray | None]

_COUNT_MASK, _SHRUNK, _PADDING_SHIFT = 7, 8, 4
#: No segment has more blocks than the low half of an address can number.
_REFERENCE, _LOW_HALF = struct.Struct("<HI"), 0xFFFF
_LEAST_SHRUNK_BYTES = 200
#: zstd seldom leaves less than this of what LZ4 has made.
_BEST_SHRINKING = 0.65
#: Bases this close together are read with one request.
GAP_BLOCKS = 48
_KEPT_BLOCKS = 1024


def encode(
    block: Buffer, places: Sequence[Place], bases: bytes, most_bytes: int = BLOCK_BYTES
) -> bytes | None:
    """`bases` is the blocks at those places, joined. None if it takes more than `most_bytes`."""
    body, flags = lz4.block.compress(block, store_size=False, dict=bases), len(places)
    if len(body) * _BEST_SHRINKING > most_bytes:
        return None
    if len(body) >= _LEAST_SHRUNK_BYTES and len(shrunk := shrink(body)) < len(body):
        body, flags = shrunk, flags | _SHRUNK
    references = [_REFERENCE.pack(address & _LOW_HALF, word) for address, word in places]
    padding = -(1 + _REFERENCE.size * len(places) + len(body)) % DELTA_STEP_BYTES
    parts = bytes([flags | padding << _PADDING_SHIFT]), *references, body, bytes(padding)
    return frame if len(frame := b"".join(parts)) <= most_bytes else None


def without_bases(block: Buffer, word: int, volume_id: bytes) -> Buffer:
    """The frame in which a delta's block moves, or the block itself if it does not compress."""
    (frame,) = CODECS["zstd"].compress([block])
    # Another version of zstd may have measured what the block is counted for.
    if len(frame) > alone_bytes(word) < BLOCK_BYTES:
        frame = min(frame, compress_hard(block), key=len)
    return block if len(frame) > LONGEST_BYTES or can_pose(frame, volume_id) else frame


def form_without_bases(stored: Buffer) -> int:
    return 0 if len(stored) == BLOCK_BYTES else CODECS["zstd"].number << CODEC_SHIFT | len(stored)


class Decoder:
    """Reads and decodes a base once, however many deltas need it. It verifies nothing: a wrong
    base gives a block that fails its own checksum."""

    def __init__(self, read: Read, *, through_gaps: bool = True) -> None:
        self._read, self._gap_blocks = read, GAP_BLOCKS if through_gaps else 0
        self._stored: dict[int, memoryview] = {}
        self._decoded: dict[Place, Buffer | None] = {}

    def block(self, address: int, frame: Buffer) -> bytes | None:
        """Of the delta at this address. None if that makes no sense, or a read gave nothing."""
        if len(self._decoded) + len(self._stored) > _KEPT_BLOCKS:
            self._decoded.clear()
            self._stored.clear()
        return self._apply(address, frame, MOST_FRAMES - 1)

    def _apply(self, address: int, frame: Buffer, depth: int) -> bytes | None:
        flags = frame[0] if len(frame) else 0
        start = 1 + _REFERENCE.size * (flags & _COUNT_MASK)
        if not (depth and 1 < start < len(frame)):
            return None
        references = _REFERENCE.iter_unpack(frame[1:start])
        places = [(address & ~_LOW_HALF | low, word) for low, word in references]
        if max(places)[0] >= address or not self._load(places):
            return None
        bases = [base for place in places if (base := self._base(place, depth - 1))]
        body = frame[start : len(frame) - (flags >> _PADDING_SHIFT)]
        if len(bases) < len(places) or not (plain := unshrink(body) if flags & _SHRUNK else body):
            return None
        try:
            block: bytes = lz4.block.decompress(plain, BLOCK_BYTES, dict=b"".join(bases))
        except lz4.block.LZ4BlockError:
            return None
        return block if len(block) == BLOCK_BYTES else None

    def _base(self, place: Place, depth: int) -> Buffer | None:
        if place not in self._decoded:
            address, word = place
            stored = b"".join(map(self._stored.__getitem__, _addresses(place)))
            self._decoded[place] = (
                self._apply(address, frame_in(stored, 0, word), depth)
                if word & DELTA
                else block_in(stored, 0, word)
            )
        return self._decoded[place]

    def _load(self, places: list[Place]) -> bool:
        missing = sorted({at for place in places for at in _addresses(place)} - self._stored.keys())
        while missing:
            first = last = missing.pop(0)
            while missing and missing[0] - last <= self._gap_blocks + 1:
                last = missing.pop(0)
            if (found := self._read(first << BLOCK_SHIFT, last + 1 - first << BLOCK_SHIFT)) is None:
                return False
            for start in range(0, len(found), BLOCK_BYTES):
                view = memoryview(found)[start : start + BLOCK_BYTES]
                self._stored.setdefault(first + (start >> BLOCK_SHIFT), view)
        return True


def _addresses(place: Place) -> range:
    address, word = place
    return range(address, address + (span_bytes(word) >> BLOCK_SHIFT))

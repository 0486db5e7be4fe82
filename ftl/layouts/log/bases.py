"""The latest blocks of one open segment, and the search among them for a new block's bases.

A database writes nearly the same bytes again at another address, and often shifted. So each block
is sampled at places that its contents choose, and every sample votes for the block that had it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftl.core.arrays import Entries, Mask
from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.devices.base import Buffer
from ftl.format.deltas import MOST_FRAMES, Place, encode
from ftl.format.frames import DELTA, alone_bytes, can_pose, delta_form, length_of

#: With the table and their bookkeeping, these take under 16 MiB.
_KEPT_BLOCKS = 3072
#: A row of the table has the high bits of a sample's hash, and below them a block's number.
_TABLE_BITS = 18
_LOW_BITS = np.uint32((1 << _TABLE_BITS) - 1)
_SAMPLE_BYTES, _MOST_SAMPLES = 16, 128
#: A block that straddles two pages may share bytes with two earlier copies of each.
_MOST_BASES, _LEAST_VOTES = 4, 2
#: Each further frame is likely to cost a cold read one more request, so it must save this much.
_LEAST_SAVING_BYTES = 300
#: A delta this short has nothing that its bases lack, and is no base itself.
_LEAST_NEWS_BYTES = 200
#: Deltas end once a segment's blocks would fill so many without them. This bounds the room and the
#: memory that moving them all takes.
_MOST_SEGMENTS = 16

_MIX, _FIRST_CHOSEN, _CHOSEN = np.uint8(37), np.uint8(0x5A), np.uint8(2)
_ODD = np.array([0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93], np.uint64)


@dataclass(slots=True)
class Sketch:
    """What the search has found out about a block, kept until that is appended."""

    hashes: Entries
    #: Which of those the segment lacked.
    is_new: Mask
    #: The generation of the segment in which the delta is valid, or 0 if there is none.
    generation: int = 0
    form: int = 0
    frame: bytes = b""
    #: The numbers of all the blocks that decoding it takes.
    needs: tuple[int, ...] = ()


class _Base(NamedTuple):
    place: Place
    block: bytes
    #: As in a sketch, and its own.
    needs: tuple[int, ...]


def _sample(blocks: bytes) -> tuple[Entries, list[int]]:
    """The hashes of about 32 samples from each, and where each block's begin among those."""
    data = np.frombuffer(blocks, np.uint8)
    count = len(data) - _SAMPLE_BYTES + 1
    # Bytes, which NumPy mixes 16 or more at a time. No run of one byte mixes to a chosen value.
    mixed = data[:count] * _MIX
    for shift in (1, 3):
        mixed += data[shift : count + shift]
        mixed *= _MIX
    mixed += data[6 : count + 6]
    mixed -= _FIRST_CHOSEN
    starts = (mixed < _CHOSEN).nonzero()[0]
    if len(starts) > (most := len(data) // BLOCK_BYTES * _MOST_SAMPLES):
        starts = starts[:: divide_up(len(starts), most)]
    samples = np.ndarray((count, 2), "<u8", blocks, strides=(1, 8))[starts] * _ODD
    hashes = ((samples[:, 0] ^ samples[:, 1]) >> np.uint64(32)).astype(np.uint32)
    return hashes, starts.searchsorted(np.arange(0, len(data) + 1, BLOCK_BYTES)).tolist()


class Bases:
    """A worker may search while the engine adds. No base changes, so at worst one is missed."""

    def __init__(self, generation: int, segment_bytes: int, volume_id: bytes) -> None:
        self.generation, self._volume_id = generation, volume_id
        self._table = np.zeros(1 << _TABLE_BITS, np.uint32)
        self._by_number: dict[int, _Base] = {}
        self._last_number = 0
        self._left_bytes = _MOST_SEGMENTS * segment_bytes

    def search(self, blocks: bytes, forms: list[int]) -> list[Sketch | None]:
        """For consecutive blocks, which have these forms alone."""
        hashes, edges = _sample(blocks)
        rows = self._table.take(hashes & _LOW_BITS)
        rows[rows ^ hashes > _LOW_BITS] = 0
        rows &= _LOW_BITS
        is_new, votes = rows <= max(0, self._last_number - _KEPT_BLOCKS), rows.tolist()
        sketches: list[Sketch | None] = []
        for index, form in enumerate(forms):
            start, end = edges[index], edges[index + 1]
            block = blocks[index * BLOCK_BYTES : (index + 1) * BLOCK_BYTES]
            # What is remembered of an escaped block would not be what its frame gives.
            if start == end or block.startswith(self._volume_id[:8]):
                sketches.append(None)
                continue
            sketches.append(sketch := Sketch(hashes[start:end], is_new[start:end]))
            if len(found := list(filter(None, votes[start:end]))) >= _LEAST_VOTES:
                self._try_delta(sketch, block, form, found)
        return sketches

    def add(self, appended: Iterable[tuple[Place, Buffer, Sketch]]) -> None:
        """These blocks have just been appended to this segment."""
        first = self._last_number + 1
        samples: list[Entries] = []
        for place, block, sketch in appended:
            word, hashes = place[1], sketch.hashes
            needs: tuple[int, ...] = ()
            if word & DELTA:
                self._left_bytes -= alone_bytes(sketch.form)
                if length_of(word) < _LEAST_NEWS_BYTES or len(sketch.needs) + 2 > MOST_FRAMES:
                    continue
                # What it shares goes on pointing at its bases, which keeps the chains short.
                needs, hashes = sketch.needs, hashes[sketch.is_new]
            if (number := first + len(samples)) < 1 << _TABLE_BITS:
                self._by_number[number] = _Base(place, bytes(block), (*needs, number))
                self._by_number.pop(number - _KEPT_BLOCKS, None)
                samples.append(hashes)
        if samples:
            self._last_number += len(samples)
            numbers = np.arange(first, self._last_number + 1, dtype=np.uint32)
            hashes = np.concatenate(samples)
            rows = hashes & ~_LOW_BITS | numbers.repeat(list(map(len, samples)))
            self._table.put(hashes & _LOW_BITS, rows)

    def forget(self) -> None:
        """Frees the memory at once, though a worker may still search."""
        self._by_number.clear()

    def _try_delta(self, sketch: Sketch, block: bytes, form: int, votes: list[int]) -> None:
        bases, needs = self._elect(votes)
        most_bytes = alone_bytes(form) - _LEAST_SAVING_BYTES * len(needs)
        if bases and most_bytes > 0 and self._left_bytes > 0:
            places, blocks, _ = zip(*sorted(bases), strict=True)
            frame = encode(block, places, b"".join(blocks))
            if len(frame) <= most_bytes and not can_pose(frame, self._volume_id):
                sketch.generation, sketch.needs = self.generation, tuple(needs)
                sketch.form, sketch.frame = delta_form(form, len(frame)), frame

    def _elect(self, votes: list[int]) -> tuple[list[_Base], set[int]]:
        bases: list[_Base] = []
        needs: set[int] = set()
        # Few blocks get votes, so this is quicker than a Counter.
        for count, number in sorted([(votes.count(each), each) for each in {*votes}], reverse=True):
            if count < _LEAST_VOTES or len(bases) == _MOST_BASES:
                break
            base = self._by_number.get(number)
            if base and len(together := needs.union(base.needs)) < MOST_FRAMES:
                bases.append(base)
                needs = together
        return bases, needs

"""The latest blocks of one open segment, and the search among them for a new block's bases.

A database writes nearly the same bytes again at another address, and often shifted. So each block
is sampled at places that its contents choose, and every sample votes for the block that had it.
"""

import mmap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.devices.base import Buffer
from ftl.format.deltas import GAP_BLOCKS, MOST_FRAMES, Place, encode
from ftl.format.frames import DELTA, alone_bytes, can_pose, delta_form, length_of

#: With the table and their bookkeeping, these take under 16 MiB.
_KEPT_BLOCKS = 3072
_TABLE_BITS = 19
#: A row of the table has a block's number.
_MOST_NUMBERS = 0xFFFF
_SAMPLE_BYTES, _MOST_SAMPLES = 16, 128
#: A block that straddles two pages may share bytes with two earlier copies of each.
_MOST_BASES, _LEAST_VOTES = 4, 2
#: Each further request in a cold read must save this much.
_LEAST_SAVING_BYTES = 400
#: A delta this short has nothing that its bases lack, and is no base itself.
_LEAST_NEWS_BYTES = 200
#: Deltas end once a segment's blocks would fill so many without them. This bounds the room and the
#: memory that moving them all takes.
_MOST_SEGMENTS = 16

_MIX, _FIRST_CHOSEN, _CHOSEN = np.uint8(37), np.uint8(0x5A), np.uint8(2)
_ODD = np.array([0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93], np.uint64)
_ROW_SHIFT = np.uint64(64 - _TABLE_BITS)


@dataclass(slots=True)
class Sketch:
    """What the search has found out about a block, kept until that is appended."""

    #: Its samples' rows in the table.
    rows: memoryview
    #: The generation of the segment in which the delta is valid, or 0 if there is none.
    generation: int = 0
    form: int = 0
    frame: bytes = b""
    #: The places of all the blocks that decoding it takes.
    needs: tuple[Place, ...] = ()


#: A block's place, its contents, and what it needs, itself included.
_Base = tuple[Place, bytes, tuple[Place, ...]]


def _sample(blocks: bytes) -> tuple[memoryview, list[int]]:
    """The rows of about 32 samples from each, and where each block's begin among those."""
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
    rows = np.ndarray((count, 2), "<u8", blocks, strides=(1, 8))[starts].dot(_ODD) >> _ROW_SHIFT
    if len(data) == BLOCK_BYTES:
        return rows.data, [0, len(rows)]
    return rows.data, starts.searchsorted(np.arange(0, len(data) + 1, BLOCK_BYTES)).tolist()


def _requests(needs: Iterable[Place]) -> int:
    """How many it takes to read these."""
    count, last = 0, -GAP_BLOCKS
    for address, _ in sorted(needs):
        count, last = count + (address - last > GAP_BLOCKS), address
    return count


class Bases:
    """A worker may search while the engine adds. No base changes, so at worst one is missed."""

    def __init__(self, generation: int, segment_bytes: int, volume_id: bytes) -> None:
        self.generation, self._volume_id = generation, volume_id
        self._table = memoryview(mmap.mmap(-1, 2 << _TABLE_BITS, flags=mmap.MAP_PRIVATE)).cast("H")
        self._by_number: dict[int, _Base] = {}
        self._last_number = 0
        self._left_bytes = _MOST_SEGMENTS * segment_bytes

    def search(self, blocks: Sequence[Buffer], forms: list[int]) -> list[Sketch | None]:
        """For blocks that have these forms alone."""
        joined, signature = b"".join(blocks), self._volume_id[:8]
        rows, edges = _sample(joined)
        votes = list(map(self._table.__getitem__, rows))
        sketches: list[Sketch | None] = []
        for index, form in enumerate(forms):
            start, end = edges[index], edges[index + 1]
            block = joined[index * BLOCK_BYTES : (index + 1) * BLOCK_BYTES]
            # Such a block is stored escaped, so its frame would not give what is remembered of it.
            if start == end or block.startswith(signature):
                sketches.append(None)
                continue
            sketches.append(sketch := Sketch(rows[start:end]))
            found = list(filter(None, votes[start:end]))
            # Rows are shared by chance too, but seldom two with one block.
            if len({*found}) < len(found) and self._left_bytes > 0:
                self._try_delta(sketch, block, form, found)
        return sketches

    def add(self, address: int, word: int, block: Buffer, sketch: Sketch) -> None:
        """The block has just been appended to this segment."""
        table, place = self._table, (address, word)
        rows: Iterable[int] = sketch.rows
        needs: tuple[Place, ...] = (place,)
        if word & DELTA:
            self._left_bytes -= alone_bytes(sketch.form)
            if length_of(word) < _LEAST_NEWS_BYTES or len(sketch.needs) + 2 > MOST_FRAMES:
                return
            # What it shares goes on pointing at its bases, which keeps the chains short.
            forgotten = max(0, self._last_number - _KEPT_BLOCKS)
            rows = [row for row in rows if table[row] <= forgotten]
            needs += sketch.needs
        if (number := self._last_number + 1) <= _MOST_NUMBERS:
            self._last_number = number
            self._by_number[number] = place, bytes(block), needs
            self._by_number.pop(number - _KEPT_BLOCKS, None)
            any(map(table.__setitem__, rows, repeat(number)))

    def forget(self) -> None:
        """Frees the memory at once, though a worker may still search."""
        self._by_number.clear()

    def _try_delta(self, sketch: Sketch, block: bytes, form: int, votes: list[int]) -> None:
        bases, needs = self._elect(votes)
        if bases and (most_bytes := alone_bytes(form) - _LEAST_SAVING_BYTES * _requests(needs)) > 0:
            places, blocks, _ = zip(*sorted(bases), strict=True)
            frame = encode(block, places, b"".join(blocks), most_bytes)
            if frame and not can_pose(frame, self._volume_id):
                sketch.generation, sketch.needs = self.generation, tuple(needs)
                sketch.form, sketch.frame = delta_form(form, len(frame)), frame

    def _elect(self, votes: list[int]) -> tuple[list[_Base], set[Place]]:
        bases: list[_Base] = []
        needs: set[Place] = set()
        # Few blocks get votes, so this is quicker than a Counter.
        numbers = {*votes}
        for count, number in sorted(zip(map(votes.count, numbers), numbers, strict=True))[::-1]:
            if count < _LEAST_VOTES or len(bases) == _MOST_BASES:
                break
            base = self._by_number.get(number)
            if base and len(together := needs.union(base[2])) < MOST_FRAMES:
                bases.append(base)
                needs = together
        return bases, needs

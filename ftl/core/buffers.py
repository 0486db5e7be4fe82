"""Buffers of whole blocks: views of them, a pool of numbered ones, and scatter-gather lists.

Thousands of views, each touched by two threads, miss the processor's cache at every step. A device
that knows `ScatterList` hands the kernel their addresses instead. To any other it is a plain list.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import Numbers
from ftl.core.units import BLOCK_BYTES

#: Finding the address of a loose block costs about as much as passing on so many views.
_POOLED_PER_LOOSE = 8
#: Copying so many blocks costs about as much as working on one more run of them where it lies.
_BLOCKS_PER_RUN = 32
#: A cache line, and the least buffer that is worth aligning to one.
_LINE_BYTES, _LARGE_BYTES = 64, 16 * BLOCK_BYTES

#: One block in each row.
Rows = NDArray[np.uint64]


def block_views(
    buffer: bytearray | memoryview, places: Iterable[int] | None = None
) -> list[memoryview]:
    """A view of each block, or of those at these places."""
    whole = memoryview(buffer)
    if places is None:
        return [whole[at : at + BLOCK_BYTES] for at in range(0, len(whole), BLOCK_BYTES)]
    return [whole[(at := place * BLOCK_BYTES) : at + BLOCK_BYTES] for place in places]


def aligned_bytes(length: int) -> bytearray:
    """Zeroes, to copy blocks into. A large allocation begins 16 bytes into a page, and some
    processors copy whole pages to such a place six times slower."""
    if length < _LARGE_BYTES:
        return bytearray(length)
    buffer = bytearray(length + _LINE_BYTES)
    # Neither of these moves the rest.
    del buffer[: -address_of(buffer) % _LINE_BYTES]
    del buffer[length:]
    return buffer


def cut(buffer: bytearray, offset: int, length: int) -> bytearray:
    """The bytes of a range, from a buffer of the blocks that it touches."""
    return buffer if length == len(buffer) else buffer[offset % BLOCK_BYTES :][:length]


def address_of(buffer: bytes | bytearray | memoryview) -> int:
    return int(np.frombuffer(buffer, np.uint8).ctypes.data)


class BufferPool:
    def __init__(self, area: memoryview) -> None:
        self.views: list[memoryview] = []
        self.addresses: Numbers = np.empty(0, np.int64)
        #: Each area's first slot, and its blocks as rows.
        self._areas: list[tuple[int, Rows]] = []
        self.extend(area)

    def extend(self, area: memoryview) -> None:
        """Its slots are numbered after those that there are."""
        rows = np.frombuffer(area, np.uint64).reshape(-1, BLOCK_BYTES // 8)
        self._areas.append((len(self.views), rows))
        self.views += block_views(area)
        self._view_array = np.fromiter(self.views, object, len(self.views))
        starts = np.arange(0, len(area), BLOCK_BYTES) + address_of(area)
        self.addresses = np.append(self.addresses, starts)

    def views_of(self, slots: Numbers) -> list[memoryview]:
        views: list[memoryview] = self._view_array.take(slots).tolist()
        return views

    def rows_of(self, slots: Numbers, scratch: Rows) -> list[Rows]:
        """These blocks in order: where they lie if that makes few pieces, or else in `scratch`."""
        cuts = (slots[1:] - slots[:-1] != 1).nonzero()[0]
        if len(cuts) * _BLOCKS_PER_RUN < len(slots):
            pieces, start = [], 0
            for last in (*cuts.tolist(), len(slots) - 1):
                low, high = slots.item(start), slots.item(last) + 1
                for first, area in self._areas:
                    if len(piece := area[max(0, low - first) : max(0, high - first)]):
                        pieces.append(piece)
                start = last + 1
            return pieces
        self._copy_into(slots, rows := scratch[: len(slots)])
        return [rows]

    def _copy_into(self, slots: Numbers, rows: Rows) -> None:
        for first, area in self._areas:
            inside = (slots >= first) & (slots < first + len(area))
            if np.count_nonzero(inside) * 2 > len(slots):
                area.take(slots - first, 0, rows, "clip")
                rest = (~inside).nonzero()[0]
                break
        else:
            rest = np.arange(len(slots))
        for first, area in self._areas if len(rest) else ():
            places = rest[(slots[rest] >= first) & (slots[rest] < first + len(area))]
            rows[places] = area[slots[places] - first]

    def close(self) -> None:
        """Let go of the areas. A later transfer fails, and touches no memory."""
        self.addresses[:] = 0
        self._areas = []
        for view in self.views:
            view.release()


class ScatterList(Sequence[Any]):
    def __init__(
        self, pool: BufferPool, slots: Numbers, loose: dict[int, bytes] | None = None
    ) -> None:
        """`loose` has, by position, blocks that take the place of the slot there."""
        self.pool = pool
        self.slots = slots
        self.loose = loose or {}
        self._list: list[Any] | None = None

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice) or self.loose:
            return self._as_list()[index]
        return self.pool.views[self.slots.item(index)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._as_list())

    def part(self, start: int, end: int) -> "ScatterList":
        loose = {at - start: block for at, block in self.loose.items() if start <= at < end}
        return ScatterList(self.pool, self.slots[start:end], loose)

    def addresses(self) -> Numbers:
        """Valid for as long as this object lives."""
        addresses = self.pool.addresses.take(self.slots)
        for position, block in self.loose.items():
            if len(block) != BLOCK_BYTES:
                raise ValueError(f"a block of {len(block)} bytes")
            addresses[position] = address_of(block)
        return addresses

    def pieces(self, count: int, scratch: Rows) -> Iterator[Rows | bytes]:
        """The first blocks in order: each loose one, and the others as rows, which are valid until
        the next piece is taken."""
        start = 0
        for position in (*sorted(at for at in self.loose if at < count), count):
            if start < position:
                yield from self.pool.rows_of(self.slots[start:position], scratch)
            if position < count:
                yield self.loose[position]
            start = position + 1

    def _as_list(self) -> list[Any]:
        if self._list is None:
            buffers: list[Any] = self.pool.views_of(self.slots)
            for position, block in self.loose.items():
                buffers[position] = block
            self._list = buffers
        return self._list


def enclosed(
    blocks: Sequence[Any], start: int, end: int, before: bytes, after: Sequence[Any]
) -> Sequence[Any]:
    """A slice, with one more block before it, and others after it."""
    if type(blocks) is not ScatterList:
        return [before, *blocks[start:end], *after]
    result = _between(blocks.pool, blocks.slots[start:end], [before], after)
    result.loose |= {1 + at - start: each for at, each in blocks.loose.items() if start <= at < end}
    return result


def picked(
    blocks: Sequence[Any], places: list[int], before: Sequence[Any], after: Sequence[Any]
) -> Sequence[Any]:
    """The blocks at these places, between others."""
    if type(blocks) is not ScatterList or blocks.loose:
        return [*before, *map(blocks.__getitem__, places), *after]
    slots = blocks.slots.take(places)
    if len(slots) < _POOLED_PER_LOOSE * (len(before) + len(after)):
        return [*before, *blocks.pool.views_of(slots), *after]
    return _between(blocks.pool, slots, before, after)


def _between(
    pool: BufferPool, slots: Numbers, before: Sequence[Any], after: Sequence[Any]
) -> ScatterList:
    loose = dict(enumerate(before)) | dict(enumerate(after, len(before) + len(slots)))
    everything = np.zeros(len(loose) + len(slots), np.int64)
    everything[len(before) : len(before) + len(slots)] = slots
    return ScatterList(pool, everything, loose)


def join(parts: Sequence[Sequence[Any]]) -> Sequence[Any]:
    """One list of buffers from several. Any `ScatterList` among them are of one pool."""
    if len(parts) == 1:
        return parts[0]
    pooled = [part for part in parts if isinstance(part, ScatterList)]
    if len(pooled) < len(parts):
        return [buffer for part in parts for buffer in part]
    loose: dict[int, bytes] = {}
    length = 0
    for part in pooled:
        loose.update({length + at: block for at, block in part.loose.items()})
        length += len(part)
    return ScatterList(pooled[0].pool, np.concatenate([part.slots for part in pooled]), loose)

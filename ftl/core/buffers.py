"""Buffers of whole blocks: views of them, a pool of numbered ones, and scatter-gather lists.

Thousands of views, each touched by two threads, miss the processor's cache at every step. A device
that knows `ScatterList` hands the kernel their addresses instead. To any other it is a plain list.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.units import BLOCK_BYTES

#: Finding the address of a loose block costs about as much as passing on so many views.
_POOLED_PER_LOOSE = 8


def block_views(
    buffer: bytearray | memoryview, places: Iterable[int] | None = None
) -> list[memoryview]:
    """A view of each block, or of those at these places."""
    whole = memoryview(buffer)
    if places is None:
        places = range(len(whole) // BLOCK_BYTES)
    return [whole[(at := place * BLOCK_BYTES) : at + BLOCK_BYTES] for place in places]


def cut(buffer: bytearray, offset: int, length: int) -> bytearray:
    """The bytes of a range, from a buffer of the blocks that it touches."""
    return buffer if length == len(buffer) else buffer[offset % BLOCK_BYTES :][:length]


def _address(buffer: bytes | memoryview) -> int:
    return int(np.frombuffer(buffer, np.uint8).ctypes.data)


class BufferPool:
    def __init__(self, area: memoryview) -> None:
        self.views: list[memoryview] = []
        self.addresses: Numbers = np.empty(0, np.int64)
        self.extend(area)

    def extend(self, area: memoryview) -> None:
        """Its slots are numbered after those that there are."""
        self.views += block_views(area)
        self._view_array = np.fromiter(self.views, object, len(self.views))
        starts = np.arange(0, len(area), BLOCK_BYTES) + _address(area)
        self.addresses = np.append(self.addresses, starts)

    def views_of(self, slots: Numbers) -> list[memoryview]:
        views: list[memoryview] = self._view_array.take(slots).tolist()
        return views

    def close(self) -> None:
        """Let go of the areas. A later transfer fails, and touches no memory."""
        self.addresses[:] = 0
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

    def addresses(self) -> Numbers:
        """Valid for as long as this object lives."""
        addresses = self.pool.addresses.take(self.slots)
        for position, block in self.loose.items():
            if len(block) != BLOCK_BYTES:
                raise ValueError(f"a block of {len(block)} bytes")
            addresses[position] = _address(block)
        return addresses

    def _as_list(self) -> list[Any]:
        if self._list is None:
            buffers: list[Any] = self.pool.views_of(self.slots)
            for position, block in self.loose.items():
                buffers[position] = block
            self._list = buffers
        return self._list


def enclosed(
    blocks: Sequence[Any], start: int, end: int, before: bytes, after: bytes | None
) -> Sequence[Any]:
    """A slice, with one more block before it, and perhaps one after it."""
    if type(blocks) is not ScatterList:
        return [before, *blocks[start:end], *([after] if after else ())]
    result = _between(blocks.pool, blocks.slots[start:end], [before], [after] if after else [])
    result.loose |= {1 + at - start: each for at, each in blocks.loose.items() if start <= at < end}
    return result


def picked(
    blocks: Sequence[Any], places: Numbers, before: Sequence[Any], after: Sequence[Any]
) -> Sequence[Any]:
    """The blocks at these places, between others."""
    if type(blocks) is not ScatterList or blocks.loose:
        return [*before, *map(blocks.__getitem__, places.tolist()), *after]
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

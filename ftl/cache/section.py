"""A data section: extents of one size.

An extent is clean, open in the table, on its way to the device, or stored and in the queue. In the
two middle states it is kept in memory, and read from there. Eviction only forgets.
"""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ftl.cache.bitmap import Bitmap
from ftl.cache.format import Area
from ftl.cache.index import UNSTAMPED, Index
from ftl.cache.queue import EvictionQueue
from ftl.cache.settings import section_name
from ftl.cache.table import ExtentTable, OpenExtent
from ftl.core.arrays import Numbers
from ftl.core.units import BLOCK_BYTES

_MOST_OPEN = 8


@dataclass(slots=True)
class Load:
    """Blocks to be placed, request after request."""

    tags: Numbers
    #: Each block's row in `payloads`.
    rows: Numbers
    payloads: NDArray[np.uint8]
    #: The index at which each request ends.
    ends: list[int]
    now: float
    #: Each block's place, for the first `done` of them.
    places: Numbers
    done: int = 0

    @property
    def left(self) -> int:
        return len(self.tags) - self.done

    def next_request_blocks(self) -> int:
        return self.ends[bisect_right(self.ends, self.done)] - self.done

    def fitting(self, gap_blocks: int) -> int:
        """As many whole requests as a gap takes, or else as much of the next one."""
        if self.next_request_blocks() > gap_blocks:
            return gap_blocks
        return self.ends[bisect_right(self.ends, self.done + gap_blocks) - 1] - self.done


class Section:
    def __init__(self, area: Area, index: Index) -> None:
        self.area = area
        self.extent_blocks = area.extent_blocks
        self.name = section_name(area.extent_blocks * BLOCK_BYTES)
        self._index = index
        self._keys = index.tags[area.first_place : area.end_place].reshape(area.extents, -1)
        self._zeroes, self._ones = bytes(area.extent_blocks), b"\1" * area.extent_blocks
        self._most_open = min(_MOST_OPEN, area.extents // 2)
        self._table = ExtentTable()
        self._in_memory: dict[int, OpenExtent] = {}
        self._spare_payloads: list[NDArray[np.uint8]] = []
        self.clean: deque[int] = deque()
        self.queue = EvictionQueue(self._take_read_share)
        #: Extents that have left the table, to be written.
        self.sealed: list[OpenExtent] = []
        self.hits = 0
        self._evictions = self._written_extents = self._filled_blocks = 0

    def start(self) -> None:
        """Sort the extents by what the index has been given."""
        used = self._keys.any(axis=1)
        self.clean.extend(np.flatnonzero(~used).tolist())
        for number in np.flatnonzero(used).tolist():
            self.queue.add(number)

    def place(self, load: Load, *, evict: bool) -> None:
        """As much as there is room for. A request that fits in one extent is not split."""
        while load.left:
            wanted = min(load.next_request_blocks(), self.extent_blocks)
            extent = self._table.select(wanted) or self._open(load.now, evict)
            if extent is None:
                return
            start, count = extent.gap_start, load.fitting(extent.gap_blocks)
            taken, place = slice(load.done, load.done + count), extent.first_place + start
            _copy(load.payloads, load.rows[taken], extent.payloads[start : start + count])
            self._index.tags[place : place + count] = load.tags[taken]
            load.places[taken] = np.arange(place, place + count)
            load.done += count
            extent.bitmap.allocate(start, start + count)
            if not self._table.move(extent):
                self._seal(extent)
            elif len(self._table.extents) > self._most_open:
                self._seal(min(self._table.extents, key=lambda each: each.gap_blocks))

    def seal_older(self, moment: float) -> None:
        for extent in list(self._table.extents):
            if extent.opened_at <= moment:
                self._seal(extent)

    def written(self, extent: OpenExtent) -> None:
        del self._in_memory[extent.number]
        self._index.in_memory[self._places(extent.number)] = self._zeroes
        self._spare_payloads.append(extent.payloads)
        if np.count_nonzero(self._keys[extent.number]):
            self.queue.add(extent.number)
        else:
            self.clean.append(extent.number)

    def reclaim(self, places: Numbers) -> None:
        """These places have been emptied: take back the extents and parts that now hold nothing."""
        numbers = np.unique((places - self.area.first_place) // self.extent_blocks)
        for number in numbers[~self._keys.take(numbers, axis=0).any(axis=1)].tolist():
            if number not in self._in_memory:
                self.queue.remove(number)
                self.clean.append(number)
        for number in self._in_memory.keys() & numbers.tolist():
            if (extent := self._in_memory[number]) in self._table.extents:
                highest = np.maximum.reduceat(self._keys[number], extent.bitmap.edges[:-1])
                for part in np.flatnonzero(highest == 0).tolist():
                    extent.bitmap.free(part)
                self._table.move(extent)

    def kept_payload(self, place: int) -> memoryview:
        number, position = divmod(place - self.area.first_place, self.extent_blocks)
        payload: memoryview = self._in_memory[number].payloads[position].data
        return payload

    def figures(self) -> dict[str, float]:
        written_blocks = self._written_extents * self.extent_blocks
        return {
            "capacity_bytes": self._keys.size * BLOCK_BYTES,
            "used_bytes": int(np.count_nonzero(self._keys)) * BLOCK_BYTES,
            "hits": self.hits,
            "evictions": self._evictions,
            "written_bytes": written_blocks * BLOCK_BYTES,
            "filled_bytes": self._filled_blocks * BLOCK_BYTES,
        }

    def _open(self, now: float, evict: bool) -> OpenExtent | None:
        if self.clean:
            number = self.clean.popleft()
        elif evict and (victim := self.queue.take_victim()) is not None:
            number = victim
            self._evictions += 1
        else:
            return None
        places, blocks = self._places(number), self.extent_blocks
        self._index.tags[places] = 0
        self._index.stamps[places] = UNSTAMPED
        self._index.touched[places], self._index.in_memory[places] = self._zeroes, self._ones
        spare = self._spare_payloads
        payloads = spare.pop() if spare else np.zeros((blocks, BLOCK_BYTES), np.uint8)
        extent = OpenExtent(number, places.start, payloads, Bitmap(blocks), now, 0, blocks)
        self._in_memory[number] = extent
        return extent

    def _seal(self, extent: OpenExtent) -> None:
        self._table.remove(extent)
        if filled := int(np.count_nonzero(self._keys[extent.number])):
            self._written_extents += 1
            self._filled_blocks += filled
            self.sealed.append(extent)
        else:
            self.written(extent)

    def _take_read_share(self, number: int) -> float:
        places, touched = self._places(number), self._index.touched
        count = touched.count(1, places.start, places.stop)
        touched[places] = self._zeroes
        return count / self.extent_blocks

    def _places(self, number: int) -> slice:
        first = self.area.first_place + number * self.extent_blocks
        return slice(first, first + self.extent_blocks)


def _copy(payloads: NDArray[np.uint8], rows: Numbers, target: NDArray[np.uint8]) -> None:
    """The rows ascend. NumPy would give the GIL away at each copy, and wait to get it back."""
    first = int(rows[0])
    if rows[-1] - first < len(rows):
        target.data.cast("B")[:] = payloads[first : first + len(rows)].data.cast("B")
    else:
        payloads.take(rows, 0, target, "clip")

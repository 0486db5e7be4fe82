"""Which block is at each address, and where the next ones go. Rebuilt from the map at opening.

An address is free, live, or deferred. One that loses its block is deferred until that change is
committed and no read uses it, so nothing that a crash or a reader could come back to is
overwritten.

A partition's room is free addresses from its head on. Whatever else is not live is a gap, which
only compaction turns into room. A block that could not be moved may lie past the head, and is
stepped over.
"""

import mmap
from collections import deque

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Numbers
from ftl.core.units import BLOCK_BYTES
from ftl.format.geometry import Geometry
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, ZERO
from wal.store import CorruptError

_FREE = 0
_DEFERRED = 1
#: A live address has its block's number plus this.
_LIVE = 2
_SEARCH_BLOCKS = 1 << 14


class Space:
    def __init__(self, geometry: Geometry) -> None:
        count = geometry.partitions
        self.partition_blocks = geometry.data_bytes // BLOCK_BYTES // count
        self.spare_blocks = self.partition_blocks * count - geometry.blocks
        #: Partition `n` runs from `edges[n]` up to `edges[n + 1]`.
        self.edges = [geometry.segment_blocks + n * self.partition_blocks for n in range(count + 1)]
        memory = mmap.mmap(-1, self.edges[-1] * 4, flags=mmap.MAP_PRIVATE)
        self._owners = np.frombuffer(memory, np.uint32)
        self.heads = self.edges[:-1]
        self.rooms = [self.partition_blocks] * count
        self.live = np.zeros(count, np.int64)
        self.current = 0
        #: The partition being compacted, which takes no client writes.
        self.compacting: int | None = None
        #: Partitions that the writes have left or passed over, in that order.
        self.left: deque[int] = deque()

    @property
    def open_room(self) -> int:
        return sum(self.rooms) - (0 if self.compacting is None else self.rooms[self.compacting])

    def gaps(self) -> Numbers:
        return self.partition_blocks - self.live - np.array(self.rooms, np.int64)

    def load(self, block_map: BlockMap) -> None:
        """Waits for I/O."""
        for blocks, entries, _ in block_map.walk(0, block_map.block_count):
            stored = entries[:, ADDRESS] > ZERO
            addresses = entries[stored, ADDRESS].astype(np.int64)
            if ((addresses < self.edges[0]) | (addresses >= self.edges[-1])).any():
                raise CorruptError("a block lies outside the data area")
            self.occupy(addresses, blocks[stored])
        for partition in self.live.nonzero()[0].tolist():
            self._lower_head(partition, self.edges[partition + 1])

    def allocate(self, count: int) -> Numbers:
        """The next addresses in turn. `count` is at most `open_room`."""
        taken = [NO_NUMBERS]
        while count:
            partition = self.current
            if partition == self.compacting or not self.rooms[partition]:
                if partition != self.compacting and partition not in self.left:
                    self.left.append(partition)
                self.current = (partition + 1) % len(self.rooms)
                continue
            if partition in self.left:
                self.left.remove(partition)
            wanted = min(count, self.rooms[partition])
            taken.append(self.first_free(self.heads[partition], self.edges[partition + 1], wanted))
            self.heads[partition] = int(taken[-1][-1]) + 1
            self.rooms[partition] -= wanted
            count -= wanted
        return np.concatenate(taken)

    def occupy(self, addresses: Numbers, blocks: Numbers) -> None:
        self._owners[addresses] = blocks + _LIVE
        self.live += self._by_partition(addresses)

    def defer(self, addresses: Numbers) -> None:
        self._owners[addresses] = _DEFERRED
        self.live -= self._by_partition(addresses)

    def free(self, addresses: Numbers) -> None:
        self._owners[addresses] = _FREE

    def blocks_at(self, addresses: Numbers) -> Numbers:
        """Negative where no block lives."""
        return self._owners[addresses].astype(np.int64) - _LIVE

    def occupied_count(self) -> int:
        starts = range(self.edges[0], self.edges[-1], _SEARCH_BLOCKS)
        return sum(int((self._owners[at : at + _SEARCH_BLOCKS] >= _LIVE).sum()) for at in starts)

    def first_free(self, low: int, high: int, count: int) -> Numbers:
        """Up to `count` free addresses of a range, upwards from its start."""
        found, step = [NO_NUMBERS], count
        while count and low < high:
            owners = self._owners[low : min(high, low + step)]
            found.append((owners == _FREE).nonzero()[0][:count] + low)
            count -= len(found[-1])
            low, step = low + step, _SEARCH_BLOCKS
        return np.concatenate(found)

    def last_live(self, low: int, high: int, count: int) -> Numbers:
        """Up to `count` live addresses of a range, downwards from its end."""
        found = [NO_NUMBERS]
        while count and low < high:
            start = max(low, high - _SEARCH_BLOCKS)
            found.append((self._owners[start:high] >= _LIVE).nonzero()[0][::-1][:count] + start)
            count -= len(found[-1])
            high = start
        return np.concatenate(found)

    def reclaim(self, partition: int, high: int) -> list[tuple[int, int]]:
        """Make room of all that is free after the last live block below `high`.

        Returns the byte ranges that the head has moved back over, less what is still in use.
        """
        end = self.heads[partition]
        self._lower_head(partition, high)
        head = self.heads[partition]
        used = (self._owners[head:end].nonzero()[0] + head).tolist()
        ranges = zip([head, *(address + 1 for address in used)], [*used, end], strict=True)
        return [(at * BLOCK_BYTES, (stop - at) * BLOCK_BYTES) for at, stop in ranges if at < stop]

    def _lower_head(self, partition: int, high: int) -> None:
        start, end = self.edges[partition : partition + 2]
        self.heads[partition] = head = (
            int(self.last_live(start, high, 1).max(initial=start - 1)) + 1
        )
        self.rooms[partition] = end - head - int(np.count_nonzero(self._owners[head:end]))

    def _by_partition(self, addresses: Numbers) -> Numbers:
        partitions = (addresses - self.edges[0]) // self.partition_blocks
        return np.bincount(partitions, minlength=len(self.rooms))

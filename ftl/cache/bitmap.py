"""An extent's partitioning, and the bitmap of its parts: the paper's Algorithm 1.

The paper calls the parts segments; here that word is the log's. They start at blocks 0, 1, 2, 4 and
so on. In a large extent the last and largest is cut the same way, into sub-segments.

A part is filled from its start, and a gap may begin in the middle of one, so packing wastes
nothing. Space is given back in whole parts.
"""

from bisect import bisect_right
from functools import cache

#: The paper's threshold: larger extents have sub-segments.
SMALL_EXTENT_BLOCKS = 16


@cache
def part_edges(extent_blocks: int) -> tuple[int, ...]:
    """Where each part starts, and where the last ends."""
    starts = [0, *(1 << power for power in range(extent_blocks.bit_length() - 1))]
    if extent_blocks > SMALL_EXTENT_BLOCKS:
        half = starts[-1]
        starts += [half + start for start in starts[1:-1]]
    return (*starts, extent_blocks)


class Bitmap:
    def __init__(self, extent_blocks: int) -> None:
        self.edges = part_edges(extent_blocks)
        #: A bit for each part in use.
        self.bits = 0
        #: For the parts in use that are not full: where their data ends.
        self._ends: dict[int, int] = {}

    def part_at(self, position: int) -> int:
        return bisect_right(self.edges, position) - 1

    def allocate(self, start: int, end: int) -> None:
        """Take the beginning of a gap."""
        first, last = self.part_at(start), self.part_at(end - 1)
        self.bits |= (2 << last) - (1 << first)
        self._ends.pop(first, None)
        if end < self.edges[last + 1]:
            self._ends[last] = end

    def free(self, part: int) -> None:
        self.bits &= ~(1 << part)
        self._ends.pop(part, None)

    def largest_gap(self) -> tuple[int, int]:
        """Its start and length, which is 0 in a full extent."""
        edges, best, start = self.edges, (0, 0), 0
        if self.bits == (1 << len(edges) - 1) - 1 and not self._ends:
            return best
        for part in range(len(edges) - 1):
            if self.bits >> part & 1:
                if edges[part] - start > best[1]:
                    best = start, edges[part] - start
                start = self._ends.get(part, edges[part + 1])
        return (start, edges[-1] - start) if edges[-1] - start > best[1] else best

"""The in-memory extent table: a section's open extents, as in the paper's Algorithm 2.

Each entry lists the extents whose largest gap starts in one part, the largest gap first.
"""

from bisect import insort
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ftl.cache.bitmap import Bitmap


@dataclass(slots=True, eq=False)
class OpenExtent:
    number: int
    first_place: int
    #: A row for each block.
    payloads: NDArray[np.uint8]
    bitmap: Bitmap
    opened_at: float
    gap_start: int = 0
    gap_blocks: int = 0


class ExtentTable:
    def __init__(self) -> None:
        self._entries: dict[int, list[OpenExtent]] = {}
        #: Each open extent, and the part whose entry lists it.
        self.extents: dict[OpenExtent, int] = {}

    def select(self, blocks: int) -> OpenExtent | None:
        """Of the entries' first extents, the oldest with a gap for this many blocks."""
        heads = (entry[0] for entry in self._entries.values() if entry[0].gap_blocks >= blocks)
        return min(heads, key=lambda extent: extent.opened_at, default=None)

    def move(self, extent: OpenExtent) -> bool:
        """File an extent anew after its bitmap has changed. False if it is full, and has left."""
        self.remove(extent)
        extent.gap_start, extent.gap_blocks = extent.bitmap.largest_gap()
        if extent.gap_blocks:
            self.extents[extent] = part = extent.bitmap.part_at(extent.gap_start)
            insort(self._entries.setdefault(part, []), extent, key=lambda each: -each.gap_blocks)
        return extent.gap_blocks > 0

    def remove(self, extent: OpenExtent) -> None:
        if (part := self.extents.pop(extent, None)) is not None:
            self._entries[part].remove(extent)
            if not self._entries[part]:
                del self._entries[part]

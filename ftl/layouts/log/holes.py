"""Hole maps: how the log remembers that a range is zero.

The logical space is cut into spans whose blocks take one bit each in a single block. Zeroing part
of a span appends a new hole map for it: set bits are the blocks that had no data at that point of
the log. Hole maps are mapped like client blocks, after the volume's end, so each span has one live
hole map at most, and the cleaner needs no rule for when a trim may be forgotten.

When the volume grows, their entries move behind its new end. The summaries on the device cannot
follow, so those written since list hole maps from a fixed number, and say so. All are translated
as they are read.
"""

from dataclasses import replace

import numpy as np

from ftl.core.arrays import Entries, Mask, Numbers, runs
from ftl.core.units import BLOCK_BYTES, divide_up, round_up
from ftl.devices.base import Buffer
from ftl.format.geometry import Geometry
from ftl.format.summary import Summary
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, WORDS, ZERO
from ftl.map.snapshots import SnapshotMaps, base_of

SPAN_BLOCKS = BLOCK_BYTES * 8
#: Hole maps are appended once this many are due.
HOLE_MAPS_AT_ONCE = 64
#: Where the summaries of a grown volume number them from. Summaries take at least a 256th of the
#: 2**32 addresses, so no volume has a block as high.
_FIRST_LISTED = (1 << 32) - (1 << 20)


def span_count(volume_blocks: int) -> int:
    return divide_up(volume_blocks, SPAN_BLOCKS)


def first_hole_map(volume_blocks: int) -> int:
    """Hole maps start a leaf of their own."""
    return round_up(volume_blocks, 64)


def map_blocks(geometry: Geometry) -> int:
    """The size of the map: the clients' blocks, and the hole maps after them."""
    return first_hole_map(geometry.blocks) + span_count(geometry.blocks)


class HoleMaps:
    def __init__(self, block_map: BlockMap, maps: SnapshotMaps, geometry: Geometry) -> None:
        self._map, self._maps = block_map, maps
        self._volume_blocks = geometry.blocks
        self.first_block = first_hole_map(geometry.blocks)
        self.grown = geometry.size_has_grown
        self._created_blocks = geometry.as_created().blocks
        #: The hole maps that must be appended before anything else is.
        self.due: set[int] = set()

    @property
    def end_block(self) -> int:
        return self.first_block + span_count(self._volume_blocks)

    def due_count(self) -> int:
        return len(self.due)

    def grow(self, geometry: Geometry) -> None:
        """The map must have been extended."""
        old = self.first_block
        self._volume_blocks, self.grown = geometry.blocks, geometry.size_has_grown
        self.first_block = first_hole_map(geometry.blocks)
        self.due = {block - old + self.first_block for block in self.due}
        self.move_from(old)

    def move_from(self, first: int | None) -> None:
        """The map has them from this block on, or if None, where the volume was created with."""
        first = first or first_hole_map(self._created_blocks)
        if first != self.first_block:
            for base in (0, *map(base_of, self._maps.eras)):
                ids, entries = self._map.unmap(base + first, base + self._map.block_count)
                if len(ids):
                    self._map.put(ids + (self.first_block - first), entries)

    def to_log(self, blocks: Entries) -> Entries:
        """From the map's numbers to those of a summary whose `grown` is as here."""
        if not self.grown:
            return blocks
        return _shifted(blocks, self.first_block, self.end_block, _FIRST_LISTED)

    def to_map(self, summary: Summary) -> Summary:
        """With its blocks numbered as the map has them now."""
        if not self.grown:
            return summary
        first = _FIRST_LISTED if summary.grown else first_hole_map(self._created_blocks)
        end = first + span_count(self._volume_blocks)
        return replace(summary, blocks=_shifted(summary.blocks, first, end, self.first_block))

    def zeroed(self, blocks: Numbers) -> None:
        self.due.update((np.unique(blocks // SPAN_BLOCKS) + self.first_block).tolist())

    def render(self, hole_maps: Numbers) -> list[bytes]:
        """The contents of these hole maps, whose numbers rise."""
        bitmaps: list[bytes] = []
        for start, stop in runs(hole_maps):
            first, _ = self._span(int(hole_maps[start]))
            _, end = self._span(int(hole_maps[stop - 1]))
            holes = np.ones((stop - start) * SPAN_BLOCKS, bool)
            for blocks, entries, _ in self._map.walk(first, end):
                holes[blocks[entries[:, ADDRESS] > ZERO] - first] = False
            bitmaps += map(bytes, np.packbits(holes, bitorder="little").reshape(stop - start, -1))
        return bitmaps

    def render_at(self, era: int, hole_map: int) -> bytes:
        """The same for one of them, as that era's snapshot has its span."""
        start, end = first, _ = self._span(hole_map)
        holes = np.ones(SPAN_BLOCKS, bool)
        while start < end:
            blocks, _, start = self._maps.stored_at(era, start, end)
            holes[blocks - first] = False
        return bytes(np.packbits(holes, bitorder="little"))

    def consult(self, hole_map: int) -> None:
        """Read the leaves that drawing it may take, in every map."""
        first, end = self._span(hole_map)
        for base in (0, *map(base_of, self._maps.eras)):
            self._map.reach(base + first, base + end)

    def decode(self, block: int, bitmap: Buffer) -> tuple[int, Mask]:
        """A span's first block, and which of its blocks are holes."""
        first, end = self._span(block)
        holes = np.unpackbits(np.frombuffer(bitmap, np.uint8), bitorder="little").view(bool)
        return first, holes[: end - first]

    def apply(self, block: int, bitmap: Buffer) -> Entries:
        """Unmap what a hole map says is zero, and return the entries that it had."""
        first, holes = self.decode(block, bitmap)
        end = first + len(holes)
        doomed: list[Numbers] = [
            blocks[holes[blocks - first] & (entries[:, ADDRESS] > ZERO)]
            for blocks, entries, _ in self._map.walk(first, end)
        ]
        blocks = np.concatenate(doomed)
        return self._map.put(blocks, np.zeros((len(blocks), WORDS), np.uint32))

    def _span(self, block: int) -> tuple[int, int]:
        first = (block - self.first_block) * SPAN_BLOCKS
        return first, min(first + SPAN_BLOCKS, self._volume_blocks)


def _shifted(blocks: Entries, first: int, end: int, new_first: int) -> Entries:
    if blocks.max(initial=0) < first:
        return blocks
    inside = (blocks >= first) & (blocks < end)
    return np.where(inside, blocks.astype(np.int64) + (new_first - first), blocks).astype("<u4")

"""Applies appends found on the device to the map, in the order they were made.

An append that was never known to be synced counts only if all its blocks match their checksums.
If not, it is torn: it and the rest of its segment's chain are dropped, and its summary is erased so
that no later rebuild takes it for damaged data. None of these was flushed, so appends in other
segments may be kept without them.
"""

from dataclasses import dataclass

import numpy as np

from ftl.core.arrays import last_of_each
from ftl.format.summary import Summary
from ftl.layouts.log.heads import Head
from ftl.layouts.log.holes import HoleMaps
from ftl.layouts.log.recovery.doubts import Doubts
from ftl.layouts.log.recovery.scanner import Scanner
from ftl.layouts.log.recovery.versions import Versions
from ftl.layouts.log.segments import SegmentTable
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, HOLE, STAMP, STEP_LEAVES


@dataclass(eq=False)
class Redo:
    _map: BlockMap
    _table: SegmentTable
    _holes: HoleMaps
    _scanner: Scanner
    _versions: Versions
    #: By segment.
    heads: dict[int, Head]
    clock: int

    def __post_init__(self) -> None:
        self.maps = self._versions.catalog_blocks.maps
        self.watermark = 0
        self.doubts = Doubts(self._map, self._holes, self._versions)
        #: By segment, the address of its torn summary.
        self.torn: dict[int, int] = {}
        #: The appends with parity that count without being known to be synced, each with the first
        #: address of its stripe.
        self.unfinished: list[tuple[Summary, int]] = []
        self._batch: list[Summary] = []
        self._batch_blocks = 0
        self._batch_limit = max(STEP_LEAVES, min(1 << 16, self._map.cache.capacity // 8))

    @property
    def damaged_hole_maps(self) -> int:
        return len(self.doubts.hole_maps)

    def read_catalog(self, summaries: list[Summary], *, finish: bool) -> None:
        """Comes first. A rollback may be left to be finished in steps if no append follows it."""
        self._versions.read_catalog(self._scanner, summaries)
        if finish:
            self._versions.finish_rollback(self.clock)

    def feed(self, summary: Summary, *, synced: bool) -> bool:
        """Returns whether the append is kept."""
        segment, position = divmod(summary.address, self._scanner.geometry.segment_blocks)
        if segment in self.torn:
            return False
        if not synced and not self._scanner.is_whole(summary):
            self.torn[segment] = summary.address
            return False
        self.clock = max(self.clock, summary.clock)
        self.watermark = max(self.watermark, summary.watermark)
        if segment not in self.heads:
            self._table.note_opened(segment, summary.stream, summary.clock)
        stripe = self._stripe_after(summary, synced=synced)
        head = self.heads[segment] = Head(
            segment, position + summary.length, summary.generation, summary.stream, stripe
        )
        if head.position == self._scanner.geometry.segment_blocks:
            del self.heads[segment]
            self._table.note_closed(segment, summary.clock)
        if not len(summary.blocks):
            return True
        self.doubts.note_append(summary)
        self._batch.append(summary)
        self._batch_blocks += len(summary.blocks)
        hole_maps = (summary.blocks >= self._holes.first_block).nonzero()[0].tolist()
        if hole_maps or self._batch_blocks >= self._batch_limit:
            self.apply_batch()
        for index in hole_maps:
            (addresses, words), one = summary.locate(), slice(index, index + 1)
            bitmap = self._scanner.verified(addresses[one], words[one], summary.checksums[one])
            block = int(summary.blocks[index])
            if not bitmap:
                self.doubts.note_damaged(summary, index)
            elif self.maps.era:
                span = self._holes.decode(block, bitmap[0])
                self._versions.zero(summary, index, *span, self.clock)
            else:
                old = self._holes.apply(block, bitmap[0])
                self._table.replace(old, old[:0], self.clock)
        return True

    def _stripe_after(self, summary: Summary, *, synced: bool) -> int | None:
        segment, position = divmod(summary.address, self._scanner.geometry.segment_blocks)
        if not summary.has_parity:
            self._table.note_without_parity(segment)
            return None
        head = self.heads.get(segment)
        start = position
        if head and head.stripe is not None and head.position == position:
            start = head.stripe
        if not synced:
            self.unfinished.append((summary, summary.address - position + start))
        return position + summary.length if summary.ends_stripe else start

    def trim(self, after: int, first: int, end: int) -> None:
        """Apply a trim whose hole map may be lost."""
        self.apply_batch()
        end = min(end, self._scanner.geometry.blocks)
        if self.maps.era:
            self._versions.trim(first, end, after, self.clock)
        else:
            _, old = self._map.unmap(first, end)
            self._table.replace(old, old[:0], self.clock)

    def apply_batch(self) -> None:
        batch, self._batch, self._batch_blocks = self._batch, [], 0
        if not batch:
            return
        if self._versions.are_needed(batch):
            self._versions.apply(batch, self.clock)
            return
        blocks = np.concatenate([summary.blocks for summary in batch]).astype(np.int64)
        places = np.concatenate([summary.locate() for summary in batch], axis=1)
        newest, _ = last_of_each(blocks)
        blocks = blocks[newest]
        # Summaries carry no hotness, so blocks keep the history they had.
        entries = self._map.get(blocks)
        entries[entries[:, ADDRESS] == HOLE, STAMP] = self.clock & 0xFFFFFFFF
        entries[:, ADDRESS], entries[:, FRAME] = places[:, newest]
        entries[:, CHECKSUM] = np.concatenate([summary.checksums for summary in batch])[newest]
        self._table.replace(self._map.put(blocks, entries), entries, self.clock)

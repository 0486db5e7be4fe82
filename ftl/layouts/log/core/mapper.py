"""Points the map at appended blocks, and keeps the segment table in step.

A database that syncs after every few blocks would pay NumPy's fixed costs on each flush, several
times the cost of the sync on a fast disk. So the changes of small flushes are deferred, and made
later for many at once. Their slots stay in staging until then, where reads find them.
"""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ftl.core.arrays import Entries, Numbers, last_of_each
from ftl.engine.staging import Staged, Staging
from ftl.format.summary import CATALOG, LIVE
from ftl.layouts.log.segments import SegmentTable
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, HOLE, STAMP
from ftl.map.snapshots import CATALOG_BASE, NOWHERE, SnapshotMaps
from ftl.placement.grouper import Grouper


@dataclass(eq=False)
class Mapper:
    block_map: BlockMap
    maps: SnapshotMaps
    table: SegmentTable
    grouper: Grouper
    _staging: Staging

    def __post_init__(self) -> None:
        #: Block, address, checksum, stamp and frame word; and each block's part in the digest.
        self._deferred = array("q")
        self.deferred_count = 0
        self._digest_parts: dict[int, int] = {}
        self._digest_change = 0
        #: The slots of small flushes, in order, and how many of them have been written.
        self._slots: list[int] = []
        self._written_count = 0
        self.on_change: list[Callable[[Numbers], None]] = []

    @property
    def digest(self) -> int:
        """Of the map as it will be once it has caught up."""
        unsettled = self.maps.unsettled_digest()
        return (self.table.digest + self._digest_change - unsettled) % (1 << 64)

    def ids_of(self, blocks: Numbers, entries: Entries) -> Numbers:
        """Under which id a map has each of these versions, or `NOWHERE`."""
        return self.maps.find(blocks, entries[:, ADDRESS], entries[:, FRAME])

    def remap(
        self,
        blocks: Numbers,
        entries: Entries,
        current: Callable[[Numbers, Entries], tuple[Numbers, Entries]] | None,
        addresses: list[int],
        words: list[int],
    ) -> Entries | None:
        """Give the entries these places, and the map those that are `current`. Returns the dates.

        A block whose entry has an address already is moved, whoever owns it by now, and gets its
        own dates. One that nobody owns any more is born after its owner's era.
        """
        dates = self._new_dates(len(blocks))
        moved = (entries[:, ADDRESS] != HOLE).nonzero()[0]
        if self.on_change:
            self.note_changed(np.delete(blocks, moved))
        sources = None if dates is None else entries[moved]
        entries[:, ADDRESS], entries[:, FRAME] = addresses, words
        if dates is None or sources is None or not len(moved):
            self._put_new(*(current(blocks, entries) if current else (blocks, entries)))
            return dates
        self._put_new(np.delete(blocks, moved), np.delete(entries, moved, axis=0))
        ids = self.ids_of(blocks[moved], sources)
        dates[moved] = (1, 0)
        moved, ids = moved[ids != NOWHERE], ids[ids != NOWHERE]
        dates[moved] = self.maps.dates_of(ids)
        self._replace(ids, entries[moved])
        return dates

    def remap_catalog(
        self, numbers: Numbers, entries: Entries, addresses: list[int], words: list[int]
    ) -> Entries:
        entries[:, ADDRESS], entries[:, FRAME] = addresses, words
        self._replace(numbers + CATALOG_BASE, entries)
        return np.full((len(numbers), 2), (self.maps.era, CATALOG), np.uint32)

    def defer(
        self, staged: Sequence[Staged], addresses: list[int], words: list[int]
    ) -> Entries | None:
        """`remap` for a small flush, of which only the digest learns now."""
        stamp, parts = self.grouper.now & 0xFFFFFFFF, self._digest_parts
        may_keep = self.maps.eras and not self.maps.deleted
        lookup, change = self.block_map.lookup, 0
        for (block, slot, checksum), address, word in zip(staged, addresses, words, strict=True):
            if (old := parts.get(block)) is None:
                old_address, old_checksum, _ = lookup(block)
                kept = may_keep and self.maps.is_shared(block)
                old = 0 if kept else (old_address >> 1) + old_checksum
            parts[block] = new = (address >> 1) + checksum
            change += new - old
            self._deferred.extend((block, address, checksum, stamp, word))
            self._slots.append(slot)
        self._digest_change += change
        self.deferred_count += len(staged)
        return self._new_dates(len(staged)) if self.maps.eras else None

    def note_changed(self, blocks: Numbers) -> None:
        for listener in self.on_change:
            listener(blocks)

    def written(self, count: int) -> None:
        """So many more of the deferred blocks are on the device."""
        self._written_count += count
        if len(self._slots) > self.deferred_count:
            self._release()

    def catch_up(self) -> None:
        if self._deferred:
            # It cannot begin again, and a look may have asked for it.
            self.block_map.run(self._catch_up, wait=True)

    def _catch_up(self) -> None:
        rows = np.array(self._deferred).reshape(self.deferred_count, -1)
        newest, repeats = last_of_each(rows[:, 0])
        blocks = rows[newest, 0]
        entries = self.block_map.get(blocks)
        self.grouper.heat_up(blocks, entries, repeats, len(rows))
        entries[:, [ADDRESS, CHECKSUM, STAMP, FRAME]] = rows[newest, 1:]
        self._put_new(blocks, entries)
        self.note_changed(blocks)
        self._deferred, self._digest_parts = array("q"), {}
        self.deferred_count = self._digest_change = 0
        self._release()

    def _put_new(self, blocks: Numbers, entries: Entries) -> None:
        """For new versions. The newest snapshot keeps the old ones that it has shared."""
        old = self.block_map.put(blocks, entries)
        try:
            dropped = self.maps.keep(blocks, old)
        except OSError:
            # Or a snapshot would see the new versions, and another try would hand them to it.
            # These leaves are unsaved now, so they need no reading.
            self.block_map.put(blocks, old)
            raise
        self.table.replace(dropped, entries, self.grouper.now)

    def _replace(self, ids: Numbers, entries: Entries) -> None:
        """For entries whose old ones no snapshot needs."""
        self.table.replace(self.maps.put(ids, entries), entries, self.grouper.now)

    def _new_dates(self, count: int) -> Entries | None:
        """Of new versions, if appends are dated."""
        maps = self.maps
        return np.full((count, 2), (maps.era, LIVE), np.uint32) if maps.eras else None

    def _release(self) -> None:
        if count := min(self._written_count, len(self._slots) - self.deferred_count):
            self._staging.release(np.array(self._slots[:count]))
            del self._slots[:count]
            self._written_count -= count

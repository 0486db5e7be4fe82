"""Points the map at appended blocks, and keeps the segment table in step.

A database that syncs after every few blocks would pay NumPy's fixed costs on each flush, several
times the cost of the sync on a fast disk. So the changes of small flushes are deferred, and made
later for many at once. Their slots stay in staging until then, where reads find them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ftl.core.arrays import Entries, Numbers, last_of_each
from ftl.engine.staging import Staged, Staging
from ftl.format.summary import LIVE
from ftl.layouts.log.segments import SegmentTable
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, HOLE, STAMP
from ftl.map.snapshots import NOWHERE
from ftl.placement.grouper import Grouper


@dataclass(eq=False)
class Mapper:
    _map: BlockMap
    _table: SegmentTable
    _grouper: Grouper
    _staging: Staging

    def __post_init__(self) -> None:
        self._snapshots = self._map.snapshots
        #: Block, address, checksum, stamp and frame word; and each block's part in the digest.
        self._deferred: list[tuple[int, ...]] = []
        self._digest_parts: dict[int, int] = {}
        self._digest_change = 0
        #: The slots of small flushes, in order, and how many of them have been written.
        self._slots: list[int] = []
        self._written_count = 0

    @property
    def deferred_count(self) -> int:
        return len(self._deferred)

    @property
    def digest(self) -> int:
        """Of the map as it will be once it has caught up."""
        unsettled = self._snapshots.unsettled_digest()
        return (self._table.digest + self._digest_change - unsettled) % (1 << 64)

    def remap(self, blocks: Numbers, entries: Entries) -> None:
        """For new versions, unless the volume has no snapshots."""
        old = self._map.put(blocks, entries)
        try:
            dropped = self._snapshots.keep(blocks, old)
        except OSError:
            # Or a snapshot would see the new versions, and another try would hand them to it.
            # These leaves are unsaved now, so they need no reading.
            self._map.put(blocks, old)
            raise
        self._table.replace(dropped, entries, self._grouper.now)

    def replace(self, keys: Numbers, entries: Entries) -> None:
        """For entries whose old ones no snapshot needs."""
        self._table.replace(self._snapshots.put(keys, entries), entries, self._grouper.now)

    def new_dates(self, count: int) -> Entries | None:
        """Of new versions, if appends are dated."""
        maps = self._snapshots
        return np.full((count, 2), (maps.era, LIVE), np.uint32) if maps.eras else None

    def remap_dated(
        self, blocks: Numbers, sources: Entries, entries: Entries, dates: Entries
    ) -> None:
        """A block whose source has an address is moved, whoever owns it by now, and gets its own
        dates. One that nobody owns any more is born after its owner's era."""
        moved = (sources[:, ADDRESS] != HOLE).nonzero()[0]
        if not len(moved):
            self.remap(blocks, entries)
            return
        self.remap(np.delete(blocks, moved), np.delete(entries, moved, axis=0))
        keys = self._snapshots.find(blocks[moved], sources[moved, ADDRESS], sources[moved, FRAME])
        dates[moved] = (1, 0)
        # A victim that was read again may have given the same version twice.
        firsts = np.sort(np.unique(keys, return_index=True)[1])
        firsts = firsts[keys[firsts] != NOWHERE]
        moved, keys = moved[firsts], keys[firsts]
        dates[moved] = self._snapshots.dates_of(keys)
        self.replace(keys, entries[moved])

    def defer(self, staged: Sequence[Staged], addresses: list[int], words: list[int]) -> None:
        """`catch_up` must come before anything else changes or relies on these blocks' entries."""
        stamp, parts = self._grouper.now & 0xFFFFFFFF, self._digest_parts
        may_keep = self._snapshots.eras and not self._snapshots.deleted
        for (block, slot, checksum), address, word in zip(staged, addresses, words, strict=True):
            if (old := parts.get(block)) is None:
                old_address, old_checksum, _ = self._map.lookup(block)
                kept = may_keep and self._snapshots.is_shared(block)
                old = 0 if kept else (old_address >> 1) + old_checksum
            parts[block] = new = (address >> 1) + checksum
            self._digest_change += new - old
            self._deferred.append((block, address, checksum, stamp, word))
            self._slots.append(slot)

    def written(self, count: int) -> None:
        """So many more of the deferred blocks are on the device."""
        self._written_count += count
        self._release()

    def catch_up(self) -> None:
        if not self._deferred:
            return
        rows = np.array(self._deferred)
        newest, repeats = last_of_each(rows[:, 0])
        blocks = rows[newest, 0]
        entries = self._map.get(blocks)
        self._grouper.heat_up(blocks, entries, repeats, len(rows))
        entries[:, [ADDRESS, CHECKSUM, STAMP, FRAME]] = rows[newest, 1:]
        self.remap(blocks, entries)
        self._deferred, self._digest_parts, self._digest_change = [], {}, 0
        self._release()

    def _release(self) -> None:
        if count := min(self._written_count, len(self._slots) - len(self._deferred)):
            self._staging.release(np.array(self._slots[:count]))
            del self._slots[:count]
            self._written_count -= count

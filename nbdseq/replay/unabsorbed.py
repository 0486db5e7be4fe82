"""Waiting blocks of which none is absorbed, as in a simulator that has no write buffer.

A client block that is overwritten or trimmed in staging keeps its turn in its stream. It is
appended like any other, but the map never points at it, so it is garbage from the start.
"""

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers
from ftl.engine.base import Counters
from ftl.engine.staging import Staging
from ftl.engine.waiting import Classifier
from ftl.layouts.log.streams import Streams
from ftl.map.block_map import BlockMap
from ftl.map.leaf import CHECKSUM

#: An outdated block waits under this plus its slot's number, so that it is no other's twin.
_BEYOND_BLOCKS = 1 << 32
#: Its checksum. Without payloads, no other block has this one.
_OUTDATED = 2


class UnabsorbedBlocks(Streams):
    def __init__(self, staging: Staging, block_map: BlockMap, counters: Counters) -> None:
        super().__init__(staging, block_map, counters)
        self._repeated = NO_NUMBERS

    def sort(self, classify: Classifier | None = None) -> Numbers:
        slots = super().sort(classify)
        repeated, self._repeated = self._repeated, NO_NUMBERS
        if len(repeated):
            # The placement sees a block once in a batch, so all its versions share a stream.
            staged = self.staging.table.take(repeated)
            newest = slots[self.block[slots].searchsorted(staged["block"])]
            self._set_unsealed(repeated, staged["operation"])
            streams = self.stream[newest].astype(int)
            self.add(repeated, self.block[newest], self.entry[newest], streams)
            self._outdate(repeated)
        return slots

    def seal(self, slots: Numbers) -> tuple[Numbers, Numbers, Entries]:
        slots, blocks, entries = super().seal(slots)
        outdated = blocks >= _BEYOND_BLOCKS
        blocks[outdated] = self.staging.table["block"][slots[outdated]]
        return slots, blocks, entries

    def current(self, blocks: Numbers, entries: Entries) -> tuple[Numbers, Entries]:
        kept = entries[:, CHECKSUM] != _OUTDATED
        return blocks[kept], entries[kept]

    def drop(self, slots: Numbers) -> None:
        client = slots < self.staging.slot_count
        self._outdate(slots[client])
        super().drop(slots[~client])

    def _absorb(self, slots: Numbers) -> None:
        self._outdate(slots)

    def _absorb_unsorted(self, slots: Numbers) -> None:
        self._repeated = slots

    def _outdate(self, slots: Numbers) -> None:
        self.block[slots] = slots + _BEYOND_BLOCKS
        self.entry[slots, CHECKSUM] = _OUTDATED
        self.staging.index.remove(slots)

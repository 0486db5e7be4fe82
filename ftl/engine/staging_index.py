"""Which staging slot has a block's newest contents, while the device does not have them.

Writes far outnumber the reads that meet them here. So entering a block is two stores, and a hit is
a scan of all slots. Hints, by the low bits of a block's number, spare most misses that scan.

Several versions of a block may be entered, and the latest operation counts. That is right because
no version outlives a newer one in staging.
"""

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Mask, Numbers, last_of_each

#: No volume has a block of this number.
_EMPTY = 0xFFFFFFFF
_HINTS_PER_SLOT = 32


class StagingIndex:
    def __init__(self, operations: Numbers) -> None:
        """`operations` has the number of the operation in each slot."""
        self._operations, slot_count = operations, len(operations)
        self._blocks = np.full(slot_count, _EMPTY, np.uint32)
        #: To enter one block: `cells[slot] = block` and `hints[block & mask] = 1`.
        self.cells = self._blocks.data
        self.hints = bytearray(1 << (slot_count * _HINTS_PER_SLOT - 1).bit_length())
        self.mask = len(self.hints) - 1
        self._hint_array = np.frombuffer(self.hints, np.uint8)
        self._stale_hints = 0

    def enter(self, slots: Numbers, blocks: Numbers) -> None:
        self._blocks[slots] = blocks
        self._hint_array[blocks & self.mask] = 1

    def remove(self, slots: Numbers) -> None:
        self._blocks[slots] = _EMPTY
        self._stale_hints += len(slots)
        if self._stale_hints * 2 >= len(self._blocks):
            self._stale_hints = 0
            self._hint_array[:] = 0
            self._hint_array[self._blocks[self._blocks != _EMPTY] & self.mask] = 1

    def remove_range(self, first: int, end: int) -> Numbers:
        """Returns the slots of all the versions that were entered."""
        slots = self._slots_in(first, end)
        self.remove(slots)
        return slots

    def slot_of(self, block: int) -> int | None:
        if not self.hints[block & self.mask]:
            return None
        slots = (self._blocks == block).nonzero()[0]
        if len(slots) > 1:
            slots = self._oldest_first(slots)
        return slots.item(-1) if len(slots) else None

    def find(self, first: int, end: int) -> tuple[Numbers, Numbers]:
        """The blocks of a range that are entered, in order, and their slots."""
        slots = self._slots_in(first, end)
        if not len(slots):
            return NO_NUMBERS, NO_NUMBERS
        slots = self._oldest_first(slots)
        blocks = self._blocks.take(slots).astype(np.int64)
        newest, _ = last_of_each(blocks)
        return blocks[newest], slots[newest]

    def holds(self, blocks: Numbers) -> Mask:
        return np.isin(blocks, self._blocks[self._blocks != _EMPTY])

    def _slots_in(self, first: int, end: int) -> Numbers:
        start = first & self.mask
        stop = start + end - first
        if stop <= len(self.hints) and self.hints.find(1, start, stop) < 0:
            return NO_NUMBERS
        return ((self._blocks >= first) & (self._blocks < end)).nonzero()[0]

    def _oldest_first(self, slots: Numbers) -> Numbers:
        return slots[self._operations[slots].argsort(kind="stable")]

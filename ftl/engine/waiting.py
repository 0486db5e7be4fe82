"""The staged blocks that wait for a place on the device, sorted into streams.

A slot passes through four states: unsorted, waiting in a stream, sealed, and free again. Blocks
get their addresses when they are sealed, so the order of sealing is the order of versions.

Replaying staging after a kill is right only if no version of a block outlives a newer one there.
So an outdated slot is freed when its successor is sorted, and sealed slots are freed in order.
"""

from collections import deque
from collections.abc import Callable
from operator import itemgetter

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers, last_of_each
from ftl.engine.base import Counters
from ftl.engine.staging import Leftover, Staged, Staging
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, HOLE, PACKED, STAMP, WORDS, ZERO

#: Given blocks, their last entries and how often each was just written: updates the entries'
#: hotness in place, and returns each block's stream.
Classifier = Callable[[Numbers, Entries, Numbers], Numbers]

MAX_STREAMS = 32
NOT_WAITING = MAX_STREAMS
_BLOCK = itemgetter(0)
_SLOT_BITS = 24
_ARRIVAL_BITS = 57
_NEVER = np.iinfo(np.int64).max


class WaitingBlocks:
    def __init__(self, staging: Staging, block_map: BlockMap, counters: Counters) -> None:
        self.staging = staging
        self._map = block_map
        self._counters = counters
        slots = len(staging.pool.views)
        self.block = np.zeros(slots, np.int64)
        #: The entry that each block will get.
        self.entry: Entries = np.zeros((slots, WORDS), np.uint32)
        self._packed = self.entry.view(PACKED).ravel()
        self.stream = np.full(slots, NOT_WAITING, np.int8)
        self.arrival = np.zeros(slots, np.int64)
        self._arrivals = 0
        #: The operation number of every client slot that is sorted, and not yet sealed.
        self._unsealed = np.full(slots, _NEVER)
        self._client_unsealed = self._unsealed[: staging.slot_count]
        self._lowest: int | None = None
        self._zero_slots: list[int] = []
        self.counts = np.zeros(MAX_STREAMS, np.int64)
        self.count = 0
        #: The last few blocks of the latest batches, for people to look at.
        self.latest: deque[list[int]] = deque(maxlen=32)

    @property
    def pending_count(self) -> int:
        """In blocks of room."""
        return self.count + self.staging.reserved_count

    def watermark(self) -> int:
        """Every operation up to this one is sealed, or outdated by a later one."""
        staging = self.staging
        lowest = min(self._lowest_unsealed(), staging.last_operation + 1)
        if staging.unsorted:
            lowest = min(lowest, int(staging.table["operation"][staging.unsorted[0]]))
        return lowest - 1

    def all_sealed(self) -> bool:
        """Apart from the unsorted blocks."""
        return self._lowest_unsealed() == _NEVER

    def keep_unsealed(self, leftovers: list[Leftover]) -> None:
        for leftover in leftovers:
            self._set_unsealed(leftover.slot, leftover.operation)

    def sort(self, classify: Classifier | None = None) -> Numbers:
        """Move the unsorted blocks into streams, or else all into one. Returns their slots."""
        staging = self.staging
        # Sealing takes room that the credits have not allowed for.
        staging.revoke_credits()
        if not staging.unsorted:
            return NO_NUMBERS
        arrived = staging.take_unsorted()
        staged = staging.table.take(arrived)
        self.latest.append(staged["block"][-8:].tolist())
        newest, repeats = last_of_each(staged["block"])
        slots, staged = arrived[newest], staged.take(newest)
        blocks = staged["block"].astype(np.int64)
        entries = self._map.get(blocks)

        if self.count:
            waiting = self.client_slots()
            staged_before = self.block.take(waiting)
            places = np.minimum(blocks.searchsorted(staged_before), len(blocks) - 1)
            again = (blocks.take(places) == staged_before).nonzero()[0]
            if len(again):
                outdated = waiting[again]
                entries[places[again]] = self.entry[outdated]
                self._absorb(outdated)
        if len(slots) < len(arrived):
            self._absorb_unsorted(np.delete(arrived, newest))
        self._counters.client_written_blocks += len(arrived)

        self._set_unsealed(slots, staged["operation"])
        streams = (classify or self._in_one_stream)(blocks, entries, repeats)
        entries[:, ADDRESS] = entries[:, FRAME] = HOLE
        entries[:, CHECKSUM] = staged["checksum"]
        self.add(slots, blocks, entries, streams)
        return slots

    def add(self, slots: Numbers, blocks: Numbers, entries: Entries, streams: Numbers) -> None:
        self.block[slots] = blocks
        self._packed[slots] = entries.view(PACKED).ravel()
        self.arrival[slots] = np.arange(self._arrivals, self._arrivals + len(slots))
        self._arrivals += len(slots)
        self.stream[slots] = streams
        self._tally(slots, 1)

    def in_stream(self, stream: int) -> Numbers:
        return self.in_streams([stream])[0]

    def in_streams(self, streams: list[int]) -> list[Numbers]:
        """Each stream's slots, oldest first."""
        wanted = np.zeros(MAX_STREAMS, bool)
        wanted[streams] = True
        slots = (self.stream != NOT_WAITING).nonzero()[0]
        slots = slots[wanted.take(self.stream.take(slots))]
        ranks = self.stream.take(slots).astype(np.int64) << _ARRIVAL_BITS | self.arrival.take(slots)
        slots = slots.take(ranks.argsort())
        counts = self.counts * wanted
        ends = counts.cumsum().tolist()
        return [slots[ends[stream] - counts.item(stream) : ends[stream]] for stream in streams]

    def client_slots(self) -> Numbers:
        return np.flatnonzero(self.stream[: self.staging.slot_count] != NOT_WAITING)

    def seal(self, slots: Numbers) -> tuple[Numbers, Numbers, Entries]:
        """Take waiting slots for a write: slots, blocks and entries, in logical order."""
        ranks = self.block.take(slots) << _SLOT_BITS | slots
        ranks.sort()
        blocks, slots = ranks >> _SLOT_BITS, ranks & (1 << _SLOT_BITS) - 1
        self._stop_waiting(slots)
        return slots, blocks, self.entry.take(slots, axis=0)

    def seal_unsorted(self) -> list[Staged]:
        """Seal the unsorted blocks in logical order, if none repeats and no other waits."""
        staging = self.staging
        if not self.all_sealed():
            return []
        staged = staging.describe_unsorted()
        if len({*map(_BLOCK, staged)}) < len(staged):
            return []
        self._counters.client_written_blocks += len(staged)
        self.latest.append([staged[-1][0]])
        del staging.unsorted[:]
        return staged

    def drop(self, slots: Numbers) -> None:
        """Free waiting slots whose contents are outdated."""
        self._stop_waiting(slots)
        self.release(slots)

    def release(self, slots: Numbers) -> None:
        self.staging.release(slots)

    def zero(
        self, first: int, end: int, allocate: bool, slot: int | None
    ) -> tuple[Numbers, Entries] | None:
        """With nothing unsorted: unmap a range, and forget its staged writes.

        Returns the blocks that the layout must record as zeroed, the stored ones first, and the
        entries that those had. None if there is nothing to record.
        """
        staging = self.staging
        blocks, old = self._map.unmap(first, end)
        stored = old[:, ADDRESS] > ZERO
        blocks = np.concatenate([blocks[stored], staging.blocks_in(first, end)])
        if slot is not None:
            # A leftover that changes nothing must still be recorded, to free its slot.
            blocks = np.append(blocks, first)
        elif len(blocks):
            slot = staging.put_zero(first, end - first, allocate)
        if allocate:
            entries = np.zeros((end - first, WORDS), np.uint32)
            entries[:, ADDRESS] = ZERO
            self._map.put(np.arange(first, end), entries)
        if slot is None:
            return None
        self._set_unsealed(slot, staging.table["operation"][slot])
        self._zero_slots.append(slot)
        if len(slots := staging.index.remove_range(first, end)):
            self.drop(slots[self.stream[slots] != NOT_WAITING])
        return blocks, old.compress(stored, axis=0)

    def seal_zeroes(self) -> Numbers:
        """Take the slots of the zeroed ranges, which the layout is about to record."""
        if not self._zero_slots:
            return NO_NUMBERS
        slots = np.array(self._zero_slots)
        self._zero_slots = []
        self._set_unsealed(slots, _NEVER)
        return slots

    def _in_one_stream(self, blocks: Numbers, entries: Entries, repeats: Numbers) -> Numbers:
        # A cache tells the versions of a block apart by this.
        entries[:, STAMP] = self._counters.client_written_blocks & 0xFFFFFFFF
        return np.zeros(len(blocks), np.int64)

    def _absorb(self, slots: Numbers) -> None:
        self.drop(slots)
        self._counters.absorbed_blocks += len(slots)

    def _absorb_unsorted(self, slots: Numbers) -> None:
        self._set_unsealed(slots, _NEVER)
        self.staging.release(slots)
        self._counters.absorbed_blocks += len(slots)

    def _set_unsealed(self, slots: Numbers | int, operations: Numbers | int) -> None:
        self._unsealed[slots] = operations
        self._lowest = None

    def _lowest_unsealed(self) -> int:
        if self._lowest is None:
            self._lowest = int(self._client_unsealed[self._client_unsealed.argmin()])
        return self._lowest

    def _stop_waiting(self, slots: Numbers) -> None:
        self._tally(slots, -1)
        self.stream[slots] = NOT_WAITING
        self._set_unsealed(slots, _NEVER)

    def _tally(self, slots: Numbers, sign: int) -> None:
        self.counts += sign * np.bincount(self.stream.take(slots), minlength=MAX_STREAMS)
        self.count += sign * len(slots)

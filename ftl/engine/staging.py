"""Staging: the slots that hold blocks between a request and the device.

They are in a mapped file, so an acknowledged write outlives a killed server. After a power cut that
file is gone, or any sector of it may be old, so each entry proves itself: a guard word covers its
fields, and a checksum its payload.
"""

import mmap
import struct
from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import Mask, Numbers, pop_many
from ftl.core.buffers import BufferPool
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT
from ftl.devices.base import Buffer
from ftl.engine.staging_index import StagingIndex
from ftl.format.checksums import Checksums
from ftl.format.superblock import EPOCH_SHIFT

_ENTRY = struct.Struct("<QIIQQ")
_LISTED = struct.Struct("<8xII")
ENTRY_TYPE = np.dtype(
    [
        ("operation", "<i8"),
        ("block", "<u4"),
        ("checksum", "<u4"),
        ("zeroed", "<i8"),
        ("guard", "<i8"),
    ]
)
Table = NDArray[np.void]
#: The header begins with marks, each a number and its guard.
_MARK = struct.Struct("<QQ")
SYNCED, FLUSHED, FLOOR = slice(0, 16), slice(16, 32), slice(32, 48)
MARKS_BYTES = FLOOR.stop
_GROUP_SLOTS = BLOCK_BYTES // _ENTRY.size
_BLOCK_MIX = 29
#: 32 MiB of slots, and the 4 MiB that even a short memory must spare: an erase block of a card.
_MOST_GROUPS, _FEWEST_GROUPS = 64, 8
#: Staging takes about this share of the machine's memory, rounded up to a power of two.
_MEMORY_SHARE = 64


class Parts(NamedTuple):
    """A header block, a table block and 128 slots for each group, and the layout's notes."""

    groups: int

    @classmethod
    def within(cls, size_bytes: int) -> "Parts":
        # The notes take less than a group, so the size gives the number of groups.
        groups = (size_bytes // BLOCK_BYTES - 1) // (1 + _GROUP_SLOTS)
        return cls(max(0, min(_MOST_GROUPS, groups)))

    @classmethod
    def suiting(cls, volume_blocks: int, memory_bytes: int | None = None) -> "Parts":
        groups = min(_MOST_GROUPS, volume_blocks // 2 // _GROUP_SLOTS)
        if memory_bytes is not None:
            share = memory_bytes // _MEMORY_SHARE // (_GROUP_SLOTS * BLOCK_BYTES)
            groups = min(groups, max(_FEWEST_GROUPS, 1 << max(0, share - 1).bit_length()))
        return cls(max(1, groups))

    def and_smaller(self) -> "list[Parts]":
        """What will do if there is no room for this."""
        halves = (self.groups >> shift for shift in range(1, self.groups.bit_length()))
        return [self, *(Parts(groups) for groups in halves if groups >= _FEWEST_GROUPS)]

    @property
    def slot_count(self) -> int:
        return self.groups * _GROUP_SLOTS

    @property
    def payloads_at(self) -> int:
        return (1 + self.groups) * BLOCK_BYTES

    @property
    def notes_at(self) -> int:
        return self.slot_at(self.slot_count)

    @property
    def size_bytes(self) -> int:
        # Full notes force a commit, which a short memory must not make more frequent.
        groups = _MOST_GROUPS if self.groups >= _FEWEST_GROUPS else self.groups
        return self.notes_at + 2 * groups * BLOCK_BYTES

    def slot_at(self, slot: int) -> int:
        return self.payloads_at + slot * BLOCK_BYTES


def staging_bytes(volume_blocks: int) -> int:
    """On a machine with memory to spare."""
    return Parts.suiting(volume_blocks).size_bytes


def _mark(stored: Buffer, salt: int) -> int:
    number, guard = _MARK.unpack(stored)
    return int(number) if guard == number ^ salt else 0


def _guarded(table: Table, salt: int) -> Mask:
    blocks = table["block"].astype(np.int64)
    guards = table["operation"] ^ blocks << _BLOCK_MIX ^ table["zeroed"] ^ salt
    guarded: Mask = table["guard"] == guards
    return guarded


def salt_of(marks: bytes) -> int:
    """Of a staging whose synced mark is known to be whole."""
    number, guard = _MARK.unpack(marks[SYNCED])
    return int(number ^ guard) & (1 << 62) - 1


def latest_epoch(marks: Buffer, table: Table, salt: int) -> int:
    operations = table["operation"][_guarded(table, salt)]
    return max(_mark(marks[SYNCED], salt), int(operations.max(initial=0))) >> EPOCH_SHIFT


#: A staged write: its block, slot and checksum.
Staged = tuple[int, int, int]


class Leftover(NamedTuple):
    """An operation that an earlier run acknowledged."""

    operation: int
    slot: int
    block: int
    #: The number of blocks zeroed, or 0 for a write.
    zeroed: int
    allocate: bool


class Staging:
    def __init__(
        self,
        memory: mmap.mmap | bytearray,
        checksums: Checksums,
        take_written: Callable[[], int] = int,
    ) -> None:
        parts = Parts.within(len(memory))
        self.slot_count = parts.slot_count
        #: Returns the bytes that keeping it has cost the host's disk since the last call.
        self.take_written = take_written
        self.memory = memory
        self.checksums = checksums
        self._has_payloads = checksums.payloads
        self._checksum = checksums.one
        self._salt = checksums.signature_word >> 2
        self.table = np.frombuffer(memory, ENTRY_TYPE, self.slot_count, BLOCK_BYTES)
        self._operations, self._blocks = self.table["operation"], self.table["block"]

        self.payloads_at = parts.payloads_at
        client = memoryview(memory)[self.payloads_at :][: self.slot_count * BLOCK_BYTES]
        #: For the layout, which may keep here what would help to recover it.
        self.notes = memoryview(memory)[self.payloads_at + len(client) :]
        self.payloads = np.frombuffer(client, np.uint8).reshape(-1, BLOCK_BYTES)
        self.pool = BufferPool(client)
        self.views, self.views_of = self.pool.views, self.pool.views_of
        self.index = StagingIndex(self._operations)

        # A stack, so that the slots in use stay in the processor's cache.
        self.free = array("q", np.arange(self.slot_count)[::-1].tobytes())
        #: Slots whose blocks are not yet sorted into streams, in order of arrival.
        self.unsorted = array("q")
        #: How many more blocks may be staged before the layout is asked for room again.
        self.credits = 0
        self.last_operation = 0

    @property
    def reserved_count(self) -> int:
        """Blocks that will need room, though no stream has them yet."""
        return len(self.unsorted) + self.credits

    def revoke_credits(self) -> None:
        self.credits = 0

    def spend_credits(self, count: int) -> None:
        """A layout has used so many blocks of room for records of its own."""
        self.credits = max(0, self.credits - count)

    def order_free_slots(self) -> None:
        """So that long writes get slots side by side, which need no gathering later."""
        np.frombuffer(self.free, np.int64)[::-1].sort(kind="stable")

    def put(self, block: int, data: memoryview) -> None:
        """Stage one block. An older version keeps its slot: a kill may interrupt this copy."""
        self.credits -= 1
        slot = self.free.pop()
        start = self.payloads_at + slot * BLOCK_BYTES
        self.memory[start : start + BLOCK_BYTES] = data
        self.last_operation = operation = self.last_operation + 1
        _ENTRY.pack_into(
            self.memory,
            BLOCK_BYTES + slot * 32,
            operation,
            block,
            self._checksum(data),
            0,
            operation ^ block << _BLOCK_MIX ^ self._salt,
        )
        index = self.index
        index.cells[slot] = block
        index.hints[block & index.mask] = 1
        self.unsorted.append(slot)

    def put_many(self, blocks: Numbers, payloads: NDArray[np.uint8]) -> None:
        """Stage a row of `payloads` for each block, or its only row for all of them."""
        self.credits -= len(blocks)
        slots = pop_many(self.free, len(blocks))
        entries = np.zeros(len(blocks), ENTRY_TYPE)
        entries["checksum"] = 1
        if self._has_payloads:
            self.payloads[slots] = payloads
            entries["checksum"] = self.checksums.many(self.views_of(slots))
        operations = np.arange(1, len(blocks) + 1) + self.last_operation
        self.last_operation += len(blocks)
        entries["operation"] = operations
        entries["block"] = blocks
        entries["guard"] = operations ^ blocks << _BLOCK_MIX ^ self._salt
        self.table.put(slots, entries)
        self.index.enter(slots, blocks)
        self.unsorted.frombytes(slots.tobytes())

    def put_zero(self, first: int, count: int, allocate: bool) -> int:
        slot = self.free.pop()
        self.last_operation = operation = self.last_operation + 1
        guard = operation ^ first << _BLOCK_MIX ^ count ^ self._salt
        # The number comes last: with a new count, it could match the slot's old block and guard.
        self.table[slot] = (0, first, allocate, count, guard)
        self._operations[slot] = operation
        return slot

    def take_unsorted(self) -> Numbers:
        slots = np.frombuffer(self.unsorted.tobytes(), np.int64)
        del self.unsorted[:]
        return slots

    def release(self, slots: Numbers) -> None:
        self.index.remove(slots)
        self._operations[slots] = 0
        self.free.frombytes(slots.tobytes())

    def copy_of(self, block: int) -> bytearray | None:
        """The block's newest contents, if the device does not have them."""
        slot = self.index.slot_of(block)
        return None if slot is None else bytearray(self.views[slot])

    def contents(self, first: int, end: int) -> dict[int, Buffer]:
        """The same for a range, by place in it, and without copies."""
        blocks, slots = self.index.find(first, end)
        if not len(blocks):
            return {}
        return dict(zip((blocks - first).tolist(), self.views_of(slots), strict=True))

    def copy_into(self, buffer: bytearray, first: int) -> list[int]:
        """Returns the places in the buffer that were filled."""
        contents = self.contents(first, first + (len(buffer) >> BLOCK_SHIFT))
        for place, block in contents.items():
            buffer[place << BLOCK_SHIFT : place + 1 << BLOCK_SHIFT] = block
        return list(contents)

    def blocks_in(self, first: int, end: int) -> Numbers:
        return self.index.find(first, end)[0]

    def unsorted_blocks(self) -> list[int]:
        return list(map(self._blocks.item, self.unsorted))

    def describe_unsorted(self) -> list[Staged]:
        """In the order of their blocks."""
        staged = []
        for slot in self.unsorted:
            block, checksum = _LISTED.unpack_from(self.memory, BLOCK_BYTES + slot * 32)
            staged.append((block, slot, checksum))
        staged.sort()
        return staged

    @property
    def synced_sequence(self) -> int:
        """A sequence number known to be durable. An old value is still a true one."""
        return self._mark(SYNCED)

    @synced_sequence.setter
    def synced_sequence(self, sequence: int) -> None:
        _MARK.pack_into(self.memory, SYNCED.start, sequence, sequence ^ self._salt)

    def note_flushed(self, operation: int) -> None:
        """A copy of the volume that lacks this operation has no use for the later ones."""
        _MARK.pack_into(self.memory, FLUSHED.start, operation, operation ^ self._salt)

    def latest_epoch(self) -> int:
        """The last epoch in which this file is known to have been used."""
        return latest_epoch(self.memory[:MARKS_BYTES], self.table, self._salt)

    def clear(self) -> None:
        """Waits for I/O. Drops everything for good: it is of another history than the data."""
        self._operations[:] = 0
        self.notes[:] = bytes(len(self.notes))
        self.memory[:MARKS_BYTES] = bytes(MARKS_BYTES)
        if isinstance(self.memory, mmap.mmap):
            self.memory.flush()

    def leftovers(self, watermark: int, volume_blocks: int) -> list[Leftover]:
        """The valid entries newer than the watermark, in order."""
        if watermark < self._mark(FLOOR):
            return []
        table = self.table
        valid = (
            _guarded(table, self._salt) & (table["operation"] > watermark) & (table["zeroed"] >= 0)
        )
        valid &= np.maximum(table["zeroed"], 1) <= volume_blocks - table["block"].astype(np.int64)
        writes = (valid & (table["zeroed"] == 0)).nonzero()[0]
        valid[writes] = self.checksums.many(self.views_of(writes)) == table["checksum"][writes]
        slots = valid.nonzero()[0]
        return sorted(
            Leftover(operation, slot, block, zeroed, bool(checksum))
            for slot, (operation, block, checksum, zeroed, _) in zip(
                slots.tolist(), table[slots].tolist(), strict=True
            )
        )

    def claim_leftovers(self, watermark: int, volume_blocks: int) -> list[Leftover]:
        """Keep the leftovers, and clear the rest."""
        leftovers = self.leftovers(watermark, volume_blocks)
        free = np.ones(self.slot_count, bool)
        free[[leftover.slot for leftover in leftovers]] = False
        self._operations[free & (self._operations != 0)] = 0
        if self._mark(FLOOR):
            self.memory[FLOOR] = bytes(_MARK.size)
        self.free = array("q", free.nonzero()[0][::-1].tobytes())
        return leftovers

    def _mark(self, which: slice) -> int:
        return _mark(self.memory[which], self._salt)

    def close(self) -> None:
        """Drop every view of the file, so that it can be unmapped."""
        self.pool.close()
        self.notes.release()
        del self.table, self._operations, self._blocks, self.payloads, self.index

    def adopt(self, block: int, slot: int) -> None:
        """Take a leftover write as if it had just arrived."""
        self.credits = max(0, self.credits - 1)
        self.index.enter(np.array([slot]), np.array([block]))
        self.unsorted.append(slot)

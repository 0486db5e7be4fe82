"""The log's waiting blocks: those of clients, compressed or not, and survivors beside them.

A survivor is still on the device, so its slot is in anonymous memory, numbered after staging's. Its
entry keeps the address that it came from until it is appended.
"""

import mmap
from array import array

import numpy as np

from ftl.core.arrays import Entries, Numbers, pop_many
from ftl.core.buffers import ScatterList
from ftl.core.units import BLOCK_BYTES
from ftl.engine.base import Counters
from ftl.engine.staging import Staging
from ftl.engine.waiting import MAX_STREAMS, NOT_WAITING, WaitingBlocks
from ftl.format.frames import SAVED_BYTES, Forms, saved_blocks
from ftl.layouts.log.budget import CHUNK_BLOCKS
from ftl.layouts.log.deltas import Packed
from ftl.map.block_map import BlockMap

#: Blocks wait in this stream while a worker compresses them.
COMPRESSING = MAX_STREAMS - 1
_LEAST_SURVIVOR_SLOTS = 512
_WORDS_PER_BLOCK = BLOCK_BYTES // 8


class Streams(WaitingBlocks):
    def __init__(self, staging: Staging, block_map: BlockMap, counters: Counters) -> None:
        self._first = staging.slot_count
        count = max(self._first, _LEAST_SURVIVOR_SLOTS)
        area = memoryview(mmap.mmap(-1, count * BLOCK_BYTES, flags=mmap.MAP_PRIVATE))
        staging.pool.extend(area)
        super().__init__(staging, block_map, counters)
        self._first_words = np.frombuffer(area, "<u8")[::_WORDS_PER_BLOCK]
        self.free_survivors = array("q", range(self._first, self._first + count)[::-1])
        #: How many survivors are read at once: a chunk of a large victim, or several small ones.
        self.step_blocks = min(CHUNK_BLOCKS, 1 << count.bit_length() - 2)
        #: For each slot whose block is compressed. A survivor then has only its frame.
        self.forms: Forms = np.zeros(self._first + count, np.uint16)
        self.frames = np.full(self._first + count, b"", object)
        #: For each slot whose block has been searched for deltas.
        self.sketches = np.full(self._first + count, None, object)
        #: What deltas save in unwritten appends. Replay after a kill may not find them again.
        self.unwritten_gain_bytes = 0
        #: By stream, the bytes that compression saves.
        self.saved = np.zeros(MAX_STREAMS, np.int64)
        self.saved_bytes = 0

    @property
    def pending_count(self) -> int:
        saved_blocks = (self.saved_bytes - self.unwritten_gain_bytes) // BLOCK_BYTES
        return self.count - saved_blocks + self.staging.reserved_count

    def client_room_blocks(self) -> int:
        if not self.count:
            return 0
        slots = self.client_slots()
        return len(slots) - (saved_blocks(self.forms.take(slots)) if self.saved_bytes else 0)

    def used_counts(self) -> dict[int, int]:
        """The blocks of room that each stream could fill."""
        used = (self.counts - self.saved // BLOCK_BYTES).tolist()[:COMPRESSING]
        return {stream: count for stream, count in enumerate(used) if count}

    def regroup(self, slots: Numbers, streams: Numbers | int, forms: Numbers | int) -> None:
        """Give waiting blocks other streams and forms."""
        self._tally(slots, -1)
        self.stream[slots], self.forms[slots] = streams, forms
        self._tally(slots, 1)

    def survivor_slots(self) -> Numbers:
        return np.flatnonzero(self.stream[self._first :] != NOT_WAITING) + self._first

    def survivors_in(self, streams: list[int]) -> Numbers:
        wanted = np.zeros(NOT_WAITING + 1, bool)
        wanted[streams] = True
        return np.flatnonzero(wanted.take(self.stream[self._first :])) + self._first

    def take_for_survivors(self, count: int) -> Numbers:
        return pop_many(self.free_survivors, count)

    def seal(self, slots: Numbers) -> tuple[Numbers, Numbers, Entries]:
        moved = int(np.count_nonzero(slots >= self._first))
        self._counters.cleaner_moved_bytes += moved * BLOCK_BYTES
        return super().seal(slots)

    def packed(self, slots: Numbers) -> Packed | None:
        """None if all are raw, and none has been searched."""
        forms, sketches = self.forms.take(slots), self.sketches.take(slots).tolist()
        if not ((is_searched := any(sketches)) or forms.any()):
            return None
        frames = self.frames.take(slots).tolist()
        return Packed(forms.tolist(), frames, sketches if is_searched else ())

    def current(self, blocks: Numbers, entries: Entries) -> tuple[Numbers, Entries]:
        """The sealed blocks that the map is to point at: all, unless replay keeps outdated ones."""
        return blocks, entries

    def release(self, slots: Numbers) -> None:
        self.forms[slots], self.sketches[slots] = 0, None
        client = slots[slots < self._first]
        self.staging.release(client)
        if len(client) < len(slots):
            self.free_survivors.frombytes(slots[slots >= self._first].tobytes())

    def escaped(self, slots: Numbers) -> ScatterList:
        """The payloads as the device may see them."""
        staging, checksums = self.staging, self.staging.checksums
        if not checksums.payloads:
            return ScatterList(staging.pool, slots)
        moving = slots >= self._first
        words = np.where(
            moving,
            self._first_words[(slots - self._first) * moving],
            staging.payloads.view("<u8")[slots * ~moving, 0],
        )
        escapes = {
            index: bytes(checksums.escape(staging.views[slots[index]]))
            for index in (words == checksums.signature_word).nonzero()[0].tolist()
        }
        return ScatterList(staging.pool, slots, escapes)

    def _tally(self, slots: Numbers, sign: int) -> None:
        super()._tally(slots, sign)
        if (forms := self.forms.take(slots)).any():
            saved = np.bincount(self.stream.take(slots), SAVED_BYTES.take(forms), MAX_STREAMS)
            self.saved += sign * saved.astype(np.int64)
            self.saved_bytes += sign * int(saved.sum())

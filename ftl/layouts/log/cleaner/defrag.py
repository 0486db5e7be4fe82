"""Rewrites the scattered windows of the volume in logical order, as survivors.

So a block keeps its version, its history and its frame, and a snapshot that shares it goes on doing
so. Like a client's writes this leaves garbage behind, and must wait for the cleaner to make room.
Nothing is kept between two batches, and a later pass skips what an earlier one has done.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers
from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.devices.base import Buffer
from ftl.engine.base import Counters
from ftl.engine.check import Step
from ftl.format.frames import FORM_MASK
from ftl.layouts.log.cleaner.mover import Mover
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.scatter import WINDOW_BLOCKS, Scatter, has_bytes
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, STAMP

_WINDOWS_AT_ONCE = 32
#: A client's request may have to wait for so many seeks.
_READ_AT_ONCE = 64


@dataclass(frozen=True)
class Defragmented:
    moved_bytes: int
    #: Left where they were, because they could not be read or failed their checksums.
    failed_bytes: int


@dataclass(eq=False)
class Defrag:
    """One pass over a volume."""

    _log: Log
    _mover: Mover
    _counters: Counters
    _step: Step

    def __post_init__(self) -> None:
        self._end = self._log.space.geometry.blocks
        self._position = self._moved = self._failed = 0

    async def run(self, stream: int, batch_blocks: int) -> Defragmented:
        first, due = 0, NO_NUMBERS
        await self._mover.writable()
        while first < self._end or len(due):
            if len(due) >= batch_blocks or first >= self._end:
                await self._rewrite(due[:batch_blocks], stream)
                due = due[batch_blocks:]
            else:
                blocks, first = await self._log.lagging_map.look(partial(self._look_from, first))
                due = np.append(due, blocks)
            self._position = due.item(0) if len(due) else first
            await self._report()
        return Defragmented(self._moved * BLOCK_BYTES, self._failed * BLOCK_BYTES)

    async def _report(self) -> None:
        await self._step(self._position, self._end)

    def _look_from(self, first: int) -> tuple[Numbers, int]:
        """The blocks to rewrite in the next stretch that is in use, and where that ends."""
        block_map = self._log.current_map()
        low = block_map.next_used(first, self._end) // WINDOW_BLOCKS
        high = min(low + _WINDOWS_AT_ONCE, divide_up(self._end, WINDOW_BLOCKS))
        scatter = Scatter(block_map, self._log.table.capacity)
        blocks, _ = scatter.find(np.arange(low, high), self._end)
        return blocks, min(self._end, high * WINDOW_BLOCKS)

    async def _rewrite(self, blocks: Numbers, stream: int) -> None:
        await self._log.lagging_map.prefetch(partial(self._log.maps.consult_for_moving, blocks))
        entries = self._log.current_map().get(blocks)
        stored: dict[int, Buffer] = {}
        order = entries[:, ADDRESS].argsort(kind="stable")
        for start in range(0, len(order), _READ_AT_ONCE):
            rows = order[start : start + _READ_AT_ONCE]
            while len(rows):
                rows = await self._read(rows, blocks, entries, stored)
            await self._report()

        rows = np.array(sorted(stored), np.int64)
        while len(rows):
            count = await self._mover.room(len(rows), self._report)
            now, rows = rows[:count], rows[count:]
            self._move(blocks[now], entries[now], [stored[row] for row in now], stream)
        # Or a client's next flush would have to wait for all that has piled up.
        await self._log.sync()

    async def _read(
        self, rows: Numbers, blocks: Numbers, entries: Entries, stored: dict[int, Buffer]
    ) -> Numbers:
        """Fill in these rows as the map has them now. Returns those that moved under the read."""
        entries[rows] = self._log.current_map().get(blocks[rows])
        rows = rows[has_bytes(entries[rows])]
        rows = rows[entries[rows, ADDRESS].argsort(kind="stable")]
        fetched = await self._log.fetch(entries[rows])
        self._counters.cleaner_read_bytes += fetched.read_bytes
        for index, row in enumerate(rows.tolist()):
            if index not in fetched.failed:
                stored[row] = fetched.stored[index]
        failed = rows[list(fetched.failed)]
        same = (self._log.current_map().get(blocks[failed]) == entries[failed]).all(axis=1)
        self._failed += int(same.sum())
        moved: Numbers = failed[~same]
        return moved

    def _move(self, blocks: Numbers, read: Entries, stored: list[Buffer], stream: int) -> None:
        """Each from where its version is by now, since the cleaner may have moved it."""
        entries = self._log.current_map().get(blocks)
        same = (entries[:, [CHECKSUM, STAMP]] == read[:, [CHECKSUM, STAMP]]).all(axis=1)
        same &= (entries[:, FRAME] ^ read[:, FRAME]) & FORM_MASK == 0
        if not len(rows := same.nonzero()[0]):
            return
        self._mover.move(blocks[rows], entries[rows], [stored[at] for at in rows], stream)
        self._moved += len(rows)

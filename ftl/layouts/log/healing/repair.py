"""Checks a whole volume and mends it: by parity, by a backup, and by rewriting what has no parity.

Nothing is given up here. A block that neither has stays where it is, and may yet come back.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import numpy as np

from ftl.core.arrays import Entries, Numbers
from ftl.core.findings import Findings
from ftl.engine.check import Step
from ftl.format.checksums import DAMAGED, Checksums
from ftl.format.deltas import without_bases
from ftl.layouts.log.check import LogCheck, Part
from ftl.layouts.log.cleaner.cleaner import Cleaner
from ftl.layouts.log.cleaner.mover import Mover
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.healing import padding
from ftl.layouts.log.healing.casebook import Casebook
from ftl.layouts.log.healing.healer import Healer
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, STAMP, ZERO
from ftl.map.snapshots import BLOCK_MASK, is_catalog_block

#: Given the checksums that are wanted of each block: the contents that it has, by both.
Finder = Callable[[dict[int, set[int]]], Awaitable[dict[tuple[int, int], bytes]]]

#: Blocks that are asked of a backup at once, and moved at once.
_FOUND_AT_ONCE, _MOVED_AT_ONCE = 2048, 128
_TRIES_TO_CLOSE = 4


@dataclass
class Repaired:
    #: The addresses of the damage on the device that is gone, and had cost no data.
    healed: list[int]
    #: The blocks that came from the backup.
    restored: list[int]
    #: How many live blocks have been rewritten to give them parity.
    covered_blocks: int
    left: Findings


@dataclass(eq=False)
class Repair:
    _log: Log
    _new_check: Callable[[Step], LogCheck]
    _healer: Healer
    _cleaner: Cleaner
    _mover: Mover
    _casebook: Casebook
    _volume_id: bytes

    async def run(self, step: Step, find: Finder, part: Part) -> Repaired:
        table = self._log.table
        found = await (check := self._new_check(step)).run(part)
        for fault in check.stripe_faults:
            self._healer.note(fault)
        lost = self._clients(np.array(check.lost, np.int64))
        entries = self._log.current_map().get(lost)
        restored = []
        for start in range(0, len(lost), _FOUND_AT_ONCE):
            rows = slice(start, start + _FOUND_AT_ONCE)
            restored += await self._restore(lost[rows], entries[rows], find, step)
        damaged = {*check.faulty, *(fault.bad[0] >> table.shift for fault in check.stripe_faults)}
        await self._rewrite(sorted(damaged), step)
        covered_blocks = await self._cover(step)
        left = await (check := self._new_check(step)).run(part) if found != Findings() else found
        lost = self._clients(np.array(check.lost, np.int64))
        for block, entry in zip(lost.tolist(), self._log.current_map().get(lost), strict=True):
            self._casebook.note_lost(block & BLOCK_MASK, entry)
        await self._log.space.commit()
        healed = sorted(set(found.mendable) - set(left.mendable))
        return Repaired(healed, sorted(set(restored)), covered_blocks, left)

    def _clients(self, ids: Numbers) -> Numbers:
        """The log's own blocks are drawn anew when their segment is cleaned."""
        return ids[~is_catalog_block(ids) & (ids & BLOCK_MASK < self._log.first_hole_map)]

    async def _restore(self, ids: Numbers, entries: Entries, find: Finder, step: Step) -> list[int]:
        blocks = ids & BLOCK_MASK
        versions = [
            (block, self._casebook.checksum_of(block, entry))
            for block, entry in zip(blocks.tolist(), entries, strict=True)
        ]
        wanted: dict[int, set[int]] = {}
        for block, checksum in versions:
            if checksum != DAMAGED:
                wanted.setdefault(block, set()).add(checksum)
        found = await find(wanted) if wanted else {}
        checksums = np.array([checksum for _, checksum in versions], np.uint32)
        rows = np.flatnonzero(
            [each in found and Checksums.one(found[each]) == each[1] for each in versions]
        )
        restored = []
        while len(rows):
            count = await self._mover.room(min(len(rows), _MOVED_AT_ONCE), lambda: step(1, 1))
            now, rows = rows[:count], rows[count:]
            # The cleaner may have moved a version meanwhile, and a client may have replaced it.
            current = self._log.current_map().get(ids[now])
            same = (current[:, STAMP] == entries[now, STAMP]) & (current[:, ADDRESS] > ZERO)
            same &= (current[:, CHECKSUM] == checksums[now]) | (
                (current[:, CHECKSUM] == DAMAGED) & (current[:, ADDRESS] == entries[now, ADDRESS])
            )
            if not len(now := now[same]):
                continue
            (current := current[same])[:, CHECKSUM] = checksums[now]
            stored = [
                without_bases(found[versions[row]], word, self._volume_id)
                for row, word in zip(now.tolist(), current[:, FRAME].tolist(), strict=True)
            ]
            self._mover.move(blocks[now], current, stored, 0, anew=True)
            for block, entry in zip(blocks[now].tolist(), current, strict=True):
                self._casebook.note_restored(block, entry)
                restored.append(block)
        return restored

    async def _rewrite(self, segments: list[int], step: Step) -> None:
        """One at a time, so that the work can be paced and interrupted."""
        for done, segment in enumerate(segments):
            await self._close([segment])
            self._healer.rewrite(segment)
            await self._cleaner.finished()
            await step(done, len(segments))
        async with self._cleaner.resting():
            await self._log.sync()

    async def _close(self, segments: list[int]) -> None:
        """If there is no room for that even after some commits, they are left for another time."""
        for _ in range(_TRIES_TO_CLOSE):
            if padding.close_early(self._log, segments):
                return await self._log.sync()
            await self._log.space.commit()

    async def _cover(self, step: Step) -> int:
        table = self._log.table
        if not self._log.space.budget.parity:
            return 0
        self._log.current_map()
        lacking = (~table.has_parity & (table.live > 0))[1:].nonzero()[0] + 1
        before = int(table.live[lacking].sum())
        # Or the others' blocks would be moved into these.
        await self._close(lacking.tolist())
        for done, segment in enumerate(lacking.tolist()):
            if not table.has_parity[segment]:
                self._healer.rewrite(segment)
                await self._cleaner.finished()
            await step(done, len(lacking))
        await self._rewrite([], step)
        return max(0, before - int(table.live[lacking[~table.has_parity[lacking]]].sum()))

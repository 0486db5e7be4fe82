"""Empties victims: their survivors join the waiting blocks, and are sealed like any others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.runtime import Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.engine.health import Health
from ftl.format.frames import saved_blocks
from ftl.layouts.log.budget import CHUNK_BLOCKS
from ftl.layouts.log.cleaner.quarantine import Quarantine
from ftl.layouts.log.cleaner.survivors import SurvivorReader, Survivors
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.holes import HOLE_MAPS_AT_ONCE
from ftl.layouts.log.sealing import StreamSealer
from ftl.layouts.log.segments import State
from ftl.map.leaf import FRAME


@dataclass(eq=False)
class Evacuator:
    _log: Log
    _reader: SurvivorReader
    _sealer: StreamSealer
    _quarantine: Quarantine
    _runtime: Runtime
    _health: Health
    #: How many survivors may be read at once.
    _step_blocks: int

    def __post_init__(self) -> None:
        self._table, self._budget = self._log.table, self._log.space.budget
        self._chunk_blocks = min(self._step_blocks, self._budget.segment_blocks)
        #: Small victims are taken several at once, to share NumPy's fixed costs.
        self.victims_at_once = self._step_blocks // self._chunk_blocks
        self._unsealed_count = 0

    def prefetch(self, victims: list[int]) -> None:
        self._reader.prefetch([victim for victim in victims if self._table.live[victim]])

    async def evacuate(
        self, victims: list[int], stopping: Callable[[], bool], *, together: bool
    ) -> int:
        """Returns how many of them could be read. `together` keeps survivors in one stream."""
        # A fault in a later chunk would leave the reserve spent on a segment that must be kept.
        if self._budget.segment_blocks > self._chunk_blocks and self._log.space.free_blocks() < 0:
            victims = await self._move(victims, stopping, together=together, trial=True)
        victims = await self._move(victims, stopping, together=together, trial=False)
        for victim in victims:
            self._table.move(victim, State.DRAINING)
        return len(victims)

    async def drain(self, stopping: Callable[[], bool]) -> bool:
        """Seal the survivors that still wait, so that their victims become empty."""
        if not self._table.draining:
            return True
        await self._seal_gently(stopping, everything=True)
        drained = self._sealer.seal_survivors()
        self._unsealed_count = 0
        for victim in list(self._table.draining) if drained else []:
            # Summaries that an earlier filling left can pass for the segment's own.
            if (listed := self._quarantine.blocks_of(victim)) is not None and not len(listed):
                raise RuntimeError(f"the map has fewer blocks in segment {victim} than counted")
            await self._list_from_map(victim, stopping)
        return drained

    async def _move(
        self, victims: list[int], stopping: Callable[[], bool], *, together: bool, trial: bool
    ) -> list[int]:
        size, victims = self._chunk_blocks, victims.copy()
        for start in range(0, self._budget.segment_blocks, size):
            await self._let_the_disk_catch_up(self._log.pace.most_bytes, stopping)
            await self._wait_for_slots(len(victims) * size, stopping)
            left = [victim for victim in victims if self._table.live[victim]]
            if stopping() or not left:
                break
            survivors = await self._reader.read(left, start, size, trial=trial)
            faulty = [chunk for chunk in survivors.chunks if chunk.failed or chunk.unlisted]
            if not trial and len(faulty) < len(left):
                await self._add(survivors, len(left) - len(faulty), stopping, together=together)
            for chunk in faulty:
                victims.remove(chunk.victim)
                if chunk.failed:
                    self._quarantine.rest(chunk.victim)
                else:
                    await self._list_from_map(chunk.victim, stopping)
        return victims

    async def _seal_gently(self, stopping: Callable[[], bool], *, everything: bool) -> None:
        """While a commit may come at any moment, leave only a little at a time in its way."""
        log = self._log
        while (piece_bytes := log.pace.piece_bytes()) < log.pace.most_bytes:
            await self._let_the_disk_catch_up(piece_bytes // 4, stopping)
            piece = piece_bytes // BLOCK_BYTES
            if stopping() or not self._sealer.seal_piece(piece, everything=everything):
                break

    async def _let_the_disk_catch_up(self, most_bytes: int, stopping: Callable[[], bool]) -> None:
        health = self._health
        while self._log.is_behind(most_bytes) and not (stopping() or health.failure or health.full):
            await health.progress.wait()

    async def _wait_for_slots(self, count: int, stopping: Callable[[], bool]) -> bool:
        while not stopping():
            if self._sealer.has_survivor_slots(count):
                return True
            await self._health.progress.wait()
        return False

    async def _add(
        self, survivors: Survivors, chunks: int, stopping: Callable[[], bool], *, together: bool
    ) -> None:
        log, size, packed = self._log, self._chunk_blocks, survivors.packed
        streams = _most_common if together else _as_placed
        log.relocate(survivors.blocks, survivors.entries, survivors.slots, streams)
        for start in range(0, len(packed.blocks), self._step_blocks):
            part = slice(start, start + self._step_blocks)
            if not await self._wait_for_slots(len(packed.blocks[part]), stopping):
                return
            log.relocate(packed.blocks[part], packed.entries[part], packed.frames[part], streams)
        blocks, entries = survivors.hole_maps
        for start in range(0, len(blocks), HOLE_MAPS_AT_ONCE):
            if start:
                # Each is drawn from the map, which takes too long for a segment's worth at once.
                log.append({})
                await self._runtime.pause()
            part = slice(start, start + HOLE_MAPS_AT_ONCE)
            for hole_map in blocks[part].tolist():
                await log.lagging_map.prefetch(partial(log.consult_span, hole_map))
            log.redraw(blocks[part], entries[part])
        log.rewrite_catalog(survivors.catalog_blocks)
        capacity = chunks * size * self._table.capacity // self._budget.segment_blocks
        count = len(survivors.blocks) + len(packed.blocks)
        log.space.note_read(capacity, count - saved_blocks(packed.entries[:, FRAME]), log.clock)
        self._unsealed_count += count
        if self._unsealed_count >= CHUNK_BLOCKS:
            self._unsealed_count = 0
            await self._seal_gently(stopping, everything=False)
            self._sealer.seal_full()
        self._health.progress.notify()

    async def _list_from_map(self, victim: int, stopping: Callable[[], bool]) -> None:
        if self._table.state[victim] in (State.CLEANING, State.DRAINING):
            self._table.move(victim, State.CLEANING)
            await self._reader.search_map(victim, stopping)
            self._table.move(victim, State.CLOSED)


def _as_placed(streams: Numbers) -> Numbers:
    return streams


def _most_common(streams: Numbers) -> Numbers:
    return np.full(len(streams), np.bincount(streams).argmax())

"""The cleaner's loop: it takes victims while `Space` wants them, and has them emptied."""

import enum
import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from ftl.core.runtime import Runtime
from ftl.engine.base import Counters
from ftl.engine.health import Health
from ftl.layouts.log.cleaner.evacuator import Evacuator
from ftl.layouts.log.cleaner.picker import Picker
from ftl.layouts.log.cleaner.quarantine import Quarantine
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.segments import State


class Phase(enum.Enum):
    OFF = "off"
    ASLEEP = "asleep"
    RUNNING = "running"
    STOPPING = "stopping"


@dataclass(eq=False)
class Cleaner:
    _log: Log
    _picker: Picker
    _evacuator: Evacuator
    _quarantine: Quarantine
    _runtime: Runtime
    _health: Health
    _counters: Counters

    def __post_init__(self) -> None:
        self._space, self._table = self._log.space, self._log.table
        self.phase = Phase.OFF
        #: How things stood when a run last found no victim.
        self._exhausted_at: object = None
        self._in_step = False
        self._log.on_commit.append(self._committed)

    def start(self) -> None:
        self._enter(Phase.ASLEEP)
        self.wake()

    async def stop(self) -> None:
        self._enter(Phase.STOPPING if self.phase is Phase.RUNNING else Phase.OFF)
        self._health.progress.notify()
        while self.phase is not Phase.OFF:
            await self._health.progress.wait()

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Meanwhile it has no victim in hand."""
        self._space.pauses += 1
        try:
            self._health.progress.notify()
            while self._in_step:
                self._health.raise_if_failed()
                await self._health.progress.wait()
            yield
        finally:
            self._space.pauses -= 1
            self._health.progress.notify()

    @asynccontextmanager
    async def resting(self) -> AsyncIterator[None]:
        """Meanwhile it has no victim in hand, and no survivor waits."""
        async with self.paused():
            while True:
                with self._health.guarding("cleaning"):
                    if await self._evacuator.drain(lambda: False):
                        break
                self._health.raise_if_unwritable()
                await self._health.progress.wait()
            yield

    def wake(self) -> None:
        if self.phase in (Phase.ASLEEP, Phase.RUNNING):
            self._space.commit_if_due()
        if self.phase is Phase.ASLEEP and self._has_work() and not self.is_exhausted():
            self._enter(Phase.RUNNING)
            self._health.supervise("cleaning", self._run())

    def tick(self, *, idle: bool) -> None:
        self._quarantine.release_due()
        self._space.is_idle = idle
        self.wake()
        if self._quarantine.stalled_at is not None:
            self._health.progress.notify()

    def raise_if_stuck(self, waiting_since: float) -> None:
        busy = self._log.is_writing or not self._space.is_at_rest()
        if busy or self._space.free_blocks() > 0 or not self.is_exhausted():
            return
        if not self._quarantine.resting:
            raise OSError(errno.ENOSPC, "the cleaner finds no space to reclaim")
        self._quarantine.stall(waiting_since)
        self.wake()

    def is_exhausted(self) -> bool:
        return self._exhausted_at == self._circumstances()

    async def mend(self, segments: list[int], *, unreadable: bool) -> None:
        """Clean these closed segments now, giving up their bad blocks."""
        for segment in segments:
            self._quarantine.give_up(segment, unreadable=unreadable)
        self.rewrite([])
        await self._health.until(lambda: self.phase is not Phase.RUNNING)
        self._health.raise_if_failed()

    def rewrite(self, segments: list[int]) -> None:
        """Clean these closed segments now, as far as there is room, and give nothing up."""
        for segment in segments:
            self._quarantine.condemn(segment)
        self._exhausted_at = None
        self.wake()

    async def finished(self) -> None:
        """Wait until it has dealt with those."""
        quarantine = self._quarantine
        await self._health.until(
            lambda: self.phase is not Phase.RUNNING or not (quarantine.condemned or self._in_step)
        )
        self._health.raise_if_failed()

    def _enter(self, phase: Phase) -> None:
        self.phase, self._space.is_cleaning = phase, phase is Phase.RUNNING

    def _committed(self, freed: list[int]) -> None:
        table = self._table
        self._quarantine.forget([*freed, *(at for at in table.bad if not table.live[at])])
        # Once the committer is at rest, so that another commit can be asked for.
        self._runtime.soon(self.wake)

    def _circumstances(self) -> object:
        """Differs whenever a victim may have appeared, or become affordable or needed."""
        table, space, resting = self._table, self._space, len(self._quarantine.resting)
        written = self._log.written_count
        return table.digest, table.free_count, written, resting, space.is_idle, space.is_short()

    def _has_work(self) -> bool:
        return self._space.wants_victim() or bool(
            self._quarantine.condemned or (self._space.is_idle and self._table.draining)
        )

    def _stopping(self) -> bool:
        return self.phase is not Phase.RUNNING or self._health.failure is not None

    async def _run(self) -> None:
        try:
            await self._runtime.yield_now()
            while not self._stopping():
                if self._health.full or self._space.pauses:
                    await self._health.progress.wait()
                    continue
                self._in_step, was_condemned = True, bool(self._quarantine.condemned)
                if not await self._step():
                    break
                self._in_step = False
                if self._space.pauses or was_condemned:
                    self._health.progress.notify()
        finally:
            self._in_step = False
            self._enter(Phase.ASLEEP if self.phase is Phase.RUNNING else Phase.OFF)
            self._health.progress.notify()
        self._space.commit_if_due()

    async def _step(self) -> bool:
        """Clean some victims, or wait for what stands in the way. False when there are no more."""
        table, space = self._table, self._space
        if table.held and space.is_short() and not self._has_cheap_victim():
            table.hold(set())
        wanted = space.wants_victim()
        victim = self._choose() if wanted and space.cleaning_pays(self._log.clock) else None
        if victim is None and self._quarantine.condemned:
            wanted, victim = True, self._next_for_the_condemned()
        fits = victim is not None and space.can_move(victim)
        if table.draining and (space.round_is_over() or (not fits and (wanted or space.is_idle))):
            cases = len(self._quarantine)
            if not await self._evacuator.drain(self._stopping):
                await self._health.progress.wait()
                return True
            if len(self._quarantine) > cases or self._quarantine.condemned:
                # A victim has come back, to be cleaned by the map's list.
                return True
        space.commit_if_due()
        if victim is not None and fits:
            # Draining has cost a little space, and may have emptied the victim.
            if table.state[victim] == State.CLOSED and space.can_move(victim):
                await self._clean(victim)
            return True
        if victim is not None and space.commit_for_the_cleaner():
            await self._health.progress.wait()
            return True
        if victim is not None and not space.is_urgent:
            space.is_urgent = True
            return True
        self._exhausted_at = self._circumstances() if wanted else None
        if wanted:
            space.note_no_victim()
        self._quarantine.condemned.clear()
        return False

    def _choose(self) -> int | None:
        most_used, is_short = self._space.most_used(), self._space.is_short()
        by_rule = not (is_short and self._space.is_urgent)
        victim = self._picker.best(self._log.clock, most_used) if by_rule else None
        return victim or (self._picker.emptiest(most_used) if is_short else None)

    def _has_cheap_victim(self) -> bool:
        """Whether held segments can be passed over at no more cost than a full volume has."""
        victim = self._picker.emptiest(self._space.usual_used())
        return victim is not None and not self._space.is_urgent and self._space.can_move(victim)

    def _next_for_the_condemned(self) -> int | None:
        """One of them, or a victim that makes room for it: its deltas may need many segments."""
        space, victim = self._space, self._quarantine.next_condemned()
        if victim is None or space.can_move(victim) or self._table.reclaiming_count:
            return victim
        most_used = space.budget.capacity - space.budget.least_gain
        return (space.cleaning_pays(self._log.clock) and self._picker.emptiest(most_used)) or victim

    async def _clean(self, victim: int) -> None:
        space, first = self._space, [victim]
        most_used = space.budget.capacity - space.budget.least_gain

        def take_next() -> int | None:
            segment = first.pop() if first else self._picker.best(self._log.clock, most_used)
            if segment is not None:
                self._table.move(segment, State.CLEANING)
            return segment

        most = 1 if victim in self._quarantine else self._evacuator.victims_at_once
        victims = space.take_victims(take_next, most)
        self._evacuator.prefetch(victims + self._picker.foreseen())
        cleaned = await self._evacuator.evacuate(victims, self._stopping, together=space.is_urgent)
        self._counters.cleaned_segments += cleaned
        space.note_cleaned(cleaned)

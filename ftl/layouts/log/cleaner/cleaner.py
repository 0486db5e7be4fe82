"""The cleaner's loop: it runs while the space that is free, or soon will be, is below a target.

Victims are cleaned in rounds. A round ends with a commit, after which its segments are free.
"""

import enum
import errno
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from ftl.core.runtime import Runtime
from ftl.engine.base import Counters
from ftl.engine.commit import Commits
from ftl.engine.health import Health
from ftl.engine.write import WriteQueue
from ftl.layouts.log.cleaner.evacuator import Evacuator
from ftl.layouts.log.cleaner.futility import Futility
from ftl.layouts.log.cleaner.quarantine import Quarantine
from ftl.layouts.log.cleaner.rounds import Rounds
from ftl.layouts.log.cleaner.selector import Selector
from ftl.layouts.log.cleaner.throttle import Throttle
from ftl.layouts.log.segments import SegmentTable, State
from ftl.placement.grouper import Grouper


class Phase(enum.Enum):
    OFF = "off"
    ASLEEP = "asleep"
    RUNNING = "running"
    STOPPING = "stopping"


@dataclass(eq=False)
class Cleaner:
    _table: SegmentTable
    _rounds: Rounds
    _throttle: Throttle
    _selector: Selector
    _evacuator: Evacuator
    _quarantine: Quarantine
    _futility: Futility
    _grouper: Grouper
    _queue: WriteQueue
    _commits: Commits
    _runtime: Runtime
    _health: Health
    _counters: Counters
    #: Whether commits wear the device, so that none is made while enough segments are free.
    _frugal: bool
    phase: Phase = Phase.OFF
    _idle: bool = False
    #: How things stood when a run last found no victim.
    _exhausted_at: object = None
    _rewritten: int = 0
    _in_step: bool = False
    _paused: int = 0

    def start(self) -> None:
        self.phase = Phase.ASLEEP
        self.wake()

    async def stop(self) -> None:
        self.phase = Phase.STOPPING if self.phase is Phase.RUNNING else Phase.OFF
        self._health.progress.notify()
        while self.phase is not Phase.OFF:
            await self._health.progress.wait()

    async def between_steps(self, change: Callable[[], None]) -> None:
        """Make a change while the cleaner has no victim in hand."""
        async with self._pausing():
            change()

    @asynccontextmanager
    async def resting(self) -> AsyncIterator[None]:
        """Meanwhile it has no victim in hand, and no survivor waits."""
        async with self._pausing():
            while True:
                with self._health.guarding("cleaning"):
                    if await self._evacuator.drain(lambda: False):
                        break
                self._health.raise_if_unwritable()
                await self._health.progress.wait()
            yield

    @asynccontextmanager
    async def _pausing(self) -> AsyncIterator[None]:
        self._paused += 1
        try:
            self._health.progress.notify()
            while self._in_step:
                self._health.raise_if_failed()
                await self._health.progress.wait()
            yield
        finally:
            self._paused -= 1
            self._health.progress.notify()

    def wake(self) -> None:
        if self.phase in (Phase.ASLEEP, Phase.RUNNING):
            self._commit_if_due()
        if self.phase is Phase.ASLEEP and self._has_work() and not self.is_exhausted():
            self.phase = Phase.RUNNING
            self._health.supervise("cleaning", self._run())

    def tick(self, *, idle: bool) -> None:
        self._quarantine.release_due()
        self._idle = idle
        self.wake()
        if self._quarantine.stalled_at is not None:
            self._health.progress.notify()

    def room_blocks(self, reserved_count: int) -> int:
        if self.phase is Phase.RUNNING:
            return self._throttle.paced_blocks(self._grouper.now + reserved_count)
        return self._throttle.free_blocks()

    def spare_blocks(self) -> int:
        """What work that can wait may have, without slowing writers down."""
        if self._paused:
            return 0
        running = self.phase is Phase.RUNNING
        return self._throttle.unpaced_blocks() if running else self._throttle.free_blocks()

    def note_rewritten(self, blocks: int) -> None:
        """Such work has used space that was freed, and left garbage, as a client would have."""
        self._rewritten += blocks
        self.wake()

    def writer_waits(self) -> None:
        if self._table.committing and self._throttle.free_blocks() <= 0:
            self._rounds.writer_waits_for_commit()
        self.wake()

    def raise_if_stuck(self, waiting_since: float) -> None:
        busy = self.phase is Phase.RUNNING or self._commits.running or not self._queue.is_empty
        if busy or self._throttle.free_blocks() > 0 or not self.is_exhausted():
            return
        if not self._quarantine.resting:
            raise OSError(errno.ENOSPC, "the cleaner finds no space to reclaim")
        self._quarantine.stall(waiting_since)
        self.wake()

    def is_exhausted(self) -> bool:
        return self._exhausted_at == self._circumstances()

    def committed(self, freed: list[int]) -> None:
        self._quarantine.forget(freed)
        self._rounds.committed()
        # Once the committer is at rest, so that another commit can be asked for.
        self._runtime.soon(self.wake)

    async def mend(self, segments: list[int], *, unreadable: bool) -> None:
        """Clean these closed segments now, giving up their bad blocks."""
        for segment in segments:
            self._quarantine.give_up(segment, unreadable=unreadable)
        self._exhausted_at = None
        self.wake()
        await self._health.until(lambda: self.phase is not Phase.RUNNING)
        self._health.raise_if_failed()

    def _circumstances(self) -> object:
        """Differs whenever a victim may have appeared, or become affordable or needed."""
        table, resting = self._table, len(self._quarantine.resting)
        short = self._selector.is_short()
        return table.digest, table.free_count, self._queue.written, resting, self._idle, short

    def _has_work(self) -> bool:
        return self._selector.wants_victim(idle=self._idle) or bool(
            self._quarantine.condemned or (self._idle and self._table.draining)
        )

    def _stopping(self) -> bool:
        return self.phase is not Phase.RUNNING or self._health.failure is not None

    def _commit_if_due(self) -> None:
        if not (retiring := len(self._table.retiring)):
            return
        free_blocks, capacity = self._throttle.free_blocks(), self._table.capacity
        # Writes in order empty segments unaided, so a commit can begin while half are still free.
        early = self._rounds.pressed and retiring * capacity >= free_blocks
        if self._frugal and free_blocks > self._rounds.target and not early:
            return
        if (
            retiring >= self._rounds.segments
            or free_blocks < capacity
            or (self._idle and self.phase is not Phase.RUNNING)
        ):
            self._commits.suggest()

    async def _run(self) -> None:
        try:
            await self._runtime.yield_now()
            while not self._stopping():
                if self._health.full or self._paused:
                    await self._health.progress.wait()
                    continue
                self._in_step = True
                if not await self._step():
                    break
                self._in_step = False
                if self._paused:
                    self._health.progress.notify()
        finally:
            self._in_step = False
            self.phase = Phase.ASLEEP if self.phase is Phase.RUNNING else Phase.OFF
            self._health.progress.notify()
        self._commit_if_due()

    async def _step(self) -> bool:
        """Clean some victims, or wait for what stands in the way. False when there are no more."""
        table, selector = self._table, self._selector
        wanted = selector.wants_victim(idle=self._idle)
        pays = wanted and not self._futility.is_reached(self._grouper.now + self._rewritten)
        victim = selector.choose(self._grouper.now) if pays else None
        if victim is None and self._quarantine.condemned:
            wanted, victim = True, self._quarantine.next_condemned()
        fits = victim is not None and self._throttle.can_move(victim)
        round_ends = len(table.draining) >= self._rounds.segments
        if table.draining and (round_ends or (not fits and (wanted or self._idle))):
            cases = len(self._quarantine)
            if not await self._evacuator.drain(self._stopping):
                await self._health.progress.wait()
                return True
            if len(self._quarantine) > cases or self._quarantine.condemned:
                # A victim has come back, to be cleaned by the map's list.
                return True
        self._commit_if_due()
        if victim is not None and fits:
            # Draining has cost a little space, and may have emptied the victim.
            if table.state[victim] == State.CLOSED and self._throttle.can_move(victim):
                await self._clean(victim)
            return True
        if victim is not None and table.reclaiming_count:
            self._commits.request()
            await self._health.progress.wait()
            return True
        if victim is not None and not selector.urgent:
            selector.urgent = True
            return True
        self._exhausted_at = self._circumstances() if wanted else None
        self._quarantine.condemned.clear()
        return False

    async def _clean(self, victim: int) -> None:
        selector = self._selector
        victims = selector.hold(victim, self._evacuator.victims_at_once, self._grouper.now)
        self._evacuator.prefetch(victims + selector.foreseen())
        cleaned = await self._evacuator.evacuate(victims, self._stopping, together=selector.urgent)
        self._counters.cleaned_segments += cleaned
        self._futility.cleaned(cleaned)
        selector.urgent &= selector.is_short()

"""Takes the scheduled snapshots, and thins them. The engine drops them when it needs their room."""

import logging
import time
from contextlib import suppress
from itertools import chain, count

from ftl.core.errors import VolumeError
from ftl.format.catalog import Snapshot
from ftl.layouts.log.snapshots.commands import SCHEDULED_PREFIX, Snapshots, is_scheduled
from ftl.volume.snapshots import snapshots_of
from nbdseq.control.job import Job, Operation
from nbdseq.routine.chore import Chore, Perform, reason_of
from nbdseq.routine.ledger import Ledger
from nbdseq.routine.schedule import Schedule

log = logging.getLogger(__name__)

_RETRY_SECONDS = 300.0


class Snapshotter(Chore):
    def __init__(self, ledger: Ledger, perform: Perform) -> None:
        self._ledger, self._perform = ledger, perform
        #: As the last run has left it, until the time since then has been made up for.
        self._left = ledger.progress if ledger.progress.snapshot_ages else None
        #: The schedule and the moment that were last attended to.
        self._done: tuple[Schedule, int] | None = None

    async def look(self) -> float | None:
        ledger = self._ledger
        if not (schedule := ledger.settings.schedule):
            return None
        self._catch_up(schedule)
        moment, error = schedule.moment(ledger.age()), None
        if self._done != (schedule, moment):
            try:
                await self._perform(Operation("scheduled snapshot", self._attend), {})
                self._done = schedule, moment
            except (VolumeError, OSError) as failure:
                error = reason_of(failure)
            if error != ledger.progress.snapshot_error:
                if error:
                    log.warning("cannot take a scheduled snapshot: %s", error)
                ledger.note(snapshot_error=error)
        until_next = moment + schedule.period_seconds - ledger.age()
        return min(until_next, _RETRY_SECONDS) if error else until_next

    def _catch_up(self, schedule: Schedule) -> None:
        """Only the wall clock knows how long the machine was off. It may bring the next snapshot
        forward, once in a run, and so cannot make them all old."""
        left, age, period = self._left, self._ledger.age(), schedule.period_seconds
        if left and time.time() - left.time - (age - left.age) >= period:
            self._left = None
            self._ledger.advance(schedule.moment(age) + period)

    async def _attend(self, job: Job) -> None:
        ledger, snapshots = self._ledger, snapshots_of(job.volume.engine)
        if not (schedule := ledger.settings.schedule):
            return
        now = ledger.age()
        ages, moment = self._ages(snapshots, schedule, now), schedule.moment(now)
        # Thinning is a write too, so an idle volume keeps its snapshots for longer.
        thins = bool(self._done and self._done[0] != schedule)
        newest = next(reversed(ages), None)
        if not newest or (ages[newest] < moment and _has_changed(snapshots, newest, job)):
            job.volume.raise_if_short()
            taken = await snapshots.create(_new_name(ages), scheduled=True)
            ages[taken.name], thins = moment, True
            ledger.note(snapshot_ages=ages.copy(), snapshot_time=taken.created_at)
        if thins:
            kept = schedule.kept([*ages.values()], now)
            for name in (name for index, name in enumerate(ages) if index not in kept):
                # One that a client has open goes another time.
                with suppress(VolumeError):
                    await snapshots.delete(name)
                    job.volume.note_freed()

    def _ages(self, snapshots: Snapshots, schedule: Schedule, now: float) -> dict[str, float]:
        scheduled = [each for each in snapshots.all() if is_scheduled(each.name)]
        known = self._ledger.progress.snapshot_ages
        ages = ages_of(scheduled, known, schedule, now)
        if not ages.items() <= known.items():
            self._ledger.note(snapshot_ages=ages.copy())
        return ages


def ages_of(
    snapshots: list[Snapshot], known: dict[str, float], schedule: Schedule, now: float
) -> dict[str, float]:
    """Oldest first. An age that has been lost is guessed from the time until the next snapshot,
    within what the schedule allows, since the clock may have been wrong."""
    shortest, longest = schedule.period_seconds, schedule.tiers[-1].period_seconds
    ages: dict[str, float] = {}
    later: Snapshot | None = None
    for each in reversed(snapshots):
        latest = guess = ages[later.name] if later else now
        if later:
            guess -= min(max(later.created_at - each.created_at, shortest), longest)
        ages[each.name], later = min(known.get(each.name, guess), latest), each
    return dict(reversed(ages.items()))


def _has_changed(snapshots: Snapshots, since: str, job: Job) -> bool:
    offset, size_bytes = 0, job.volume.engine.size_bytes
    while offset < size_bytes:
        for length, is_changed in snapshots.changes(since, None, offset, size_bytes - offset):
            if is_changed:
                return True
            offset += length
    return False


def _new_name(taken: dict[str, float]) -> str:
    """A clock that has gone back may give a time twice."""
    name = SCHEDULED_PREFIX + time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    names = chain([name], (f"{name}.{number}" for number in count(2)))
    return next(each for each in names if each not in taken)

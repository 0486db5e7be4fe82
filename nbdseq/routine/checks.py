"""Checks and repairs the volume when that is due.

It is due once the ledger or the wall clock says so. The one counts on when the other is wrong, and
only the other knows how long the machine was off. So a wrong clock costs one check too many.
A check that has been cut short goes on in parts, so that it ends however briefly the machine is up.
"""

import logging
import math
import time
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.units import MIB, divide_up
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of
from nbdseq.control.job import InterruptedJobError, Job, Operation
from nbdseq.control.repair import REPAIR, repair_unasked
from nbdseq.routine.chore import Chore, Perform, reason_of
from nbdseq.routine.ledger import Ledger
from nbdseq.status.tracker import Tracker

log = logging.getLogger(__name__)

#: After a start, which has other things to read, and after a failure.
_START_SECONDS, _RETRY_SECONDS = 15.0, 3600.0
_PART_BYTES, _MOST_PARTS = 64 * MIB, 64
#: The start of 2024. A clock that says less has not been set.
_EARLIEST_TIME = 1704067200
#: By then the network has set the clock, if it can.
_CLOCK_SET_SECONDS = 120


class Checker(Chore):
    def __init__(self, volume: OpenVolume, ledger: Ledger, perform: Perform) -> None:
        self._volume, self._ledger, self._perform = volume, ledger, perform
        self._started_at, self._failed_at = time.monotonic(), -math.inf
        self._operation = Operation("scheduled repair", self._work, queue=REPAIR.queue)
        self._job: Job | None = None

    def reconsider(self) -> None:
        if self._job and not self._ledger.settings.check_seconds:
            self._job.interrupt("the checks have been turned off")

    async def look(self) -> float | None:
        if not (every := self._ledger.settings.check_seconds):
            return None
        self._correct_time()
        now = time.monotonic()
        wait = max(
            self._seconds_left(every),
            self._started_at + min(every, _START_SECONDS) - now,
            self._failed_at + min(every, _RETRY_SECONDS) - now,
        )
        if wait > 0:
            return wait
        try:
            await self._check()
        except InterruptedJobError:
            pass
        except (VolumeError, OSError) as error:
            log.warning("the scheduled check has failed: %s", reason_of(error))
            self._failed_at = time.monotonic()
            self._ledger.note(check_error=reason_of(error))
        return 0

    def _seconds_left(self, every: float) -> float:
        progress = self._ledger.progress
        if progress.check_age is None or progress.checked_share is not None:
            return 0
        passed, then = self._ledger.age() - progress.check_age, progress.check_time or 0
        return every - max(passed, time.time() - then if then >= _EARLIEST_TIME else 0)

    def _correct_time(self) -> None:
        """Of a check that was made under a wrong clock."""
        progress, now = self._ledger.progress, time.time()
        if now < _EARLIEST_TIME or progress.check_age is None or progress.check_time is None:
            return
        is_set = time.clock_gettime(time.CLOCK_BOOTTIME) >= _CLOCK_SET_SECONDS
        if progress.check_time < _EARLIEST_TIME or (is_set and progress.check_time > now):
            passed = self._ledger.age() - progress.check_age
            self._ledger.note(check_time=max(_EARLIEST_TIME, now - passed))

    async def _check(self) -> None:
        """The whole of it, or the next part."""
        ledger, size_bytes = self._ledger, self._volume.manifest.geometry.device_bytes
        parts = min(_MOST_PARTS, divide_up(size_bytes, _PART_BYTES))
        if (first := ledger.progress.checked_share) is None:
            log.info("the scheduled check begins")
            ledger.note(checked_share=0.0)
        if first is None or not log_of(self._volume.engine):
            await self._perform(self._operation, {})
            self._finish()
            return
        end = min(1.0, first + 1 / parts)
        await self._perform(self._operation, {"part": (first, end)})
        if end < 1:
            ledger.note(checked_share=end, check_error=None)
            return
        self._finish()
        if Tracker.of(self._volume).findings().has_damage:
            # Only a whole check lists all of the damage.
            await self._perform(self._operation, {})

    async def _work(self, job: Job, **arguments: Any) -> None:
        self._job = job
        self.reconsider()
        await repair_unasked(job, **arguments)

    def _finish(self) -> None:
        log.info("the scheduled check has ended")
        self._ledger.note(
            check_age=self._ledger.age(),
            check_time=time.time(),
            has_checked=True,
            checked_share=None,
            check_error=None,
        )

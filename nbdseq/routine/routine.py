"""A server's routine: a task for each chore. One that is not set never wakes."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from ftl.volume.opening import OpenVolume
from nbdseq.backup.agent import finished
from nbdseq.routine.checks import Checker
from nbdseq.routine.chore import Chore, Perform
from nbdseq.routine.ledger import Ledger
from nbdseq.routine.notices import Notifier
from nbdseq.routine.snapshots import Snapshotter
from nbdseq.status.verdict import Verdict

log = logging.getLogger(__name__)

#: Timers know nothing of a clock that is set, or of a machine that has slept.
_LONGEST_SECONDS = 60.0
_AFTER_A_FAULT_SECONDS = 600.0
_FIRST_SAVE_SECONDS, _LAST_SAVE_SECONDS = 300.0, 86400.0


class Timekeeper(Chore):
    """Saves the age at doubling intervals. A machine that has no clock, and whose power is always
    cut, then still gets to its next check."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._seconds = _FIRST_SAVE_SECONDS
        self._save_at = time.monotonic() + self._seconds

    async def look(self) -> float | None:
        if not self._ledger.settings.check_seconds:
            return None
        if time.monotonic() >= self._save_at:
            self._save_at = time.monotonic() + self._seconds
            self._seconds = min(2 * self._seconds, _LAST_SAVE_SECONDS)
            self._ledger.note()
        return self._save_at - time.monotonic()


class Routine:
    def __init__(self, volume: OpenVolume, perform: Perform, judge: Callable[[], Verdict]) -> None:
        """Waits for I/O. A volume that is served read-only has only its notices."""
        self._volume, self._ledger = volume, Ledger(volume)
        self._is_writable = not volume.engine.read_only
        chores: list[Chore] = [Notifier(volume.directory.name, self._ledger, judge)]
        if self._is_writable:
            chores += Snapshotter(self._ledger, perform), Timekeeper(self._ledger)
            chores.append(Checker(volume, self._ledger, perform))
        self._chores = {chore: asyncio.Event() for chore in chores}
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        Ledger.served[self._volume] = self._ledger
        self._ledger.on_change = self._wake
        if self._ledger.error:
            log.warning("%s", self._ledger.error)
        self._tasks = [asyncio.create_task(_attend(*each)) for each in self._chores.items()]

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        settings = self._ledger.settings
        if self._is_writable and (settings.snapshots or settings.check_seconds):
            self._ledger.note()
        await finished(self._ledger.saved)
        del Ledger.served[self._volume]

    def _wake(self) -> None:
        for chore, woken in self._chores.items():
            chore.reconsider()
            woken.set()


async def _attend(chore: Chore, woken: asyncio.Event) -> None:
    while True:
        woken.clear()
        try:
            if (seconds := await chore.look()) is not None:
                # A timer may fire a moment early.
                seconds = min(max(0, seconds) + 0.01, _LONGEST_SECONDS)
        except Exception:
            log.exception("the routine has met a fault, and will go on later")
            seconds = _AFTER_A_FAULT_SECONDS
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await woken.wait()

"""Ticks a server's parts: often while there is work, and seldom once it has none."""

import asyncio
from collections.abc import Callable

from ftl.engine.base import TICK_SECONDS
from ftl.engine.translating import FLUSH_SECONDS

#: By then the last write has been flushed, and any work for idle time has shown.
CALM_SECONDS = FLUSH_SECONDS + 2
#: A tick wakes a worker too, and so costs several wake-ups.
DOZE_SECONDS = 10.0


class Heartbeat:
    def __init__(
        self,
        tick: Callable[[], None],
        activity: Callable[[], object],
        on_doze: Callable[[], None],
    ) -> None:
        """`activity` differs from its last value if work has been done, and is None while some
        waits. After `on_doze`, whatever brings new work must call `rouse`."""
        self._tick, self._activity, self._on_doze = tick, activity, on_doze
        self._loop = asyncio.get_running_loop()
        self._active_at = self._loop.time()
        self._dozing = False
        self._rested: asyncio.Future[None] = self._loop.create_future()

    async def run(self, goes_on: Callable[[], bool]) -> None:
        seen = None
        while goes_on():
            self._tick()
            activity, now = self._activity(), self._loop.time()
            if activity is None or activity != seen:
                seen, self._active_at = activity, now
            self._dozing = now - self._active_at >= CALM_SECONDS
            if self._dozing:
                self._on_doze()
            self._rested = self._loop.create_future()
            alarm = self._loop.call_later(DOZE_SECONDS if self._dozing else TICK_SECONDS, self.wake)
            await self._rested
            alarm.cancel()

    def rouse(self) -> None:
        """Before the work is taken up, or the engine would date it from the last tick."""
        self._active_at = self._loop.time()
        if self._dozing:
            self._dozing = False
            self._tick()
            self.wake()

    def wake(self) -> None:
        """Have the next tick now."""
        if not self._rested.done():
            self._rested.set_result(None)

"""Holds long work back, so that a server's clients have most of the disk."""

import math

from nbdseq.control.job import Job

#: Of the time, while clients are active. Time counts for the disk and the processor alike.
SHARE = 0.2
#: Clients count as active for so long after a request.
_ACTIVE_SECONDS = 1.0


class Pace:
    def __init__(self, job: Job, figure: str, *, always: bool = False) -> None:
        """Progress is published as that figure. Work that nobody waits for is `always` held back,
        since a database's next commit may come at any moment."""
        self._figure, self._always = figure, always
        self._job = job
        self._now = job.volume.engine.runtime.now
        self._requests = self._count_requests()
        self._active_at = -math.inf
        self._resumed_at = self._now()
        #: Rests come in whole ticks, so this is below zero after most.
        self._owed_seconds = 0.0

    async def step(self, done: int, total: int) -> None:
        self._job.figures[self._figure] = done / max(1, total)
        await self._job.step(done, total)
        now = self._now()
        if self._requests != (requests := self._count_requests()):
            self._requests, self._active_at = requests, now
        if self._always or now - self._active_at < _ACTIVE_SECONDS:
            self._owed_seconds += (now - self._resumed_at) * (1 - SHARE) / SHARE
        if self._owed_seconds > 0:
            await self._job.rest(self._owed_seconds)
            self._owed_seconds -= self._now() - now
        self._resumed_at = self._now()

    def _count_requests(self) -> int:
        commands = self._job.server.stats.commands.values() if self._job.server else ()
        return sum(command.requests for command in commands)

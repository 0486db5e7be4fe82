"""Tells the owner when the verdict changes, or has a new kind of reason.

Bad news goes out soon. Good news must last, and for longer each time that it has proved wrong, so
trouble that comes and goes is told a few times only.
"""

import asyncio
import logging
import math
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from nbdseq.routine import posting
from nbdseq.routine.chore import Chore
from nbdseq.routine.ledger import Ledger
from nbdseq.status.verdict import DAMAGED, FAILED, HEALTHY, VERDICTS, WARNING, Verdict

log = logging.getLogger(__name__)

#: While there is news, and while there is none: an idle server should seldom wake.
_LOOK_SECONDS, _CALM_SECONDS = 3.0, 10.0
#: How long a warning must last. A backup tries again after 30 seconds, and then often succeeds.
_WARNING_SECONDS, _BACKUP_SECONDS = 5.0, 40.0
#: How long good news must last: at first, and after each relapse within a day.
_RECOVERY_SECONDS, _RELAPSE_SECONDS = (5.0, 120.0, 1800.0, 6 * 3600.0), 86400.0
#: After a start, the file system may not be mounted yet, nor the backup tried.
_START_SECONDS = 90.0
_ANSWER_SECONDS, _FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 60.0, 5.0, 900.0
_MOST_HUNG = 3
_STATES = {
    HEALTHY: "is healthy again",
    WARNING: "needs attention",
    DAMAGED: "is damaged",
    FAILED: "has failed",
}


class News(NamedTuple):
    verdict: str
    kinds: frozenset[str]

    @classmethod
    def parse(cls, text: str) -> "News":
        verdict, *kinds = text.split(" ")
        return cls(verdict if verdict in VERDICTS else HEALTHY, frozenset(kinds))

    def __str__(self) -> str:
        return " ".join([self.verdict, *sorted(self.kinds)])

    def is_worse_than(self, other: "News") -> bool:
        is_graver = VERDICTS.index(self.verdict) > VERDICTS.index(other.verdict)
        return is_graver or not self.kinds <= other.kinds


class Damper:
    """Decides when a change has lasted long enough."""

    def __init__(self, now: float) -> None:
        self._started_at = self._since = now
        #: What has been seen since then: any bad news, or this very good news.
        self._seen: News | bool = False
        self._recovered_at, self._relapses = -math.inf, 0
        #: Whether the last notice is one of an earlier run.
        self._is_inherited = True

    def settled(self, found: News, told: News, now: float) -> News | None:
        """What the owner should now know, if that is not what they were told."""
        is_worse = found.is_worse_than(told)
        if (is_worse or found) != self._seen:
            self._seen, self._since = is_worse or found, now
        if is_worse:
            wait = _BACKUP_SECONDS if found.kinds - told.kinds == {"backup"} else _WARNING_SECONDS
            if found.verdict in (WARNING, told.verdict) and now < self._since + wait:
                return None
            # The old reasons stay told until they have been gone for long enough.
            return News(found.verdict, found.kinds | told.kinds)
        is_early = self._is_inherited and now < self._started_at + _START_SECONDS
        # Damage is known from the start.
        is_early &= told.verdict != DAMAGED
        is_brief = now < self._since + _RECOVERY_SECONDS[self._relapses]
        return None if found == told or is_early or is_brief else found

    def note(self, news: News, told: News, now: float) -> None:
        """The owner knows this now, instead of that."""
        self._is_inherited = False
        if not news.is_worse_than(told):
            self._recovered_at = now
        elif now < self._recovered_at + _RELAPSE_SECONDS:
            self._relapses = min(self._relapses + 1, len(_RECOVERY_SECONDS) - 1)
        else:
            self._relapses = 0


class Notifier(Chore):
    def __init__(self, name: str, ledger: Ledger, judge: Callable[[], Verdict]) -> None:
        self._name, self._ledger, self._judge = name, ledger, judge
        self._damper = Damper(time.monotonic())
        self._threads: list[threading.Thread] = []
        self._url: str | None = None
        self._retry_at, self._retry_seconds = 0.0, _FIRST_RETRY_SECONDS

    async def look(self) -> float | None:
        ledger, now = self._ledger, time.monotonic()
        if (url := ledger.settings.notify) != self._url:
            self._url, self._retry_at, self._retry_seconds = url, 0.0, _FIRST_RETRY_SECONDS
        if not url:
            return None
        verdict, told = self._judge(), News.parse(ledger.progress.told)
        found = News(verdict.verdict, frozenset(reason.kind for reason in verdict.reasons))
        if not (news := self._damper.settled(found, told, now)) or now < self._retry_at:
            is_calm = found == told or self._retry_at - now > _CALM_SECONDS
            return _CALM_SECONDS if is_calm else _LOOK_SECONDS
        is_worth_a_word = news.verdict != told.verdict or news.is_worse_than(told)
        error = await self._post(url, self._sentence(verdict)) if is_worth_a_word else None
        if url != ledger.settings.notify:
            return 0
        if error:
            self._retry_at = time.monotonic() + self._retry_seconds
            self._retry_seconds = min(2 * self._retry_seconds, _LAST_RETRY_SECONDS)
            if error != ledger.progress.notify_error:
                log.warning("cannot post a notice, and will try again: %s", error)
                ledger.note(notify_error=error)
        else:
            self._damper.note(news, told, now)
            self._retry_seconds = _FIRST_RETRY_SECONDS
            ledger.note(told=str(news), notify_error=None)
        return _LOOK_SECONDS

    def _sentence(self, verdict: Verdict) -> str:
        words = [f"The volume {self._name} on {socket.gethostname()} {_STATES[verdict.verdict]}."]
        words += (reason.sentence for reason in verdict.reasons)
        if command := next(filter(None, (reason.command for reason in verdict.reasons)), None):
            words.append(f"Run: {command}")
        return " ".join(words)

    async def _post(self, url: str, sentence: str) -> str | None:
        """Returns why it has failed."""
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) >= _MOST_HUNG:
            return posting.NO_ANSWER
        loop, outcome = asyncio.get_running_loop(), asyncio.Queue[str | None]()

        def on_end(error: str | None) -> None:
            # The server may have stopped since.
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(outcome.put_nowait, error)

        try:
            self._threads.append(posting.start(url, sentence, on_end))
            async with asyncio.timeout(_ANSWER_SECONDS):
                return await outcome.get()
        except RuntimeError:
            return "the server cannot start a thread"
        except TimeoutError:
            return posting.NO_ANSWER

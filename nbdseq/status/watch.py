"""A server's part: follows the damage, keeps the history, and has the summary ready.

Nothing waits for a disk on the loop's thread, and an idle volume's history is saved once a day.
"""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from datetime import date
from functools import partial

from ftl.core.errors import VolumeError
from ftl.core.runtime import Future, Lane
from ftl.core.units import BLOCK_BYTES
from ftl.volume.opening import OpenVolume
from nbdseq import records
from nbdseq.backup.agent import finished
from nbdseq.monitor.facts import Observer
from nbdseq.status import namer
from nbdseq.status.card import Card
from nbdseq.status.history import Amounts, History
from nbdseq.status.summary import Summary, Surroundings, summarise
from nbdseq.status.tracker import Tracker
from nbdseq.status.verdict import Verdict, judge

log = logging.getLogger(__name__)

_REVIEW_SECONDS, _LONGEST_REVIEW_SECONDS = 1.0, 10.0
#: Of the loop's time. Following thousands of lost blocks takes milliseconds, so it comes seldom.
_REVIEW_SHARE = 0.002
#: Between looks at the card and the file system: as a rule, while someone is watching, and while
#: nothing is written, since each look wakes a worker.
_LOOK_SECONDS, _WATCHED_LOOK_SECONDS, _IDLE_LOOK_SECONDS = 9.0, 2.0, 59.0
#: The history is saved so long after the start, and then so often while there are writes.
_FIRST_SAVE_SECONDS, _SAVE_SECONDS = 600.0, 3600.0
#: The rest after a search for names doubles, since a dying card keeps losing blocks.
_FIRST_NAMING_SECONDS, _LAST_NAMING_SECONDS = 10.0, 3600.0
_NAMELESS_SECONDS = 10.0
#: A stop waits no longer for the last records, since a read may be waiting out an outage.
_STOP_SECONDS = 10.0


class Watch:
    def __init__(
        self, volume: OpenVolume, observer: Observer, has_keeper: Callable[[], bool]
    ) -> None:
        """Waits for I/O."""
        self._volume, self._observer, self._runtime = volume, observer, volume.engine.runtime
        volume_id = volume.manifest.volume_id
        self._tracker = Tracker(volume)
        saved = records.load(volume.directory, History, volume_id)
        self._history = self._saved = saved or History(volume_id.hex())
        self._card = card = Card(volume.directory, volume.manifest)
        self._survey: Callable[[], Surroundings] = lambda: Surroundings.of(
            volume.directory, volume_id, card, may_be_mounted=has_keeper()
        )
        self._around = self._survey()
        self._counted, self._unsaved = self._totals(), Amounts()
        self._looked_at, self._review_at = self._runtime.now(), -math.inf
        self._save_at = self._looked_at + _FIRST_SAVE_SECONDS
        self._is_watched = False
        self._looking: Future[None] | None = None
        self._reviewing: Future[None] | None = None

        self._naming: asyncio.Task[None] | None = None
        self._verdict: Verdict | None = None
        self._nameless_since = math.inf
        self._name_at, self._name_seconds = 0.0, _FIRST_NAMING_SECONDS

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Around the time in which there are clients."""
        with self._tracker.kept():
            try:
                yield
            finally:
                if self._naming:
                    self._naming.cancel()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_STOP_SECONDS):
                        if self._looking:
                            await finished(self._looking)
                        await finished(self._runtime.spawn(self._look(stopping=True)))
                        await finished(self._runtime.spawn(self._tracker.settle()))

    def tick(self) -> None:
        now = self._runtime.now()
        if now >= self._review_at and _is_over(self._reviewing):
            began_at = time.thread_time()
            if self._tracker.has_work():
                self._reviewing = self._runtime.spawn(self._tracker.review())
            is_free = not self._naming or self._naming.done()
            if now >= self._name_at and is_free and not self._tracker.findings().is_named:
                self._naming = asyncio.create_task(self._name())
            rest = (time.thread_time() - began_at) / _REVIEW_SHARE
            self._review_at = now + min(max(_REVIEW_SECONDS, rest), _LONGEST_REVIEW_SECONDS)
        written_bytes = self._volume.engine.counters.client_written_bytes
        is_idle = written_bytes == self._counted.application_bytes
        seconds = _IDLE_LOOK_SECONDS if is_idle else _LOOK_SECONDS
        seconds = _WATCHED_LOOK_SECONDS if self._is_watched else seconds
        if now >= self._looked_at + seconds and _is_over(self._looking):
            self._looked_at, self._is_watched = now, False
            self._looking = self._runtime.spawn(self._look())

    def verdict(self) -> Verdict:
        """For a notice, so news of lost data waits a moment for the files' names. Cheap enough
        for every few seconds. Call it where `Observer` may be called."""
        known, now = self._tracker.findings(), self._runtime.now()
        is_nameless = bool(known.lost) and not known.searched
        self._nameless_since = min(self._nameless_since, now) if is_nameless else math.inf
        if not (self._verdict and 0 <= now - self._nameless_since < _NAMELESS_SECONDS):
            self._verdict = judge(self._summary())
        return self._verdict

    def summary(self) -> Summary:
        """For someone who is looking. Call it where `Observer` may be called."""
        self._is_watched = True
        return self._summary()

    def _summary(self) -> Summary:
        facts = self._observer.facts(with_scatter=False)
        history = self._history.plus(self._totals().since(self._counted), date.today())
        return summarise(facts, self._tracker.findings(), history, self._around)

    def _totals(self) -> Amounts:
        counters, card_bytes = self._volume.engine.counters, self._card.written_bytes()
        parts = counters.device_written_bytes, counters.map_written_bytes
        return Amounts(
            served_seconds=(now := time.monotonic()),
            card_bytes=card_bytes or 0,
            card_seconds=0 if card_bytes is None else now,
            application_bytes=counters.client_written_bytes,
            nbdseq_bytes=sum(parts) + counters.staging_written_bytes,
            healed_bytes=counters.healed_blocks * BLOCK_BYTES,
            restored_bytes=counters.restored_blocks * BLOCK_BYTES,
            write_failures=bool(self._volume.engine.gauges()["failure"]),
        )

    async def _name(self) -> None:
        lost = self._tracker.findings().lost
        naming = await namer.ask(self._around.path, lost)
        self._name_at = self._runtime.now() + self._name_seconds
        self._name_seconds = min(2 * self._name_seconds, _LAST_NAMING_SECONDS)
        await finished(self._runtime.spawn(self._tracker.note_names(lost, naming)))

    async def _look(self, *, stopping: bool = False) -> None:
        with suppress(OSError):
            self._around = await self._runtime.run(Lane.READ, self._survey)
        volume, totals = self._volume, self._totals()
        amounts, self._counted = totals.since(self._counted), totals
        history = self._history.plus(amounts, date.today())
        self._history = replace(
            history, file_system=self._around.file_system or history.file_system
        )
        self._unsaved += amounts
        if not volume.engine.read_only and (stopping or self._is_save_due()):
            self._saved, self._unsaved = self._history, Amounts()
            self._save_at = self._runtime.now() + _SAVE_SECONDS
            with suppress(OSError, VolumeError):
                save = partial(records.save, volume.directory, self._history)
                await self._runtime.run(Lane.GROW, save)

    def _is_save_due(self) -> bool:
        unsaved, saved_days = self._unsaved, self._saved.days
        is_new_day = not saved_days or saved_days[-1]["date"] != self._history.days[-1]["date"]
        has_news = unsaved.application_bytes or unsaved.had_trouble
        return bool(has_news or is_new_day) and self._runtime.now() >= self._save_at


def _is_over(work: Future[None] | None) -> bool:
    if work and work.error:
        log.error("could not follow the volume's status", exc_info=work.error)
        work.error = None
    return not work or work.done

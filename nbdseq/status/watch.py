"""A server's part: follows the damage, keeps the history, and has the summary ready.

Nothing waits for a disk on the loop's thread, and an idle volume's history is saved once a day.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial

from ftl.core.errors import VolumeError
from ftl.core.runtime import Future, Lane
from ftl.core.units import BLOCK_BYTES
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of
from nbdseq import records
from nbdseq.backup.agent import finished
from nbdseq.monitor.facts import Observer
from nbdseq.status.card import Card
from nbdseq.status.history import Amounts, History
from nbdseq.status.summary import Summary, Surroundings, summarise
from nbdseq.status.tracker import Tracker
from nbdseq.status.verdict import Verdict, judge

log = logging.getLogger(__name__)

_REVIEW_SECONDS = 1.0
#: Between looks at the card and the file system: as a rule, and while someone is watching.
_LOOK_SECONDS, _WATCHED_LOOK_SECONDS = 9.0, 2.0
#: The history is saved so long after the start, and then so often while there are writes.
_FIRST_SAVE_SECONDS, _SAVE_SECONDS = 600.0, 3600.0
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
        card = Card(volume.directory, volume.manifest)
        self._survey: Callable[[], Surroundings] = lambda: Surroundings.of(
            volume.directory, volume_id, card, may_be_mounted=has_keeper()
        )
        self._around = self._survey()
        self._counted, self._unsaved = self._totals(), Amounts()
        self._looked_at, self._reviewed_at = self._runtime.now(), -math.inf
        self._save_at = self._looked_at + _FIRST_SAVE_SECONDS
        self._is_watched = False
        self._looking: Future[None] | None = None
        self._reviewing: Future[None] | None = None

    def start(self) -> None:
        Tracker.served[self._volume] = self._tracker
        if engine := log_of(self._volume.engine):
            engine.log.on_commit.append(self._tracker.drop_segments)

    async def stop(self) -> None:
        """On the running loop, once the clients have gone."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_SECONDS):
                if self._looking:
                    await finished(self._looking)
                await finished(self._runtime.spawn(self._look(stopping=True)))
                await finished(self._runtime.spawn(self._tracker.settle()))
        del Tracker.served[self._volume]

    def tick(self) -> None:
        now = self._runtime.now()
        if now >= self._reviewed_at + _REVIEW_SECONDS and _is_over(self._reviewing):
            self._reviewed_at = now
            if self._tracker.has_work():
                self._reviewing = self._runtime.spawn(self._tracker.review())
        seconds = _WATCHED_LOOK_SECONDS if self._is_watched else _LOOK_SECONDS
        if now >= self._looked_at + seconds and _is_over(self._looking):
            self._looked_at, self._is_watched = now, False
            self._looking = self._runtime.spawn(self._look())

    def verdict(self) -> Verdict:
        """Cheap enough for every few seconds. Call it where `Observer` may be called."""
        return judge(self._summary())

    def summary(self) -> Summary:
        """Likewise, for someone who is looking."""
        self._is_watched = True
        return self._summary()

    def _summary(self) -> Summary:
        facts = self._observer.facts(with_scatter=False)
        history = self._history.plus(self._totals().since(self._counted), date.today())
        return summarise(facts, self._tracker.findings(), history, self._around)

    def _totals(self) -> Amounts:
        """Without the card's, which are counted at each look."""
        counters = self._volume.engine.counters
        parts = counters.device_written_bytes, counters.map_written_bytes
        return Amounts(
            served_seconds=time.monotonic(),
            application_bytes=counters.client_written_bytes,
            nbdseq_bytes=sum(parts) + counters.staging_written_bytes,
            healed_bytes=counters.healed_blocks * BLOCK_BYTES,
            restored_bytes=counters.restored_blocks * BLOCK_BYTES,
        )

    async def _look(self, *, stopping: bool = False) -> None:
        volume, before = self._volume, self._around.card["boot_written_bytes"]
        with suppress(OSError):
            self._around = await self._runtime.run(Lane.READ, self._survey)
        totals, sent_bytes = self._totals(), self._around.card["boot_written_bytes"]
        amounts, self._counted = totals.since(self._counted), totals
        if None not in (before, sent_bytes):
            sent_bytes = max(0, sent_bytes - before)
            amounts = replace(amounts, card_bytes=sent_bytes, card_seconds=amounts.served_seconds)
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
        has_news = unsaved.application_bytes or unsaved.healed_bytes or unsaved.restored_bytes
        return bool(has_news or is_new_day) and self._runtime.now() >= self._save_at


def _is_over(work: Future[None] | None) -> bool:
    if work and work.error:
        log.error("could not follow the volume's status", exc_info=work.error)
        work.error = None
    return not work or work.done

"""Acts on damage that parity has found: counts it, and has its segment rewritten or retired.

It also sees to it that the open segments get their parity.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ftl.core.units import BLOCK_BYTES, format_size
from ftl.engine.commit import Commits
from ftl.layouts.log.cleaner.cleaner import Cleaner
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.healing import padding
from ftl.layouts.log.healing.casebook import Casebook
from ftl.layouts.log.healing.examination import Fault
from ftl.layouts.log.healing.source import Mendable
from ftl.layouts.log.segments import State

log = logging.getLogger(__name__)

#: An open segment's blocks get their parity so long after the first of them was written.
STRIPE_SECONDS = 540.0
#: A segment is retired once so many of its fillings have had damage.
_BAD_FILLINGS = 2


@dataclass(eq=False)
class Healer:
    _log: Log
    _source: Mendable
    _cleaner: Cleaner
    _casebook: Casebook
    _commits: Commits
    _now: Callable[[], float]

    def __post_init__(self) -> None:
        #: Until then damage is only counted, as it is on a volume that takes no writes.
        self.is_writable = False
        self._damaged: list[int] = []
        #: Nobody knows how long the stripes of an earlier run have waited.
        self._stripes_due_at = -math.inf
        self._log.recorded.append(self._state)
        self._log.on_commit.append(self._forget)

    def tick(self) -> None:
        self._take_reports()
        if not self.is_writable:
            return
        self._damaged = [segment for segment in self._damaged if not self.rewrite(segment)]
        if self._casebook.has_news:
            self._commits.suggest()
        if not padding.lacks_trailers(self._log):
            self._stripes_due_at = self._now() + STRIPE_SECONDS
        elif self._now() >= self._stripes_due_at and padding.end_stripes(self._log):
            self._stripes_due_at = self._now() + STRIPE_SECONDS
            self._log.sync()

    def note(self, fault: Fault) -> None:
        table = self._log.table
        segment = fault.bad[0] >> table.shift
        count = self._casebook.note_damage(segment, fault.generation, fault.mendable)
        if count:
            log.warning(
                "the data device has %s of damage at byte %d, of which parity has mended %s",
                format_size(len(fault.bad) * BLOCK_BYTES),
                fault.bad[0] * BLOCK_BYTES,
                format_size(len(fault.mendable) * BLOCK_BYTES),
            )
        if count >= _BAD_FILLINGS and segment not in table.bad:
            self._retire(segment)

    def rewrite(self, segment: int) -> bool:
        """Have the cleaner move what is live in it. False while it is still open."""
        padding.close_early(self._log, [segment])
        if (state := self._log.table.state.item(segment)) in (State.CLOSED, State.CLEANING):
            self._cleaner.rewrite([segment])
        return state != State.OPEN

    def _forget(self, freed: list[int]) -> None:
        """Or their next fillings would be taken for the damaged ones."""
        self._take_reports()
        self._damaged = [segment for segment in self._damaged if segment not in freed]

    def _state(self) -> dict[str, Any]:
        self._take_reports()
        return self._casebook.state()

    def _take_reports(self) -> None:
        while self._source.reports:
            self.note(fault := Fault.of(self._source.reports.popleft()))
            if (segment := fault.bad[0] >> self._log.table.shift) not in self._damaged:
                self._damaged.append(segment)

    def _retire(self, segment: int) -> None:
        table = self._log.table
        if len(table.bad) < self._log.space.budget.expendable_segments:
            table.bad.add(segment)
            log.warning("segment %d has gone bad again, and is retired; replace the card", segment)
        else:
            log.error(
                "segment %d has gone bad again, and the spare allows no more to be retired; "
                "replace the card",
                segment,
            )

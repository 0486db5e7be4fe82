"""Chooses victims, at a cost that does not grow with the volume.

Each search scores the best segments of the last one, and the next stretch of the table. A volume
of up to one stretch is scored whole.
"""

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Numbers
from ftl.layouts.log.segments import SegmentTable, State
from ftl.placement.victims import VictimRule

STRETCH_SEGMENTS = 4096
_SHORTLIST = 512
_FORESEEN = 4


class Picker:
    def __init__(self, table: SegmentTable, rule: VictimRule, per_search: int) -> None:
        self._table = table
        self._rule = rule
        self._per_search = per_search
        self._next = 1
        self._shortlist: Numbers = NO_NUMBERS
        self._chosen: list[int] = []
        self._ranked: list[int] = []

    def best(self, now: int, most_used: int) -> int | None:
        table = self._table
        while self._chosen:
            segment = self._chosen.pop()
            is_closed = table.state[segment] == State.CLOSED and segment not in table.held
            if is_closed and table.used(segment) <= most_used:
                return segment
        first = self._next if self._next < table.fresh else 1
        end = min(table.fresh, first + STRETCH_SEGMENTS)
        self._next = end
        known = self._shortlist[(self._shortlist < first) | (self._shortlist >= end)]
        pool = np.concatenate([known, np.arange(first, end)])
        pool = table.may_be_cleaned(pool)
        pool = pool[table.used(pool) <= most_used]
        if not len(pool):
            return None
        scores = self._rule(table.facts(pool, now))
        if len(pool) > _SHORTLIST:
            # Not `argpartition`, which breaks ties in another way on each kind of processor.
            least = np.partition(scores, -_SHORTLIST)[-_SHORTLIST]
            kept = np.append((scores > least).nonzero(), (scores == least).nonzero())[:_SHORTLIST]
            pool, scores = pool[kept], scores[kept]
        self._shortlist = pool
        self._ranked = pool[scores.argsort(kind="stable")[-self._per_search - _FORESEEN :]].tolist()
        self._chosen = self._ranked[-self._per_search :]
        return int(self._chosen.pop())

    def foreseen(self) -> list[int]:
        """The few that are likely to be chosen next."""
        state = self._table.state
        return [each for each in reversed(self._ranked) if state[each] == State.CLOSED][:_FORESEEN]

    def emptiest(self, most_used: int) -> int | None:
        """Looks at the whole table. For when space is too short to be choosy."""
        table = self._table
        closed = table.may_be_cleaned(np.arange(1, table.fresh))
        if not len(closed):
            return None
        segment = int(closed[table.used(closed).argmin()])
        return segment if table.used(segment) <= most_used else None

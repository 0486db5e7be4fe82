"""Victims that the cleaner could not empty, and when to try them again.

A read that fails, or gives wrong bytes, may work later. So such a victim is left as it is, and
rests for twice as long after each try. An unreadable or blank block is given up only on request.
Any other counts as damaged once the device has kept giving the same wrong bytes for it, while it
gave the right ones for a summary beside it.
"""

import errno
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from ftl.core.arrays import Numbers
from ftl.layouts.log.segments import SegmentTable, State
from ftl.map.snapshots import BLOCK_MASK

log = logging.getLogger(__name__)

_FIRST_REST_SECONDS = 0.5
_LONGEST_REST_SECONDS = 600
_HURRIED_REST_SECONDS = 1
#: A stall that comes so long after the last is a new one.
_CALM_SECONDS = 5
#: For how long wrong bytes must stay the same.
CONFIRM_SECONDS = 15
_ADVICE = "stop the server, and nbdseq recover --give-up lists the blocks in the way"


@dataclass
class _Case:
    failures: int = 0
    failed_at: float = 0
    #: By position on the device: the checksum of the wrong bytes, and when they were first read.
    wrong: dict[int, tuple[int, float]] = field(default_factory=dict)
    #: The segment's blocks according to the map, once its summaries have failed to list them.
    blocks: Numbers | None = None
    is_condemned: bool = False
    gives_up_wrong: bool = False
    gives_up_unreadable: bool = False


class Quarantine:
    def __init__(
        self, table: SegmentTable, clock: Callable[[], float], stall_seconds: float
    ) -> None:
        self._table = table
        self._stall_seconds = stall_seconds
        self._clock = clock
        self._cases: dict[int, _Case] = {}
        #: When each resting segment may be a victim again.
        self.resting: dict[int, float] = {}
        #: Since when writers have had no space because of those.
        self.stalled_at: float | None = None
        self._asked_at = 0.0
        #: Segments that are to be cleaned whatever that gains.
        self.condemned: list[int] = []

    def __contains__(self, segment: int) -> bool:
        return segment in self._cases

    def __len__(self) -> int:
        return len(self._cases)

    @property
    def failed_count(self) -> int:
        return sum(bool(case.failures) for case in self._cases.values())

    def blocks_of(self, segment: int) -> Numbers | None:
        case = self._cases.get(segment)
        return case.blocks if case else None

    def set_blocks(self, segment: int, blocks: Numbers) -> None:
        (case := self._case(segment)).blocks = blocks
        if case.is_condemned:
            self.condemned.append(segment)

    def renumber(self, first: int, new_first: int) -> None:
        """The blocks from `first` on have moved in the map."""
        for case in self._cases.values():
            if case.blocks is not None:
                case.blocks = case.blocks + (case.blocks & BLOCK_MASK >= first) * (
                    new_first - first
                )

    def give_up(self, segment: int, *, unreadable: bool) -> None:
        """The owner accepts the loss of its wrong blocks, and perhaps of its unreadable ones."""
        case = self._case(segment)
        case.gives_up_wrong, case.gives_up_unreadable = True, unreadable
        self.condemn(segment)

    def condemn(self, segment: int) -> None:
        """It is to be cleaned whatever that gains, and at once."""
        self._case(segment).is_condemned = True
        self.condemned.append(segment)
        if self.resting.pop(segment, None) is not None:
            self._table.move(segment, State.CLOSED)

    def next_condemned(self) -> int | None:
        while self.condemned:
            segment = self.condemned[-1]
            if segment in self and self._table.state[segment] == State.CLOSED:
                return segment
            self.condemned.pop()
        return None

    def gives_up_unreadable(self, segment: int) -> bool:
        return segment in self._cases and self._cases[segment].gives_up_unreadable

    def is_lost(
        self, segment: int, position: int, found: int | None, *, device_works: bool
    ) -> bool:
        """Judge a bad block. `found` is the checksum of what was read, or None if nothing was."""
        case, now = self._case(segment), self._clock()
        if found is None:
            return case.gives_up_unreadable
        if case.gives_up_wrong or not device_works:
            return case.gives_up_wrong
        if position not in case.wrong or case.wrong[position][0] != found:
            case.wrong[position] = found, now
        return now - case.wrong[position][1] >= CONFIRM_SECONDS

    def rest(self, segment: int) -> None:
        case = self._case(segment)
        if not case.failures:
            log.warning("segment %d cannot be read in full; it is kept, and tried again", segment)
        seconds = min(_FIRST_REST_SECONDS * 2 ** min(case.failures, 16), _LONGEST_REST_SECONDS)
        case.failures, case.failed_at = case.failures + 1, self._clock()
        self.resting[segment] = case.failed_at + seconds
        self._table.move(segment, State.CLEANING)

    def stall(self, waiting_since: float) -> None:
        """A writer has no space. It fails once it has waited enough, and every segment has just
        been tried: the device may have recovered long ago."""
        now = self._clock()
        if self.stalled_at is None or waiting_since - self._asked_at > _CALM_SECONDS:
            self.stalled_at = waiting_since
            log.error("writes wait for segments that cannot be read; if that lasts, %s", _ADVICE)
        self._asked_at = now
        for segment, until in self.resting.items():
            self.resting[segment] = min(
                until, self._cases[segment].failed_at + _HURRIED_REST_SECONDS
            )
        if min(self.resting.values()) <= waiting_since:
            self.release_due()
        elif now - self.stalled_at >= self._stall_seconds:
            raise OSError(
                errno.EIO, f"the cleaner cannot read the segments it must reclaim; {_ADVICE}"
            )

    def release_due(self) -> None:
        now = self._clock()
        for segment, until in list(self.resting.items()):
            if until <= now or not self._table.live[segment]:
                del self.resting[segment]
                self._table.move(segment, State.CLOSED)

    def forget(self, freed: list[int]) -> None:
        for segment in freed:
            self.stalled_at = None
            self._cases.pop(segment, None)

    def _case(self, segment: int) -> _Case:
        return self._cases.setdefault(segment, _Case())

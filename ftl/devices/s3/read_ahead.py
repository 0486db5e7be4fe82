"""Notices reads that go through the log in order, and fetches what they will want next.

The reach grows with the run, so a short run wastes little. It goes into later segments only
once the run has entered one, since the cleaner also reads single segments from end to end.
"""

import threading
from collections.abc import Container
from dataclasses import dataclass, field

from ftl.core.units import round_up
from ftl.devices.s3.fetcher import MOST_BLOCKS, PIECE_BLOCKS, Fetcher
from ftl.devices.s3.inventory import Inventory, Row

_LEAST_RUN_BLOCKS = 16
_REACH_PER_RUN = 8
_MOST_REACH_BLOCKS = MOST_BLOCKS * 5 // 8
#: A run steps over blocks that it does not need, and its reads overtake each other.
_SLACK_BLOCKS = 32
_SLACK_READS = 4
#: Streams take turns at opening segments, so a run may go on in any of the next few.
_LEAST_EXPECTED = 4
_MOST_EXPECTED = 16
#: Finding what follows a segment looks at every row, so many are found at once.
_FOUND_AT_ONCE = 256
_MOST_RUNS = 256
#: A later object that was read longer ago was read by another run.
_RECENT_READS = 8


@dataclass(slots=True)
class _Run:
    """How far one object has been read, and how many blocks were read in order to get there."""

    end: int
    blocks: int = 0
    #: Whether it began in an earlier object.
    entered: bool = False
    #: The block from which it is worth fetching again.
    due: int = 0
    #: The number of the read that last went into the object, or foresaw it.
    read_at: int = 0
    following: list[int] = field(default_factory=list)


class ReadAhead:
    def __init__(self, inventory: Inventory, fetcher: Fetcher, spooled: Container[int]) -> None:
        self._inventory = inventory
        self._fetcher = fetcher
        self._spooled = spooled
        self._lock = threading.Lock()
        #: By object, least recently read first.
        self._runs: dict[int, _Run] = {}
        self._reads = 0

    def note(self, row: Row, first: int, end: int) -> None:
        """These blocks are being read. Never waits for the service."""
        if self._fetcher.is_announced(row, first):
            return
        with self._lock:
            wanted = self._advance(row, first, end)
        for ahead, start, stop in wanted:
            self._fetcher.fetch(ahead, start, stop)

    def _advance(self, row: Row, first: int, end: int) -> list[tuple[Row, int, int]]:
        self._reads += 1
        count, run = end - first, self._runs.pop(row.number, None)
        if run and abs(first - run.end) <= max(_SLACK_BLOCKS, _SLACK_READS * count):
            run.blocks += min(count, max(0, end - run.end))
            run.end = max(run.end, end)
        else:
            # One read is no run, unless it takes most of a segment.
            run = _Run(end, count if 2 * count > row.blocks else 0)
        self._remember(row, run)
        if run.blocks < _LEAST_RUN_BLOCKS or run.end < run.due:
            return []
        reach = min(_REACH_PER_RUN * run.blocks, _MOST_REACH_BLOCKS)
        # The reach's end moves in steps, or each small read would add a small request.
        step = min(1 << reach.bit_length() - 1, PIECE_BLOCKS)
        run.due = run.end + step // (1 if reach == _MOST_REACH_BLOCKS else 4)
        wanted = [(row, run.end, round_up(run.end + reach, step))]
        if (beyond := run.end + reach - row.blocks) > 0:
            wanted += self._expect(row, run, beyond, step)
        return wanted

    def _expect(self, row: Row, run: _Run, beyond: int, step: int) -> list[tuple[Row, int, int]]:
        """Hand the run on to the segments that follow. Returns what to fetch of them."""
        if len(run.following) < _MOST_EXPECTED:
            run.following = self._inventory.begun_after(row, _FOUND_AT_ONCE)
        wanted = []
        for place, segment in enumerate(run.following[:_MOST_EXPECTED]):
            if beyond <= 0 and place >= _LEAST_EXPECTED:
                break
            ahead = self._inventory.row(segment)
            if ahead.blocks and segment not in self._spooled:
                later = self._runs.pop(ahead.number, None)
                if later is None or later.read_at < self._reads - _RECENT_READS:
                    later = _Run(0)
                later.blocks, later.entered = max(later.blocks, run.blocks), True
                later.following = run.following[place + 1 :]
                self._remember(ahead, later)
                if run.entered and beyond > 0:
                    wanted.append((ahead, later.end, round_up(beyond, step)))
            beyond -= ahead.blocks
        return wanted

    def _remember(self, row: Row, run: _Run) -> None:
        self._runs[row.number], run.read_at = run, self._reads
        if len(self._runs) > _MOST_RUNS:
            del self._runs[next(iter(self._runs))]

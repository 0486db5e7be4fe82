"""Tells the device of free segments.

Emulated flash and object storage hear of each one as soon as it is free. The host's own storage
hears only of as many as clients have trimmed, in idle time, and never of the next to be reused:
a sync into a sparse range costs a commit of the host's journal.
"""

from dataclasses import dataclass
from itertools import islice

from ftl.core.units import BLOCK_BYTES, MIB, divide_up
from ftl.engine.write import WriteQueue
from ftl.layouts.log.segments import SegmentTable
from ftl.layouts.log.space import Space

_KEPT_BYTES = 16 * MIB
_BYTES_PER_TICK = 64 * MIB


@dataclass(eq=False)
class Discards:
    _table: SegmentTable
    _queue: WriteQueue
    _space: Space

    def __post_init__(self) -> None:
        #: Trimmed blocks whose space has not gone back.
        self.owed_blocks = 0
        #: Whether a crash may have kept the device from hearing of some free segments.
        self.may_have_missed = False
        self._segment_bytes = BLOCK_BYTES << self._table.shift
        self._postponed: list[int] | None = None
        #: The free segments that have gone back, and were not used since.
        self._returned: set[int] = set()
        #: Segments that were never used have gone back from this one on.
        self._fresh_returned = self._table.count + 1

    def freed(self, segments: list[int]) -> None:
        if self._postponed is None:
            self._queue.discard(self._ranges(segments))
        else:
            self._postponed += segments
        self._returned.difference_update(segments)

    def table_has_grown(self) -> None:
        self._fresh_returned = self._table.count + 1

    def postpone(self) -> None:
        """A crash can leave a state that no summary has a digest for. Until the superblock has
        one, a rebuild needs the segments that an earlier digest counts."""
        self._postponed = []

    def release(self) -> None:
        segments, self._postponed = self._postponed or [], None
        self._queue.discard(
            self._ranges(list(self._table.free) if self.may_have_missed else segments)
        )
        self.may_have_missed = False

    def give_back_all(self) -> None:
        """For a host that has no room: every free segment, whether or not clients trimmed it."""
        if self._space.is_host_storage and self._postponed is None:
            segments = [each for each in self._table.free if each not in self._returned]
            self._returned.update(segments)
            self._queue.discard(self._ranges(segments), trimmed=True)

    def give_back(self) -> None:
        """Call in idle time."""
        table, size_bytes = self._table, self._segment_bytes
        kept = divide_up(_KEPT_BYTES, size_bytes)
        due = self._space.is_host_storage and self.owed_blocks >= table.capacity
        if not (due and self._queue.is_empty and self._space.may_give_back(kept)):
            return
        most = min(self.owed_blocks // table.capacity, divide_up(_BYTES_PER_TICK, size_bytes))
        far = islice(reversed(table.free), max(0, len(table.free) - kept))
        segments = list(islice((each for each in far if each not in self._returned), most))
        self._returned.update(segments)
        # What is left lies in segments that still hold data. By the time that those are cleaned,
        # the log needs their space again.
        self.owed_blocks = self.owed_blocks - len(segments) * table.capacity if segments else 0
        ranges = self._ranges(segments)
        emptied = len(self._returned) * table.capacity > table.live[1:].sum() if segments else False
        if emptied and table.fresh < self._fresh_returned:
            # Creation may have written these, for data that has now mostly gone.
            ranges.append(
                (table.fresh * size_bytes, (self._fresh_returned - table.fresh) * size_bytes)
            )
            self._fresh_returned = table.fresh
        self._queue.discard(ranges, trimmed=True)

    def _ranges(self, segments: list[int]) -> list[tuple[int, int]]:
        return [(segment * self._segment_bytes, self._segment_bytes) for segment in segments]

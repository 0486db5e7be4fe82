"""The open segments, and where in them the next append goes."""

from dataclasses import dataclass
from typing import NamedTuple

from ftl.format.frames import DATED_BYTES, LISTED_BYTES, Forms, fit
from ftl.format.geometry import Geometry
from ftl.layouts.log.budget import Budget
from ftl.layouts.log.segments import SegmentTable, State
from ftl.map.snapshots import SnapshotMaps


@dataclass(slots=True)
class Head:
    segment: int
    #: In blocks from the segment's start.
    position: int
    #: The sequence number of the segment's first append.
    generation: int
    stream: int


class Place(NamedTuple):
    head: Head
    address: int
    data_blocks: int
    length: int
    closes: bool
    sequence: int
    #: Only if the append is packed.
    forms: Forms | None


class Heads:
    def __init__(
        self,
        geometry: Geometry,
        budget: Budget,
        table: SegmentTable,
        snapshots: SnapshotMaps,
        lineup_segments: int,
    ) -> None:
        self._snapshots = snapshots
        self._segment_blocks = geometry.segment_blocks
        self._unit = budget.unit_blocks
        self.table = table
        self._by_stream: dict[int, Head] = {}
        #: Open segments without a stream, as a crash or a change of placement leaves them.
        self._unclaimed: list[Head] = []
        #: Recovery looks at so many of the segments that were free at the last commit.
        self.lineup_segments = lineup_segments
        #: Segments opened since the last durable WAL record was formed, and before the next was.
        self.opened_count = self._opened_before_commit = 0

    @property
    def listed_bytes(self) -> int:
        """What each block takes in a packed summary. With snapshots, appends are dated."""
        return DATED_BYTES if self._snapshots.eras else LISTED_BYTES

    def begin_commit(self) -> list[list[int]]:
        self._opened_before_commit = self.opened_count
        return [[head.segment, head.position, head.generation, head.stream] for head in self.all()]

    def end_commit(self) -> None:
        self.opened_count -= self._opened_before_commit

    def all(self) -> list[Head]:
        return [*self._by_stream.values(), *self._unclaimed]

    def adopt(self, heads: list[Head], streams: set[int]) -> None:
        for head in heads:
            if head.stream in streams and head.stream not in self._by_stream:
                self._by_stream[head.stream] = head
            else:
                self._unclaimed.append(head)

    def generation_of(self, stream: int) -> int | None:
        """Of the segment that takes the stream's next append, if that is settled."""
        head = self._by_stream.get(stream)
        return head.generation if head else None

    def give_away(self, stream: int) -> None:
        """The stream has ended. The next one that needs a segment goes on with its open one."""
        if head := self._by_stream.pop(stream, None):
            self._unclaimed.append(head)

    def close(self, segment: int, now: int) -> None:
        """Its last append has been written, or it is to get no more."""
        self._by_stream = {s: h for s, h in self._by_stream.items() if h.segment != segment}
        self._unclaimed = [head for head in self._unclaimed if head.segment != segment]
        self.table.note_closed(segment, now)
        self.table.move(segment, State.CLOSED)

    def space_blocks(self) -> int:
        """How many data blocks still fit in the open segments."""
        return sum(self._fit(head.position, self._segment_blocks) for head in self.all())

    def blocks_to_boundary(self, stream: int, step_blocks: int, least: int = 0) -> int:
        """The fewest data blocks, from `least` up, that end on a multiple of `step_blocks`."""
        head = self._by_stream.get(stream)
        position = head.position if head else 0
        end = position - position % step_blocks + step_blocks
        while self._fit(position, end) < least:
            end += step_blocks
        return self._fit(position, end)

    def stays_open(self, stream: int, count: int) -> bool:
        """Whether the stream's segment takes so many blocks, and is not full then."""
        head = self._by_stream.get(stream)
        if head is None:
            return False
        # Less two, since a single block left over would be padded.
        return count <= self._fit(head.position, self._segment_blocks) - 2

    def count_to_boundary(self, stream: int, forms: Forms, step_blocks: int) -> int:
        """The most of these blocks, in order, whose appends end on a multiple of `step_blocks`."""
        head = self._by_stream.get(stream)
        position, done, aligned = head.position if head else 0, 0, 0
        while done < len(forms):
            count, length = self._shape(position, len(forms) - done, forms[done:])
            position, done = position + length, done + count
            aligned = aligned if position % step_blocks else done
        return aligned

    def advance(
        self, stream: int, count: int, forms: Forms | None, sequence: int, now: int
    ) -> Place:
        """Make room for one append of up to `count` blocks. Without forms they are raw."""
        owner = stream if stream in self._by_stream else self._claim(stream, sequence, now)
        head = self._by_stream[owner]
        count, length = self._shape(head.position, count, forms)
        forms = forms[:count] if forms is not None and any(forms[:count].data) else None
        address = head.segment * self._segment_blocks + head.position
        head.position += length
        closes = head.position == self._segment_blocks
        if closes:
            del self._by_stream[owner]
        return Place(head, address, count, length, closes, sequence, forms)

    def _shape(self, position: int, count: int, forms: Forms | None) -> tuple[int, int]:
        """How many blocks the next append takes, and its length."""
        left = self._unit - position % self._unit
        count, length = (
            (min(count, left - 1), min(count + 1, left))
            if forms is None
            else fit(forms, left, self.listed_bytes)
        )
        # A single block at the end of a unit might hold nothing but a summary.
        return count, left if left - length == 1 else length

    def _claim(self, stream: int, sequence: int, now: int) -> int:
        if self._unclaimed:
            self._by_stream[stream] = self._unclaimed.pop()
            self._by_stream[stream].stream = stream
        elif self.table.free_count:
            self._by_stream[stream] = Head(self.table.open_next(stream, now), 0, sequence, stream)
            self.opened_count += 1
            if self.opened_count > self.lineup_segments:
                raise RuntimeError("the log has run past where recovery would look for it")
        elif self._by_stream:
            # Grouping is a preference. Space in any open segment will do.
            return next(iter(self._by_stream))
        else:
            raise RuntimeError("blocks were accepted that the log has no space for")
        return stream

    def _fit(self, position: int, end: int) -> int:
        summaries = (end - 1) // self._unit - position // self._unit + 1
        return end - position - summaries

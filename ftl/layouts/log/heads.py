"""The open segments, and where in them the next append goes."""

from dataclasses import astuple, dataclass

from ftl.format.frames import DATED_BYTES, LISTED_BYTES, MOST_LISTED, fit
from ftl.format.geometry import Geometry
from ftl.format.parity import TRAILER_BLOCKS, stripe_blocks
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
    #: The position at which its stripe begins, or None if it has none.
    stripe: int | None = None

    @property
    def lacks_trailer(self) -> bool:
        return self.stripe is not None and self.stripe < self.position


@dataclass(slots=True)
class Place:
    head: Head
    address: int
    data_blocks: int
    length: int
    sequence: int
    #: Only if the append is packed.
    forms: list[int] | None
    #: The first address of its stripe, if it is in one, and whether its last blocks end that.
    stripe: int | None
    ends_stripe: bool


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
        self._stripe_blocks = stripe_blocks(geometry.segment_blocks)
        #: What each stripe's end takes. 0 without parity.
        self._trailer = TRAILER_BLOCKS * budget.parity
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
        # Releases without parity know only four fields.
        return [[each for each in astuple(head) if each is not None] for head in self.all()]

    @property
    def has_parity(self) -> bool:
        return bool(self._trailer)

    def set_parity(self, parity: bool) -> None:
        self._trailer = TRAILER_BLOCKS * parity
        self._drop_unwanted_stripes()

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
        self._drop_unwanted_stripes()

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
        self._forget(segment)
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

    def most_to_boundary(self, stream: int, step_blocks: int, most: int) -> int:
        """The most data blocks, up to `most`, that end on a multiple of `step_blocks`."""
        head = self._by_stream.get(stream)
        position, count = head.position if head else 0, 0
        end = position - position % step_blocks + step_blocks
        while (more := self._fit(position, end)) <= most:
            count, end = more, end + step_blocks
        return count

    def stays_open(self, stream: int, count: int) -> bool:
        """Whether the stream's segment takes so many blocks, and is not full then."""
        head = self._by_stream.get(stream)
        if head is None:
            return False
        # Less two, since a single block left over would be padded.
        return count <= self._fit(head.position, self._segment_blocks) - 2

    def count_to_boundary(
        self, stream: int, forms: list[int], step_blocks: int, most_blocks: int
    ) -> int:
        """The most of these blocks, in order, whose appends end on a multiple of `step_blocks`,
        and take at most `most_blocks`."""
        head = self._by_stream.get(stream)
        position, done, aligned = head.position if head else 0, 0, 0
        end = position + most_blocks
        while done < len(forms):
            rest = forms[done : done + MOST_LISTED + 1]
            count, length, _ = self._shape(position, len(forms) - done, rest)
            position, done = position + length, done + count
            if position > end:
                break
            aligned = aligned if position % step_blocks else done
        return aligned

    def advance(
        self, stream: int, count: int, forms: list[int] | None, sequence: int, now: int
    ) -> Place:
        """Make room for one append of up to `count` blocks. Without forms they are raw."""
        head = self._by_stream.get(stream) or self._by_stream[self._claim(stream, sequence, now)]
        count, length, ends_stripe = self._shape(head.position, count, forms)
        forms = forms[:count] if forms and any(forms[:count]) else None
        return self._take(head, count, length, sequence, forms, ends_stripe)

    def advance_to_trailer(self, head: Head, sequence: int) -> Place:
        """Make room for an append without blocks. It ends the stripe, unless its unit lacks the
        room for that."""
        left = self._unit - head.position % self._unit
        length = min(left, 1 + TRAILER_BLOCKS)
        if left - length < 2 + self._trailer_before(head.position + left):
            length = left
        return self._take(head, 0, length, sequence, None, length > TRAILER_BLOCKS)

    def advance_over_unit(self, head: Head, sequence: int) -> Place:
        """Make room for an append without blocks, that takes the rest of its unit."""
        left = self._unit - head.position % self._unit
        ends_stripe = 0 < self._trailer_before(head.position + left) < left
        return self._take(head, 0, left, sequence, None, ends_stripe)

    def _take(
        self,
        head: Head,
        count: int,
        length: int,
        sequence: int,
        forms: list[int] | None,
        ends_stripe: bool,
    ) -> Place:
        start, position = head.segment * self._segment_blocks, head.position
        if not self._trailer or (
            not ends_stripe and -position % self._stripe_blocks in range(1, 2 + TRAILER_BLOCKS)
        ):
            # Parity is off, or came on too late for this stripe.
            head.stripe = None
            self.table.note_without_parity(head.segment)
        elif head.stripe is None:
            head.stripe = position
        stripe = None if head.stripe is None else start + head.stripe
        head.position += length
        if ends_stripe:
            head.stripe = head.position
        if head.position == self._segment_blocks:
            self._forget(head.segment)
        return Place(head, start + position, count, length, sequence, forms, stripe, ends_stripe)

    def _shape(self, position: int, count: int, forms: list[int] | None) -> tuple[int, int, bool]:
        """How many blocks the next append takes, its length, and whether it ends a stripe."""
        whole = self._unit - position % self._unit
        trailer = self._trailer_before(position + whole) if whole >= 2 + TRAILER_BLOCKS else 0
        left = whole - trailer
        count, length = (
            (min(count, left - 1), min(count + 1, left))
            if forms is None
            else fit(forms, left, self.listed_bytes)
        )
        # A single block at the end of a unit might hold nothing but a summary.
        return (count, whole, trailer > 0) if left - length <= 1 else (count, length, False)

    def _drop_unwanted_stripes(self) -> None:
        for head in () if self._trailer else self.all():
            if head.lacks_trailer:
                self.table.note_without_parity(head.segment)
            head.stripe = None

    def _trailer_before(self, position: int) -> int:
        return 0 if position % self._stripe_blocks else self._trailer

    def _forget(self, segment: int) -> None:
        self._by_stream = {s: h for s, h in self._by_stream.items() if h.segment != segment}
        self._unclaimed = [head for head in self._unclaimed if head.segment != segment]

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
        trailers = end // self._stripe_blocks - position // self._stripe_blocks
        if -position % self._stripe_blocks in range(1, 2 + TRAILER_BLOCKS):
            trailers = max(0, trailers - 1)
        return end - position - summaries - trailers * self._trailer

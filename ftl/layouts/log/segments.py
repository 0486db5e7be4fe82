"""The segment table: what each segment holds, and the order in which free ones are used.

A segment that has no live block left is empty. It becomes free only after a commit, which makes
the moved copies and the writes that killed its blocks durable. Freed segments are reused before
fresh ones, least recently freed first, so the roll-forward knows where to look.
"""

from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import Entries, Numbers
from ftl.core.units import BLOCK_SHIFT
from ftl.format.frames import FORM_MASK, SAVED_BYTES
from ftl.format.geometry import Geometry
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, HOTNESS, STAMP
from ftl.placement.base import SegmentFacts
from ftl.placement.grouper import ages, write_counts

#: The WAL's name for the rows of `_history`.
_HISTORY_FIELD = "story"


class State:
    """Plain numbers: NumPy is many times slower with an enum's members."""

    FREE = 0
    #: Taking appends, or waiting for its last ones to be written.
    OPEN = 1
    CLOSED = 2
    #: With the cleaner, which is reading it or has it in quarantine.
    CLEANING = 3
    #: Read by the cleaner; some survivors still wait in their streams.
    DRAINING = 4
    EMPTY = 5
    #: Empty, and never to be used again.
    RETIRED = 6


class SegmentTable:
    def __init__(
        self,
        geometry: Geometry,
        capacity: int,
        on_empty: Callable[[int, int], None] = lambda stream, opened_at: None,
    ) -> None:
        self._on_empty = on_empty
        self.count = geometry.segments
        self.shift = geometry.segment_blocks.bit_length() - 1
        self.capacity = capacity
        self._volume_blocks = geometry.blocks
        self.flush_stream = 0
        # Row 0 is the header segment. It soaks up the holes and zeroes, and is never looked at.
        rows = self.count + 1
        self.state = np.zeros(rows, np.uint8)
        self.live, self._stamp_sum, self._write_sum = self._usage = [
            np.zeros(rows, np.int64) for _ in range(3)
        ]
        self.stream, self._opened_at, self._closed_at, self._freed_as = self._history = [
            np.zeros(rows, np.int64) for _ in range(4)
        ]
        #: The bytes that compression saves on the live blocks.
        self.saved = np.zeros(rows, np.int64)
        #: Whether every append of it is part of a stripe.
        self.has_parity = np.zeros(rows, bool)
        self._usage_changed = np.zeros(rows, bool)
        self._history_changed = np.zeros(rows, bool)
        self._digest = 0
        self._freed_count = 0
        #: The first segment that was never used.
        self.fresh = 1
        self.free: deque[int] = deque()
        self.draining: dict[int, None] = {}
        self.emptied: list[int] = []
        #: Empty segments that the commit under way records as free.
        self.committing: list[int] = []
        #: Those that a reader would like to stay as they are.
        self.held: set[int] = set()
        #: Those that are retired once they are empty, and the cleaner can do without them.
        self.bad: set[int] = set()

    @property
    def digest(self) -> int:
        return self._digest % (1 << 64)

    @property
    def free_count(self) -> int:
        return len(self.free) + self.count + 1 - self.fresh

    @property
    def reclaiming_count(self) -> int:
        return len(self.draining) + len(self.emptied) + len(self.committing)

    def grow(self, count: int) -> None:
        """The new segments are fresh ones."""

        def longer(column: NDArray[Any]) -> NDArray[Any]:
            rows = np.zeros(count + 1, column.dtype)
            rows[: self.fresh] = column[: self.fresh]
            return rows

        self.count = count
        self.live, self._stamp_sum, self._write_sum = self._usage = list(map(longer, self._usage))
        self.stream, self._opened_at, self._closed_at, self._freed_as = self._history = list(
            map(longer, self._history)
        )
        self.state, self.saved = longer(self.state), longer(self.saved)
        self.has_parity = longer(self.has_parity)
        self._usage_changed = longer(self._usage_changed)
        self._history_changed = longer(self._history_changed)

    def used(self, segments: Any) -> Any:
        """The blocks of room that the live blocks of a segment need, or of each of several."""
        return self.live[segments] - (self.saved[segments] >> BLOCK_SHIFT)

    def stored_bytes(self) -> int:
        used = slice(1, self.fresh)
        return (int(self.live[used].sum()) << BLOCK_SHIFT) - int(self.saved[used].sum())

    def parity_bytes(self) -> int:
        """Of the live blocks, before compression, those in segments that have parity."""
        return int(self.live[: self.fresh][self.has_parity[: self.fresh]].sum()) << BLOCK_SHIFT

    def next_free(self, count: int) -> list[list[int]]:
        """The freed and the fresh segments that would be opened next."""
        fresh = range(self.fresh, min(self.fresh + count, self.count + 1))
        return [list(islice(self.free, count)), list(fresh)]

    def open_next(self, stream: int, now: int) -> int:
        segment = self.free.popleft() if self.free else self.fresh
        self.note_opened(segment, stream, now)
        return segment

    def note_opened(self, segment: int, stream: int, now: int) -> None:
        self.fresh = max(self.fresh, segment + 1)
        self.state[segment] = State.OPEN
        self.stream[segment] = stream
        self._opened_at[segment] = self._closed_at[segment] = now
        self._freed_as[segment] = 0
        self.has_parity[segment] = self._history_changed[segment] = True

    def note_without_parity(self, segment: int) -> None:
        self.has_parity[segment], self._history_changed[segment] = False, True

    def note_closed(self, segment: int, now: int) -> None:
        self._closed_at[segment] = now
        self._history_changed[segment] = True

    def hold(self, segments: set[int]) -> None:
        """In place of those held so far. They are neither cleaned nor freed, until writers need
        the room. So this promises nothing: only a block's checksum says that it is still there."""
        released, self.held = self.held - segments, segments
        for segment in sorted(released):
            if self.state.item(segment) == State.CLOSED:
                self.move(segment, State.CLOSED)

    def may_be_cleaned(self, segments: Numbers) -> Numbers:
        closed: Numbers = segments[self.state.take(segments) == State.CLOSED]
        return closed[~np.isin(closed, list(self.held))] if self.held else closed

    def move(self, segment: int, state: int) -> None:
        self.draining.pop(segment, None)
        is_empty = state != State.CLEANING and not self.live[segment]
        if is_empty and segment in self.held:
            state = State.CLOSED
        elif is_empty:
            state = State.EMPTY
            self.emptied.append(segment)
            self._on_empty(int(self.stream[segment]), int(self._opened_at[segment]))
        elif state == State.DRAINING:
            self.draining[segment] = None
        self.state[segment] = state

    def replace(self, old: Entries, new: Entries, now: int) -> None:
        """The map has lost some entries, and gained some."""
        both = np.concatenate([old, new])
        segments = (both[:, ADDRESS] >> self.shift).astype(np.int64)
        changes = np.empty((4, len(both)), np.int64)
        changes[0] = 1
        np.subtract(now, ages(both[:, STAMP], now), out=changes[1], dtype=np.int64)
        changes[2] = write_counts(both[:, HOTNESS])
        np.add(both[:, ADDRESS] >> 1, both[:, CHECKSUM], out=changes[3], dtype=np.int64)
        changes[:, : len(old)] *= -1
        for column, change in zip(self._usage, changes, strict=False):
            np.add.at(column, segments, change)
        if (frames := both[:, FRAME]).any():
            np.add.at(self.saved, segments, SAVED_BYTES.take(frames & FORM_MASK) * changes[0])
        self._digest += int(changes[3].sum())
        self._usage_changed[segments] = True
        emptied = segments[self.live.take(segments) == 0]
        for segment in set(emptied.tolist()):
            if self.state.item(segment) in (State.CLOSED, State.DRAINING):
                self.move(segment, State.CLOSED)

    def facts(self, segments: Numbers, now: int) -> SegmentFacts:
        live = self.live.take(segments)
        age_sum = np.maximum(live * now - self._stamp_sum.take(segments), 1)
        return SegmentFacts(
            np.minimum(self.used(segments) / self.capacity, 1),
            np.maximum(now - self._closed_at.take(segments), 1.0),
            np.maximum(self._write_sum.take(segments), 1) / age_sum,
            streams := self.stream.take(segments),
            streams == self.flush_stream,
            self._volume_blocks,
        )

    def retire(self, most: int) -> bool:
        """Of the empty ones that are bad. The rest serve once more. Returns whether any was."""
        retired = sorted(self.bad.intersection(self.emptied))[: max(0, most)]
        for segment in retired:
            self.state[segment] = State.RETIRED
            self.emptied.remove(segment)
        return bool(retired)

    def begin_commit(self, *, whole: bool) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        self.committing, self.emptied = self.emptied, []
        for segment in self.committing:
            self._freed_count += 1
            self._freed_as[segment] = self._freed_count
            self._stamp_sum[segment] = self._write_sum[segment] = 0
            self._history_changed[segment] = self._usage_changed[segment] = True
        rows = {}
        for name, columns, changed in (
            ("usage", self._usage, self._usage_changed),
            (_HISTORY_FIELD, self._history, self._history_changed),
        ):
            numbers = (
                np.arange(1, self.fresh) if whole else changed[1 : self.fresh].nonzero()[0] + 1
            )
            changed[numbers] = False
            rows[name] = np.column_stack([numbers, *(column[numbers] for column in columns)])
        if (saved := self.saved[rows["usage"][:, 0]]).any():
            rows["saved"] = saved
        if (has_parity := self.has_parity[rows[_HISTORY_FIELD][:, 0]]).any():
            rows["parity"] = has_parity.astype(np.int64)
        state = {"fresh": self.fresh, "digest": self.digest, "freed": self._freed_count}
        return state | ({"bad": sorted(self.bad)} if self.bad else {}), rows

    def end_commit(self) -> list[int]:
        freed, self.committing = self.committing, []
        self.state[freed] = State.FREE
        self.free += freed
        return freed

    def restore(self, state: dict[str, Any], rows: dict[str, NDArray[Any]]) -> None:
        self.fresh, self._digest = state["fresh"], state["digest"]
        self._freed_count = state["freed"]
        for name, columns in (("usage", self._usage), (_HISTORY_FIELD, self._history)):
            for index, column in enumerate(columns, 1):
                column[rows[name][:, 0]] = rows[name][:, index]
        self.saved[rows["usage"][:, 0]] = rows.get("saved", 0)
        self.has_parity[rows[_HISTORY_FIELD][:, 0]] = rows.get("parity", False)
        self.bad = set(state.get("bad", ()))

    def list_free(self) -> None:
        freed = self._freed_as[: self.fresh].nonzero()[0]
        self.free = deque(freed[self._freed_as[freed].argsort()].tolist())

    def settle(self, open_segments: list[int]) -> None:
        """After recovery: work out every state from the rows."""
        self.list_free()
        used = slice(1, self.fresh)
        self.state[used] = np.where(self._freed_as[used], State.FREE, State.CLOSED)
        self.state[open_segments] = State.OPEN
        for segment in self.bad:
            if self.state[segment] == State.CLOSED and not self.live[segment]:
                self.state[segment] = State.RETIRED
        empty = (self.state[used] == State.CLOSED) & (self.live[used] == 0)
        self.emptied = (empty.nonzero()[0] + 1).tolist()
        self.state[self.emptied] = State.EMPTY
        self.draining.clear()

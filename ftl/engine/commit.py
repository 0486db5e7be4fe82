"""Step 4, commit: the map's changes go to the WAL, once the data that they point at is durable.

A record holds the map's changes since the last one, the layout's state, and the rows of its
tables that changed. A checkpoint begins with a record that holds every row. The leaves dirty at
that moment are then saved a few thousand to a commit, and the last of these commits drops the
records before that first one. Replay starts from leaves that may be newer than some records; that
is harmless, since records say what an entry is and not how it changed.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers
from ftl.core.runtime import Lane, Runtime, Signal
from ftl.engine.base import Counters
from ftl.engine.health import RETRY_SECONDS, Health, is_full
from ftl.engine.write import WriteQueue
from ftl.map.block_map import SAVED_AT_ONCE, BlockMap
from ftl.map.leaf import encode_leaves
from wal.record import Record
from wal.store import Commit, CorruptError, Store

_COUNTERS = [field.name for field in dataclasses.fields(Counters)]
_PART = "the volume directory"
#: Changes that start a commit. Four times as many make writers wait.
_CHANGES_PER_COMMIT = 1 << 16
#: What a dirty leaf adds to a checkpoint, with its share of LMDB's pages.
_LEAF_BYTES = 1500


class Committed(ABC):
    """The layout's part in a commit."""

    @abstractmethod
    def begin_commit(self, *, whole: bool) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """The state, and the changed or all rows, as of every write that is queued so far."""

    @abstractmethod
    def watermark(self) -> int:
        """Every staged operation up to this one is in a write that is queued, or is outdated."""

    @abstractmethod
    async def end_commit(self) -> None:
        """What the last `begin_commit` gave is durable."""

    @abstractmethod
    def restore(self, state: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
        """Take back what one commit recorded. They come in order, starting with a whole one."""


class Commits:
    """How the rest of the engine asks for a commit, and waits for it."""

    def __init__(self, block_map: BlockMap, runtime: Runtime, health: Health) -> None:
        self._map = block_map
        self._runtime = runtime
        self._health = health
        #: The last record that is durable, and the last that was formed.
        self.number = self.formed = 0
        self.running = self.wanted = False
        self.started = Signal(runtime)
        #: For how many leaves a writer is waiting to have room in the cache.
        self.leaves_wanted = 0
        #: Whether one has been refused that since the last checkpoint ended.
        self.lacks_leaves = False

    def request(self) -> None:
        """Have a commit formed from now on."""
        self.wanted = True
        if not self.running and not self._health.failure:
            self.running = True
            # The caller may be in the middle of a change.
            self._runtime.soon(self.started.notify)

    def suggest(self) -> None:
        """Like `request`, unless one is under way."""
        if not self.running:
            self.request()

    async def commit(self) -> None:
        goal = self.formed + 1
        self.request()
        await self._health.until(lambda: self.number >= goal)

    def has_room(self, leaves: int) -> bool:
        """Whether so many more leaves may be changed now. If not, `progress` tells when."""
        cache = self._map.cache
        if not (room := cache.can_dirty(leaves)):
            self.lacks_leaves = True
        room = room and self._map.change_count < 4 * _CHANGES_PER_COMMIT
        if not self.running and (
            not room or self._map.change_count >= _CHANGES_PER_COMMIT or cache.is_crowded()
        ):
            self.leaves_wanted = leaves
            self.request()
        return room


@dataclass(eq=False)
class Committer:
    """Makes the commits that are asked for, and replays them at a start."""

    _commits: Commits
    _layout: Committed
    _store: Store
    _map: BlockMap
    _queue: WriteQueue
    _runtime: Runtime
    _health: Health
    _counters: Counters

    def __post_init__(self) -> None:
        #: What every record says of the volume as a whole.
        self.identity: dict[str, Any] = {}
        self.wal_bytes = 0
        self._stopping = False
        # A short WAL is not worth a checkpoint. Small volumes get a small floor.
        self._least_wal_bytes = min(1 << 20, self._map.block_count * 64)
        self._whole_bytes = 0
        self._checkpoint_number = 0
        self._checkpoint_wal_bytes = 0
        self._checkpoint_leaves: Numbers = NO_NUMBERS
        #: How many leaves the last commit has saved, and how long those took.
        self._last_saving = 0, 0.0
        #: What a commit takes without any.
        self._bare_seconds = math.inf
        self._health.supervise("committing to the WAL", self._run())

    def replay(
        self, *, write_back: bool, check: Callable[[dict[str, Any]], None] = lambda state: None
    ) -> dict[str, Any]:
        """Waits for I/O. Returns the last record's state. `check` sees each before it is used."""
        state = None
        for number, data in self._store.records():
            record = Record.decode(data)
            if not (record.state["whole"] if state is None else number == self._commits.number + 1):
                raise CorruptError(f"WAL record {number - 1} is missing")
            state, self._commits.number = record.state, number
            check(state)
            self.wal_bytes += len(data)
            self._map.redo(record.arrays, write_back=write_back)
            self._layout.restore(state["layout"], record.arrays)
        if state is None:
            raise CorruptError("the WAL is empty")
        self._commits.formed = self._commits.number
        for name, value in state["counters"].items():
            if name in _COUNTERS:
                setattr(self._counters, name, value)
        return state

    def wind_down(self) -> None:
        """Form no commit but those asked for. An unfinished checkpoint does no harm."""
        self._stopping = True

    async def _run(self) -> None:
        commits = self._commits
        while True:
            await commits.started.wait()
            try:
                while commits.wanted or (self._checkpoint_number and not self._stopping):
                    commits.wanted = False
                    await self._commit_once()
            finally:
                commits.running = False
                self._health.progress.notify()

    def _checkpoint_is_due(self) -> bool:
        """Due when it costs no more than the WAL has, or the cache needs its leaves saved."""
        cache = self._map.cache
        cost = cache.unsaved_count * _LEAF_BYTES + self._whole_bytes
        return (
            not self._commits.formed
            or self.wal_bytes >= max(self._least_wal_bytes, 2 * cost)
            or cache.is_crowded()
            or not cache.can_dirty(self._commits.leaves_wanted)
        )

    async def _commit_once(self) -> None:
        whole = not self._checkpoint_number and self._checkpoint_is_due()
        layout_state, rows = self._layout.begin_commit(whole=whole)
        self._commits.formed = number = self._commits.formed + 1
        if whole:
            self._checkpoint_number, self._checkpoint_wal_bytes = number, self.wal_bytes
            self._checkpoint_leaves = self._map.cache.dirty_numbers()
            self._whole_bytes = sum(array.nbytes for array in rows.values())
            self._commits.leaves_wanted = 0
        pace = self._queue.pace
        most = pace.piece_bytes() // _LEAF_BYTES
        # Writers that wait for the leaves themselves gain nothing from short commits.
        if not self._commits.lacks_leaves:
            most = min(most, pace.most_leaves(*self._last_saving))
        most = self._map.cache.saved_at_once(min(most, SAVED_AT_ONCE))
        numbers, self._checkpoint_leaves = np.split(self._checkpoint_leaves, [most])
        keep_from = 0 if len(self._checkpoint_leaves) else self._checkpoint_number
        state = {
            **self.identity,
            "whole": whole,
            "watermark": self._layout.watermark(),
            "counters": {name: getattr(self._counters, name) for name in _COUNTERS},
            "layout": layout_state,
        }
        record = Record(state, self._map.take_changes() | rows)
        leaves = self._map.cache.begin_saving(numbers)

        # The record and the leaves point at data, which must be durable first.
        await self._queue.sync_in_background()
        job = partial(self._write, number, record, numbers, leaves, keep_from)
        while True:
            began_at = self._runtime.now()
            try:
                record_bytes, leaf_bytes, file_bytes = await self._runtime.run(Lane.COMMIT, job)
                self._note_saving(len(numbers), self._runtime.now() - began_at)
                break
            except OSError as error:
                if not is_full(error):
                    raise
            self._health.set_full(_PART, True)
            retry_at = self._runtime.now() + RETRY_SECONDS
            while self._runtime.now() < retry_at:
                await self._health.progress.wait()
        self._health.set_full(_PART, False)

        self._commits.number = number
        self.wal_bytes += record_bytes
        self._counters.wal_commits += 1
        self._counters.map_written_bytes += file_bytes
        self._counters.wal_written_bytes += record_bytes
        self._counters.checkpoint_written_bytes += leaf_bytes
        if len(numbers):
            self._map.cache.end_saving(numbers)
        if keep_from:
            self._counters.checkpoints += 1
            self.wal_bytes -= self._checkpoint_wal_bytes
            self._checkpoint_number, self._commits.lacks_leaves = 0, False
        await self._layout.end_commit()
        self._health.progress.notify()

    def _note_saving(self, count: int, seconds: float) -> None:
        """A card's syncs alone may take all the time allowed, and fewer leaves would not help."""
        self._bare_seconds = min(self._bare_seconds, seconds) if count else seconds
        self._last_saving = count, seconds - self._bare_seconds

    def _write(
        self, number: int, record: Record, numbers: Numbers, leaves: Entries, keep_from: int
    ) -> tuple[int, int, int]:
        data = record.encode()
        values = encode_leaves(leaves) if len(numbers) else []
        saved = list(zip(numbers.tolist(), values, strict=True))
        before = self._store.written_bytes
        self._store.commit(Commit((number, data), saved, keep_from))
        return len(data), sum(map(len, values)), self._store.written_bytes - before

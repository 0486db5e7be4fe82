"""The map, by block. It remembers its changes in order until a commit takes them.

A leaf that is not in memory is read there and then. Whoever can wait goes through `look`, so that a
worker waits for the disk instead. Before a change, the leaves that it needs are prefetched.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers
from ftl.core.runtime import Lane, Runtime
from ftl.core.units import divide_up
from ftl.map.cache import LeafCache
from ftl.map.leaf import (
    ADDRESS,
    ENTRY_BYTES,
    FRAME,
    HOLE,
    ID_SHIFT,
    IDS_END,
    LEAF_BLOCKS,
    LEAF_SHIFT,
    PACKED,
    STEP_LEAVES,
    WORDS,
    encode_leaves,
)
from wal.store import ColdError, Commit, Store

T = TypeVar("T")

_LEAST_GOT_AT_ONCE = 2048
_IN_LEAF = LEAF_BLOCKS - 1
SAVED_AT_ONCE = 4096


class BlockMap:
    def __init__(self, store: Store, block_count: int, cap_bytes: int, runtime: Runtime) -> None:
        self._store, self._runtime = store, runtime
        self.block_count = block_count
        self.cache = LeafCache(store, divide_up(block_count, LEAF_BLOCKS), cap_bytes)
        self._directory = self.cache.directory.data
        self._blocks: list[Numbers] = []
        self._entries: list[Entries] = []
        self._unmaps: list[tuple[int, int, int]] = []
        self._put_count = 0

    @property
    def change_count(self) -> int:
        return self._put_count + len(self._unmaps)

    @property
    def end_id(self) -> int:
        """The end of the ids of every map."""
        return IDS_END if self.cache.has_snapshots else self.block_count

    def extend(self, block_count: int) -> None:
        self.block_count = block_count
        self.cache.extend(divide_up(block_count, LEAF_BLOCKS))
        self._directory = self.cache.directory.data

    async def look(self, work: Callable[[], T]) -> T:
        """The result of work that reads the map, and can begin again wherever it is cut short.
        Nothing else runs between its last try and the caller."""
        tried: set[int] = set()
        while True:
            try:
                return self.run(work, wait=False)
            except ColdError as cold:
                offset, warm = cold.offset, cold.warm
            if offset in tried:
                # It cannot be read, or memory is too short to keep it.
                return work()
            tried.add(offset)
            await self._runtime.run(Lane.READ, warm)

    async def prefetch(self, work: Callable[[], object]) -> None:
        """A look for the sake of later work. A damaged leaf fails only what really needs it."""
        with suppress(OSError):
            await self.look(work)

    def run(self, work: Callable[[], T], *, wait: bool) -> T:
        """Unless it may `wait`, the work ends in `ColdError` where it would need the disk."""
        before, self._store.may_wait = self._store.may_wait, wait
        try:
            return work()
        finally:
            self._store.may_wait = before

    def has_leaves(self, blocks: list[int]) -> bool:
        """Whether a change of these blocks surely needs nothing from the store."""
        for block in blocks:
            if not (self._directory[leaf := block >> LEAF_SHIFT] or self.cache.is_known_hole(leaf)):
                return False
        return not self.cache.has_snapshots

    def lookup(self, block: int, wait: bool = True) -> tuple[int, int, int]:
        """One block's address, checksum and frame word."""
        place = self._directory[block >> LEAF_SHIFT]
        if not place:
            find = partial(self.cache.place_to_read, block >> LEAF_SHIFT)
            place = find() if wait else self.run(find, wait=False)
        word = (place << LEAF_SHIFT | block & _IN_LEAF) * WORDS
        words = self.cache.words
        return words[word], words[word + 1], words[word + FRAME]

    def get(self, blocks: Numbers) -> Entries:
        if len(blocks) > (step := max(_LEAST_GOT_AT_ONCE, self.cache.capacity // 8)):
            # All their leaves at once would make the cache outgrow its limit, for good.
            starts = range(0, len(blocks), step)
            return np.concatenate([self.get(blocks[start : start + step]) for start in starts])
        rows = self._rows(blocks, writing=False)
        return self.cache.entries.take(rows, axis=0)

    def get_range(self, first: int, end: int) -> Entries:
        """`get` for a few leaves' worth of consecutive blocks."""
        places = self.cache.places(np.arange(first >> LEAF_SHIFT, divide_up(end, LEAF_BLOCKS)))
        entries = self.cache.leaves.take(places, axis=0).reshape(-1, WORDS)
        return entries[first & _IN_LEAF :][: end - first]

    def leaves_of(self, blocks: Numbers) -> Entries:
        """For each block, all the entries of its leaf."""
        places = self.cache.places(blocks >> LEAF_SHIFT)
        return self.cache.leaves.take(places, axis=0)

    def put(self, blocks: Numbers, entries: Entries) -> Entries:
        """Map distinct blocks, and return their old entries. The arrays must not change later."""
        rows = self._rows(blocks, writing=True)
        old = self.cache.entries.take(rows, axis=0)
        self.cache.packed[rows] = entries.view(PACKED).ravel()
        self._blocks.append(blocks)
        self._entries.append(entries)
        self._put_count += len(blocks)
        return old

    def unmap(self, first: int, end: int) -> tuple[Numbers, Entries]:
        """Turn a range into holes, and return the blocks that were in use, with their entries."""
        blocks, old = self._clear(first, end)
        if len(old):
            self._unmaps.append((self._put_count, first, end))
        return blocks, old

    def reach(self, first: int, end: int, leaves: int = STEP_LEAVES) -> int:
        """Where one step of work on a range ends."""
        numbers = self.cache.numbers_in(first >> LEAF_SHIFT, divide_up(end, LEAF_BLOCKS), leaves)
        return _step_end(numbers, end, leaves)

    def next_used(self, first: int, end: int) -> int:
        """Every block from `first` up to the result is a hole."""
        numbers = self.cache.numbers_in(first >> LEAF_SHIFT, divide_up(end, LEAF_BLOCKS), 1)
        return max(first, int(numbers[0]) << LEAF_SHIFT) if len(numbers) else end

    def walk(self, first: int, end: int) -> Iterator[tuple[Numbers, Entries, int]]:
        """The blocks in use, in order and in steps: blocks, entries, and where the step ends.

        The cost follows what is mapped, not the length of the range.
        """
        while first < end:
            blocks, entries, first = self.step(first, end)
            yield blocks, entries, first

    def step(self, first: int, end: int) -> tuple[Numbers, Entries, int]:
        """The first of a walk."""
        end_leaf = divide_up(end, LEAF_BLOCKS)
        numbers = self.cache.numbers_in(first >> LEAF_SHIFT, end_leaf, STEP_LEAVES)
        stop = _step_end(numbers, end)
        entries = self.leaves_of(numbers << LEAF_SHIFT).reshape(-1, WORDS)
        rows = (entries[:, ADDRESS] != HOLE).nonzero()[0]
        blocks = numbers.take(rows >> LEAF_SHIFT) << LEAF_SHIFT | rows & _IN_LEAF
        inside = slice(*blocks.searchsorted([first, stop]))
        return blocks[inside], entries.take(rows[inside], axis=0), stop

    def walk_all(self) -> Iterator[tuple[Numbers, Entries, int]]:
        return self.walk(0, self.end_id)

    def take_changes(self) -> dict[str, NDArray[Any]]:
        ids = np.concatenate([NO_NUMBERS, *self._blocks])
        entries = np.concatenate([np.empty((0, WORDS), "<u4"), *self._entries])
        changes = {
            "blocks": ids.astype("<i8" if ids.max(initial=0) >> ID_SHIFT else "<u4"),
            "entries": entries if entries[:, FRAME].any() else entries[:, :FRAME],
            "unmaps": np.array(self._unmaps, "<i8").reshape(-1, 3),
        }
        self.forget_changes()
        return changes

    def forget_changes(self) -> None:
        self._blocks, self._entries, self._unmaps = [], [], []
        self._put_count = 0

    def redo(self, changes: dict[str, NDArray[Any]], *, write_back: bool) -> None:
        """Apply what `take_changes` once gave. Applying it twice does no harm."""
        blocks, entries = changes["blocks"].astype(np.int64), changes["entries"]
        entries = np.pad(entries, ((0, 0), (0, WORDS - entries.shape[1])))
        if max(blocks.max(initial=0), changes["unmaps"][:, 1].max(initial=0)) >> ID_SHIFT:
            self.cache.admit_snapshots()
        step = max(STEP_LEAVES, self.cache.capacity // 8)
        done = 0
        for position, first, end in [*changes["unmaps"].tolist(), (len(blocks), 0, 0)]:
            while done < position:
                part = slice(done, min(position, done + step))
                if write_back and not self.cache.can_dirty(part.stop - done):
                    self.write_back()
                rows = self._rows(blocks[part], writing=True)
                # Where a block repeats, NumPy keeps the last value.
                self.cache.packed[rows] = entries[part].view(PACKED).ravel()
                done = part.stop
            if write_back and not self.cache.can_dirty(divide_up(end - first, LEAF_BLOCKS)):
                self.write_back()
            self._clear(first, end)

    def write_back(self) -> None:
        """Save every dirty leaf now. Only for changes that the WAL holds, or does not need."""
        dirty = self.cache.dirty_numbers()
        for start in range(0, len(dirty), SAVED_AT_ONCE):
            numbers = dirty[start : start + SAVED_AT_ONCE]
            values = encode_leaves(self.cache.begin_saving(numbers))
            self._store.commit(Commit(leaves=list(zip(numbers.tolist(), values, strict=True))))
            self.cache.end_saving(numbers)

    def _rows(self, blocks: Numbers, *, writing: bool) -> Numbers:
        rows = self.cache.places(blocks >> LEAF_SHIFT, writing=writing)
        rows <<= LEAF_SHIFT
        rows |= blocks & _IN_LEAF
        return rows

    def _clear(self, first: int, end: int) -> tuple[Numbers, Entries]:
        cleared, old = [NO_NUMBERS], [np.empty((0, WORDS), np.uint32)]
        for blocks, entries, _ in self.walk(first, end):
            rows = self._rows(blocks, writing=True)
            self.cache.packed[rows] = np.void(bytes(ENTRY_BYTES))
            cleared.append(blocks)
            old.append(entries)
        return np.concatenate(cleared), np.concatenate(old)


def _step_end(numbers: Numbers, end: int, leaves: int = STEP_LEAVES) -> int:
    return min(end, int(numbers[-1]) + 1 << LEAF_SHIFT) if len(numbers) == leaves else end

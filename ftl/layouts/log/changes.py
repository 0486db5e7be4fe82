"""Follows which blocks change, and gives them to a reader outside, as of one moment.

It writes nothing, and clients never wait for it. Between moments it holds no data: only a bit for
each changed block, and a digest for each leaf in use. A moment's versions are held softly, so
they may go before they are read. The reader is then told, and takes another moment.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers, distinct, runs
from ftl.core.block_set import BlockSet
from ftl.devices.base import Buffer
from ftl.format import digest
from ftl.format.checksums import DAMAGED
from ftl.format.codecs import RAW, ZEROES
from ftl.format.deltas import form_without_bases
from ftl.format.frames import CODEC_SHIFT, DELTA, FORM_MASK
from ftl.layouts.log.engine import LogEngine
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, LEAF_BLOCKS, LEAF_SHIFT, STAMP, STEP_LEAVES, ZERO

#: In place of a codec's number: the block is damaged or unreadable, or has to be taken again.
LOST, GONE = 254, 255
#: Changes are sorted in only when this many arrays or blocks wait, since that has fixed costs.
_MOST_WAITING_ARRAYS, _MOST_WAITING_BLOCKS = 256, 1 << 14
#: A moment waits for the digests of no more leaves than these.
_STALE_LEAVES = 64
_PAGE_SHIFT = 9
_MOVES = 4
#: About the most blocks of the device for one fetch. Every reading thread's heap keeps that much.
_FETCH_BLOCKS, _GAP_BLOCKS = 64, 32


class Versions(NamedTuple):
    blocks: Numbers
    #: 0 for a hole, and for a block that the map knows to be damaged.
    checksums: Entries
    codecs: NDArray[np.uint8]
    stored: list[Buffer]


@dataclass(frozen=True)
class Moment:
    size_bytes: int
    clock: int
    #: Of all blocks but the `damaged` ones, of which the map has no checksum.
    digest: int
    damaged: Numbers


class Changes:
    def __init__(self, engine: LogEngine) -> None:
        """Its digest is right only once `scan` has been through the whole volume."""
        self._engine, self._log, self._now = engine, engine.log, engine.runtime.now
        #: When the oldest change was made that the reader does not have for good.
        self.oldest_at: float | None = None
        self._changed_at: float | None = None
        self._waiting: list[Numbers] = []
        self._waiting_count = 0
        #: Blocks that are yet to be given, and those given since the last `settle`.
        self._changed, self._given = BlockSet(), BlockSet()
        self._stale_leaves = BlockSet()
        self._leaf_digests: dict[int, NDArray[np.uint64]] = {}
        self._digest = 0
        self._damaged = NO_NUMBERS
        #: What is left to read of the last moment.
        self._blocks, self._entries = NO_NUMBERS, self._log.lagging_map.get(NO_NUMBERS)
        self._is_closed = False
        self._look_at = self._log.lagging_map.look
        self._log.on_change.append(self._note)

    def close(self) -> None:
        """A call that is under way may end later, but holds nothing."""
        self._is_closed = True
        self._log.on_change.remove(self._note)
        self.let_go()

    def count(self) -> int:
        """Of the blocks that are yet to be given."""
        self._sort_in()
        return len(self._changed)

    async def scan(self, first: int) -> tuple[Numbers, Entries, Entries, int]:
        """One step through the map: stored blocks, their checksums and stamps, and its end."""
        blocks, entries, stop = await self._look_at(partial(self._step, first))
        self._refresh(distinct(blocks >> LEAF_SHIFT))
        stored = entries[:, ADDRESS] > ZERO
        return blocks[stored], entries[stored, CHECKSUM], entries[stored, STAMP], stop

    def mark(self, blocks: Numbers) -> None:
        """Have these given too."""
        self._changed.add(blocks[blocks < self._engine.geometry.blocks])

    async def copy(self, first: int, most: int) -> Versions:
        """The next changed blocks as they are now, with nothing held. Any that cannot be read are
        `GONE`, and wait for a moment."""
        self._sort_in()
        blocks = self._changed.take(most, first)
        self._given.add(blocks)
        entries = await self._look_at(lambda: self._log.current_map().get(blocks))
        versions = await self._fetch(blocks, entries)
        versions.codecs[failed := versions.codecs == LOST] = GONE
        self._changed.add(blocks[failed])
        return versions

    async def capture(self) -> Moment:
        """Takes every changed block as a power cut just after a flush would leave it."""
        self._sort_in()
        for _ in range(0, len(self._stale_leaves) - _STALE_LEAVES, STEP_LEAVES):
            await self._look_at(self._refresh_some)
            await self._engine.runtime.pause()
        moment = await self._engine.at_a_flush(self._look)
        if isinstance(moment, OSError):
            raise moment
        return moment

    async def read(self, most: int) -> Versions:
        """The moment's next blocks. There are none at its end."""
        blocks, self._blocks = self._blocks[:most], self._blocks[most:]
        entries, self._entries = self._entries[:most], self._entries[most:]
        versions = await self._fetch(blocks, entries)
        failed = (versions.codecs == LOST).nonzero()[0]
        for _ in range(_MOVES):
            if not len(failed):
                break
            self._sort_in()
            now = self._log.current_map().get(blocks[failed])
            # A version that has been overwritten since may have lost its place.
            outdated = self._changed.has(blocks[failed])
            versions.codecs[failed[outdated]] = GONE
            moved = ~outdated & (now[:, ADDRESS] != entries[failed, ADDRESS])
            entries[failed := failed[moved]] = now[moved]
            again = await self._fetch(blocks[failed], entries[failed])
            versions.codecs[failed] = again.codecs
            for row, stored in zip(failed.tolist(), again.stored, strict=True):
                versions.stored[row] = stored
            failed = failed[again.codecs == LOST]
        versions.codecs[failed] = GONE
        self._changed.add(blocks[failed])
        if not len(self._blocks):
            self.let_go()
        return versions

    def let_go(self) -> None:
        """Hold no segment any more. What is left of the moment may still be read."""
        self._log.table.hold(set())

    def settle(self, *, kept: bool) -> None:
        """The reader has all that it was given for good, as of the last moment, or has lost it."""
        self._blocks, self._entries = NO_NUMBERS, self._entries[:0].copy()
        self.let_go()
        if kept:
            self._given, self.oldest_at = BlockSet(), self._changed_at
        else:
            self._changed.absorb(self._given)

    def _step(self, first: int) -> tuple[Numbers, Entries, int]:
        if first >= (end := self._engine.geometry.blocks):
            return NO_NUMBERS, self._entries[:0], end
        return self._log.current_map().step(first, end)

    def _note(self, blocks: Numbers) -> None:
        if len(blocks := blocks[blocks < self._engine.geometry.blocks]):
            if self._changed_at is None:
                self._changed_at = self._now()
            if self.oldest_at is None:
                self.oldest_at = self._changed_at
            self._waiting.append(blocks)
            self._waiting_count += len(blocks)
            if (
                len(self._waiting) >= _MOST_WAITING_ARRAYS
                or self._waiting_count >= _MOST_WAITING_BLOCKS
            ):
                self._sort_waiting()

    def _sort_in(self) -> None:
        self._log.current_map()
        self._sort_waiting()

    def _sort_waiting(self) -> None:
        if self._waiting:
            blocks = distinct(np.concatenate(self._waiting).astype(np.int64))
            self._waiting, self._waiting_count = [], 0
            self._changed.add(blocks)
            self._stale_leaves.add(distinct(blocks >> LEAF_SHIFT))

    def _look(self) -> Moment | OSError:
        try:
            self._sort_in()
            blocks = self._changed.take(len(self._changed))
            self._given.add(blocks)
            entries = self._log.current_map().get(blocks)
            # The cleaner marks a block as damaged without a word to listeners.
            lost = (entries[:, ADDRESS] > ZERO) & (entries[:, CHECKSUM] == DAMAGED)
            self._stale_leaves.add(blocks[lost] >> LEAF_SHIFT)
            while self._stale_leaves:
                self._refresh_some()
        except OSError as error:
            # A map that cannot be read here is no reason for the flush to fail.
            return error
        self._blocks, self._entries, self._changed_at = blocks, entries, None
        addresses = entries[entries[:, ADDRESS] > ZERO, ADDRESS]
        if not self._is_closed:
            self._log.table.hold(set(distinct(addresses >> self._log.table.shift).tolist()))
        return Moment(self._engine.size_bytes, self._log.clock, self._digest, self._damaged)

    def _refresh_some(self) -> None:
        leaves = self._stale_leaves.take(STEP_LEAVES)
        try:
            self._refresh(leaves)
        except OSError:
            self._stale_leaves.add(leaves)
            raise

    def _refresh(self, leaves: Numbers) -> None:
        """Work out the digests of these leaves, which rise, anew."""
        entries = self._log.current_map().leaves_of(leaves << LEAF_SHIFT)
        blocks = (leaves[:, None] << LEAF_SHIFT) + np.arange(LEAF_BLOCKS)
        stored = entries[:, :, ADDRESS] > ZERO
        checksums = np.where(stored, entries[:, :, CHECKSUM], 0)
        sums = digest.terms(blocks, checksums).sum(axis=1)
        for number in distinct(leaves >> _PAGE_SHIFT).tolist():
            if (page := self._leaf_digests.get(number)) is None:
                page = self._leaf_digests[number] = np.zeros(1 << _PAGE_SHIFT, np.uint64)
            rows = slice(*leaves.searchsorted([number << _PAGE_SHIFT, number + 1 << _PAGE_SHIFT]))
            places = leaves[rows] - (number << _PAGE_SHIFT)
            self._digest = (self._digest + int((sums[rows] - page[places]).sum())) % digest.MODULUS
            page[places] = sums[rows]
        damaged = blocks[stored & (checksums == DAMAGED)]
        if len(damaged) or len(self._damaged):
            others = self._damaged[~np.isin(self._damaged >> LEAF_SHIFT, leaves)]
            self._damaged = np.union1d(others, damaged)

    async def _fetch(self, blocks: Numbers, entries: Entries) -> Versions:
        checksums = np.where(entries[:, ADDRESS] > ZERO, entries[:, CHECKSUM], 0)
        versions = Versions(blocks, checksums, np.full(len(blocks), ZEROES, np.uint8), [])
        versions.stored.extend([b""] * len(blocks))
        for rows in _in_short_reads(entries):
            fetched = await self._log.fetch(entries[rows])
            forms = (entries[rows, FRAME] & FORM_MASK).tolist()
            for index, (row, form) in enumerate(zip(rows.tolist(), forms, strict=True)):
                if index in fetched.failed:
                    versions.codecs[row] = LOST
                    continue
                versions.stored[row] = stored = fetched.stored[index]
                form = form_without_bases(stored) if form & DELTA else form
                versions.codecs[row] = form >> CODEC_SHIFT if form else RAW
        return versions


def _in_short_reads(entries: Entries) -> list[Numbers]:
    """The rows of the stored blocks, in the device's order."""
    rows = (entries[:, ADDRESS] > ZERO).nonzero()[0]
    rows = rows[entries[rows, ADDRESS].argsort(kind="stable")]
    gaps = np.diff(entries[rows, ADDRESS].astype(np.int64), prepend=0)
    # A short gap is read through.
    costs = np.where(gaps > _GAP_BLOCKS, 1, np.maximum(gaps, 1)).cumsum() // _FETCH_BLOCKS
    return [rows[start:end] for start, end in runs(costs, 0)]

"""Trades blocks for names with the device, one round at a time.

A round frees trimmed pages, acknowledges committed callbacks, overwrites a batch of blocks and
asks for new callbacks, in that order. Each of the first three makes addresses invalid, so a round
begins by waiting for the reads under way, and takes only what was due before that wait. Later
reads find its blocks in staging, and go on doing so if the round fails halfway.

Names exist only after the write, so the map changes as the round ends. The slots are released
then, since a scan would find their blocks. A zeroed range counts as sealed only in the round that
frees its pages: until then a scan would bring them back, and staging must zero them again.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Mask, Numbers
from ftl.core.units import BLOCK_BYTES
from ftl.engine.base import Counters
from ftl.engine.commit import Commits
from ftl.engine.fetch import Fetcher
from ftl.engine.health import Health
from ftl.engine.waiting import WaitingBlocks
from ftl.engine.write import WriteQueue, WriteRequest
from ftl.layouts.nameless.pages import Callbacks, Pages
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, WORDS, ZERO

_WORTHWHILE_BLOCKS = 256
#: The device serves no reads during a batch.
_MOST_BLOCKS = 2048


@dataclass
class _Round:
    zero_slots: Numbers
    trimmed: Numbers
    acknowledged: Numbers
    #: How many callbacks the volume knows of, after those acknowledgements.
    known_count: int
    slots: Numbers
    blocks: Numbers
    entries: Entries
    old: Numbers
    #: False for the blocks that have been zeroed since the round began.
    wanted: Mask
    # Set on the worker.
    new: Numbers
    callbacks: Callbacks | None = None
    timestamp: int = 0


@dataclass(eq=False)
class NamelessWriter:
    _pages: Pages
    _map: BlockMap
    _waiting: WaitingBlocks
    _queue: WriteQueue
    _commits: Commits
    _fetcher: Fetcher
    _health: Health
    _counters: Counters

    def __post_init__(self) -> None:
        self._staging = self._waiting.staging
        self._worthwhile = min(_WORTHWHILE_BLOCKS, self._staging.slot_count // 4)
        self.enabled = False
        self.live_count = 0
        #: The device's timestamp after the last round that the map has.
        self.timestamp = 0
        self._running = False
        self._urgent = False
        self._round: _Round | None = None
        #: The addresses to free: an array, even if empty, for each zeroed range.
        self._trimmed: list[Numbers] = []
        # The old addresses of callbacks: all, and by how far they have come.
        self._known: set[int] = set()
        self._applied: list[int] = []
        self._committing: list[int] = []
        self._committed: list[int] = []

    @property
    def all_sealed(self) -> bool:
        return not (self._trimmed or self._waiting.count)

    def wake(self, *, urgent: bool = False) -> None:
        self._urgent |= urgent
        if self.enabled and not self._running and not self._health.failure and self._is_due():
            self._running = True
            self._health.supervise("writing to the nameless device", self._run())

    async def stop(self) -> None:
        self.enabled = False
        await self._health.until(lambda: not self._running)

    def zeroed(self, old: Entries) -> None:
        addresses = old[:, ADDRESS].astype(np.int64)
        self.live_count -= len(addresses)
        if current := self._round:
            # The round frees these itself, and their names may be given out again at once.
            addresses = addresses[~np.isin(addresses, current.old)]
            current.wanted &= self._staging.index.holds(current.blocks)
        self._trimmed.append(addresses)
        self.wake()

    def begin_commit(self) -> None:
        self._committing, self._applied = self._applied, []

    def end_commit(self) -> None:
        self._committed += self._committing
        self._committing = []
        self.wake()

    def _is_due(self) -> bool:
        waiting = self._waiting.count
        self._urgent &= waiting > 0
        return bool(
            self._urgent
            or waiting >= self._worthwhile
            or self._trimmed
            or self._committed
            or self._pages.flash.pending_migrations > len(self._known)
        )

    async def _run(self) -> None:
        try:
            while self.enabled and self._is_due():
                batch = min(_MOST_BLOCKS, self._waiting.count)
                if not self._round and self._commits.has_room(batch):
                    await self._begin_round()
                else:
                    await self._health.progress.wait()
                await self._health.until(lambda: not self._round, waits_out_full=True)
                self._health.raise_if_failed()
        finally:
            self._running = False
            self._health.progress.notify()

    async def _begin_round(self) -> None:
        # Zeroes are sealed all at once, so one that comes during the wait prolongs it.
        zero_count = -1
        while zero_count != len(self._trimmed):
            zero_count, operation = len(self._trimmed), self._staging.last_operation
            await self._fetcher.settled()

        slots = self._waiting.in_stream(0)
        slots = slots[self._staging.table["operation"][slots] <= operation][:_MOST_BLOCKS]
        blocks, entries = NO_NUMBERS, np.empty((0, WORDS), np.uint32)
        if len(slots):
            slots, blocks, entries = self._waiting.seal(slots)
        self._known.difference_update(self._committed)
        self._round = current = _Round(
            zero_slots=self._waiting.seal_zeroes(),
            trimmed=np.concatenate([NO_NUMBERS, *self._trimmed]),
            acknowledged=np.array(self._committed, np.int64),
            known_count=len(self._known),
            slots=slots,
            blocks=blocks,
            entries=entries,
            old=self._map.get(blocks)[:, ADDRESS].astype(np.int64),
            wanted=np.ones(len(blocks), bool),
            new=NO_NUMBERS,
        )
        self._trimmed, self._committed = [], []
        job = partial(self._send, current, self._staging.views_of(slots))
        size_bytes = len(slots) * BLOCK_BYTES
        self._queue.add(WriteRequest([], size_bytes, partial(self._end_round, current), job=job))
        self._health.progress.notify()

    def _send(self, current: _Round, payloads: list[memoryview]) -> None:
        """On the worker."""
        pages = self._pages
        # A trimmed page may be known by the very name that is about to be acknowledged.
        pages.free(current.trimmed)
        pages.acknowledge(current.acknowledged)
        if payloads:
            checksums = current.entries[:, CHECKSUM]
            current.new = pages.replace(current.old, payloads, current.blocks, checksums)
        if pages.flash.pending_migrations > current.known_count:
            current.callbacks = pages.callbacks()
        current.timestamp = pages.flash.timestamp

    def _end_round(self, current: _Round) -> None:
        wanted = current.wanted
        self._round, self.timestamp = None, current.timestamp
        current.entries[:, ADDRESS] = current.new
        old = self._map.put(current.blocks[wanted], current.entries[wanted])
        self.live_count += int(np.count_nonzero(old[:, ADDRESS] <= ZERO))
        if not wanted.all():
            self._trimmed.append(current.new[~wanted])
        self._staging.release(current.zero_slots)
        self._staging.release(current.slots)
        self._counters.device_writes += bool(len(current.slots))
        # After the names, since a write can migrate pages that it has just named.
        if current.callbacks:
            self._apply(current.callbacks)

    def _apply(self, callbacks: Callbacks) -> None:
        fresh = [address for address in callbacks.old.tolist() if address not in self._known]
        self._known.update(fresh)
        self._applied += fresh
        ours = (callbacks.blocks < self._map.block_count) & (callbacks.new > ZERO)
        blocks, old, new = (column[ours] for column in callbacks)
        entries = self._map.get(blocks)
        unchanged = entries[:, ADDRESS] == old
        entries[:, ADDRESS] = new
        self._map.put(blocks[unchanged], entries[unchanged])
        self._commits.request()

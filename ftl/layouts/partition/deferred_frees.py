"""What must wait for a commit: staging slots, and addresses that have lost their blocks.

The device says nothing about the blocks on it, so a restart finds only what the WAL has. Slots are
released in the order they were sealed.
"""

from dataclasses import dataclass, field

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers, byte_ranges
from ftl.core.units import BLOCK_BYTES
from ftl.engine.commit import Commits
from ftl.engine.fetch import Fetcher
from ftl.engine.health import Health
from ftl.engine.staging import Staging
from ftl.engine.write import WriteQueue
from ftl.layouts.partition.space import Space
from ftl.map.leaf import ADDRESS, ZERO

#: So many deferred addresses start a commit.
_ADDRESSES_PER_COMMIT = 1 << 16


@dataclass
class _Batch:
    slots: list[Numbers] = field(default_factory=list)
    slot_count: int = 0
    addresses: list[Numbers] = field(default_factory=list)
    address_count: int = 0
    trimmed: list[Numbers] = field(default_factory=list)


@dataclass(eq=False)
class DeferredFrees:
    _space: Space
    _staging: Staging
    _queue: WriteQueue
    _commits: Commits
    _fetcher: Fetcher
    _health: Health

    def __post_init__(self) -> None:
        self._open, self._committing = _Batch(), _Batch()
        self._formed = self._released = 0

    def add_slots(self, slots: Numbers) -> None:
        if len(slots):
            self._open.slots.append(slots)
            self._open.slot_count += len(slots)

    def add_replaced(self, old: Entries, *, trimmed: bool = False) -> None:
        addresses = old[old[:, ADDRESS] > ZERO, ADDRESS].astype(np.int64)
        if len(addresses):
            self._space.defer(addresses)
            self._open.addresses.append(addresses)
            self._open.address_count += len(addresses)
            if trimmed:
                self._open.trimmed.append(addresses)

    def commit_if_crowded(self) -> None:
        batch = self._open
        # Early, so that writers have slots while the commit is under way.
        if (
            batch.slot_count * 2 >= self._staging.slot_count
            or batch.address_count >= _ADDRESSES_PER_COMMIT
            or (batch.slot_count and not self._staging.free)
        ):
            self._commits.request()

    async def commit(self) -> None:
        """Wait until all that is deferred now has been released."""
        goal = self._formed
        self._health.raise_if_failed()
        if self._open.slots or self._open.addresses:
            goal += 1
            self._commits.request()
        await self._health.until(lambda: self._released >= goal)

    def begin_commit(self) -> None:
        self._committing, self._open = self._open, _Batch()
        self._formed += 1

    async def end_commit(self) -> None:
        batch = self._committing
        for slots in batch.slots:
            self._staging.release(slots)
        if batch.addresses:
            self._health.progress.notify()
            await self._fetcher.settled()
            self._space.free(np.concatenate(batch.addresses))
        trimmed = np.sort(np.concatenate([NO_NUMBERS, *batch.trimmed]))
        self._queue.discard(byte_ranges(trimmed, self._space.edges[-1] * BLOCK_BYTES))
        self._committing = _Batch()
        self._released = self._formed

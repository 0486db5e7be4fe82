"""Compacts one partition at a time, by moving its last live blocks into its first gaps.

The partition that the writes have just left comes first. If room runs low all the same, the one
with the most gaps is next. The map changes only once a copy is written, so reads use the old
address meanwhile, and only if it still holds that address. The room is handed out after a commit.

A pass moves at most twice the room that is open to writers as it begins, and that room is dealt
out as it goes. So writers slow down to half the compactor's speed, but do not stop.

A block that cannot be read, or fails its checksum, stays where it is: the fault may pass.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from ftl.core.arrays import Entries, Numbers, runs
from ftl.core.buffers import aligned_bytes, block_views
from ftl.core.runtime import Lane, Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Device, read_through_gaps
from ftl.engine.base import Counters
from ftl.engine.commit import Commits
from ftl.engine.fetch import Given, fetch
from ftl.engine.health import Health, is_full
from ftl.engine.write import WriteQueue, WriteRequest, Writes
from ftl.format.checksums import DAMAGED, Checksums
from ftl.layouts.partition.deferred_frees import DeferredFrees
from ftl.layouts.partition.space import Space
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM

log = logging.getLogger(__name__)

_CHUNK_BLOCKS = 512
_LEAST_PASS_BLOCKS = 1024
#: Room is low below one part in this many of the spare space.
_LOW_PARTS = 4


def writes_for(addresses: Numbers, payloads: list[memoryview]) -> Writes:
    """One write for each run of consecutive addresses."""
    cuts = [0, *((np.diff(addresses) != 1).nonzero()[0] + 1).tolist(), len(addresses)]
    offsets = (addresses[cuts[:-1]] * BLOCK_BYTES).tolist()
    return [(at, payloads[cuts[n] : cuts[n + 1]]) for n, at in enumerate(offsets)]


@dataclass(eq=False)
class Mover:
    """Reads the blocks that are to move."""

    _space: Space
    _device: Device
    _map: BlockMap
    _checksums: Checksums
    _runtime: Runtime
    counters: Counters

    def __post_init__(self) -> None:
        self._views = block_views(aligned_bytes(_CHUNK_BLOCKS * BLOCK_BYTES))
        self._reported: set[int] = set()

    async def read(self, sources: Numbers) -> tuple[Numbers, list[memoryview]]:
        """Those that are still live and may move, and their blocks until the next call."""
        views, blocks = self._views[: len(sources)], self._space.blocks_at(sources)
        entries = self._map.get(blocks)
        failed = await self._runtime.run(Lane.CLEAN, partial(self._fetch, entries, views))
        self.counters.cleaner_read_bytes += len(views) * BLOCK_BYTES
        wanted = self._space.blocks_at(sources) >= 0
        for row, error in failed.items():
            if wanted[row] and entries[row, CHECKSUM] != DAMAGED:
                wanted[row] = False
                if not error and (block := blocks.item(row)) not in self._reported:
                    self._reported.add(block)
                    self.counters.checksum_failures += 1
                    log.warning("the block at byte %d fails its checksum", block * BLOCK_BYTES)
        return sources[wanted], list(compress(views, wanted))

    def _fetch(self, entries: Entries, views: list[memoryview]) -> dict[int, OSError | None]:
        """On a worker."""
        addresses = entries[:, ADDRESS].astype(np.int64)
        # One request through the gaps is cheaper than many, unless they are most of it.
        is_dense = addresses[-1] - addresses[0] < 2 * len(views)
        for start, end in [(0, len(views))] if is_dense else runs(addresses):
            with suppress(OSError):
                read_through_gaps(self._device, addresses[start:end], views[start:end])
        return fetch(self._device, self._checksums, entries, given=Given(list(views), {})).failed


@dataclass(eq=False)
class Compactor:
    _space: Space
    _frees: DeferredFrees
    _mover: Mover
    _map: BlockMap
    _queue: WriteQueue
    _commits: Commits
    _runtime: Runtime
    _health: Health

    def __post_init__(self) -> None:
        self._counters = self._mover.counters
        self.enabled = self._running = False
        self._moves_left = 0
        self._room_per_move = 0.0

    @property
    def withheld_blocks(self) -> int:
        """The part of the open room that writers get only as the pass goes on."""
        return int(self._moves_left * self._room_per_move)

    def wake(self) -> None:
        health = self._health
        if not self.enabled or self._running or health.failure or health.full:
            return
        if self._space.left or self._room_is_low():
            self._running = True
            health.supervise("compacting a partition", self._run())

    async def stop(self) -> None:
        self.enabled = False
        await self._health.until(lambda: not self._running)

    def _room_is_low(self) -> bool:
        return sum(self._space.rooms) * _LOW_PARTS < self._space.spare_blocks

    async def _run(self) -> None:
        space = self._space
        try:
            # The caller may be in the middle of a change.
            await self._runtime.yield_now()
            while self.enabled and (space.left or self._room_is_low()):
                gaps = space.gaps()
                partition = space.left.popleft() if space.left else int(gaps.argmax())
                if gaps[partition]:
                    await self._compact(partition, int(gaps[partition]))
        except OSError as error:
            # The next tick with space tries again.
            if not is_full(error):
                raise
        finally:
            space.compacting, self._moves_left, self._running = None, 0, False
            self._health.progress.notify()

    async def _compact(self, partition: int, gaps: int) -> None:
        space = self._space
        space.compacting = partition
        await self._frees.commit()
        self._moves_left = min(gaps, max(_LEAST_PASS_BLOCKS, 2 * space.open_room))
        self._room_per_move = min(1, space.open_room / self._moves_left)
        low, high = space.edges[partition], space.heads[partition]
        while self.enabled and self._moves_left:
            targets = space.first_free(low, high, min(_CHUNK_BLOCKS, self._moves_left))
            sources = space.last_live(low, high, len(targets))
            count = int(np.count_nonzero(targets[: len(sources)] < sources))
            if not count:
                break
            # Both ascend, so that what was written in order stays in order.
            await self._move(sources[:count][::-1], targets[:count])
            low, high = int(targets[count - 1]) + 1, int(sources[count - 1])
            self._moves_left -= count
            self._health.progress.notify()
        self._moves_left = 0
        await self._frees.commit()
        self._queue.discard(space.reclaim(partition, high))
        space.compacting = None
        self._counters.cleaned_segments += 1
        self._health.progress.notify()

    async def _move(self, sources: Numbers, targets: Numbers) -> None:
        sources, views = await self._mover.read(sources)
        if views:
            await self._copy(sources, targets[: len(views)], views)

    async def _copy(self, sources: Numbers, targets: Numbers, views: list[memoryview]) -> None:
        space = self._space
        blocks = space.blocks_at(sources)
        entries = self._map.get(blocks)
        entries[:, ADDRESS] = targets

        size_bytes = len(views) * BLOCK_BYTES
        self._queue.add(WriteRequest(writes_for(targets, views), size_bytes))
        await self._queue.drain()
        await self._health.until(lambda: self._commits.has_room(len(blocks)), waits_out_full=True)
        self._counters.cleaner_moved_bytes += size_bytes

        unchanged = space.blocks_at(sources) == blocks
        space.occupy(targets[unchanged], blocks[unchanged])
        self._frees.add_replaced(self._map.put(blocks[unchanged], entries[unchanged]))

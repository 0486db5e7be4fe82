"""Reads and block status: staging first, then the map and the device.

Every block from the device is checked against the map's checksum.
"""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ftl.core.arrays import Entries, Numbers, runs
from ftl.core.buffers import block_views, cut
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, MIB, divide_up
from ftl.devices.base import Device, read_through_gaps
from ftl.engine.base import Counters, Extent
from ftl.engine.read_ahead import ReadAhead
from ftl.engine.read_batches import ReadBatcher, Result
from ftl.engine.staging import Staging
from ftl.engine.warm_reads import WarmReader
from ftl.format.checksums import DAMAGED, Checksums, read_again
from ftl.format.frames import ZEROES_FORM, block_in, read_blocks, span_bytes
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, ZERO
from wal.store import CorruptError

log = logging.getLogger(__name__)

#: Longer reads would hold up the event loop even from the page cache.
INLINE_BYTES = 2 * MIB
#: Reading through a gap this short is cheaper than a second request to a slow disk.
_GAP_BLOCKS = 32
_JOBS_PER_READ = 8
_WARNINGS = 20


@dataclass(slots=True)
class _Plan:
    """A read's buffer, and the blocks of it still to fetch, in the order of their addresses."""

    buffer: bytearray
    first: int
    places: Numbers
    addresses: Numbers
    checksums: Entries
    frames: Entries


@dataclass(eq=False)
class Reader:
    _device: Device
    _map: BlockMap
    _staging: Staging
    _checksums: Checksums
    _runtime: Runtime
    _counters: Counters

    def __post_init__(self) -> None:
        self._marks, self._mask = self._staging.index.marks, self._staging.index.mask
        self._batcher = ReadBatcher(self._device, self._runtime, Lane.READ)
        self._warm = WarmReader(self._device, self._checksums)
        self._workers_warm = WarmReader(self._device, self._checksums)
        self._ahead = ReadAhead(self._device, self._map, self._runtime)
        # In order, since a set would make runs differ with the addresses of its members.
        self._in_flight: dict[Future[Any], None] = {}
        self._warnings_left = _WARNINGS

    def try_read(self, offset: int, length: int) -> bytearray | None:
        try:
            if length != BLOCK_BYTES or offset % BLOCK_BYTES:
                return self.try_range(offset, length)
            block = offset >> BLOCK_SHIFT
            if self._marks[block & self._mask] and (staged := self._staging.copy_of(block)):
                return staged
            address, checksum, word = self._map.lookup(block)
        except OSError:
            return None
        buffer = bytearray(span_bytes(word) if word else BLOCK_BYTES)
        if address <= ZERO:
            return buffer
        if word != ZEROES_FORM and not self._device.try_read(address << BLOCK_SHIFT, (buffer,)):
            return None
        if word:
            buffer = bytearray(block_in(buffer, 0, word) or b"")
        return buffer if buffer and self._checksums.one(buffer) == checksum else None

    async def read(self, offset: int, length: int, entries: Entries | None = None) -> bytearray:
        """With `entries`, of the versions that they point at instead of the latest."""
        try:
            aligned = length == BLOCK_BYTES and not offset % BLOCK_BYTES and entries is None
            if aligned and (block := await self._read_block(offset >> BLOCK_SHIFT)):
                return block
            if entries is None and (gathered := await self._gather(offset, length)):
                return gathered
            plan = self._plan(offset, length, entries)
        except CorruptError as error:
            self._warn("reading the map failed: %s", error)
            raise
        groups = runs(plan.addresses, _GAP_BLOCKS)
        share = divide_up(len(groups), _JOBS_PER_READ)
        jobs = [
            self._start_job(plan, groups[start:][:share])
            for start in range(0, len(groups), share or 1)
        ]
        self._in_flight.update(dict.fromkeys(jobs))
        if jobs and self._device.is_host_storage:
            self._ahead.note(plan.first, plan.first + len(plan.buffer) // BLOCK_BYTES)
        damaged: list[int] = []
        failure = None
        for job in jobs:
            try:
                damaged += await job
            except Exception as error:
                failure = error
            del self._in_flight[job]
        if failure:
            raise self._failed(offset, length, failure)
        if damaged:
            self._counters.checksum_failures += len(damaged)
            at = (plan.first + min(damaged)) * BLOCK_BYTES
            self._warn("the block at byte %d is damaged: it fails its checksum", at)
            raise OSError(errno.EIO, f"the block at byte {at} is damaged")
        return cut(plan.buffer, offset, length)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Counts as a read under way: no address that the map has now is reused meanwhile."""
        held: Future[None] = Future(self._runtime)
        self._in_flight[held] = None
        try:
            yield
        finally:
            del self._in_flight[held]
            held.resolve(None)

    async def settled(self) -> None:
        """Wait for the reads under way, which may be using addresses the map has dropped."""
        for job in list(self._in_flight):
            if not job.done:
                finished: Future[None] = Future(self._runtime)
                job.when_done(lambda _, finished=finished: finished.resolve(None))  # type: ignore[misc]
                await finished

    def extents(self, offset: int, length: int) -> list[Extent]:
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        if length <= INLINE_BYTES and self._map.get_range(first, end)[:, ADDRESS].min() > ZERO:
            return [Extent(length, hole=False, zero=False)]
        blocks, entries, end = next(self._map.walk(first, end))
        zeroed = entries[:, ADDRESS] == ZERO
        data, zeroes = blocks[~zeroed], blocks[zeroed]
        if len(staged := self._staging.blocks_in(first, end)):
            data, zeroes = np.union1d(data, staged), np.setdiff1d(zeroes, staged)
        allocated = sorted(
            (int(numbers[start]), int(numbers[stop - 1]) + 1, zero)
            for numbers, zero in ((data, False), (zeroes, True))
            for start, stop in runs(numbers)
        )
        extents = []
        position, limit = offset, offset + length
        for start, stop, zero in [*allocated, (end, end, False)]:
            for edge, kind in ((start, (True, True)), (stop, (False, zero))):
                reach = min(edge << BLOCK_SHIFT, limit)
                if reach > position:
                    extents.append(Extent(reach - position, *kind))
                    position = reach
        return extents

    async def _read_block(self, block: int) -> bytearray | None:
        """The common cold read, without arrays. None leaves the rest to the general way."""
        address, checksum, word = self._map.lookup(block)
        if address <= ZERO or word == ZEROES_FORM or self._staging.index.slot_of(block) is not None:
            return None
        if self._device.is_remote(address << BLOCK_SHIFT, span_bytes(word)):
            return None
        job: Future[Result] = Future(self._runtime)
        self._in_flight[job] = None
        self._batcher.read([(address << BLOCK_SHIFT, span_bytes(word))], job.resolve)
        result = await job
        del self._in_flight[job]
        if isinstance(result, Exception):
            raise self._failed(block << BLOCK_SHIFT, BLOCK_BYTES, result)
        if word:
            result = bytearray(block_in(result, 0, word) or b"")
        return result if result and self._checksums.one(result) == checksum else None

    async def _gather(self, offset: int, length: int) -> bytearray | None:
        """What `try_range` leaves to a worker, which reads while the last reply is sent."""
        if length > INLINE_BYTES or not self._device.gathers():
            return None
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        if not self._warm.is_for_worker(entries := self._map.get_range(first, end)):
            return None
        # Their slots may be used again meanwhile.
        staged = {at: bytes(block) for at, block in self._staging.contents(first, end).items()}
        with self.holding():
            job = partial(self._workers_warm.try_read, entries, staged)
            buffer = await self._runtime.run(Lane.GATHER, job)
        return buffer and cut(buffer, offset, length)

    def _failed(self, offset: int, length: int, failure: Exception) -> OSError:
        self._warn("reading %d bytes at %d failed: %s", length, offset, failure)
        return OSError(errno.EIO, f"the data device failed a read: {failure}")

    def try_range(
        self, offset: int, length: int, entries: Entries | None = None
    ) -> bytearray | None:
        if length > INLINE_BYTES:
            return None
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        staged = {}
        if entries is None:
            if self._warm.is_for_worker(entries := self._map.get_range(first, end)):
                return None
            staged = self._staging.contents(first, end)
        buffer = self._warm.try_read(entries, staged)
        return buffer and cut(buffer, offset, length)

    def _plan(self, offset: int, length: int, given: Entries | None) -> _Plan:
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        buffer = bytearray((end - first) * BLOCK_BYTES)
        entries = self._map.get(np.arange(first, end)) if given is None else given
        stored = entries[:, ADDRESS] > ZERO
        stored &= (entries[:, FRAME] != ZEROES_FORM) | (entries[:, CHECKSUM] == DAMAGED)
        if given is None:
            stored[self._staging.copy_into(buffer, first)] = False
        places = stored.nonzero()[0]
        places = places[entries[places, ADDRESS].argsort(kind="stable")]
        entries = entries.take(places, axis=0)
        return _Plan(
            buffer,
            first,
            places,
            entries[:, ADDRESS].astype(np.int64),
            entries[:, CHECKSUM],
            entries[:, FRAME],
        )

    def _start_job(self, plan: _Plan, groups: list[tuple[int, int]]) -> Future[list[int]]:
        lane = Lane.READ
        for start, stop in groups:
            first, last = plan.addresses.item(start), plan.addresses.item(stop - 1)
            if self._device.is_remote(first << BLOCK_SHIFT, last + 1 - first << BLOCK_SHIFT):
                lane = Lane.REMOTE_READ
        return self._runtime.run(lane, partial(self._fetch_merged, plan, groups))

    def _fetch_merged(self, plan: _Plan, groups: list[tuple[int, int]]) -> list[int]:
        """On a worker. Returns the places of damaged blocks."""
        damaged = []
        for start, stop in groups:
            views = block_views(plan.buffer, plan.places[start:stop].tolist())
            addresses, frames = plan.addresses[start:stop], plan.frames[start:stop]
            try:
                self._fetch(addresses, frames, views)
            except OSError:
                if len(pieces := runs(addresses)) == 1:
                    raise
                # The bad sector may lie in a gap.
                for low, high in pieces:
                    self._fetch(addresses[low:high], frames[low:high], views[low:high])
            checksums = plan.checksums[start:stop]
            for index in self._checksums.verify(views, checksums):
                entry = addresses.item(index), checksums.item(index), frames.item(index)
                if not read_again(self._device, self._checksums, entry, views[index]):
                    damaged.append(int(plan.places[start + index]))
        return damaged

    def _fetch(self, addresses: Numbers, frames: Entries, views: list[memoryview]) -> None:
        if frames.any():
            read_blocks(self._device.read, addresses, frames, views)
        else:
            read_through_gaps(self._device, addresses, views)

    def _warn(self, message: str, *arguments: object) -> None:
        if self._warnings_left:
            self._warnings_left -= 1
            last = "" if self._warnings_left else " (further read errors are not logged)"
            log.warning(message + last, *arguments)

"""Reads and block status: staging first, then the map and the device.

Every block from the device is checked against the map's checksum. The quick ways here decline
whatever is cold, unwritten or wrong, and leave it to `fetch`.
"""

import errno
import logging
from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import Entries, runs
from ftl.core.buffers import aligned_bytes, block_views, cut
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, MIB, divide_up
from ftl.devices.base import Source
from ftl.engine.base import Counters, Extent
from ftl.engine.fetch import Fetcher
from ftl.engine.read_ahead import ReadAhead
from ftl.engine.read_batches import ReadBatcher, Result
from ftl.engine.staging import Staging
from ftl.engine.warm_reads import ResultBuffers, WarmReader
from ftl.engine.write import WriteQueue
from ftl.format.checksums import DAMAGED
from ftl.format.frames import DELTA, ZEROES_FORM, block_in, span_bytes
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, ZERO
from wal.store import CorruptError

log = logging.getLogger(__name__)

#: Longer reads would hold up the event loop even from the page cache.
INLINE_BYTES = 2 * MIB
_WARNINGS = 20
_MOST_SUSPECTS = 1 << 14


@dataclass(eq=False)
class Reader:
    _device: Source
    _fetcher: Fetcher
    _queue: WriteQueue
    _map: BlockMap
    _staging: Staging
    _runtime: Runtime
    _counters: Counters

    def __post_init__(self) -> None:
        self._hints, self._mask = self._staging.index.hints, self._staging.index.mask
        self._checksums, self._unwritten = self._staging.checksums, self._queue.requests
        self._batcher = ReadBatcher(self._device, self._runtime, Lane.READ)
        self._buffers = ResultBuffers()
        self.recycle = self._buffers.take_back
        self._warm = WarmReader(self._device, self._checksums)
        self._ahead = ReadAhead(self._device, self._map, self._runtime)
        self._warnings_left = _WARNINGS
        #: The blocks of the latest reads that failed.
        self.suspects: deque[int] = deque(maxlen=_MOST_SUSPECTS)

    def try_read(self, offset: int, length: int) -> bytearray | None:
        try:
            if length != BLOCK_BYTES or offset % BLOCK_BYTES:
                return self._map.run(partial(self.try_range, offset, length), wait=False)
            block = offset >> BLOCK_SHIFT
            if self._hints[block & self._mask] and (staged := self._staging.copy_of(block)):
                return staged
            address, checksum, word = self._map.lookup(block, False)
        except OSError:
            return None
        buffer = bytearray(span_bytes(word) if word else BLOCK_BYTES)
        if address <= ZERO:
            return buffer
        if word != ZEROES_FORM and (
            (self._unwritten and self._queue.will_write_at(address << BLOCK_SHIFT, len(buffer)))
            or not self._device.try_read(address << BLOCK_SHIFT, (buffer,))
        ):
            return None
        if word:
            buffer = bytearray(self._warm.unpack(buffer, 0, address, word) or b"")
        return buffer if buffer and self._checksums.one(buffer) == checksum else None

    async def read(self, offset: int, length: int, entries: Entries | None = None) -> bytearray:
        """With `entries`, of the versions that they point at instead of the latest."""
        try:
            aligned = length == BLOCK_BYTES and not offset % BLOCK_BYTES and entries is None
            if aligned and (block := await self._read_block(offset >> BLOCK_SHIFT)):
                return block
            first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
            buffer, staged = aligned_bytes((end - first) * BLOCK_BYTES), []
            if entries is None:
                entries = await self._map.look(partial(self._map.get, np.arange(first, end)))
                staged = self._staging.copy_into(buffer, first)
        except CorruptError as error:
            self._warn("reading the map failed: %s", error)
            raise
        stored = entries[:, ADDRESS] > ZERO
        stored &= (entries[:, FRAME] != ZEROES_FORM) | (entries[:, CHECKSUM] == DAMAGED)
        stored[staged] = False
        places = stored.nonzero()[0]
        places = places[entries[places, ADDRESS].argsort(kind="stable")]
        fetching = self._fetcher.start(entries[places], block_views(buffer, places.tolist()))
        if len(places) and self._device.is_host_storage:
            self._ahead.note(first, end)
        try:
            damaged = list((await fetching).failed)
        except Exception as error:
            self.suspects += (first + places).tolist()
            self._warn("reading %d bytes at %d failed: %s", length, offset, error)
            raise OSError(errno.EIO, f"the data device failed a read: {error}") from None
        if damaged:
            self._counters.checksum_failures += len(damaged)
            self.suspects += (first + places[damaged]).tolist()
            at = (first + int(places[damaged].min())) * BLOCK_BYTES
            self._warn("the block at byte %d is damaged: it fails its checksum", at)
            raise OSError(errno.EIO, f"the block at byte {at} is damaged")
        return cut(buffer, offset, length)

    def try_range(
        self, offset: int, length: int, entries: Entries | None = None
    ) -> bytearray | None:
        if length > INLINE_BYTES:
            return None
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        staged = {}
        if entries is None:
            entries = self._map.get_range(first, end)
            staged = self._staging.contents(first, end)
        if self._is_unwritten(entries, list(staged)):
            return None
        result = self._buffers.take(len(entries))
        filled = self._warm.try_read(entries, staged, result)
        data = cut(result.buffer, offset, length) if filled else None
        if data is result.buffer:
            self._buffers.lend(result)
        else:
            self._buffers.keep(result)
        return data

    def extents(self, offset: int, length: int) -> list[Extent]:
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        if length <= INLINE_BYTES and self._map.get_range(first, end)[:, ADDRESS].min() > ZERO:
            return [Extent(length, hole=False, zero=False)]
        blocks, entries, end = self._map.step(first, end)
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
        address, checksum, word = await self._map.look(partial(self._map.lookup, block))
        if address <= ZERO or word == ZEROES_FORM or word & DELTA:
            return None
        if self._staging.index.slot_of(block) is not None:
            return None
        piece = address << BLOCK_SHIFT, span_bytes(word)
        if self._device.is_remote(*piece) or self._queue.will_write_at(*piece):
            return None
        job: Future[Result] = Future(self._runtime)
        with self._fetcher.pinned():
            self._batcher.read([piece], job.resolve)
            result = await job
        if isinstance(result, Exception):
            return None
        if word:
            result = bytearray(block_in(result, 0, word) or b"")
        return result if result and self._checksums.one(result) == checksum else None

    def _is_unwritten(self, entries: Entries, staged: list[int]) -> bool:
        if not self._unwritten:
            return False
        return self._queue.will_write(np.delete(entries[:, ADDRESS], staged))

    def _warn(self, message: str, *arguments: object) -> None:
        if self._warnings_left:
            self._warnings_left -= 1
            last = "" if self._warnings_left else " (further read errors are not logged)"
            log.warning(message + last, *arguments)

"""Step 1, stage: a write is copied into staging, and may then be acknowledged.

Whole blocks go straight in, against credits that the sealer grants once per batch. Whatever must
wait, for credits or to read the rest of a block, takes turns in order of arrival. Nothing else
writes during a turn, so two writes to one block cannot undo each other. Long writes wait for their
credits in a line of their own, so that short ones can pass them.
"""

import errno
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.runtime import Future, Runtime
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, divide_up, round_up
from ftl.devices.base import Buffer
from ftl.engine.base import Counters
from ftl.engine.read import Reader
from ftl.engine.seal import LONG_BLOCKS, Sealer
from ftl.engine.staging import Staging
from ftl.map.block_map import BlockMap
from ftl.map.leaf import LEAF_BLOCKS, STEP_LEAVES

#: From this many blocks on, NumPy stages them faster than a loop does.
_BULK_BLOCKS = 24
#: Ranges are zeroed in aligned pieces of this many blocks.
ZEROED_AT_ONCE = STEP_LEAVES * LEAF_BLOCKS
PIECES_AT_ONCE = 64
_ZEROES = bytes(BLOCK_BYTES)


@dataclass(eq=False)
class Turn:
    """A lock that is handed on in order of arrival."""

    _runtime: Runtime
    taken: bool = False
    _queue: deque[Future[None]] = field(default_factory=deque)

    async def __aenter__(self) -> None:
        if self.taken:
            self._queue.append(Future(self._runtime))
            await self._queue[-1]
        self.taken = True

    async def __aexit__(self, *exception: object) -> None:
        if self._queue:
            self._queue.popleft().resolve(None)
        else:
            self.taken = False


@dataclass(eq=False)
class Stager:
    size_bytes: int
    _staging: Staging
    _sealer: Sealer
    _map: BlockMap
    _reader: Reader
    _runtime: Runtime
    _counters: Counters

    def __post_init__(self) -> None:
        self._turn, self._long_turn = Turn(self._runtime), Turn(self._runtime)
        #: The last operation that a flush has covered.
        self.flushed_operation = 0

    def try_write(self, offset: int, data: memoryview) -> bool:
        length, staging = len(data), self._staging
        if self._turn.taken or (offset | length) % BLOCK_BYTES:
            return False
        if length == BLOCK_BYTES and staging.credits:
            staging.put(offset >> BLOCK_SHIFT, data)
        else:
            count = length >> BLOCK_SHIFT
            if count >= LONG_BLOCKS and self._long_turn.taken:
                return False
            if count > staging.credits and count > self._sealer.grant(count):
                return False
            self._stage(offset >> BLOCK_SHIFT, data)
        self._counters.client_written_bytes += length
        return True

    async def write(self, offset: int, data: Buffer) -> None:
        rest = memoryview(data)
        is_long = len(rest) >> BLOCK_SHIFT >= LONG_BLOCKS
        while rest:
            if offset % BLOCK_BYTES or len(rest) < BLOCK_BYTES:
                done = min(len(rest), BLOCK_BYTES - offset % BLOCK_BYTES)
                async with self._turn:
                    await self._patch(offset, rest[:done])
            elif is_long:
                async with self._long_turn:
                    await self._sealer.credits(self._wanted(rest))
                    async with self._turn:
                        done = self._stage_some(offset, rest)
            else:
                async with self._turn:
                    await self._sealer.credits(self._wanted(rest))
                    done = self._stage_some(offset, rest)
            self._counters.client_written_bytes += done
            offset, rest = offset + done, rest[done:]

    async def scatter(self, blocks: Numbers, payload: memoryview) -> None:
        row = np.frombuffer(payload, np.uint8)
        async with self._turn:
            while len(blocks):
                count = min(len(blocks), await self._sealer.credits(1))
                self._staging.put_many(blocks[:count], row)
                self._counters.client_written_bytes += count << BLOCK_SHIFT
                blocks = blocks[count:]

    async def zero(self, offset: int, length: int, allocate: bool) -> None:
        self._sealer.raise_if_refused()
        limit = offset + length
        if limit == self.size_bytes:
            limit = round_up(limit, BLOCK_BYTES)
        first, end = divide_up(offset, BLOCK_BYTES), limit >> BLOCK_SHIFT
        head_end = min(limit, first << BLOCK_SHIFT)
        edges = (offset, head_end), (max(head_end, end << BLOCK_SHIFT), limit)
        try:
            await self._zero_edges(edges, allocate)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            # Part of a block is a write, for which the whole blocks may make room.
            await self._zero_blocks(first, end, allocate)
            await self._zero_edges(edges, allocate)
        else:
            await self._zero_blocks(first, end, allocate)

    def flush(self) -> Future[None]:
        staging = self._staging
        operation = staging.last_operation
        durable = self._sealer.flush()
        if not (durable.done or staging.credits or self._turn.taken or self._long_turn.taken):
            # Claim room for the writes that follow, so that it is freed during the sync.
            self._sealer.grant(1)
        if durable.done:
            self._note_flushed(operation, durable)
        else:
            durable.when_done(partial(self._note_flushed, operation))
        return durable

    def _note_flushed(self, operation: int, durable: Future[None]) -> None:
        if durable.error is None and operation > self.flushed_operation:
            self.flushed_operation = operation
            self._staging.note_flushed(operation)

    async def _zero_edges(self, edges: Iterable[tuple[int, int]], allocate: bool) -> None:
        for start, stop in edges:
            if start < stop:
                async with self._turn:
                    await self._patch(start, _ZEROES[: stop - start], keep_hole=not allocate)

    async def _zero_blocks(self, first: int, end: int, allocate: bool) -> None:
        while (first := first if allocate else await self._next_used(first, end)) < end:
            await self._load_pieces(first, end, allocate)
            async with self._turn:
                room = await self._sealer.room_to_zero()
                stop = min(end, round_up(first + 1, ZEROED_AT_ONCE))
                if stop < end and not allocate:
                    stop = max(stop, self._sparse_reach(first, end, room))
                self._sealer.zero(first, stop, allocate)
            if (first := stop) < end:
                await self._runtime.pause()

    async def _load_pieces(self, first: int, end: int, allocate: bool) -> None:
        """The first one whole, since recording that it is zeroed takes all of its leaves."""
        start = first - first % ZEROED_AT_ONCE
        stop = min(start + ZEROED_AT_ONCE, divide_up(self.size_bytes, BLOCK_BYTES))
        await self._sealer.leaves.load(start, stop)
        if stop < end and not allocate:
            await self._map.prefetch(partial(self._sparse_reach, first, end, PIECES_AT_ONCE))

    def _wanted(self, data: memoryview) -> int:
        return min(len(data) >> BLOCK_SHIFT, self._sealer.batch_blocks)

    def _stage_some(self, offset: int, data: memoryview) -> int:
        """As much as there are credits for. Returns its length."""
        done = min(self._wanted(data), self._staging.credits) << BLOCK_SHIFT
        self._stage(offset >> BLOCK_SHIFT, data[:done])
        return done

    def _stage(self, first: int, data: memoryview) -> None:
        staging, count = self._staging, len(data) >> BLOCK_SHIFT
        if count >= _BULK_BLOCKS:
            payloads = np.frombuffer(data, np.uint8).reshape(count, BLOCK_BYTES)
            staging.put_many(np.arange(first, first + count), payloads)
        else:
            for start in range(0, len(data), BLOCK_BYTES):
                staging.put(first + (start >> BLOCK_SHIFT), data[start : start + BLOCK_BYTES])

    async def _patch(self, offset: int, data: Buffer, *, keep_hole: bool = False) -> None:
        """Change part of one block, during a turn."""
        self._sealer.raise_if_refused()
        reader, start = self._reader, offset - offset % BLOCK_BYTES
        block = reader.try_read(start, BLOCK_BYTES) or await reader.read(start, BLOCK_BYTES)
        if keep_hole and block == _ZEROES:
            return
        block[offset - start : offset - start + len(data)] = data
        await self._sealer.credits(1)
        self._stage(start >> BLOCK_SHIFT, memoryview(block))

    async def _next_used(self, first: int, end: int) -> int:
        if first >= end:
            return end
        used = await self._map.look(partial(self._map.next_used, first, end))
        # Within one piece, a short skip would save nothing.
        if used < min(end, round_up(first + 1, ZEROED_AT_ONCE)):
            return first
        return int(self._staging.blocks_in(first, used).min(initial=used))

    def _sparse_reach(self, first: int, end: int, room: int) -> int:
        """Where several pieces end that hold little. Recording each may take a block of room."""
        pieces = first // ZEROED_AT_ONCE + min(PIECES_AT_ONCE, room)
        reach = self._map.reach(first, min(end, pieces * ZEROED_AT_ONCE))
        return reach if reach == end else reach - reach % ZEROED_AT_ONCE

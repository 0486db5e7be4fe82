"""Reads chunks of victims into survivors' slots, whether or not their blocks are live."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product

from ftl.core.arrays import Numbers
from ftl.core.buffers import BufferPool, ScatterList
from ftl.core.runtime import Lane, Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Source, read_what_is_readable
from ftl.engine.base import Counters
from ftl.layouts.log.cleaner.live_parts import LiveParts
from ftl.layouts.log.cleaner.quarantine import Quarantine
from ftl.layouts.log.core.log import Log


@dataclass
class Chunk:
    victim: int
    address: int
    blocks: ScatterList
    #: The places of the blocks that are read, if not all. The summaries are then copies.
    parts: list[range] | None = None
    unreadable: frozenset[int] = frozenset()
    has_summary: bool = False
    #: Why it is left alone: a bad block, or a summary that is missing.
    failed: bool = False
    unlisted: bool = False


@dataclass(eq=False)
class ChunkReader:
    _device: Source
    _pool: BufferPool
    _live_parts: LiveParts
    _quarantine: Quarantine
    _runtime: Runtime
    _counters: Counters
    _log: Log

    def prefetch(self, victims: list[int]) -> None:
        self._live_parts.prefetch(victims)

    async def read(self, victims: list[int], start: int, slots: Numbers) -> list[Chunk]:
        """From `start` in each victim, into an equal share of the slots."""
        chunks = [
            Chunk(victim, (victim << self._log.table.shift) + start, ScatterList(self._pool, part))
            for victim, part in zip(victims, slots.reshape(len(victims), -1), strict=True)
        ]
        for chunk in chunks:
            if self._live_parts.is_wanted(chunk.victim):
                await self._narrow(chunk)
        again = any(victim in self._quarantine for victim in victims)
        await self._read(self._device, chunks, evict=again)
        for chunk in chunks:
            count = len(chunk.blocks) if chunk.parts is None else sum(map(len, chunk.parts))
            self._counters.cleaner_read_bytes += count * BLOCK_BYTES
        return chunks

    async def mend(self, chunk: Chunk) -> bool:
        """Read it again with the help of parity, if there may be any."""
        if chunk.parts is not None or not (mended := self._device.mended()):
            return False
        await self._read(mended, [chunk], evict=False)
        return True

    async def _read(self, device: Source, chunks: list[Chunk], *, evict: bool) -> None:
        """In several jobs, if a commit might otherwise wait for all of it."""
        piece, size = self._log.pace.piece_bytes() // BLOCK_BYTES, len(chunks[0].blocks)
        at_once = max(1, piece // size)
        if piece >= size or any(chunk.parts is not None for chunk in chunks):
            piece = size
        for first, start in product(range(0, len(chunks), at_once), range(0, size, piece)):
            await self._log.let_flushes_pass()
            is_gentle = self._log.pace.is_gentle()
            some = chunks[first : first + at_once]
            job = partial(_read, device, some, start, start + piece, evict, is_gentle)
            await self._runtime.run(Lane.CLEAN, job)

    async def _narrow(self, chunk: Chunk) -> None:
        """Put copies in the place of its summaries, and leave only its live parts to be read."""
        job = partial(self._live_parts.summaries, chunk.address, wait=True)
        copies = await self._runtime.run(Lane.CLEAN, job) or {}
        chunk.parts = self._live_parts.fetch(chunk.address, len(chunk.blocks), copies)
        for address, copy in copies.items():
            if 0 <= address - chunk.address < len(chunk.blocks):
                chunk.blocks[address - chunk.address][:] = copy


def _read(
    device: Source, chunks: list[Chunk], start: int, end: int, evict: bool, is_gentle: bool
) -> None:
    """On a worker."""
    for chunk in chunks:
        offset = chunk.address * BLOCK_BYTES
        if evict and not start:
            device.evict(offset, len(chunk.blocks) * BLOCK_BYTES)
        elif chunk.parts is not None:
            with suppress(OSError):
                for part in chunk.parts:
                    blocks = chunk.blocks[part.start : part.stop]
                    device.read(offset + part.start * BLOCK_BYTES, blocks)
                continue
        chunk.parts, blocks = None, chunk.blocks.part(start, end)
        if is_gentle:
            # Linux then reads no more than this. By itself it would go on for megabytes.
            device.prefetch(offset + start * BLOCK_BYTES, len(blocks) * BLOCK_BYTES)
        failed = read_what_is_readable(device, offset + start * BLOCK_BYTES, blocks)
        chunk.unreadable = chunk.unreadable.difference(range(start, end)).union(
            start + place for place in failed
        )

"""Reads chunks of victims into survivors' slots, whether or not their blocks are live."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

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
        piece = min(self._log.piece_bytes() // BLOCK_BYTES, len(slots))
        await self._runtime.run(
            Lane.CLEAN, partial(_read, self._device, chunks, piece, evict=again)
        )
        for chunk in chunks:
            count = len(chunk.blocks) if chunk.parts is None else sum(map(len, chunk.parts))
            self._counters.cleaner_read_bytes += count * BLOCK_BYTES
        return chunks

    async def mend(self, chunk: Chunk) -> bool:
        """Read it again with the help of parity, if there may be any."""
        if chunk.parts is not None or not (mended := self._device.mended()):
            return False
        job = partial(_read, mended, [chunk], len(chunk.blocks), evict=False)
        await self._runtime.run(Lane.CLEAN, job)
        return True

    async def _narrow(self, chunk: Chunk) -> None:
        """Put copies in the place of its summaries, and leave only its live parts to be read."""
        job = partial(self._live_parts.summaries, chunk.address, wait=True)
        copies = await self._runtime.run(Lane.CLEAN, job) or {}
        chunk.parts = self._live_parts.fetch(chunk.address, len(chunk.blocks), copies)
        for address, copy in copies.items():
            if 0 <= address - chunk.address < len(chunk.blocks):
                chunk.blocks[address - chunk.address][:] = copy


def _read(device: Source, chunks: list[Chunk], piece: int, *, evict: bool) -> None:
    """On a worker, so many blocks at a time."""
    for chunk in chunks:
        offset = chunk.address * BLOCK_BYTES
        if evict:
            device.evict(offset, len(chunk.blocks) * BLOCK_BYTES)
        elif chunk.parts is not None:
            with suppress(OSError):
                for part in chunk.parts:
                    blocks = chunk.blocks[part.start : part.stop]
                    device.read(offset + part.start * BLOCK_BYTES, blocks)
                continue
        chunk.parts = None
        chunk.unreadable = frozenset(
            start + place
            for start in range(0, len(chunk.blocks), piece)
            for place in read_what_is_readable(
                device, offset + start * BLOCK_BYTES, chunk.blocks.part(start, start + piece)
            )
        )

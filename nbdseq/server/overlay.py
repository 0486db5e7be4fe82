"""Takes one client's writes in memory, over contents that do not change, and forgets them after.

A file system that was not unmounted has its latest changes in its journal, and must write to replay
that, even to be read.
"""

import errno
from typing import Any

from ftl.core.runtime import Future
from ftl.core.units import BLOCK_BYTES, MIB, divide_up
from ftl.devices.base import Buffer
from ftl.engine.base import Counters, Engine, Extent

#: A journal is mostly the same blocks again and again, so even a large one needs far less.
MOST_BYTES = 256 * MIB


class Overlay(Engine):
    read_only = False

    def __init__(self, below: Engine) -> None:
        self.size_bytes, self.runtime, self.counters = below.size_bytes, below.runtime, Counters()
        self._below = below
        self._blocks: dict[int, bytearray] = {}
        #: Once set, writes are refused.
        self.sealed = False

    def try_read(self, offset: int, length: int) -> bytearray | None:
        data = self._below.try_read(offset, length)
        return None if data is None else self._laid_over(data, offset)

    def read(self, offset: int, length: int) -> Future[bytearray]:
        return self.runtime.spawn(self._read(offset, length))

    def try_write(self, offset: int, data: memoryview) -> bool:
        return False

    def write(self, offset: int, data: Buffer) -> Future[None]:
        return self.runtime.spawn(self._write(offset, len(data), memoryview(data)))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        return self.runtime.spawn(self._write(offset, length, None))

    def zeroes_quickly(self, *, allocate: bool) -> bool:
        return False

    def trim(self, offset: int, length: int) -> Future[None]:
        return self.runtime.yield_now()

    def flush(self) -> Future[None]:
        return self.runtime.yield_now()

    def extents(self, offset: int, length: int) -> list[Extent]:
        return [Extent(length, hole=False, zero=False)]

    def tick(self) -> None:
        """The volume's engine does all background work."""

    def stop(self) -> Future[None]:
        return self.runtime.yield_now()

    def gauges(self) -> dict[str, Any]:
        return {"failure": None}

    async def _read(self, offset: int, length: int) -> bytearray:
        # Damage below must not spoil what has been written over it.
        if all(block in self._blocks for block in _blocks_of(offset, length)):
            return self._laid_over(bytearray(length), offset)
        return self._laid_over(await self._below.read(offset, length), offset)

    async def _write(self, offset: int, length: int, data: memoryview | None) -> None:
        blocks, below = _blocks_of(offset, length), {}
        for block in {blocks[0], blocks[-1]} - self._blocks.keys():
            start = block * BLOCK_BYTES
            whole = min(BLOCK_BYTES, self.size_bytes - start)
            if offset > start or offset + length < start + whole:
                below[block] = (await self._below.read(start, whole)).ljust(BLOCK_BYTES, b"\0")
        # Nothing waits from here on, so writes to parts of one block do not undo each other.
        if self.sealed:
            raise OSError(errno.EROFS, "the overlay takes no more writes")
        added = sum(block not in self._blocks for block in blocks)
        if (len(self._blocks) + added) * BLOCK_BYTES > MOST_BYTES:
            raise OSError(errno.ENOSPC, "no more writes can be held in memory")
        for block in blocks:
            kept = self._blocks.setdefault(block, below.get(block) or bytearray(BLOCK_BYTES))
            inside, given = _overlap(block, offset, length)
            kept[inside] = bytes(inside.stop - inside.start) if data is None else data[given]

    def _laid_over(self, data: bytearray, offset: int) -> bytearray:
        for block in _blocks_of(offset, len(data)):
            if kept := self._blocks.get(block):
                inside, wanted = _overlap(block, offset, len(data))
                data[wanted] = kept[inside]
        return data


def _blocks_of(offset: int, length: int) -> range:
    return range(offset // BLOCK_BYTES, divide_up(offset + length, BLOCK_BYTES))


def _overlap(block: int, offset: int, length: int) -> tuple[slice, slice]:
    """What a block and a range share: its place in the one, and in the other."""
    base = block * BLOCK_BYTES
    start, end = max(base, offset), min(base + BLOCK_BYTES, offset + length)
    return slice(start - base, end - base), slice(start - offset, end - offset)

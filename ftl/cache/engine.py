"""A volume's engine with a cache in front. Volumes without one never come here.

Writes, zeroes and flushes are the inner engine's, and the cache only learns of them. Every change
takes the blocks' old versions out of the cache before the client hears of it.
"""

from collections import Counter
from typing import Any

from ftl.cache.contents import Contents
from ftl.cache.directory import Cached
from ftl.cache.reader import CacheReader
from ftl.cache.settings import CacheSettings
from ftl.cache.streams import SequentialRuns
from ftl.cache.write_buffer import BATCH_BLOCKS
from ftl.core.runtime import Future, Lane
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, divide_up
from ftl.devices.base import Buffer, Device
from ftl.engine.base import Engine, Extent, Picture
from ftl.engine.translating import TranslatingEngine
from ftl.format.geometry import Geometry


class CachingEngine(Engine):
    def __init__(self, inner: TranslatingEngine, device: Device, settings: CacheSettings) -> None:
        """Waits for I/O. The inner engine is open, and the device is its cache, of this shape."""
        self.inner = inner
        self.size_bytes = inner.size_bytes
        self.read_only = inner.read_only
        self.runtime = inner.runtime
        self.counters = inner.counters
        volume = Cached(inner.geometry.blocks, inner.block_map, inner.staging)
        self._contents = contents = Contents(
            device, settings, volume, inner.runtime, self._step_aside
        )
        self._reader = CacheReader(inner, contents, settings.sequential_bytes)
        self._is_long = SequentialRuns(settings.sequential_bytes).is_long
        self._add_block = contents.write_buffer.add_block
        self._stopping = False
        inner.on_growth.append(self._follow_growth)
        # Saves a call on the hot path.
        self.try_read = self._reader.try_read  # type: ignore[method-assign]
        try:
            contents.load()
        except OSError as error:
            contents.fail("its directory could not be read", error)

    def try_read(self, offset: int, length: int) -> bytearray | None:
        return self._reader.try_read(offset, length)

    def read(self, offset: int, length: int) -> Future[bytearray]:
        if self._contents.failure or self._stopping:
            return self.inner.read(offset, length)
        return self.runtime.spawn(self._reader.read(offset, length))

    def recycle(self, buffer: bytearray) -> None:
        self.inner.recycle(buffer)

    def innermost(self) -> Engine:
        return self.inner

    def try_write(self, offset: int, data: memoryview) -> bool:
        if not self.inner.try_write(offset, data):
            return False
        if self._is_long(offset, len(data)):
            self._bypass(offset, len(data))
        elif len(data) == BLOCK_BYTES:
            self._add_block(offset >> BLOCK_SHIFT, data)
        else:
            self._contents.write_buffer.add(offset >> BLOCK_SHIFT, data, len(data) >> BLOCK_SHIFT)
        return True

    def write(self, offset: int, data: Buffer) -> Future[None]:
        if self._contents.failure:
            return self.inner.write(offset, data)
        return self.runtime.spawn(self._write(offset, memoryview(data)))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        return self.runtime.spawn(self._zero(offset, length, allocate))

    def flush(self) -> Future[None]:
        flushed = self.inner.flush()
        if len(self._contents.write_buffer.rows) >= BATCH_BLOCKS // 4:
            # Better now, while the client waits for the slow device, than amid its next writes.
            turn = self.runtime.run(Lane.CACHE_WRITE, lambda: None)
            turn.when_done(lambda _: self._contents.write_buffer.drain())
        return flushed

    def extents(self, offset: int, length: int) -> list[Extent]:
        return self.inner.extents(offset, length)

    def tick(self) -> None:
        self.inner.tick()
        if not self._contents.failure:
            self._reader.fetcher.tick()
        if not (self._contents.failure or self._stopping):
            self._contents.tick()

    def stop(self) -> Future[None]:
        return self.runtime.spawn(self._stop())

    def close(self) -> None:
        self.inner.close()

    def picture(self, cells: int) -> Picture:
        return self.inner.picture(cells)

    def gauges(self) -> dict[str, Any]:
        return self.inner.gauges()

    def figures(self) -> dict[str, Any]:
        """The cache's own, since this start: totals, and the same by section."""
        contents = self._contents
        sections = {section.name: section.figures() for section in contents.sections}
        totals: dict[str, Any] = Counter()
        for figures in sections.values():
            totals.update(figures)
        for figures in (totals, *sections.values()):
            if figures["written_bytes"]:
                figures["extent_fill"] = figures["filled_bytes"] / figures["written_bytes"]
        if flash := contents.device.counters().get("nand"):
            totals["erases"] = flash["erases"]
            totals["write_amplification"] = flash["write_amplification"]
        return {
            **totals,
            "misses": self._reader.misses,
            "bypassed_blocks": contents.bypassed_blocks,
            "skipped_blocks": contents.skipped_blocks,
            "rejected_blocks": self._reader.rejected_blocks,
            "errors": contents.errors,
            "failure": contents.failure,
            "sections": sections,
        }

    async def _write(self, offset: int, data: memoryview) -> None:
        long, end = self._is_long(offset, len(data)), offset + len(data)
        try:
            await self.inner.write(offset, data)
        except Exception:
            # Some of it may have been taken.
            self._drop(offset, len(data))
            raise
        if long:
            self._bypass(offset, len(data))
            return
        # Of a block written in part, the next read promotes the whole.
        for edge in (offset, end):
            if edge % BLOCK_BYTES:
                self._drop(edge, 1)
        first, last = divide_up(offset, BLOCK_BYTES), end >> BLOCK_SHIFT
        if first < last:
            whole = data[(first << BLOCK_SHIFT) - offset : (last << BLOCK_SHIFT) - offset]
            self._contents.write_buffer.add(first, whole, last - first)

    async def _zero(self, offset: int, length: int, allocate: bool) -> None:
        try:
            await self.inner.zero(offset, length, allocate=allocate)
        finally:
            self._drop(offset, length)

    async def _stop(self) -> None:
        self._stopping = True
        # The volume first, so that a cache device that hangs puts no data at risk.
        await self.inner.stop()
        await self._contents.stop()

    def _follow_growth(self, geometry: Geometry) -> None:
        self.size_bytes = geometry.size_bytes

    def _bypass(self, offset: int, length: int) -> None:
        self._contents.bypassed_blocks += divide_up(length, BLOCK_BYTES)
        self._drop(offset, length)

    def _drop(self, offset: int, length: int) -> None:
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        contents = self._contents
        if end - first <= BATCH_BLOCKS:
            contents.write_buffer.drop(first, end)
        elif not contents.failure:
            contents.write_buffer.drain()
            contents.forget(contents.index.places_in(first, end))

    def _step_aside(self) -> None:
        self.try_read = self.inner.try_read  # type: ignore[method-assign]
        self.try_write = self.inner.try_write  # type: ignore[method-assign]
        self._reader.fetcher.abandon()

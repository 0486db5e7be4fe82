"""The direct layout: no translation, no checksums. It is the baseline for the others.

It has no staging and no map, so it is an engine of its own, and not a `Layout`.
Changes and syncs share one lane, so they happen in order and partial blocks are patched safely.
"""

import errno
from collections.abc import Callable
from functools import partial
from typing import Any

from ftl.core.arrays import Numbers
from ftl.core.buffers import aligned_bytes
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_BYTES, MIB, round_up
from ftl.devices.base import Buffer, Device
from ftl.engine.base import Counters, Engine, Extent
from ftl.engine.health import Health
from ftl.engine.write import SyncGuard
from ftl.format.geometry import Geometry

_ZEROES = memoryview(bytes(4 * MIB))


class DirectEngine(Engine):
    def __init__(
        self, geometry: Geometry, device: Device, runtime: Runtime, *, read_only: bool
    ) -> None:
        self.size_bytes = geometry.size_bytes
        self.read_only = read_only
        self.runtime = runtime
        self.counters = Counters()
        self._start = geometry.segment_bytes
        self._device = device
        self._health = Health(runtime)
        self._guard = SyncGuard(device)
        self._refusal = "the volume is read-only" if read_only else None

    def try_read(self, offset: int, length: int) -> bytearray | None:
        if (offset | length) % BLOCK_BYTES or length > 2 * MIB:
            return None
        buffer = aligned_bytes(length)
        return buffer if self._device.try_read(self._start + offset, [buffer]) else None

    def read(self, offset: int, length: int) -> Future[bytearray]:
        return self.runtime.run(Lane.READ, partial(self._read, offset, length))

    def try_write(self, offset: int, data: memoryview) -> bool:
        return False

    def write(self, offset: int, data: Buffer) -> Future[None]:
        job = partial(self._write, offset, memoryview(data))
        return self.runtime.spawn(self._change(job, client_bytes=len(data)))

    def scatter(self, blocks: Numbers, payload: memoryview) -> Future[None]:
        def job() -> tuple[int, int]:
            for block in blocks.tolist():
                self._device.write(self._start + block * BLOCK_BYTES, [payload])
            return len(blocks), len(blocks) * BLOCK_BYTES

        return self.runtime.spawn(self._change(job, client_bytes=len(blocks) * BLOCK_BYTES))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        async def in_pieces() -> None:
            for start in range(offset, offset + length, len(_ZEROES)):
                await self._change(partial(self._write, start, _ZEROES[: offset + length - start]))

        return self.runtime.spawn(in_pieces())

    def zeroes_quickly(self, *, allocate: bool) -> bool:
        return False

    def trim(self, offset: int, length: int) -> Future[None]:
        def job() -> tuple[int, int]:
            first = round_up(offset, BLOCK_BYTES)
            end = (offset + length) // BLOCK_BYTES * BLOCK_BYTES
            if first < end:
                self._device.discard(self._start + first, end - first)
            return 0, 0

        return self.runtime.spawn(self._change(job))

    def flush(self) -> Future[None]:
        return self.runtime.yield_now() if self.read_only else self.runtime.spawn(self._flush())

    def extents(self, offset: int, length: int) -> list[Extent]:
        return [Extent(length, hole=False, zero=False)]

    def tick(self) -> None:
        """Nothing is ever deferred."""

    def stop(self) -> Future[None]:
        self._refusal = "the volume is closing"
        return self.flush()

    def gauges(self) -> dict[str, Any]:
        return {"failure": self._health.failure, "full": False}

    async def _flush(self) -> None:
        try:
            await self.runtime.run(Lane.WRITE, self._guard.sync)
        except OSError as error:
            self._health.fail("syncing the data device", error)
            raise
        self.counters.device_syncs += 1

    async def _change(self, job: Callable[[], tuple[int, int]], client_bytes: int = 0) -> None:
        if self._refusal:
            raise OSError(errno.EROFS, self._refusal)
        self._health.raise_if_failed()
        try:
            writes, device_bytes = await self.runtime.run(Lane.WRITE, job)
        except OSError as error:
            if error.errno == errno.EROFS:
                self._health.fail("writing to the data device", error)
            raise
        self.counters.device_writes += writes
        self.counters.device_written_bytes += device_bytes
        if client_bytes:
            self.counters.client_written_bytes += client_bytes
            self.counters.client_written_blocks += device_bytes // BLOCK_BYTES

    def _read(self, offset: int, length: int) -> bytearray:
        skip = offset % BLOCK_BYTES
        buffer = aligned_bytes(round_up(skip + length, BLOCK_BYTES))
        self._device.read(self._start + offset - skip, [buffer])
        return buffer if len(buffer) == length else buffer[skip : skip + length]

    def _write(self, offset: int, data: memoryview) -> tuple[int, int]:
        skip = offset % BLOCK_BYTES
        if skip or len(data) % BLOCK_BYTES:
            whole = memoryview(bytearray(round_up(skip + len(data), BLOCK_BYTES)))
            for edge in {0, len(whole) - BLOCK_BYTES}:
                self._device.read(self._start + offset - skip + edge, [whole[edge:][:BLOCK_BYTES]])
            whole[skip : skip + len(data)] = data
            data = whole
        self._device.write(self._start + offset - skip, [data])
        return 1, len(data)

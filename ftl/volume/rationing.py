"""Keeps the last of a full disk for what frees space.

While a reserve is short, writes fail as they would have without one. Everything else passes.
But a file system must write to be mounted, and to delete files before it can trim them. So each
opening lets a little through, and always leaves most of what it found.

Scheduled snapshots go before a write fails for room that they hold, and before a sparse data file
fills its disk.
"""

import errno
import logging
from contextlib import suppress
from functools import partial
from typing import Any

from ftl.core.runtime import Future, Lane
from ftl.core.units import BLOCK_BYTES, MIB, format_size, round_up
from ftl.devices.base import Buffer
from ftl.engine.base import Engine, Extent, Picture
from ftl.engine.health import RETRY_SECONDS
from ftl.engine.stage import Turn
from ftl.volume.reserving import ReservingFile, ReservingStore
from ftl.volume.snapshots import log_of

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
#: Snapshots that hold less are not worth dropping ahead of need.
_LEAST_HELD_BYTES = MIB


class RationedEngine(Engine):
    def __init__(self, inner: Engine, store: ReservingStore, data: ReservingFile | None) -> None:
        """Waits for I/O."""
        self._inner = inner
        self._data, self._map_path = data, store.path
        self._files: list[ReservingStore | ReservingFile] = [store, data] if data else [store]
        self._map_reserve, self._data_reserve = store.reserve, (data or store).reserve
        self._turn, self._dropping = Turn(inner.runtime), Turn(inner.runtime)
        self._log = log_of(inner)
        self._dropped_count = 0
        self.read_only, self.runtime = inner.read_only, inner.runtime
        self.counters = inner.counters
        self._looking: Future[None] | None = None
        self._looked_at = self.runtime.now()
        self._written_bytes = self.counters.client_written_bytes
        self._unflushed_bytes = 0
        self._was_short = self._has_freed = self._was_written = self._stopping = False
        self._keep_reserves()
        self._allowed_bytes = min(
            (file.allowance_bytes() for file in self._files if file.reserve.is_short), default=0
        )
        # Each saves a call on the hot path. A cache changes its own when it fails.
        if inner is inner.innermost():
            self.flush = inner.flush  # type: ignore[method-assign]
            self.try_read = inner.try_read  # type: ignore[method-assign]

    @property
    def size_bytes(self) -> int:  # type: ignore[override]
        return self._inner.size_bytes

    @property
    def is_short(self) -> bool:
        return self._map_reserve.is_short or self._data_reserve.is_short

    def raise_if_short(self) -> None:
        for file in self._files:
            if file.reserve.is_short:
                raise OSError(errno.ENOSPC, "no space left on its disk", str(file.path))

    def note_freed(self) -> None:
        """The host gets that space as soon as it is short, without waiting for idle time."""
        self._has_freed = True

    def try_read(self, offset: int, length: int) -> bytearray | None:
        return self._inner.try_read(offset, length)

    def read(self, offset: int, length: int) -> Future[bytearray]:
        return self._inner.read(offset, length)

    def recycle(self, buffer: bytearray) -> None:
        self._inner.recycle(buffer)

    def innermost(self) -> Engine:
        return self._inner.innermost()

    def try_write(self, offset: int, data: memoryview) -> bool:
        if self._turn.taken or self._map_reserve.is_short or self._data_reserve.is_reduced:
            return False
        return self._inner.try_write(offset, data)

    def write(self, offset: int, data: Buffer) -> Future[None]:
        piece_bytes = self._data and self._data.piece_bytes
        if not (piece_bytes or self.is_short):
            return self._inner.write(offset, data)
        return self.runtime.spawn(self._write(offset, memoryview(data), piece_bytes or len(data)))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        zeroing = self._inner.zero(offset, length, allocate=allocate)
        zeroing.when_done(lambda _: self.note_freed())
        return zeroing

    def flush(self) -> Future[None]:
        return self._inner.flush()

    def extents(self, offset: int, length: int) -> list[Extent]:
        return self._inner.extents(offset, length)

    def tick(self) -> None:
        self._inner.tick()
        self._tell()
        now = self.runtime.now()
        due = now - self._looked_at >= (RETRY_SECONDS if self._was_short else _LOOK_SECONDS)
        if self._written_bytes != self.counters.client_written_bytes:
            self._written_bytes = self.counters.client_written_bytes
            if self._data and self._data.is_trimmed:
                self._data.is_trimmed, due = False, True
            # A burst can fill a tight disk within a second.
            if self._data and self._data.piece_bytes and self._holds_expendable():
                self._was_written = due = True
        if due and not self._stopping and (self._looking is None or self._looking.done):
            self._looked_at = now
            self._looking = self.runtime.spawn(self._look())

    def stop(self) -> Future[None]:
        self._stopping = True
        return self.runtime.spawn(self._stop())

    def picture(self, cells: int) -> Picture | None:
        return self._inner.picture(cells)

    def gauges(self) -> dict[str, Any]:
        gauges = self._inner.gauges()
        return gauges | {"full": gauges["full"] or self.is_short}

    async def _write(self, offset: int, rest: memoryview, piece_bytes: int) -> None:
        """What waits inside the engine cannot be turned back, and the reserve must cover it."""
        while rest:
            async with self._turn:
                window_bytes = self._data and self._data.window_bytes()
                piece = rest[: min(piece_bytes, window_bytes or piece_bytes) - offset % BLOCK_BYTES]
                size_bytes = round_up(offset % BLOCK_BYTES + len(piece), BLOCK_BYTES)
                if window_bytes and self._unflushed_bytes + size_bytes > window_bytes:
                    await self._inner.flush()
                    self._unflushed_bytes = 0
                if self._has_freed and self.is_short:
                    await self._look()
                if self.is_short:
                    await self._drop_snapshots()
                if self.is_short:
                    self._allow(size_bytes)
                self._unflushed_bytes += size_bytes
                await self._inner.write(offset, piece)
            offset, rest = offset + len(piece), rest[len(piece) :]

    def _allow(self, size_bytes: int) -> None:
        if size_bytes > self._allowed_bytes:
            # Smaller writes would otherwise succeed among ones that fail.
            self._allowed_bytes = 0
            self.raise_if_short()
        else:
            self._allowed_bytes -= size_bytes

    async def _stop(self) -> None:
        if self._looking:
            await self._looking
        await self._return_space()
        await self._inner.stop()
        await self.runtime.run(Lane.GROW, self._keep_reserves)

    async def _look(self) -> None:
        await self._return_space()
        await self.runtime.run(Lane.GROW, self._keep_reserves)
        if self._was_written:
            self._was_written = False
            await self._drop_snapshots()

    def _holds_expendable(self) -> bool:
        engine = self._log
        is_much = engine and engine.log.maps.stored_bytes >= _LEAST_HELD_BYTES
        return bool(engine and is_much and engine.snapshots.expendable())

    async def _drop_snapshots(self) -> None:
        """The scheduled ones, oldest first, for as long as the disk lacks room."""
        if not (engine := self._log):
            return
        async with self._dropping:
            with suppress(OSError):
                while not self._stopping and await self._lacks_room():
                    # What the engine has dropped for its own room may not have gone back yet.
                    is_owed = engine.snapshots.dropped_count != self._dropped_count
                    if not (is_owed or await engine.snapshots.drop("its disk is nearly full")):
                        return
                    self._dropped_count = engine.snapshots.dropped_count
                    await engine.return_space()
                    await self.runtime.run(Lane.GROW, self._keep_reserves)

    async def _lacks_room(self) -> bool:
        """Where a drop can make some. The map's file never shrinks."""
        if not (data := self._data):
            return False
        if data.reserve.is_short:
            return True
        if self.is_short:
            shares = partial(data.may_share_full_disk, self._map_path)
            return await self.runtime.run(Lane.GROW, shares)
        return self._holds_expendable() and await self.runtime.run(Lane.GROW, data.crowds_its_disk)

    async def _return_space(self) -> None:
        if not (self._has_freed and self.is_short):
            return
        self._has_freed = False
        if engine := self._log:
            # The engine reports its own failures, to whoever writes or flushes next.
            with suppress(OSError):
                await engine.return_space()

    def _keep_reserves(self) -> None:
        for file in self._files:
            file.keep_reserve()

    def _tell(self) -> None:
        if self.is_short != self._was_short:
            self._was_short = self.is_short
            try:
                self.raise_if_short()
                self._allowed_bytes = 0
                log.info("there is room for writes again")
            except OSError as error:
                log.warning(
                    "no space left for %r; %swrites fail until there is room, "
                    "but trimming, deleting snapshots and rolling back still work",
                    error.filename,
                    f"after {format_size(self._allowed_bytes)}, " if self._allowed_bytes else "",
                )

"""Takes writes over contents that do not change, and forgets them after.

That is for trying something on a copy. A file system that was not unmounted needs it even to be
read: its latest changes are in its journal, and it must write to replay that.
"""

import errno
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

from ftl.core.errors import VolumeError
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer
from ftl.engine.base import Counters, Engine, Extent
from nbdseq.server.changes import Changes

T = TypeVar("T")
_LOOK_SECONDS = 1.0


class Below(Protocol):
    """A snapshot, a point of a backup, or a volume that is served read-only."""

    @property
    def size_bytes(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes | bytearray:
        """On any thread. Raises `OSError` or `VolumeError`."""


class Overlay(Engine):
    read_only = False

    def __init__(
        self, below: Below, changes: Changes, runtime: Runtime, complain: Callable[[str], object]
    ) -> None:
        """`complain` is told why a request has failed, of which a client gets only a number."""
        self.size_bytes, self.runtime, self.counters = below.size_bytes, runtime, Counters()
        self._below = below
        self._changes = changes
        self._complain = complain
        self._look: Future[None] | None = None
        self._look_at = 0.0
        #: Once set, writes are refused.
        self.sealed = False

    def try_read(self, offset: int, length: int) -> bytearray | None:
        return None

    def read(self, offset: int, length: int) -> Future[bytearray]:
        return self._run(Lane.READ, partial(self._read, offset, length))

    def try_write(self, offset: int, data: memoryview) -> bool:
        return False

    def write(self, offset: int, data: Buffer) -> Future[None]:
        return self._change(partial(self._write, offset, data))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        return self._change(partial(self._zero, offset, length))

    def trim(self, offset: int, length: int) -> Future[None]:
        return self._change(partial(self._changes.trim, offset, length))

    def flush(self) -> Future[None]:
        return self.runtime.yield_now()

    def extents(self, offset: int, length: int) -> list[Extent]:
        return [Extent(length, hole=False, zero=False)]

    def tick(self) -> None:
        if self.runtime.now() >= self._look_at and (not self._look or self._look.done):
            self._look_at = self.runtime.now() + _LOOK_SECONDS
            self._look = self._run(Lane.WRITE, self._changes.look_after)

    def stop(self) -> Future[None]:
        return self.runtime.yield_now()

    def gauges(self) -> dict[str, Any]:
        return {"failure": None}

    def _change(self, job: Callable[[], None]) -> Future[None]:
        if self.sealed:
            refusal: Future[None] = Future(self.runtime)
            refusal.fail(OSError(errno.EROFS, "the overlay takes no more writes"))
            return refusal
        # One after another, so writes to parts of one block do not undo each other.
        return self._run(Lane.WRITE, job)

    def _run(self, lane: Lane, job: Callable[[], T]) -> Future[T]:
        async def explained() -> T:
            try:
                return await self.runtime.run(lane, job)
            except OSError as error:
                self._complain(error.strerror or str(error))
                raise
            except VolumeError as error:
                self._complain(str(error))
                raise OSError(errno.EIO, str(error)) from None

        return self.runtime.spawn(explained())

    def _read(self, offset: int, length: int) -> bytearray:
        # Damage below must not spoil what has been written over it.
        return bytearray().join(
            (self._changes if changed else self._below).read(start, size)
            for start, size, changed in self._changes.runs(offset, length)
        )

    def _write(self, offset: int, data: Buffer) -> None:
        self._take_over_edges(offset, len(data))
        self._changes.write(offset, data)

    def _zero(self, offset: int, length: int) -> None:
        self._take_over_edges(offset, length)
        self._changes.zero(offset, length)

    def _take_over_edges(self, offset: int, length: int) -> None:
        """Copy up the blocks that a change fills only in part."""
        for edge in offset, offset + length:
            if edge % BLOCK_BYTES and edge < self.size_bytes:
                start = edge - edge % BLOCK_BYTES
                whole = min(BLOCK_BYTES, self.size_bytes - start)
                [(_, _, changed)] = self._changes.runs(start, whole)
                if not changed:
                    self._changes.write(start, self._below.read(start, whole))

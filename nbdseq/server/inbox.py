"""The buffer that a connection receives into, and that payloads are handed on from.

The bytes from `start` to `end` are received and not yet used. Small requests arrive many to a read,
and the incomplete last one moves to the front. A large payload stays where it began, and the read
that completes it stops after the next header, so a run of large writes moves only headers.
"""

import mmap

from ftl.core.units import KIB, MIB
from nbdseq.protocol.transmission import REQUEST

#: The longest payload that is received whole. Longer ones go to the engine in pieces of this size.
PIECE_BYTES = 2 * MIB
#: Small enough for a batch to stay in the processor's cache between the socket and the engine.
_REACH_BYTES = 512 * KIB
_LARGE_BYTES = 64 * KIB
BUFFER_BYTES = _REACH_BYTES + PIECE_BYTES + mmap.PAGESIZE
_SPARE_BUFFERS = 16


class BufferPool:
    def __init__(self) -> None:
        self._spare: list[memoryview] = []

    def take(self) -> memoryview:
        if self._spare:
            return self._spare.pop()
        # Mapped, so that only the pages that get used take memory.
        return memoryview(mmap.mmap(-1, BUFFER_BYTES, flags=mmap.MAP_PRIVATE))

    def give_back(self, buffer: memoryview) -> None:
        if len(self._spare) < _SPARE_BUFFERS:
            self._spare.append(buffer)


class Inbox:
    __slots__ = ("_pool", "buffer", "end", "limit", "start")

    def __init__(self, pool: BufferPool, received: bytes) -> None:
        self._pool = pool
        self.buffer = pool.take()
        self.buffer[: len(received)] = received
        self.start = 0
        self.end = len(received)
        #: The next read fills from `end` to here.
        self.limit = _REACH_BYTES

    def expect(self, size_bytes: int) -> None:
        """Make room for `size_bytes` from `start`, which are more than have arrived."""
        if size_bytes < _LARGE_BYTES:
            if self.start:
                self._move_to(self.buffer)
            self.limit = _REACH_BYTES
            return
        size_bytes += REQUEST.size
        few_arrived = self.end - self.start < _LARGE_BYTES // 8
        if self.start and (few_arrived or self.start + size_bytes > BUFFER_BYTES):
            self._move_to(self.buffer)
        self.limit = self.start + size_bytes

    def detach(self) -> memoryview:
        """Carry on in another buffer, and return this one, so that views of it stay as they are."""
        detached = self.buffer
        self._move_to(self._pool.take())
        return detached

    def close(self) -> None:
        if self.buffer:
            self._pool.give_back(self.buffer)
            self.buffer = memoryview(b"")

    def _move_to(self, buffer: memoryview) -> None:
        size_bytes = self.end - self.start
        if size_bytes:
            buffer[:size_bytes] = self.buffer[self.start : self.end]
        self.buffer = buffer
        self.start = 0
        self.end = size_bytes

"""Carries out those requests of one connection that its request loop cannot answer on the spot.

Each request gets exactly one reply, appended whole to `replies`. A FLUSH, or a change with FUA, is
answered by an `Engine.flush` that began after the change had finished; all that are waiting at the
end of a batch share one. Whatever waits on the engine is counted against the limits until it ends,
even if the client has gone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any

from ftl.core.runtime import Future
from ftl.core.units import KIB
from nbdseq.protocol import constants as nbd
from nbdseq.protocol.constants import Error
from nbdseq.protocol.transmission import (
    CHANGING_COMMANDS,
    SMALL_READ_BYTES,
    Buffer,
    Holes,
    Terms,
    block_status_reply,
    hole_chunk,
    success_reply,
    wire_error,
)
from nbdseq.server.exports import OpenExport
from nbdseq.server.inbox import BUFFER_BYTES, Inbox
from nbdseq.server.shared import Shared, log
from nbdseq.server.stats import COMMAND_NAMES, UNKNOWN_COMMAND

#: From here, a payload that must wait keeps its whole receive buffer instead of being copied.
_DETACH_BYTES = 512 * KIB
#: What a BLOCK_STATUS counts for in a batch, since the map may have far to walk.
_STATUS_COST_BYTES = 256 * KIB
_RECORDED = CHANGING_COMMANDS | {nbd.CMD_READ, nbd.CMD_FLUSH}


@dataclass(slots=True)
class Request:
    flags: int
    command: int
    cookie: int
    offset: int
    length: int
    started: float
    error: Error | None = None
    #: What must end before the reply: taking the request in, and each wait on the engine.
    parts: int = 1
    holes: Holes | None = None


class Commands:
    def __init__(
        self, shared: Shared, export: OpenExport, terms: Terms, wake: Callable[[], None]
    ) -> None:
        """`wake` is called whenever a wait on the engine has ended."""
        self.replies: list[Buffer] = []
        #: Results of reads among those, which the engine may fill again once they are sent.
        self.results: list[bytearray] = []
        #: Waits on the engine.
        self.in_flight = 0
        #: Those of them that may yet change the volume.
        self.changes = 0
        self.wrote = False
        #: Small reads to try once more: cookie, offset, length, and when each was taken.
        self.declined: list[tuple[int, int, int, float]] = []
        self._unflushed: list[Request] = []
        # Plain FLUSH requests, which can come by the dozen: their cookies, and their batch's start.
        self._flush_cookies: list[int] = []
        self._flushes_started = 0.0
        self._in_flight_bytes = 0
        self._shared = shared
        self._export = export
        self._engine = export.engine
        #: A trace is of the volume, and not of its snapshots.
        self.recorder = None if export.snapshot else shared.recorder
        self._stats = shared.stats
        self._terms = terms
        self._wake = wake

    def wants_flush(self) -> bool:
        return bool(self._unflushed or self._flush_cookies)

    def full(self) -> bool:
        """Whether to wait for a request to end. Never so with none in flight: nobody starves."""
        limits = self._shared.limits
        return self.in_flight > 0 and (
            self.in_flight >= limits.connection_requests
            or self._in_flight_bytes >= limits.connection_bytes
            or self._stats.in_flight_bytes >= limits.total_bytes
        )

    def check(self, request: Request) -> None:
        """Set the request's error if it is not valid, and record it if it is."""
        command, offset, length = request.command, request.offset, request.length
        request.error = self._terms.refusal(request.flags, command, offset, length)
        if request.error:
            return
        if request.flags & nbd.CMD_FLAG_FAST_ZERO and not self._engine.zeroes_quickly(
            allocate=bool(request.flags & nbd.CMD_FLAG_NO_HOLE)
        ):
            request.error = Error.ENOTSUP
        elif self.recorder is not None and command in _RECORDED:
            self.recorder(COMMAND_NAMES[command], offset, length)

    def run(self, request: Request) -> int:
        """Start a checked request that has no payload. Returns its weight in a batch, in bytes."""
        if request.error:
            self._answer(request)
            return 0
        command, offset, length = request.command, request.offset, request.length
        try:
            if command == nbd.CMD_READ:
                self._read(request)
                return length
            if command == nbd.CMD_BLOCK_STATUS:
                states = self._export.block_status(offset, length)
                self._answer(request, [block_status_reply(request.cookie, request.flags, states)])
                return _STATUS_COST_BYTES * len(states)
            if command == nbd.CMD_TRIM:
                self._await_change(request, self._engine.trim(offset, length))
            elif command == nbd.CMD_WRITE_ZEROES:
                allocate = bool(request.flags & nbd.CMD_FLAG_NO_HOLE)
                self._await_change(request, self._engine.zero(offset, length, allocate=allocate))
        except Exception as error:
            request.error = _explain(error)
        self.end_part(request)
        return 0

    def read_again(self, cookie: int, offset: int, length: int, started: float) -> None:
        """Put off a small read that `Engine.try_read` has declined, until the batch ends."""
        self._hold(1, length)
        self.declined.append((cookie, offset, length, started))

    def retry_reads(self) -> None:
        """A fast disk has most of them by now, and a second try costs far less than a wait."""
        declined, self.declined = self.declined, []
        stats, now = self._stats.commands["read"], monotonic()
        for cookie, offset, length, started in declined:
            self._hold(-1, -length)
            try:
                data = self._engine.try_read(offset, length)
                if data is None:
                    self._read_later(Request(0, nbd.CMD_READ, cookie, offset, length, started))
                else:
                    self.replies += self._terms.read_reply(cookie, offset, data)
                    stats.count(1, length, now - started)
            except Exception as error:
                self.fail(Request(0, nbd.CMD_READ, cookie, offset, length, started), error)

    def write_piece(self, request: Request, offset: int, data: memoryview, inbox: Inbox) -> None:
        """Write some of a payload. The inbox has been told that `data` is used."""
        self.wrote = True
        try:
            if not self._engine.try_write(offset, data):
                self.write_later(request, offset, data, inbox)
        except Exception as error:
            request.error = _explain(error)

    def write_later(self, request: Request, offset: int, data: memoryview, inbox: Inbox) -> None:
        """As `write_piece`, for data that `Engine.try_write` has declined."""
        if len(data) < _DETACH_BYTES:
            self._await_change(request, self._engine.write(offset, bytes(data)), len(data))
        else:
            future = self._engine.write(offset, data)
            self._await_change(request, future, BUFFER_BYTES, inbox.detach())

    def fail(self, request: Request, error: Exception) -> None:
        request.error = _explain(error)
        self._answer(request)

    def end_part(self, request: Request) -> None:
        request.parts -= 1
        if request.parts:
            return
        durable = request.command == nbd.CMD_FLUSH or (
            request.flags & nbd.CMD_FLAG_FUA and request.command in CHANGING_COMMANDS
        )
        if durable and not request.error:
            self.in_flight += 1
            self._unflushed.append(request)
        else:
            self._answer(request)

    def take_flush(self, cookie: int, started: float) -> None:
        self.in_flight += 1
        self._flush_cookies.append(cookie)
        self._flushes_started = started

    def flush(self) -> None:
        """Start one flush for all the requests that wait for one."""
        done = partial(
            self._flush_done, self._unflushed, self._flush_cookies, self._flushes_started
        )
        self._unflushed, self._flush_cookies = [], []
        try:
            future = self._engine.flush()
        except Exception as error:
            future = Future(self._engine.runtime)
            future.fail(error)
        future.when_done(done)

    def _read(self, request: Request) -> None:
        offset, length = request.offset, request.length
        if request.flags & nbd.CMD_FLAG_DF:
            request.holes = ()
        elif self._terms.structured and length > SMALL_READ_BYTES:
            request.holes = self._find_holes(offset, length)
            if request.holes == [(0, length)]:
                self._answer(request, [hole_chunk(request.cookie, offset, length)])
                return
        data = self._engine.try_read(offset, length)
        if data is None:
            self._read_later(request)
        else:
            self._answer_read(request, data)

    def _read_later(self, request: Request) -> None:
        """Start a read that `Engine.try_read` has declined."""
        future = self._engine.read(request.offset, request.length)
        self._hold(1, request.length)
        future.when_done(partial(self._read_done, request))

    def _find_holes(self, offset: int, length: int) -> list[tuple[int, int]]:
        holes: list[tuple[int, int]] = []
        position = 0
        for extent in self._engine.extents(offset, length):
            if extent.zero:
                start = holes.pop()[0] if holes and holes[-1][1] == position else position
                holes.append((start, position + extent.length))
            position += extent.length
        return holes

    def _await_change(
        self,
        request: Request,
        future: Future[None],
        size_bytes: int = 0,
        buffer: memoryview | None = None,
    ) -> None:
        self.wrote = True
        self.changes += 1
        request.parts += 1
        self._hold(1, size_bytes)
        future.when_done(partial(self._change_done, request, size_bytes, buffer))

    def _change_done(
        self, request: Request, size_bytes: int, buffer: memoryview | None, future: Future[None]
    ) -> None:
        self.changes -= 1
        self._hold(-1, -size_bytes)
        if future.error is not None:
            request.error = _explain(future.error)
        elif buffer is not None:
            self._shared.buffers.give_back(buffer)
        self.end_part(request)
        self._wake()

    def _read_done(self, request: Request, future: Future[bytearray]) -> None:
        self._hold(-1, -request.length)
        if future.error is None:
            self._answer_read(request, future.result())
        else:
            self.fail(request, future.error)
        self._wake()

    def _flush_done(
        self, requests: list[Request], cookies: list[int], started: float, future: Future[Any]
    ) -> None:
        self.in_flight -= len(requests) + len(cookies)
        error = None if future.error is None else _explain(future.error)
        if error:
            requests += [Request(0, nbd.CMD_FLUSH, cookie, 0, 0, started) for cookie in cookies]
        elif cookies:
            self.replies.append(b"".join(map(success_reply, cookies)))
            self._stats.commands["flush"].count(len(cookies), 0, monotonic() - started)
        for request in requests:
            request.error = error
            self._answer(request)
        self._wake()

    def _hold(self, requests: int, size_bytes: int) -> None:
        self.in_flight += requests
        self._in_flight_bytes += size_bytes
        self._stats.in_flight_bytes += size_bytes

    def _answer_read(self, request: Request, data: bytearray) -> None:
        self.results.append(data)
        reply = self._terms.read_reply(request.cookie, request.offset, data, request.holes)
        self._answer(request, reply)

    def _answer(self, request: Request, reply: Sequence[Buffer] | None = None) -> None:
        stats = self._stats.commands[COMMAND_NAMES.get(request.command, UNKNOWN_COMMAND)]
        error = request.error
        stats.count(1, 0 if error else request.length, monotonic() - request.started)
        if error:
            stats.errors[error.name] += 1
            self.replies.append(self._terms.error_reply(request.command, request.cookie, error))
        elif reply is None:
            self.replies.append(success_reply(request.cookie))
        else:
            self.replies += reply


def _explain(error: Exception) -> Error:
    # The engine reports storage failures itself. Anything else is a bug, and costs one request.
    if not isinstance(error, OSError):
        log.error("a request failed unexpectedly", exc_info=error)
    return wire_error(error)

"""One client in the transmission phase: the request loop, and back-pressure.

The requests of one socket read are a batch, answered several to a `writelines`. Plain reads and
writes that the engine takes at once never leave `_take_batch`, and make no object but their reply;
the rest go to `Commands`. The socket is read only while the inbox holds nothing that could be
served, so a client that is ahead of the engine, or does not read its replies, queues in its own
socket.
"""

import asyncio
import enum
from time import monotonic

from ftl.core.units import BLOCK_BYTES, KIB, MIB
from nbdseq.protocol.constants import (
    CMD_DISC,
    CMD_FLAG_FUA,
    CMD_FLUSH,
    CMD_READ,
    CMD_WRITE,
    REQUEST_MAGIC,
    SIMPLE_REPLY_MAGIC,
)
from nbdseq.protocol.transmission import (
    MAX_SKIPPED_BYTES,
    REQUEST,
    SIMPLE_REPLY,
    SMALL_READ_BYTES,
    Terms,
)
from nbdseq.server.commands import Commands, Request
from nbdseq.server.exports import OpenExport
from nbdseq.server.inbox import PIECE_BYTES, Inbox
from nbdseq.server.loans import Loans
from nbdseq.server.shared import Shared
from nbdseq.server.succession import Peer, Predecessor

# After this much, replies are sent and other connections get their turn.
_BATCH = range(256)
_BATCH_REPLY_BYTES = 1 * MIB
# A client that had all its requests in one batch is idle until it hears of some, and then we are.
_REPLIES_AT_ONCE = 8
#: With more than this waiting behind a full socket, no further request is taken.
UNSENT_BYTES = 256 * KIB

_HEADER_BYTES = REQUEST.size
_unpack_request = REQUEST.unpack_from
_pack_simple_reply = SIMPLE_REPLY.pack


class _Need(enum.Enum):
    """What a connection needs before it can take another request."""

    INPUT = enum.auto()
    TURN = enum.auto()
    MEMORY = enum.auto()
    SUCCESSION = enum.auto()


_INPUT, _TURN, _MEMORY, _SUCCESSION = _Need
_RETRY_SECONDS = {_MEMORY: 0.02, _SUCCESSION: 0.002}


class Connection(asyncio.BufferedProtocol):
    def __init__(
        self,
        shared: Shared,
        export: OpenExport,
        terms: Terms,
        transport: asyncio.Transport,
        socket_transport: asyncio.Transport,
        received: bytes,
    ) -> None:
        """Under TLS `transport` wraps `socket_transport`; otherwise they are the same."""
        self.stalled_since: float | None = None
        self.peer = Peer(socket_transport.get_extra_info("socket"))
        self._shared = shared
        self._engine = export.engine
        self._attend = export.engine.runtime.attend
        self._terms = terms
        self._transport = transport
        self._socket_transport = socket_transport
        self._loop = asyncio.get_running_loop()
        self._inbox = Inbox(shared.buffers, received)
        self._commands = Commands(shared, export, terms, self._wake)
        self._loans = Loans(export.engine, transport)
        self._read_stats = shared.stats.commands["read"]
        self._write_stats = shared.stats.commands["write"]
        # A long or refused write whose payload is still arriving, and how much of it has been used.
        self._upload: Request | None = None
        self._uploaded_bytes = 0
        self._unsent_bytes = 0
        self._next_turn: asyncio.Handle | None = None
        self._reading = False
        self._woken = False
        # Until its first request is taken; and from when that arrives, whom it waits for.
        self._newcomer = True
        self._predecessors: list[Predecessor] | None = None
        # In the order they come about: no more requests, no more replies, no more socket.
        self._finishing = False
        self._gone = False
        self._lost = False

    @property
    def closing(self) -> bool:
        return self._finishing or self._socket_transport.is_closing()

    @property
    def changing(self) -> bool:
        return self._commands.changes > 0

    @property
    def settled(self) -> bool:
        return self._finishing and not self.changing

    def begin(self) -> None:
        """Take over from the negotiation, which has paused reading."""
        self._transport.set_protocol(self)
        self._advance()

    def finish(self) -> None:
        self._finishing = True
        self._advance()

    def abort(self) -> None:
        self._finishing = True
        self.stalled_since = None
        self._socket_transport.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        inbox = self._inbox
        return inbox.buffer[inbox.end : inbox.limit]

    def buffer_updated(self, nbytes: int) -> None:
        self._inbox.end += nbytes
        if rouse := self._shared.on_request:
            self._shared.on_request = None
            rouse()
        self._attend(self._advance)

    def eof_received(self) -> bool:
        # A plain socket can still carry the outstanding replies. TLS closes both ways at once.
        half_open = self._transport is self._socket_transport
        if half_open:
            self.finish()
        else:
            self._finishing = self._gone = True
        return half_open

    def connection_lost(self, exc: Exception | None) -> None:
        self._finishing = self._gone = self._lost = True
        self.stalled_since = None
        self._count_unsent(0)
        self._inbox.close()
        self._advance()

    def pause_writing(self) -> None:
        self.stalled_since = monotonic()

    def resume_writing(self) -> None:
        self.stalled_since = None
        self._count_unsent(0)
        self._schedule_turn()

    def _wake(self) -> None:
        # Through the engine's queue, so that all that ends in one poll is answered in one batch.
        if not self._woken:
            self._woken = True
            self._engine.runtime.soon(self._on_wake)

    def _on_wake(self) -> None:
        self._woken = False
        # The client can use these while we look for more to do.
        if self._commands.replies:
            self._send()
        inbox = self._inbox
        is_waiting = self._reading and inbox.start == inbox.end and not self.stalled_since
        if not is_waiting or self._commands.in_flight or self.closing:
            self._advance()

    def _schedule_turn(self, delay_seconds: float = 0) -> None:
        if self._next_turn is None:
            self._next_turn = self._loop.call_later(delay_seconds, self._on_turn)

    def _on_turn(self) -> None:
        self._next_turn = None
        self._advance()

    def _advance(self) -> None:
        commands = self._commands
        transport = self._transport
        need = None
        if not (self._finishing or self.stalled_since or (commands.in_flight and commands.full())):
            if self._newcomer:
                need = self._take_first_batch()
            elif self._upload is None:
                need = self._take_batch()
            else:
                need = self._take_piece(self._upload)
        if commands.wants_flush():
            commands.flush()
        if self._gone or self._socket_transport.is_closing():
            self._abandon()
            return
        if commands.replies:
            self._send()
        if need is _INPUT:
            if not self._reading:
                self._reading = True
                transport.resume_reading()
            return
        if self._reading:
            self._reading = False
            transport.pause_reading()
        if self._finishing:
            if not commands.in_flight and not transport.is_closing():
                transport.close()
        elif need is not None:
            self._schedule_turn(0 if need is _TURN else _RETRY_SECONDS[need])

    def _send(self) -> bool:
        """Returns whether the client can take more."""
        if self._gone or self._socket_transport.is_closing():
            return False
        replies, results = self._commands.replies, self._commands.results
        self._transport.writelines(replies)
        if results or self._loans.open:
            # TLS does not say how much of the plain text it still needs.
            if self._transport is self._socket_transport:
                self._loans.note(replies, results)
            results.clear()
        replies.clear()
        if self.stalled_since:
            self._count_unsent(self._transport.get_write_buffer_size())
        return not self.stalled_since

    def _abandon(self) -> None:
        """Nobody is listening. Many clients leave without a flush, so do it for them."""
        commands = self._commands
        self._finishing = True
        commands.replies.clear()
        commands.results.clear()
        # Its place stays taken while it holds memory, or reconnecting would get round the limits.
        if self._lost and (not commands.in_flight or self._shared.stopping):
            self._shared.release(self)
        if commands.wrote and not commands.in_flight and not self._shared.stopping:
            commands.wrote = False
            commands.flush()

    def _count_unsent(self, size_bytes: int) -> None:
        self._shared.stats.in_flight_bytes += size_bytes - self._unsent_bytes
        self._unsent_bytes = size_bytes

    def _take_first_batch(self) -> _Need:
        if self._inbox.start == self._inbox.end:
            return _INPUT
        if self._predecessors is None:
            self._predecessors = self._shared.line_up(self)
        self._predecessors = self._shared.still_in_the_way(self._predecessors)
        if self._predecessors:
            return _SUCCESSION
        self._newcomer = False
        return self._take_batch()

    def _take_batch(self) -> _Need:
        inbox, commands, engine = self._inbox, self._commands, self._engine
        buffer, start, end = inbox.buffer, inbox.start, inbox.end
        replies = commands.replies
        recorder = commands.recorder
        read_reply = self._terms.read_reply
        # The protocol cannot tell a client of growth, but its owner can.
        self._terms.size_bytes = size_bytes = engine.size_bytes
        writable_bytes = 0 if self._terms.read_only else size_bytes
        reads = read_bytes = writes = written_bytes = other_bytes = 0
        expected_bytes = 0
        need = _TURN
        started = monotonic()

        for _ in _BATCH:
            body = start + _HEADER_BYTES
            if body > end:
                expected_bytes = _HEADER_BYTES
                break
            magic, flags, command, cookie, offset, length = _unpack_request(buffer, start)
            if magic != REQUEST_MAGIC:
                self._drop("wrong request magic")
                break

            # These three conditions let through only what `Terms.refusal` would.
            if (
                command == CMD_WRITE
                and flags <= CMD_FLAG_FUA
                and 0 < length <= PIECE_BYTES
                and offset + length <= writable_bytes
            ):
                if body + length > end:
                    expected_bytes = _HEADER_BYTES + length
                    break
                start = body + length
                if recorder is not None:
                    recorder("write", offset, length)
                try:
                    taken = engine.try_write(offset, buffer[body:start])
                    if taken and not flags:
                        replies.append(_pack_simple_reply(SIMPLE_REPLY_MAGIC, 0, cookie))
                        writes += 1
                        written_bytes += length
                        if writes % _REPLIES_AT_ONCE or self._send():
                            continue
                        break
                    commands.wrote = True
                    request = Request(flags, command, cookie, offset, length, started)
                    if not taken:
                        inbox.start = start
                        commands.write_later(request, offset, buffer[body:start], inbox)
                        buffer, start, end = inbox.buffer, inbox.start, inbox.end
                    commands.end_part(request)
                except Exception as error:
                    commands.fail(Request(flags, command, cookie, offset, length, started), error)

            elif (
                command == CMD_READ
                and not flags
                and 0 < length <= SMALL_READ_BYTES
                and offset + length <= self._terms.size_bytes
            ):
                start = body
                if recorder is not None:
                    recorder("read", offset, length)
                try:
                    data = engine.try_read(offset, length)
                    if data is not None:
                        replies += read_reply(cookie, offset, data)
                        if length > BLOCK_BYTES:
                            commands.results.append(data)
                        reads += 1
                        read_bytes += length
                        if read_bytes < _BATCH_REPLY_BYTES and (
                            reads % _REPLIES_AT_ONCE or self._send()
                        ):
                            continue
                        break
                    commands.read_again(cookie, offset, length, started)
                    other_bytes += length
                    if read_bytes + other_bytes >= _BATCH_REPLY_BYTES:
                        break
                except Exception as error:
                    commands.fail(Request(flags, command, cookie, offset, length, started), error)

            elif command == CMD_FLUSH and not (flags or offset or length):
                start = body
                if recorder is not None:
                    recorder("flush", 0, 0)
                commands.take_flush(cookie, started)

            elif command == CMD_DISC:
                self._finishing = True
                break

            elif command == CMD_READ and self._must_wait_for_memory(flags, offset, length):
                need = _MEMORY
                break

            else:
                start = body
                request = Request(flags, command, cookie, offset, length, started)
                commands.check(request)
                if command == CMD_WRITE:
                    self._begin_upload(request)
                    break
                other_bytes += commands.run(request)
                if read_bytes + other_bytes >= _BATCH_REPLY_BYTES:
                    break

            if commands.full():
                break

        inbox.start = start
        if commands.declined:
            commands.retry_reads()
        if writes:
            commands.wrote = True
            self._write_stats.count(writes, written_bytes, monotonic() - started)
        if reads:
            self._read_stats.count(reads, read_bytes, monotonic() - started)
        if expected_bytes:
            inbox.expect(expected_bytes)
            return _INPUT
        return need

    def _must_wait_for_memory(self, flags: int, offset: int, length: int) -> bool:
        """A long read is held whole, so that it can still fail cleanly, and has to fit."""
        shared = self._shared
        in_flight_bytes = shared.stats.in_flight_bytes
        if length <= PIECE_BYTES or not in_flight_bytes:
            return False
        if in_flight_bytes + length <= shared.limits.total_bytes:
            return False
        if self._terms.refusal(flags, CMD_READ, offset, length):
            return False
        shared.drop_stalled()
        return True

    def _begin_upload(self, request: Request) -> None:
        if request.length > MAX_SKIPPED_BYTES:
            self._drop(f"a write of {request.length} bytes")
        else:
            self._upload = request
            self._uploaded_bytes = 0

    def _take_piece(self, request: Request) -> _Need:
        inbox = self._inbox
        offset = request.offset + self._uploaded_bytes
        # Pieces end on block boundaries, so that no block is written in two halves.
        size_bytes = min(request.length - self._uploaded_bytes, PIECE_BYTES - offset % BLOCK_BYTES)
        start = inbox.start
        if start + size_bytes > inbox.end:
            inbox.expect(size_bytes)
            return _INPUT
        inbox.start += size_bytes
        self._uploaded_bytes += size_bytes
        if not request.error:
            self._commands.write_piece(request, offset, inbox.buffer[start : inbox.start], inbox)
        if self._uploaded_bytes == request.length:
            self._upload = None
            self._commands.end_part(request)
        return _TURN

    def _drop(self, violation: str) -> None:
        self._shared.note_dropped(violation)
        self._finishing = True

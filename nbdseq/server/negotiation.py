"""One client from its arrival until transmission: admission, the handshake's deadline, and TLS.

A client gets a large receive buffer, and reaches the engine, only once it has passed all of this.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import cast

from ftl.core.errors import VolumeError
from ftl.core.units import KIB, MIB
from nbdseq.protocol.handshake import GREETING, Export, Handshake, State
from nbdseq.server.connection import UNSENT_BYTES, Connection
from nbdseq.server.shared import Shared

_RECEIVE_BYTES = 4 * KIB
#: Unix sockets do not tune themselves as TCP does. The kernel caps this at `net.core.wmem_max`.
_UNIX_SEND_BUFFER_BYTES = 2 * MIB


class Negotiation(asyncio.BufferedProtocol):
    _transport: asyncio.Transport
    _socket_transport: asyncio.Transport

    def __init__(
        self,
        shared: Shared,
        exports: Callable[[], list[Export]],
        *,
        trusted: bool = False,
    ) -> None:
        self.stalled_since: float | None = None
        self._shared = shared
        self._loop = asyncio.get_running_loop()
        self._handshake = Handshake(
            exports,
            tls_required=shared.tls_context is not None and not trusted,
            max_option_bytes=shared.limits.option_bytes,
        )
        self._buffer = memoryview(bytearray(_RECEIVE_BYTES))
        self._deadline: asyncio.TimerHandle | None = None
        self._upgrade: asyncio.Task[None] | None = None
        # What TLS delivers before `start_tls` has returned the transport to answer on.
        self._early = bytearray()
        self._backed_up = False
        self._aborted = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = self._socket_transport = cast(asyncio.Transport, transport)
        if not self._shared.admit(self):
            self.abort()
            return
        self._deadline = self._loop.call_later(self._shared.limits.handshake_seconds, self._expire)
        connected = transport.get_extra_info("socket")
        if connected.family == socket.AF_UNIX:
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _UNIX_SEND_BUFFER_BYTES)
        self._transport.set_write_buffer_limits(UNSENT_BYTES)
        self._transport.write(GREETING)

    def finish(self) -> None:
        self.abort()

    def abort(self) -> None:
        self._aborted = True
        self._socket_transport.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._upgrade is None:
            self._receive(self._buffer[:nbytes])
        else:
            self._early += self._buffer[:nbytes]

    def connection_lost(self, exc: Exception | None) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
        self._shared.release(self)

    def pause_writing(self) -> None:
        self._backed_up = True
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._backed_up = False
        if self._handshake.state is State.OPTIONS and self._upgrade is None:
            self._transport.resume_reading()

    def _receive(self, data: bytes | memoryview) -> None:
        if self._socket_transport.is_closing():
            return
        handshake = self._handshake
        answer = handshake.receive(data)
        if handshake.state not in (State.CLIENT_FLAGS, State.OPTIONS):
            # Before the answer goes out: what the client sends next is for another reader.
            self._transport.pause_reading()
        self._transport.write(answer)
        if handshake.violation is not None:
            self._shared.note_dropped(handshake.violation)
        if handshake.state is State.CLOSED or self._socket_transport.is_closing():
            self._transport.close()
        elif handshake.state is State.START_TLS:
            handshake.tls_started()
            self._upgrade = self._loop.create_task(self._start_tls())
        elif handshake.state is State.TRANSMISSION:
            self._hand_over()

    async def _start_tls(self) -> None:
        if self._socket_transport.is_closing():
            return
        try:
            transport = await self._loop.start_tls(
                self._socket_transport,
                self,
                cast(ssl.SSLContext, self._shared.tls_context),
                server_side=True,
                # Later than our own deadline, which says why.
                ssl_handshake_timeout=self._shared.limits.handshake_seconds + 1,
            )
        except OSError as error:
            if not self._aborted:
                reason = getattr(error, "verify_message", None) or getattr(error, "reason", None)
                self._shared.note_dropped(f"TLS failed: {reason or 'the client hung up'}")
            transport = None
        if transport is None or self._socket_transport.is_closing():
            # A failed TLS handshake does not always report the loss of the connection.
            self.abort()
            self.connection_lost(None)
            return
        self._transport = transport
        self._upgrade = None
        self._backed_up = False
        transport.set_write_buffer_limits(UNSENT_BYTES)
        self._receive(bytes(self._early))

    def _hand_over(self) -> None:
        handshake, terms = self._handshake, self._handshake.terms
        try:
            export = self._shared.exports.open(handshake.export, terms)
        except VolumeError as error:
            self._shared.note_dropped(str(error))
            self.abort()
            return
        connection = Connection(
            self._shared,
            export,
            terms,
            self._transport,
            self._socket_transport,
            handshake.leftover,
        )
        self._shared.replace(self, connection, export)
        if self._deadline is not None:
            self._deadline.cancel()
        if self._backed_up:
            connection.pause_writing()
        connection.begin()

    def _expire(self) -> None:
        seconds = self._shared.limits.handshake_seconds
        self._shared.note_dropped(f"no handshake within {seconds:g} s")
        self.abort()

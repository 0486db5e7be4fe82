"""Starting and stopping. The caller owns the engine: it polls it, ticks it and stops it."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.engine.base import Engine
from nbdseq.protocol.constants import MAX_STRING_BYTES
from nbdseq.protocol.handshake import Export
from nbdseq.server.exports import Exports
from nbdseq.server.listener import BACKLOG, Listener, TcpListener
from nbdseq.server.negotiation import Negotiation
from nbdseq.server.settings import Limits
from nbdseq.server.shared import Recorder, Shared, log

_FINISH_SECONDS = 1.5
_ABORT_SECONDS = 0.5
_DEFAULT_LIMITS = Limits()
#: uvloop keeps no hold on an acceptor, so the collector could close a running server's socket.
_running: set["Server"] = set()


class Server:
    def __init__(
        self,
        engine: Engine,
        name: str,
        listener: Listener,
        tls_context: ssl.SSLContext | None = None,
        limits: Limits = _DEFAULT_LIMITS,
        recorder: Recorder | None = None,
    ) -> None:
        # A directory's name can be any bytes, but the protocol's strings are UTF-8.
        self._exports = Exports(engine, name.encode(errors="replace"))
        if len(self._exports.name) > MAX_STRING_BYTES:
            raise VolumeError(f"the export's name is longer than {MAX_STRING_BYTES} bytes")
        self._shared = Shared(self._exports, tls_context, limits, recorder)
        self._listener = listener
        self._acceptor: asyncio.Server | None = None
        self.stats = self._shared.stats

    @property
    def address(self) -> Path | tuple[str, int]:
        """The socket's path, or the host and port that were bound."""
        return self._listener.address

    @property
    def uri(self) -> str:
        """What to give a client."""
        return self.uri_of(None)

    def uri_of(self, snapshot: str | None) -> str:
        scheme = "nbd" if self._shared.tls_context is None else "nbds"
        suffix = f"@{snapshot}" if snapshot else ""
        return self._listener.uri(scheme, self._exports.name + suffix.encode())

    @property
    def volume_clients(self) -> int:
        """All but those that read a snapshot."""
        readers = sum(bool(export.snapshot) for export in self._shared.opened.values())
        return len(self._shared.clients) - readers

    def before_next_request(self, callback: Callable[[], None]) -> None:
        self._shared.on_request = callback

    async def start(self) -> None:
        self._acceptor = await asyncio.get_running_loop().create_server(
            partial(Negotiation, self._shared, self._exports.all),
            sock=self._listener.socket.dup(),
            backlog=BACKLOG,
        )
        _running.add(self)
        listener = self._listener
        if isinstance(listener, TcpListener) and not (listener.local or self._shared.tls_context):
            log.warning(
                "listening on %s without TLS: whoever can reach the port can use the volume",
                listener.address[0],
            )

    async def adopt(self, connected: socket.socket, told_bytes: int = 0) -> None:
        """Serve a connection that the volume's owner has handed over. It needs no TLS.

        It may be told a larger size. Requests beyond the true one are refused all the same.
        """
        await self._adopt(connected, partial(self._exports.all, told_bytes))

    async def adopt_for(self, snapshot: str | None, connected: socket.socket) -> None:
        """The same, with a snapshot or a read-only volume as the only export."""
        await self._adopt(connected, partial(self._exports.only, snapshot))

    async def stop(self) -> None:
        """Answer the requests already taken, if that is quick, and close every connection.

        Later requests get no ESHUTDOWN. An error reply would fail them in the client's file system,
        whereas a client that reconnects sends unanswered ones again.
        """
        acceptor, self._acceptor = self._acceptor, None
        if acceptor is None:
            return
        _running.discard(self)
        self._shared.stopping = True
        acceptor.close()
        self._listener.close()
        for client in list(self._shared.clients):
            client.finish()
        await self._wait_for_clients(_FINISH_SECONDS)
        for client in list(self._shared.clients):
            client.abort()
        await self._wait_for_clients(_ABORT_SECONDS)

    async def _adopt(self, connected: socket.socket, exports: Callable[[], list[Export]]) -> None:
        await asyncio.get_running_loop().connect_accepted_socket(
            partial(Negotiation, self._shared, exports, trusted=True), connected
        )

    async def _wait_for_clients(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._shared.deserted.wait(), seconds)

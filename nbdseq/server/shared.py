"""What the connections of one server have in common, and the register of them."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable
from typing import Protocol

from nbdseq.server.exports import Exports, OpenExport
from nbdseq.server.inbox import BufferPool
from nbdseq.server.settings import Limits
from nbdseq.server.stats import Stats
from nbdseq.server.succession import Earlier, Predecessor

#: Told the operation (read, write, trim, zero or flush), offset and length of each valid request.
Recorder = Callable[[str, int, int], object]

log = logging.getLogger("nbdseq.server")

_QUIET_SECONDS = 10.0


class Client(Protocol):
    #: Since when its replies have been backed up, on the monotonic clock.
    stalled_since: float | None

    def finish(self) -> None:
        """Take no more requests, answer those already taken, and close."""

    def abort(self) -> None:
        """Close now."""


class Shared:
    def __init__(
        self,
        exports: Exports,
        tls_context: ssl.SSLContext | None,
        limits: Limits,
        recorder: Recorder | None,
    ) -> None:
        self.exports = exports
        self.limits = limits
        self.recorder = recorder
        self.tls_context = tls_context
        self.stats = Stats()
        self.buffers = BufferPool()
        self.clients: set[Client] = set()
        #: Of those that have finished the handshake.
        self.opened: dict[Client, OpenExport] = {}
        self.stopping = False
        #: To be called once, before the next request is taken up.
        self.on_request: Callable[[], None] | None = None
        self.deserted = asyncio.Event()
        self.deserted.set()
        #: Those that have made a request.
        self._active: set[Earlier] = set()
        self._quiet_until = 0.0

    def admit(self, client: Client) -> bool:
        if self.stopping:
            return False
        if len(self.clients) >= self.limits.connections:
            self.stats.refused_connections += 1
            self._warn(f"refused a client: {len(self.clients)} connections are open, the limit")
            return False
        self.clients.add(client)
        self.deserted.clear()
        self.stats.total_connections += 1
        self.stats.open_connections = len(self.clients)
        return True

    def replace(self, old: Client, new: Client, export: OpenExport) -> None:
        self.clients.remove(old)
        self.clients.add(new)
        self.opened[new] = export

    def release(self, client: Client) -> None:
        self.clients.discard(client)
        if export := self.opened.pop(client, None):
            export.close()
        self._active -= {client}
        self.stats.open_connections = len(self.clients)
        if not self.clients:
            self.deserted.set()

    def line_up(self, newcomer: Earlier) -> list[Predecessor]:
        predecessors = [Predecessor(connection) for connection in self._active]
        self._active.add(newcomer)
        return predecessors

    def still_in_the_way(self, predecessors: list[Predecessor]) -> list[Predecessor]:
        remaining = [predecessor for predecessor in predecessors if predecessor.in_the_way()]
        # One that has closed only its sending half could otherwise keep the others out for ever.
        for predecessor in remaining:
            self._drop_if_stalled(predecessor.connection, "a later client waits for it")
        return remaining

    def note_dropped(self, reason: str) -> None:
        self.stats.dropped_connections += 1
        self._warn(f"dropped a client: {reason}")

    def drop_stalled(self) -> None:
        """Free the memory held for clients that do not read, because another needs it."""
        for client in list(self.clients):
            self._drop_if_stalled(client, "others need the memory")

    def _drop_if_stalled(self, client: Client | Earlier, reason: str) -> None:
        since = client.stalled_since
        if since is not None and since < time.monotonic() - self.limits.stall_seconds:
            self.note_dropped(f"it leaves its replies unread, and {reason}")
            client.abort()

    def _warn(self, message: str) -> None:
        # Clients must not be able to fill the log.
        now = time.monotonic()
        quiet = now < self._quiet_until
        log.log(logging.DEBUG if quiet else logging.WARNING, "%s", message)
        if not quiet:
            self._quiet_until = now + _QUIET_SECONDS

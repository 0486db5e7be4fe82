"""Just enough HTTP: GET and HEAD, one request a connection, on the loop that serves NBD.

Nothing here waits for a client. A connection has a deadline and a bounded buffer, and when there
are too many the oldest gives way. Responses are made one at a time, each followed by a rest in
proportion to its cost, so that however often they are asked for they take little of the loop.
"""

import asyncio
import logging
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 32
_MAX_HEAD_BYTES = 32 * 1024
_DEADLINE_SECONDS = 10.0
_REST_PER_SECOND_OF_WORK = 19
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:"
)


#: Is offered each request's head, and returns whether it has taken over the connection.
Taker = Callable[[bytes, asyncio.StreamReader, asyncio.StreamWriter], bool]


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK

    @classmethod
    def refusal(cls, status: HTTPStatus) -> "Response":
        return cls(f"{status.phrase}\n".encode(), status=status)

    def head(self) -> bytes:
        return (
            f"HTTP/1.1 {self.status.value} {self.status.phrase}\r\n"
            f"Content-Type: {self.content_type}\r\n"
            f"Content-Length: {len(self.body)}\r\n"
            f"Content-Security-Policy: {_POLICY}\r\n"
            "X-Content-Type-Options: nosniff\r\n"
            "Cache-Control: no-store\r\n"
            "Allow: GET, HEAD\r\n"
            "Connection: close\r\n\r\n"
        ).encode()


class HttpServer:
    def __init__(
        self,
        respond: Callable[[str], Response],
        max_connections: int,
        take: Taker | None = None,
        *,
        rests: bool = True,
    ) -> None:
        """`respond` is given the path. A server for the owner's commands takes no rests: on a
        slow machine each would outlast the patience of the next command."""
        self._rest_ratio = _REST_PER_SECOND_OF_WORK if rests else 0
        self._respond = respond
        self._take = take
        self._max_connections = max_connections
        self._acceptor: asyncio.Server | None = None
        #: Oldest first.
        self._clients: list[asyncio.StreamWriter] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._turn = asyncio.Lock()
        self._rest_until = 0.0

    async def start(self, listener: socket.socket) -> None:
        """The socket stays the caller's to close."""
        self._acceptor = await asyncio.start_server(
            self._admit, sock=listener.dup(), limit=_MAX_HEAD_BYTES
        )

    async def adopt(self, connected: socket.socket) -> None:
        """Serve a connection that another has accepted."""
        with suppress(OSError):
            self._admit(*await asyncio.open_connection(sock=connected, limit=_MAX_HEAD_BYTES))

    async def stop(self) -> None:
        if self._acceptor:
            self._acceptor.close()
        for client in self._clients:
            client.transport.abort()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= self._max_connections:
            self._clients.pop(0).transport.abort()
        self._clients.append(writer)
        task = asyncio.create_task(self._attend(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        taken = False
        try:
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
                async with asyncio.timeout(_DEADLINE_SECONDS):
                    head = await reader.readuntil(b"\r\n\r\n")
                    if taken := bool(self._take and self._take(head, reader, writer)):
                        return
                    await self._answer(head, writer)
                    writer.close()
                    await writer.wait_closed()
        finally:
            if not taken:
                writer.transport.abort()
            with suppress(ValueError):
                self._clients.remove(writer)

    async def _answer(self, head: bytes, writer: asyncio.StreamWriter) -> None:
        async with self._turn:
            await asyncio.sleep(max(0, self._rest_until - time.monotonic()))
            if writer.is_closing():
                return
            began = time.thread_time()
            writer.write(reply_to(head, self._respond))
            rest_seconds = (time.thread_time() - began) * self._rest_ratio
            self._rest_until = time.monotonic() + rest_seconds


def reply_to(head: bytes, respond: Callable[[str], Response]) -> bytes:
    match head.partition(b"\r\n")[0].decode("latin-1").split():
        case ["GET" | "HEAD" as method, target, "HTTP/1.0" | "HTTP/1.1"]:
            response = _guarded(target.partition("?")[0], respond)
            return response.head() + (response.body if method == "GET" else b"")
        case [_, _, "HTTP/1.0" | "HTTP/1.1"]:
            response = Response.refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        case _:
            response = Response.refusal(HTTPStatus.BAD_REQUEST)
    return response.head() + response.body


def _guarded(path: str, respond: Callable[[str], Response]) -> Response:
    try:
        return respond(path)
    except Exception:
        log.exception("could not answer for %r", path)
        return Response.refusal(HTTPStatus.INTERNAL_SERVER_ERROR)

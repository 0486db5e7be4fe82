"""Answers for health and metrics while the loop's own thread waits for a card that has stalled.

Waking a worker and being woken by it costs a flush more than a quick disk does, so the loop's
thread syncs such a disk itself. The engine stands still meanwhile, so another may look at it.
"""

import asyncio
import select
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ftl.core.runtime import ThreadRuntime
from nbdseq.monitor.http import MAX_CONNECTIONS, HttpServer, Response, reply_to

#: For how long a caller waits for the loop, and the stand-in for a caller.
_STALL_SECONDS, _CALLER_SECONDS = 0.1, 1.0
_HEAD_BYTES = 8192


class StandIn:
    def __init__(self, runtime: ThreadRuntime, respond: Callable[[str], Response]) -> None:
        """On the running loop."""
        self._runtime, self._respond = runtime, respond
        self._loop = asyncio.get_running_loop()
        self._listeners: dict[int, tuple[socket.socket, HttpServer]] = {}
        self._standstill, self._dismissed = threading.Lock(), threading.Event()
        #: Callers that only the loop can serve.
        self._passed_on = threading.Semaphore(MAX_CONNECTIONS // 4)

    def add(self, listener: socket.socket, server: HttpServer) -> None:
        self._listeners[listener.fileno()] = listener, server

    @contextmanager
    def on_duty(self) -> Iterator[None]:
        ours, theirs = socket.socketpair()
        thread = threading.Thread(target=self._watch, args=[theirs], name="stand-in", daemon=True)
        with ours, theirs, self._standstill:
            # Without a thread, every sync is a worker's.
            with suppress(RuntimeError):
                thread.start()
                self._runtime.standstill = self._standstill
            try:
                yield
            finally:
                self._runtime.standstill = None
                self._dismissed.set()
                ours.send(b"\0")
                if thread.is_alive():
                    thread.join()

    def _watch(self, dismissal: socket.socket) -> None:
        poll = select.poll()
        for descriptor in (dismissal.fileno(), *self._listeners):
            poll.register(descriptor, select.POLLIN)
        stalled_count = None
        while not self._dismissed.is_set():
            poll.poll()
            count = self._runtime.brief_count
            if count != stalled_count and self._dismissed.wait(_STALL_SECONDS):
                return
            is_stalled = count == self._runtime.brief_count and not self._standstill.locked()
            stalled_count = count if is_stalled else None
            for descriptor, _ in poll.poll(0) if is_stalled else ():
                if descriptor in self._listeners and not self._attend(*self._listeners[descriptor]):
                    stalled_count = None

    def _attend(self, listener: socket.socket, server: HttpServer) -> bool:
        try:
            listener.setblocking(False)
            caller = listener.accept()[0]
        except OSError:
            return False
        with caller, suppress(OSError):
            caller.settimeout(_CALLER_SECONDS)
            head = caller.recv(_HEAD_BYTES, socket.MSG_PEEK)
            if reply := self._reply(head):
                caller.recv(len(head))
                caller.sendall(reply)
            elif head and self._passed_on.acquire(blocking=False):
                adopting = asyncio.run_coroutine_threadsafe(server.adopt(caller.dup()), self._loop)
                adopting.add_done_callback(lambda _: self._passed_on.release())
        return True

    def _reply(self, head: bytes) -> bytes | None:
        is_plain = head.startswith((b"GET ", b"HEAD ")) and head.endswith(b"\r\n\r\n")
        if not (is_plain and self._standstill.acquire(blocking=False)):
            return None
        try:
            return reply_to(head, self._respond)
        finally:
            self._standstill.release()

"""The server's end: runs the operations that the volume's owner asks for, beside the clients."""

import asyncio
import json
import logging
import os
import socket
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.runtime import Future
from ftl.engine.layout import Progress
from ftl.volume.opening import OpenVolume
from nbdseq.control import messages
from nbdseq.control.job import Job, Operation, other_release
from nbdseq.server import Server

log = logging.getLogger(__name__)

#: Running or waiting. Their sockets come out of the server's reserve of descriptors.
MAX_CALLS = 8
_REQUEST_SECONDS = 10.0
_PARTING_SECONDS = 1.0
_STOPPING = "the server stopped before the work was done"


class _Call:
    """One command's connection, and its job."""

    def __init__(self, new_job: Callable[[Progress], Job], writer: asyncio.StreamWriter) -> None:
        self.job = new_job(self._note)
        self.job.put_question = lambda question: _send(writer, messages.encode(question=question))
        self.started = False
        self._writer = writer
        self._progress: tuple[int, int] | None = None

    def tick(self) -> None:
        self.job.tick()
        writer = self._writer
        # A command that does not read, as when it is suspended, gets no more.
        if self._progress and not (writer.is_closing() or writer.transport.get_write_buffer_size()):
            writer.write(messages.encode(progress=self._progress))
            self._progress = None

    def _note(self, done: int, total: int) -> None:
        self._progress = int(done), int(total)


class Desk:
    def __init__(self, volume: OpenVolume, server: Server, operations: Iterable[Operation]) -> None:
        #: What operations have to publish.
        self.figures: dict[str, float] = {}
        self._new_job = partial(Job, volume, server, figures=self.figures)
        self._operations = {operation.name: operation for operation in operations}
        self._queues: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._calls: dict[asyncio.Task[None], _Call] = {}
        #: The server's own jobs, and their queues.
        self._chores: dict[Job, str] = {}
        self._server = server
        self._adoptions: set[asyncio.Task[None]] = set()
        self._stopping = False

    def take(self, head: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        """Whether the HTTP request is one of `messages`. If so, the connection is the desk's."""
        if (snapshot := messages.requested_unchanging(head)) is not None:
            connected = socket.socket(fileno=os.dup(writer.get_extra_info("socket").fileno()))
            writer.transport.abort()
            self._adoptions.add(adoption := asyncio.create_task(self._adopt(snapshot, connected)))
            adoption.add_done_callback(self._adoptions.discard)
            return True
        if head != messages.REQUEST:
            return False
        call = _Call(self._new_job, writer)
        task = asyncio.create_task(self._attend(call, reader, writer))
        self._calls[task] = call
        task.add_done_callback(self._calls.pop)
        return True

    async def perform(self, operation: Operation, arguments: dict[str, Any]) -> Any:
        """For the server itself. A command that wants the same queue interrupts it. If it is
        cancelled, it interrupts the work and waits for that."""
        async with self._queues[operation.queue]:
            job = self._new_job(lambda done, total: None)
            outcome = operation.start(job, arguments)
            self._chores[job], ended = operation.queue, _end_of(outcome)
            try:
                await ended.wait()
            finally:
                job.interrupt(_STOPPING)
                job.tick()
                await ended.wait()
                del self._chores[job]
            return outcome.result()

    @property
    def is_busy(self) -> bool:
        return bool(self._calls or self._chores)

    def tick(self) -> None:
        for job in self._chores:
            job.tick()
        for call in self._calls.values():
            call.tick()

    async def stop(self) -> None:
        """Interrupt every operation, and wait for those that have begun."""
        self._stopping = True
        for task in list(self._calls):
            self._interrupt(task, _STOPPING)
        await asyncio.gather(*self._calls, return_exceptions=True)

    async def _adopt(self, snapshot: str, connected: socket.socket) -> None:
        with suppress(OSError):
            await self._server.adopt_for(snapshot or None, connected)

    def _interrupt(self, task: asyncio.Task[None], reason: str) -> None:
        if call := self._calls.get(task):
            call.job.interrupt(reason)
            call.job.tick()
            if not call.started:
                task.cancel()

    async def _attend(
        self, call: _Call, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        try:
            with suppress(OSError):
                _send(writer, messages.ACCEPTED)
                _send(writer, await self._outcome(call, reader))
                writer.close()
                while not self._stopping and writer.transport.get_write_buffer_size():
                    await asyncio.sleep(_PARTING_SECONDS / 10)
                await asyncio.wait_for(writer.wait_closed(), _PARTING_SECONDS)
        finally:
            writer.transport.abort()

    async def _outcome(self, call: _Call, reader: asyncio.StreamReader) -> bytes:
        try:
            operation, arguments = await self._read_request(reader)
            return messages.encode(result=await self._run(call, operation, arguments, reader))
        except (VolumeError, OSError) as error:
            return messages.encode_error(error)
        except Exception as error:
            log.exception("an operation has failed")
            return messages.encode_error(VolumeError(f"the server met {error!r}; see its log"))

    async def _read_request(self, reader: asyncio.StreamReader) -> tuple[Operation, dict[str, Any]]:
        crowded = len(self._calls) > MAX_CALLS
        try:
            request = json.loads(await asyncio.wait_for(reader.readline(), _REQUEST_SECONDS))
            operation, arguments = self._operations[request["operation"]], request["arguments"]
        except (ValueError, LookupError, TypeError, TimeoutError):
            raise other_release() from None
        if crowded:
            raise VolumeError(f"the server is busy with {MAX_CALLS} other commands")
        if self._stopping:
            raise VolumeError(_STOPPING)
        return operation, arguments

    async def _run(
        self,
        call: _Call,
        operation: Operation,
        arguments: dict[str, Any],
        reader: asyncio.StreamReader,
    ) -> Any:
        task = asyncio.current_task()
        assert task

        async def watch_for_the_end() -> None:
            with suppress(OSError, ValueError):
                while line := await reader.readline():
                    call.job.hear(json.loads(line))
            self._interrupt(task, "interrupted")

        for job, queue in self._chores.items():
            if queue == operation.queue:
                job.interrupt("a command goes first")
        watcher = asyncio.create_task(watch_for_the_end())
        try:
            async with self._queues[operation.queue]:
                call.started = True
                outcome = operation.start(call.job, arguments)
                await _end_of(outcome).wait()
                return outcome.result()
        finally:
            watcher.cancel()


def _end_of(outcome: Future[Any]) -> asyncio.Event:
    ended = asyncio.Event()
    outcome.when_done(lambda _: ended.set())
    return ended


def _send(writer: asyncio.StreamWriter, message: bytes) -> None:
    if not writer.is_closing():
        writer.write(message)

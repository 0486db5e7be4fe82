"""The command's end: has the volume's server run an operation, or opens the volume and runs it.

The first Ctrl-C asks the operation to end at its next step, and waits for that. If it finishes
instead, its result counts. The second leaves at once, as a kill would.
"""

import json
import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import S3Settings
from ftl.engine.base import TICK_SECONDS
from ftl.engine.layout import Progress
from ftl.volume.opening import OpenVolume
from nbdseq.control import messages
from nbdseq.control.job import InterruptedJobError, Job, Operation, other_release
from nbdseq.host import line
from nbdseq.monitor import channel
from nbdseq.status.tracker import Tracker

log = logging.getLogger(__name__)

#: Longer than a keeper waits before it starts a server itself.
_RESTART_SECONDS = 90


def _unseen(done: int, total: int) -> None:
    """Progress that nobody shows."""


def perform(
    path: Path,
    operation: Operation,
    arguments: dict[str, Any],
    progress: Progress = _unseen,
    key_file: KeyFile | None = None,
) -> Any:
    """Returns the operation's result, and raises its error, wherever it has run."""
    if server := find_server(path):
        return ask_server(server, operation, arguments, progress, path)
    runtime = InlineRuntime()
    options = OpenOptions(read_only=not operation.writes, idle_cleaning=False)
    volume = OpenVolume(path, runtime, options, S3Settings(key_file=key_file))
    return _run_here(volume, runtime, operation, arguments, progress)


def find_server(path: Path) -> socket.socket | None:
    """A connection for `ask_server`. None if the volume is neither served nor attached."""
    if server := channel.connect(path):
        return server
    if not (keeper := line.dial(path)):
        return None
    # Its device is between two servers, and would fail if the volume were opened here.
    keeper.socket.close()
    deadline = time.monotonic() + _RESTART_SECONDS
    while not (server := channel.connect(path)):
        if time.monotonic() > deadline:
            raise VolumeError(f"{path} is attached, but its server has not come back")
        time.sleep(TICK_SECONDS)
    return server


def ask_server(
    server: socket.socket,
    operation: Operation,
    arguments: dict[str, Any],
    progress: Progress,
    path: Path = Path(),
) -> Any:
    """Closes the connection. The volume's `path` is for an operation that asks questions."""

    def interrupt() -> None:
        with suppress(OSError):
            server.shutdown(socket.SHUT_WR)

    request = messages.REQUEST + messages.encode(operation=operation.name, arguments=arguments)
    with server, _interruptible(interrupt):
        for message in _converse(server, request):
            if "result" in message:
                return message["result"]
            if "error" in message:
                raise messages.decode_error(message)
            if "progress" in message:
                progress(*message["progress"])
            if "question" in message:
                with suppress(ConnectionError):
                    for answer in chain(operation.answer(path, message["question"]), [None]):
                        server.sendall(json.dumps(answer).encode() + b"\n")
        raise InterruptedJobError("the server ended before it answered")


def _converse(server: socket.socket, request: bytes) -> Iterator[dict[str, Any]]:
    with suppress(ConnectionError), server.makefile("rb") as answers:
        server.sendall(request)
        if (head := answers.read(len(messages.ACCEPTED))) and head != messages.ACCEPTED:
            raise other_release()
        yield from (json.loads(text) for text in answers if text.endswith(b"\n"))


def _run_here(
    volume: OpenVolume,
    runtime: InlineRuntime,
    operation: Operation,
    arguments: dict[str, Any],
    progress: Progress,
) -> Any:
    job = Job(volume, None, progress)

    def answer(question: Any) -> None:
        for each in chain(operation.answer(volume.directory.path, question), [None]):
            job.hear(each)

    job.put_question = answer
    with _interruptible(lambda: job.interrupt("interrupted")), Tracker(volume).kept() as tracker:
        try:
            outcome = operation.start(job, arguments)
            tick_at = runtime.now() + TICK_SECONDS
            while not outcome.done:
                if not runtime.step():
                    time.sleep(max(0, tick_at - runtime.now()))
                if runtime.now() >= tick_at:
                    tick_at = runtime.now() + TICK_SECONDS
                    volume.engine.tick()
                    job.tick()
            if operation.writes and not outcome.error and tracker.has_work():
                runtime.wait(runtime.spawn(tracker.review()))
        except BaseException:
            # The engine may be halfway through a change, which must not be saved.
            volume.abandon()
            raise
        try:
            volume.close()
        except OSError as error:
            # The operation's own failure says more.
            if not outcome.error:
                if not operation.settles:
                    raise
                reason = error.strerror or error
                log.warning("the change is safe, but the volume did not stop cleanly: %s", reason)
        return outcome.result()


@contextmanager
def _interruptible(interrupt: Callable[[], None]) -> Iterator[None]:
    usual = signal.getsignal(signal.SIGINT)
    if usual == signal.SIG_IGN or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed = False

    def on_first(number: int, frame: object) -> None:
        nonlocal pressed
        pressed = True
        signal.signal(signal.SIGINT, usual)
        interrupt()

    signal.signal(signal.SIGINT, on_first)
    try:
        yield
    except InterruptedJobError:
        if pressed:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, usual)

"""Freezes the file systems on a volume's device, for a snapshot to find them whole.

The keeper does it, and thaws them when the command's line closes, so a command that is killed
leaves nothing frozen. If it is the keeper that is killed, the command thaws them.

The command sends `line.FREEZE`. The keeper sends three lists in JSON: the mount points that it is
about to freeze; an empty one once it has; and once they are thawed, what went wrong.
"""

import errno
import fcntl
import json
import logging
import os
import select
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nbdseq.host import line, mounts, programs
from nbdseq.host.record import RunDirectory

log = logging.getLogger(__name__)

#: A command that is suspended, or whose server hangs, holds up writers no longer.
MOST_SECONDS = 30
_FIFREEZE, _FITHAW = 0xC0045877, 0xC0045878
_MESSAGE_BYTES = 1 << 16
_turn = threading.Lock()


@contextmanager
def frozen(volume: Path) -> Iterator[list[str]]:
    """The command's end. After the block, the list says what was not frozen all along."""
    if not (keeper := line.dial(volume)):
        orphaned = not os.geteuid() and RunDirectory.of(Path(os.path.realpath(volume))).read()
        yield ["the device has no keeper to freeze its file system"] if orphaned else []
        return
    troubles: list[str] = []
    with keeper.socket as connected:
        connected.setblocking(True)
        keeper.send(line.FREEZE)
        points = _receive(connected) or []
        _receive(connected)
        try:
            yield troubles
        finally:
            with suppress(OSError):
                connected.shutdown(socket.SHUT_WR)
            if (reported := _receive(connected)) is None:
                _thaw(points)
                reported = ["the keeper ended while it was to hold the file system frozen"]
            troubles += reported


def attend(connected: socket.socket, device: str) -> None:
    """The keeper's end. On a thread, since freezing waits for the device."""
    troubles: list[str] = []
    with connected, suppress(OSError):
        connected.setblocking(True)
        with _turn, ExitStack() as stack:
            points = _points_on(device, troubles)
            _send(connected, points)
            for point in points:
                # Writers go on during this, and the freeze has little left to write.
                programs.attempt("sync", "--file-system", point)
            for point in points:
                try:
                    stack.enter_context(_freeze(point))
                except OSError as error:
                    # If someone else has frozen it, it is theirs to thaw.
                    if error.errno != errno.EBUSY:
                        troubles.append(f"{point} could not be frozen ({error.strerror})")
            _send(connected, [])
            closed = select.poll()
            closed.register(connected, select.POLLIN)
            if not closed.poll(MOST_SECONDS * 1000) and points:
                log.warning("thawing after %d s, though the snapshot is not done", MOST_SECONDS)
                troubles.append(f"the file system was thawed after {MOST_SECONDS} seconds")
        _send(connected, troubles)


def thaw(device: str) -> None:
    """In case its keeper and a command were both killed."""
    _thaw(_points_on(device, []))


def _thaw(points: list[str]) -> None:
    for point in points:
        with suppress(OSError), _opened(point) as descriptor:
            fcntl.ioctl(descriptor, _FITHAW)


def _points_on(device: str, troubles: list[str]) -> list[str]:
    """One for each file system. A hidden point would lead to another."""
    found = {point: mounts.source_at(point) for point in mounts.points_of(device)}
    sources = {mount.source for mount in mounts.table() if mounts.is_on(mount.source, device)}
    visible = {source: point for point, source in found.items() if source in sources}
    troubles += [f"{source} is hidden by another mount" for source in sources - visible.keys()]
    return list(visible.values())


@contextmanager
def _freeze(point: str) -> Iterator[None]:
    with _opened(point) as descriptor:
        fcntl.ioctl(descriptor, _FIFREEZE)
        try:
            yield
        finally:
            with suppress(OSError):
                fcntl.ioctl(descriptor, _FITHAW)


@contextmanager
def _opened(point: str) -> Iterator[int]:
    descriptor = os.open(point, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _send(connected: socket.socket, words: list[str]) -> None:
    connected.send(json.dumps(words).encode())


def _receive(connected: socket.socket) -> list[str] | None:
    """None if the keeper has gone."""
    with suppress(ConnectionError):
        if message := connected.recv(_MESSAGE_BYTES):
            return list(json.loads(message))
    return None

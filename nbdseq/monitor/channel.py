"""The owner-only socket through which commands reach the running server of a volume."""

import json
import logging
import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from nbdseq.server import doors

if TYPE_CHECKING:
    from nbdseq.monitor.facts import Facts

log = logging.getLogger(__name__)

SOCKET_NAME = "info.sock"
_ANSWER_SECONDS = 5.0
_MOST_BYTES = 4 << 20


@contextmanager
def listening(directory: Path) -> Iterator[socket.socket | None]:
    """For the holder of the volume's lock. None if there is no place for a socket."""
    with ExitStack() as resources:
        listener = None
        try:
            listener = resources.enter_context(closing(doors.Door(directory, SOCKET_NAME))).socket
        except OSError as error:
            log.warning(
                "cannot make %s (%s), so no command can reach this server, and info shows the "
                "last commit",
                SOCKET_NAME,
                error.strerror,
            )
        yield listener


def connect(directory: Path) -> socket.socket | None:
    """None if no server listens."""
    return doors.connect(directory, SOCKET_NAME, seconds=_ANSWER_SECONDS)


def server_pid(directory: Path) -> int:
    """As the kernel has it: the volume's owner could name any process. 0 if there is none."""
    if not (connection := connect(directory)):
        return 0
    with connection:
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return int(struct.unpack_from("i", credentials)[0])


def ask(directory: Path, page: str = "/info.json") -> "Facts | None":
    """None if no server answers."""
    if not (connection := connect(directory)):
        return None
    try:
        with connection:
            connection.settimeout(_ANSWER_SECONDS)
            connection.sendall(f"GET {page} HTTP/1.0\r\n\r\n".encode())
            # The answer ends with the connection. http.client would double a keeper's memory.
            with connection.makefile("rb") as response:
                facts: Facts = json.loads(response.read(_MOST_BYTES).partition(b"\r\n\r\n")[2])
                return facts
    except (OSError, ValueError):
        return None

"""The line between a server and the keeper of its volume's device.

The server sends its whole `Report` whenever that changes, and the line closes when it ends. The
keeper sends `SURVEY`, or `CONNECT` with a socket on which to speak NBD. The two can be of different
releases, so a field may be added to the report, but none may change its meaning.
"""

import json
import socket
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from nbdseq.host.fields import Fields
from nbdseq.host.storage import Stamp
from nbdseq.server import doors

#: A door of the volume while it is attached. Any server that starts there dials it.
SOCKET_NAME = "keeper.sock"
#: Names the line's descriptor to a server that the keeper starts itself.
DESCRIPTOR_VARIABLE = "_NBDSEQ_KEEPER"
SURVEY, CONNECT = b"survey", b"connect"
#: `CONNECT` for a client that cannot learn a new size. It is told the largest that there can be.
CONNECT_OPEN_ENDED = b"connect open-ended"
#: From a command that has dialled in a server's place. `freezing` has the rest.
FREEZE = b"freeze"
#: From a service manager's server, before its first report, for a stand-in to be stopped. The
#: keeper answers once that has ended, or at once if it is to stay.
MAKE_WAY, GO_AHEAD = b"make way", b"go ahead"
_MESSAGE_BYTES = 1 << 16


class Report(Fields):
    #: In order: opening, then refused or open, serving, closing, closed.
    phase: str = ""
    #: The files as the server found them.
    stamp: Stamp | None = None
    #: Whether it was refused because another process had the volume.
    in_use: bool = False
    volume_id: str = ""
    #: The superblock's epoch before the opening, and now.
    found_epoch: int = 0
    epoch: int = 0
    read_only: bool = False
    #: Why acknowledged writes may not have reached the storage.
    failure: str | None = None
    #: How long a request should go unanswered before it is taken for lost. 0 if it is not known.
    resend_seconds: float = 0
    #: This and the rest answer `SURVEY`.
    sector_bytes: int = 0
    size_bytes: int = 0
    #: Whether it has never held data, and whether all of it reads as zeroes too.
    blank: bool = False
    zeroed: bool = False
    other_clients: int = 0

    def encode(self) -> bytes:
        return json.dumps(vars(self)).encode()

    @classmethod
    def decode(cls, message: bytes) -> "Report":
        return cls.of(json.loads(message))


class Line:
    def __init__(self, connected: socket.socket) -> None:
        connected.setblocking(False)
        self.socket = connected
        self.ended = False

    def send(self, message: bytes, descriptors: Sequence[int] = ()) -> None:
        # That the other end has gone is learned by receiving.
        with suppress(ConnectionError):
            socket.send_fds(self.socket, [message], descriptors)

    def peek(self) -> bytes | None:
        """The next message. It stays the next until it is dropped."""
        while not self.ended:
            try:
                message = self.socket.recv(_MESSAGE_BYTES, socket.MSG_PEEK)
            except BlockingIOError:
                break
            except ConnectionResetError:
                continue
            if message:
                return message
            self.ended = True
        return None

    def drop(self) -> None:
        try:
            self.socket.recv(1)
        except ConnectionResetError:
            self.socket.recv(1)

    def receive(self) -> Iterator[tuple[bytes, list[int]]]:
        """The messages that have come, each with its descriptors."""
        while not self.ended:
            try:
                message, descriptors, _, _ = socket.recv_fds(self.socket, _MESSAGE_BYTES, 1)
            except BlockingIOError:
                return
            except ConnectionResetError:
                # The other end left a message unread. Its own last ones are still to come.
                continue
            self.ended = not message
            if message:
                yield message, descriptors


def dial(volume: Path) -> Line | None:
    """None if the volume has no keeper."""
    connected = doors.connect(volume, SOCKET_NAME, socket.SOCK_SEQPACKET)
    return Line(connected) if connected else None

"""Where a keeper leaves all that it knows and has open, for the one that follows it.

The shelf is a pair of sockets with one unread message between them. The descriptors in that message
stay open for as long as any process has the pair, so the guard need only hold it. Servers can then
go on reporting, and Linux goes on noting failed writes, while there is no keeper.
"""

import array
import fcntl
import json
import logging
import socket
import termios
from contextlib import suppress
from typing import Any

log = logging.getLogger(__name__)

_MESSAGE_BYTES, _MOST_DESCRIPTORS = 1 << 18, 253


class Parcel:
    """Plain data, in which each descriptor is its place in a list."""

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}
        self.descriptors: list[int] = []

    def add(self, descriptor: int) -> int:
        self.descriptors.append(descriptor)
        return len(self.descriptors) - 1

    def socket_at(self, place: int) -> socket.socket:
        return socket.socket(fileno=self.descriptors[place])


class Shelf:
    def __init__(self, *descriptors: int) -> None:
        """A new one, or the one that has these `descriptors`."""
        ends = [socket.socket(fileno=each) for each in descriptors]
        self._in, self._out = ends or socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        for end in self._in, self._out:
            end.setblocking(False)
        self.descriptors = [self._in.fileno(), self._out.fileno()]

    def close(self) -> None:
        self._in.close()
        self._out.close()

    def put(self, parcel: Parcel) -> None:
        """In place of the last. A kill leaves one or the other, and a failure neither."""
        try:
            socket.send_fds(self._in, [json.dumps(parcel.state).encode()], parcel.descriptors)
            self._drop_older()
        except OSError as error:
            log.warning("cannot leave word for a next keeper: %s", error.strerror)
            with suppress(BlockingIOError):
                while self._out.recv(1):
                    pass

    def look(self) -> Parcel | None:
        """A copy of the last, with descriptors of its own."""
        descriptors = array.array("i")
        room = socket.CMSG_SPACE(_MOST_DESCRIPTORS * descriptors.itemsize)
        try:
            self._drop_older()
            message, extras, flags, _ = self._out.recvmsg(_MESSAGE_BYTES, room, socket.MSG_PEEK)
        except BlockingIOError:
            return None
        if flags & (socket.MSG_TRUNC | socket.MSG_CTRUNC):
            return None
        for _, _, data in extras:
            descriptors.frombytes(data)
        parcel = Parcel()
        parcel.state, parcel.descriptors = json.loads(message), list(descriptors)
        return parcel

    def _drop_older(self) -> None:
        queued = array.array("i", [0])
        while True:
            fcntl.ioctl(self._out, termios.FIONREAD, queued)
            if (
                self._out.recv_into(bytearray(1), 1, socket.MSG_PEEK | socket.MSG_TRUNC)
                >= queued[0]
            ):
                return
            self._out.recv(1)

"""A device of Linux's NBD driver, set up over netlink so that it outlives its connection.

While it has none, the driver holds new requests back. Those that were unanswered are sent again on
the next connection when their timer expires. `NBD_ATTR_TIMEOUT` stays unset, since it would also
end a connection that is merely slow.
"""

import errno
import fcntl
import socket
import struct
import termios
from pathlib import Path
from typing import Any

from nbdseq.host import dirty_pages, programs
from nbdseq.host.custody import BrokenError
from nbdseq.host.netlink import Driver
from nbdseq.host.timer import Timer
from nbdseq.protocol import constants as nbd

#: How long the driver holds requests back. The keeper gives up before that.
HOLD_SECONDS = 15 * 60
_HANDSHAKE_SECONDS, _TAKE_SECONDS = 60, 0.1
_SEND_BUFFER_BYTES = 2 << 20


class KernelDevice:
    def __init__(
        self, path: str, token: str, connector: str = "", driver: Driver | None = None
    ) -> None:
        self.path = path
        #: Before 5.14, Linux keeps no token. It only shows which process connected the device.
        self.connector = connector
        self._driver = driver
        self._token = token
        self._index = int(path.removeprefix("/dev/nbd"))
        self._sysfs = Path(f"/sys/block/nbd{self._index}")
        self.timer = Timer(self._sysfs / "queue/io_timeout")

    @classmethod
    def connect(
        cls, driver: Driver, link: socket.socket, sector_bytes: int, token: str
    ) -> "KernelDevice":
        size_bytes, flags = shake_hands(link)
        index = driver.request(
            "CONNECT",
            token=token,
            link=link,
            SIZE_BYTES=size_bytes,
            BLOCK_SIZE_BYTES=sector_bytes,
            SERVER_FLAGS=flags,
            DEAD_CONN_TIMEOUT=HOLD_SECONDS,
        )
        device = cls(f"/dev/nbd{index}", token, driver=driver)
        dirty_pages.limit(device._sysfs)
        if not device._read("backend"):
            device.connector = device._read("pid")
        return device

    def is_ours(self) -> bool:
        """A failed device stays so until it is closed. Then anyone may take it."""
        if token := self._read("backend"):
            return token == self._token
        # Nor has a device a token that was connected by ioctl, as qemu-nbd's are.
        return bool(self.connector) and self._read("pid") == self.connector

    def write_off_link(self) -> bool:
        """Have unanswered requests queue for the next link as soon as their timers expire. Returns
        whether the driver has taken note.

        While its link is the one that they were sent on, it only starts their timers again, and
        they would miss the next server by as much. So it gets a link that is closed already.
        """
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                theirs.send(b"\0")
            self.offer(ours)
            # Once this byte is gone, the driver's reader of this link cannot stray onto the next.
            return programs.wait_until(lambda: not _has_unread(ours), _TAKE_SECONDS)

    def offer(self, link: socket.socket) -> None:
        """After the handshake. The driver ignores this unless it has found the last link dead."""
        try:
            if self.is_ours():
                self._request("RECONFIGURE", self._token, link)
                return
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        raise BrokenError("another program has disconnected the device")

    def resize(self, size_bytes: int) -> None:
        self._request("RECONFIGURE", self._token, SIZE_BYTES=size_bytes)

    def disconnect(self) -> None:
        """Requests fail from now on, those that are held back included."""
        if self.is_ours():
            self._request("DISCONNECT")
            if self.is_ours() or not self._read("pid"):
                self.timer.restore()
                dirty_pages.restore(self._sysfs)

    def _read(self, name: str) -> str:
        try:
            return (self._sysfs / name).read_text(errors="replace").strip()
        except OSError:
            return ""

    def _request(self, command: str, *given: Any, **numbers: Any) -> None:
        self._driver = self._driver or Driver()
        self._driver.request(command, self._index, *given, **numbers)


def shake_hands(link: socket.socket) -> tuple[int, int]:
    """The driver speaks only the transmission phase. Returns the export's size and flags."""
    link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
    link.settimeout(_HANDSHAKE_SECONDS)
    _receive(link, ">QQH")
    flags = nbd.FLAG_FIXED_NEWSTYLE | nbd.FLAG_NO_ZEROES
    link.sendall(struct.pack(">IQII", flags, nbd.IHAVEOPT, nbd.Option.EXPORT_NAME, 0))
    size_bytes, flags = _receive(link, ">QH")
    link.settimeout(None)
    return size_bytes, flags


def _has_unread(link: socket.socket) -> bool:
    return any(fcntl.ioctl(link, termios.FIONREAD, bytes(4)))


def _receive(link: socket.socket, layout: str) -> tuple[int, ...]:
    data = b""
    while missing := struct.calcsize(layout) - len(data):
        if not (piece := link.recv(missing)):
            raise ConnectionResetError(errno.ECONNRESET, "the server closed the connection")
        data += piece
    return struct.unpack(layout, data)

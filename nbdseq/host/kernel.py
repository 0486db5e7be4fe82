"""A device of Linux's NBD driver, set up over netlink so that it outlives its connection.

While it has none, the driver holds new requests back. Those that were unanswered are sent again on
the next connection when their timer expires. `NBD_ATTR_TIMEOUT` stays unset, since it would also
end a connection that is merely slow.
"""

import errno
import socket
import struct
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ftl.core.units import MIB
from nbdseq.host.custody import BrokenError
from nbdseq.protocol import constants as nbd

if TYPE_CHECKING:
    from nbdseq.host.netlink import Driver

#: How long the driver holds requests back. The keeper gives up before that.
HOLD_SECONDS = 15 * 60
#: The driver's own 30 s would be the pause at each restart. Much less, and it would log a line for
#: each request to a slow card.
_RESEND_MILLISECONDS, _USUAL_MILLISECONDS = 10_000, 30_000
_HANDSHAKE_SECONDS = 60
_SEND_BUFFER_BYTES = 2 * MIB


class KernelDevice:
    def __init__(
        self, path: str, token: str, connector: str = "", driver: "Driver | None" = None
    ) -> None:
        self.path = path
        #: Before 5.14, Linux keeps no token. It only shows which process connected the device.
        self.connector = connector
        self._driver = driver
        self._token = token
        self._index = int(path.removeprefix("/dev/nbd"))
        self._sysfs = Path(f"/sys/block/nbd{self._index}")

    @classmethod
    def connect(
        cls, driver: "Driver", link: socket.socket, sector_bytes: int, token: str
    ) -> "KernelDevice":
        size_bytes, flags = shake_hands(link)
        reply = driver.request(
            "CONNECT",
            SIZE_BYTES=size_bytes,
            BLOCK_SIZE_BYTES=sector_bytes,
            SERVER_FLAGS=flags,
            DEAD_CONN_TIMEOUT=HOLD_SECONDS,
            BACKEND_IDENTIFIER=token,
            SOCKETS=_sockets(link),
        )
        device = cls(f"/dev/nbd{reply.get_attr('INDEX')}", token, driver=driver)
        if not device._read("backend"):
            device.connector = device._read("pid")
        return device

    def is_ours(self) -> bool:
        """A failed device stays so until it is closed. Then anyone may take it."""
        if token := self._read("backend"):
            return token == self._token
        # Nor has a device a token that was connected by ioctl, as qemu-nbd's are.
        return bool(self.connector) and self._read("pid") == self.connector

    def shorten_timer(self) -> None:
        """Not for the keeper to call: this may wait for a request that needs a new server."""
        self._set_timer(_RESEND_MILLISECONDS)

    def offer(self, link: socket.socket) -> None:
        """After the handshake. The driver ignores this unless it has found the last link dead."""
        try:
            if self.is_ours():
                self._request("RECONFIGURE", BACKEND_IDENTIFIER=self._token, SOCKETS=_sockets(link))
                return
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        raise BrokenError("another program has disconnected the device")

    def resize(self, size_bytes: int) -> None:
        self._request("RECONFIGURE", BACKEND_IDENTIFIER=self._token, SIZE_BYTES=size_bytes)

    def disconnect(self) -> None:
        """Requests fail from now on, those that are held back included."""
        if self.is_ours():
            self._request("DISCONNECT")
            if self.is_ours() or not self._read("pid"):
                self._set_timer(_USUAL_MILLISECONDS)

    def _read(self, name: str) -> str:
        try:
            return (self._sysfs / name).read_text(errors="replace").strip()
        except OSError:
            return ""

    def _request(self, command: str, **attributes: Any) -> None:
        from nbdseq.host.netlink import Driver

        self._driver = self._driver or Driver()
        self._driver.request(command, INDEX=self._index, **attributes)

    def _set_timer(self, milliseconds: int) -> None:
        """Some kernels, such as 6.12.117, first wait for every request, and no signal ends that."""
        # In a container, /sys can be read-only.
        with suppress(OSError):
            (self._sysfs / "queue/io_timeout").write_text(str(milliseconds))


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


def _receive(link: socket.socket, layout: str) -> tuple[int, ...]:
    data = b""
    while missing := struct.calcsize(layout) - len(data):
        if not (piece := link.recv(missing)):
            raise ConnectionResetError(errno.ECONNRESET, "the server closed the connection")
        data += piece
    return struct.unpack(layout, data)


def _sockets(link: socket.socket) -> dict[str, Any]:
    return {"attrs": [("ITEM", {"attrs": [("FD", link.fileno())]})]}

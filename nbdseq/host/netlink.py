"""Speaks to Linux's NBD driver. Its library is slow to import, and most commands can do without."""

import errno
import socket
from contextlib import suppress
from typing import Any

from pyroute2.netlink import NETLINK_GENERIC, NLM_F_ACK, NLM_F_REQUEST, SOL_NETLINK, genlmsg, nla
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.generic import GenericNetlinkSocket

from ftl.core.errors import VolumeError
from nbdseq.host import programs

_COMMANDS = {"CONNECT": 1, "DISCONNECT": 2, "RECONFIGURE": 3}
_ADD_MEMBERSHIP = 1


class _Message(genlmsg):  # type: ignore[misc]
    """As in linux/nbd-netlink.h."""

    nla_map = (
        ("UNSPEC", "none"),
        ("INDEX", "uint32"),
        ("SIZE_BYTES", "uint64"),
        ("BLOCK_SIZE_BYTES", "uint64"),
        ("TIMEOUT", "uint64"),
        ("SERVER_FLAGS", "uint64"),
        ("CLIENT_FLAGS", "uint64"),
        ("SOCKETS", "sockets"),
        ("DEAD_CONN_TIMEOUT", "uint64"),
        ("DEVICE_LIST", "none"),
        ("BACKEND_IDENTIFIER", "asciiz"),
    )

    class sockets(nla):  # type: ignore[misc]
        nla_map = (("UNSPEC", "none"), ("ITEM", "item"))

        class item(nla):  # type: ignore[misc]
            nla_map = (("UNSPEC", "none"), ("FD", "uint32"))


class Driver:
    def __init__(self) -> None:
        self._netlink = GenericNetlinkSocket()
        # A missing driver is no error to log.
        self._netlink.asyncore.module_err_level = "debug"
        try:
            self._netlink.bind("nbd", _Message)
        except BaseException:
            self._netlink.close()
            raise

    @classmethod
    def load(cls) -> "Driver | None":
        """None if the kernel has none, or keeps it from this network namespace."""
        with suppress(NetlinkError, OSError):
            return cls()
        with suppress(NetlinkError, OSError, VolumeError):
            programs.run("modprobe", "nbd")
            return cls()
        return None

    def subscribe(self) -> socket.socket:
        """A socket that has something to read whenever a connection is found dead."""
        events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_GENERIC)
        events.bind((0, 0))
        events.setsockopt(SOL_NETLINK, _ADD_MEMBERSHIP, self._netlink.mcast_groups["nbd_mc_group"])
        events.setblocking(False)
        return events

    def request(self, command: str, **attributes: Any) -> Any:
        """Returns the reply, which for all but CONNECT is only an acknowledgement."""
        message = _Message()
        message["cmd"], message["version"] = _COMMANDS[command], 1
        message["attrs"] = list(attributes.items())
        flags = NLM_F_REQUEST if command == "CONNECT" else NLM_F_REQUEST | NLM_F_ACK
        try:
            return next(iter(self._netlink.nlm_request(message, self._netlink.prid, flags)), None)
        except NetlinkError as error:
            reason = errno.errorcode.get(error.code, error.code)
            raise OSError(error.code, f"the nbd driver refused the request: {reason}") from None

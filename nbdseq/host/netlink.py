"""Speaks to Linux's NBD driver over generic netlink, with the numbers of linux/nbd-netlink.h.

A library for that would take more memory than the whole keeper does.
"""

import errno
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from ftl.core.errors import VolumeError
from nbdseq.host import programs

#: Length, type, flags, sequence number and port. Then a command and its version.
_HEADER, _COMMAND = struct.Struct("=IHHII"), struct.Struct("=BBxx")
#: Length and type. The value follows, padded to four bytes.
_ATTRIBUTE = struct.Struct("=HH")
_NETLINK_GENERIC, _SOL_NETLINK, _ADD_MEMBERSHIP = 16, 270, 1
_REQUEST, _ACKNOWLEDGE, _ERROR = 1, 4, 2
_NESTED, _TYPE_BITS = 0x8000, 0x3FFF
#: The family that knows the others, its command, and its attributes.
_CONTROLLER, _GET_FAMILY = 16, 3
_FAMILY_ID, _FAMILY_NAME, _GROUPS, _GROUP_NAME, _GROUP_ID = 1, 2, 7, 1, 2
_COMMANDS = {"CONNECT": 1, "DISCONNECT": 2, "RECONFIGURE": 3}
_INDEX, _SOCKETS, _SOCKET, _DESCRIPTOR, _BACKEND = 1, 7, 1, 1, 10
_WIDE = {"SIZE_BYTES": 2, "BLOCK_SIZE_BYTES": 3, "SERVER_FLAGS": 5, "DEAD_CONN_TIMEOUT": 8}


class Driver:
    def __init__(self) -> None:
        found = _call(_CONTROLLER, _GET_FAMILY, _attribute(_FAMILY_NAME, b"nbd\0"))
        self._family: int = struct.unpack("=H", found[_FAMILY_ID])[0]
        groups = (dict(_attributes(group)) for _, group in _attributes(found.get(_GROUPS, b"")))
        self._groups = {group[_GROUP_NAME]: group[_GROUP_ID] for group in groups}

    @classmethod
    def load(cls) -> "Driver | None":
        """None if the kernel has none, or keeps it from this network namespace."""
        with suppress(OSError):
            return cls()
        with suppress(OSError, VolumeError):
            programs.run("modprobe", "nbd")
            return cls()
        return None

    def subscribe(self) -> socket.socket:
        """A socket that has something to read whenever a connection is found dead."""
        events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC)
        events.bind((0, 0))
        events.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, self._groups[b"nbd_mc_group\0"])
        events.setblocking(False)
        return events

    def request(
        self,
        command: str,
        index: int | None = None,
        token: str | None = None,
        link: socket.socket | None = None,
        **numbers: int,
    ) -> int | None:
        """Returns the index of the device that CONNECT has chosen."""
        given = [_attribute(_WIDE[name], struct.pack("=Q", n)) for name, n in numbers.items()]
        if index is not None:
            given.append(_attribute(_INDEX, struct.pack("=I", index)))
        if token is not None:
            given.append(_attribute(_BACKEND, token.encode() + b"\0"))
        if link is not None:
            descriptor = _attribute(_DESCRIPTOR, struct.pack("=I", link.fileno()))
            given.append(_attribute(_SOCKETS | _NESTED, _attribute(_SOCKET | _NESTED, descriptor)))
        chosen = _call(self._family, _COMMANDS[command], b"".join(given)).get(_INDEX)
        return struct.unpack("=I", chosen)[0] if chosen else None


def _call(family: int, command: int, attributes: bytes) -> dict[int, bytes]:
    """The reply's attributes. Each call has a socket of its own, so no reply can be a stale one."""
    body = _COMMAND.pack(command, 1) + attributes
    reply: dict[int, bytes] = {}
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC) as kernel:
        kernel.connect((0, 0))
        head = _HEADER.pack(_HEADER.size + len(body), family, _REQUEST | _ACKNOWLEDGE, 1, 0)
        kernel.send(head + body)
        while True:
            message = kernel.recv(1 << 14)
            length, kind, *_ = _HEADER.unpack_from(message)
            if kind != _ERROR:
                reply.update(_attributes(message[_HEADER.size + _COMMAND.size : length]))
            elif code := -struct.unpack_from("=i", message, _HEADER.size)[0]:
                reason = errno.errorcode.get(code, code)
                raise OSError(code, f"the nbd driver refused the request: {reason}")
            else:
                return reply


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def _attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    while data:
        length, kind = _ATTRIBUTE.unpack_from(data)
        yield kind & _TYPE_BITS, data[_ATTRIBUTE.size : length]
        data = data[length + -length % 4 :]

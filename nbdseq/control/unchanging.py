"""Reads what cannot change from a volume's server: a snapshot, or a volume served read-only.

A snapshot is the same under any server, so a read waits for the next one. The volume itself may
have been written to between two.
"""

import errno
import os
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ftl.core.errors import VolumeError
from nbdseq.control import messages
from nbdseq.control.caller import ask_server
from nbdseq.control.job import InterruptedJobError, Operation
from nbdseq.control.overlay import LIST_STORED, MEASURE_OVERLAY
from nbdseq.control.snapshots import SURVEY
from nbdseq.host.kernel import shake_hands
from nbdseq.monitor import channel
from nbdseq.protocol import constants as nbd

T = TypeVar("T")
_REQUEST, _REPLY = struct.Struct(">IHHQQI"), struct.Struct(">IIQ")
_RETRY_SECONDS = 0.25
#: How the end of a server shows.
_GONE = (ConnectionError, InterruptedJobError)


class Unchanging:
    """Any thread may use it. While it is connected, its snapshot cannot be deleted."""

    def __init__(self, volume: Path, snapshot: str | None) -> None:
        #: How long a server may be gone before reads fail.
        self.patience_seconds = 120.0
        self._volume, self._snapshot = volume, snapshot
        self._turn = threading.Lock()
        self._lost_at: float | None = None
        found = self._ask(SURVEY) if snapshot else {"size_bytes": self._ask(MEASURE_OVERLAY)}
        self.size_bytes: int = found["size_bytes"]
        self.sector_bytes: int | None = found.get("sector_bytes")
        self._identity = found.get("identity")
        self._link: socket.socket | None = self._dial()

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link = None

    def read(self, offset: int, length: int) -> bytearray:
        return self._patiently(partial(_read, offset, length))

    def stored_ranges(self) -> Iterator[tuple[int, int]]:
        return stored_ranges(
            self.size_bytes, lambda offset: self._patiently(partial(self._list_stored, offset))
        )

    def keep_in_touch(self) -> None:
        """Hold on to the snapshot under a new server, even if nothing is read."""
        with self._turn, suppress(OSError, VolumeError):
            self._live_link()

    def _patiently(self, work: Callable[[socket.socket], T]) -> T:
        with self._turn:
            while True:
                try:
                    return work(self._live_link())
                except _GONE:
                    self.close()
                    self._lost_at = self._lost_at or time.monotonic()
                if time.monotonic() >= self._lost_at + self.patience_seconds:
                    raise VolumeError(f"the server of {self._volume} has ended, and not come back")
                time.sleep(_RETRY_SECONDS)

    def _live_link(self) -> socket.socket:
        if self._link and _has_ended(self._link):
            self.close()
        if not self._link:
            if not self._snapshot:
                raise VolumeError(f"the server of {self._volume} has ended; mount again")
            self._lost_at = self._lost_at or time.monotonic()
            self._refuse_other()
            self._link, self._lost_at = self._dial(), None
        return self._link

    def _list_stored(self, offset: int, link: socket.socket) -> Any:
        listed = self._ask(LIST_STORED, offset=offset)
        if _has_ended(link):
            # The next server may have answered, about another snapshot.
            raise ConnectionResetError
        return listed

    def _dial(self) -> socket.socket:
        link = self._connect()
        try:
            link.sendall(messages.unchanging_request(self._snapshot))
            shake_hands(link)
            # Only from here on can the name not come to mean another.
            self._refuse_other()
        except BaseException:
            link.close()
            raise
        return link

    def _refuse_other(self) -> None:
        if self._snapshot and self._ask(SURVEY)["identity"] != self._identity:
            raise VolumeError("another snapshot has taken this one's name")

    def _ask(self, operation: Operation, **more: object) -> Any:
        arguments = {"name": self._snapshot, **more}
        return ask_server(self._connect(), operation, arguments, lambda *_: None)

    def _connect(self) -> socket.socket:
        if not (connection := channel.connect(self._volume)):
            reason = f"the server of {self._volume} does not answer"
            raise ConnectionRefusedError(errno.ECONNREFUSED, reason)
        return connection


def stored_ranges(size_bytes: int, list_from: Callable[[int], Any]) -> Iterator[tuple[int, int]]:
    """The offset and length of all that is not a hole, in order, by answers to `LIST_STORED`."""
    offset = 0
    while offset < size_bytes:
        ranges, offset = list_from(offset)
        yield from ranges


def _has_ended(link: socket.socket) -> bool:
    """Between two requests, there is nothing else to read."""
    poll = select.poll()
    poll.register(link, select.POLLIN)
    return bool(poll.poll(0))


def _read(offset: int, length: int, link: socket.socket) -> bytearray:
    link.sendall(_REQUEST.pack(nbd.REQUEST_MAGIC, 0, nbd.CMD_READ, 0, offset, length))
    _, code, _ = _REPLY.unpack(_receive(link, _REPLY.size))
    if code:
        raise OSError(code, f"the server cannot read at byte {offset:,}: {os.strerror(code)}")
    return _receive(link, length)


def _receive(link: socket.socket, length: int) -> bytearray:
    data, done = bytearray(length), 0
    while done < length:
        if not (count := link.recv_into(memoryview(data)[done:])):
            raise ConnectionResetError
        done += count
    return data

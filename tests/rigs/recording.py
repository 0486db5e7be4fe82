"""A disk that records the requests that change it, and the reading of such recordings."""

import os
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

from tests.rigs import client
from tests.rigs.commands import run
from tests.rigs.disks import attached, mounted

#: Only a `WRITE` is followed by its bytes.
WRITE, HOLLOW_WRITE, TRIM, FLUSH, MARK = b"W", b"w", b"T", b"F", b"M"
_ENTRY = struct.Struct("<cQId")

_NBD_REQUEST = struct.Struct(">IHHQQI")
_NBD_REPLY = struct.Struct(">IIQ")
_NBD_REPLY_MAGIC = 0x67446698
_NBD_OPTION_REPLY = struct.Struct(">QIII")
_NBD_OPTION_REPLY_MAGIC = 0x3E889045565A9
_NBD_GO, _NBD_ACK, _NBD_INFO, _NBD_UNSUPPORTED = 7, 1, 3, 1 << 31 | 1
_NBD_FLUSHES_AND_TRIMS = 1 | 1 << 2 | 1 << 5


class Request(NamedTuple):
    kind: bytes
    offset: int
    length: int
    seconds: float
    data: bytes


def read(path, payloads=False):
    with open(path, "rb") as file:
        while entry := file.read(_ENTRY.size):
            kind, offset, length, seconds = _ENTRY.unpack(entry)
            data = b""
            if kind == WRITE and payloads:
                data = file.read(length)
            elif kind == WRITE:
                file.seek(length, os.SEEK_CUR)
            yield Request(kind, offset, length, seconds, data)


def parts(path, payloads=False):
    """The requests before the first mark, and those up to each later one. The rest is dropped."""
    found = [[]]
    for request in read(path, payloads):
        if request.kind == MARK:
            found.append([])
        else:
            found[-1].append(request)
    return found[:-1]


class Disk:
    """An NBD server for one client. A trim is recorded, but keeps the data, as a card may."""

    def __init__(self, path, image, size_bytes, recording, payloads):
        self.socket = path
        self.uri = f"nbd+unix:///?socket={path}"
        self._image = image
        self._size_bytes = size_bytes
        self._recording = recording
        self._payloads = payloads
        self._lock = threading.Lock()
        self._start = time.monotonic()
        self._peer = None

    def mark(self):
        self._note(MARK)

    def serve(self, listener):
        with suppress(OSError), listener.accept()[0] as peer, peer.makefile("rb") as incoming:
            self._peer = peer
            self._greet(peer, incoming)
            while len(header := incoming.read(_NBD_REQUEST.size)) == _NBD_REQUEST.size:
                _, _, command, cookie, offset, length = _NBD_REQUEST.unpack(header)
                if command == client.DISC:
                    return
                data = self._obey(command, offset, length, incoming)
                peer.sendall(_NBD_REPLY.pack(_NBD_REPLY_MAGIC, 0, cookie) + data)

    def hang_up(self):
        if self._peer:
            with suppress(OSError):
                self._peer.shutdown(socket.SHUT_RDWR)

    def _greet(self, peer, incoming):
        def answer(kind, data=b""):
            header = _NBD_OPTION_REPLY.pack(_NBD_OPTION_REPLY_MAGIC, option, kind, len(data))
            peer.sendall(header + data)

        peer.sendall(b"NBDMAGICIHAVEOPT\0\1")
        incoming.read(4)
        while True:
            _, option, length = struct.unpack(">QII", incoming.read(16))
            incoming.read(length)
            if option == _NBD_GO:
                answer(_NBD_INFO, struct.pack(">HQH", 0, self._size_bytes, _NBD_FLUSHES_AND_TRIMS))
                return answer(_NBD_ACK)
            answer(_NBD_UNSUPPORTED)

    def _obey(self, command, offset, length, incoming):
        if command == client.READ:
            return os.pread(self._image, length, offset)
        if command == client.WRITE:
            data = incoming.read(length)
            os.pwrite(self._image, data, offset)
            if self._payloads:
                self._note(WRITE, offset, length, data)
            else:
                self._note(HOLLOW_WRITE, offset, length)
        else:
            self._note({client.TRIM: TRIM, client.FLUSH: FLUSH}[command], offset, length)
        return b""

    def _note(self, kind, offset=0, length=0, data=b""):
        with self._lock:
            self._recording.write(_ENTRY.pack(kind, offset, length, time.monotonic() - self._start))
            self._recording.write(data)


@contextmanager
def recording_disk(path, size_bytes, directory, payloads=False):
    """A blank disk. `path` appears only once the block has ended well."""
    unfinished = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with (
            TemporaryDirectory(prefix="nbdseq-") as sockets,
            TemporaryFile(dir=directory) as image,
            unfinished.open("wb") as recording,
            socket.socket(socket.AF_UNIX) as listener,
        ):
            image.truncate(size_bytes)
            disk = Disk(Path(sockets, "socket"), image.fileno(), size_bytes, recording, payloads)
            listener.bind(str(disk.socket))
            listener.listen()
            thread = threading.Thread(target=disk.serve, args=(listener,), daemon=True)
            thread.start()
            try:
                yield disk
            finally:
                listener.shutdown(socket.SHUT_RDWR)
                disk.hang_up()
                thread.join(60)
        unfinished.rename(path)
    finally:
        unfinished.unlink(missing_ok=True)


@contextmanager
def in_order(disk, scratch):
    """The disk as a block device that keeps its writes in order, as a card's queue does."""
    with attached(disk.uri, scratch) as device:
        export = run("losetup", "--noheadings", "--output=BACK-FILE", device).stdout.strip()
        with mounted("fusectl", scratch / "connections", "-t", "fusectl") as connections:
            (connections / str(os.minor(os.stat(export).st_dev)) / "max_background").write_text("1")
        yield device

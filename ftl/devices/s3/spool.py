"""The spool file: a header block, then places, each a label block and room for one segment.

It is one file so that one sync covers everything. The header and each label fit in a sector, so a
power cut leaves one of their values whole. A label is written after the blocks that it counts;
after a power cut it may count unsynced blocks that never arrived, and these read as anything.
"""

import errno
import os
import struct
import threading
from collections.abc import Sequence
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from ftl.core.errors import DamageError
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, read_bytes
from ftl.devices.descriptors import allocate
from ftl.devices.file import FileDevice

_PREFIX = struct.Struct("<QH")
_HEADER = struct.Struct("<8s32sQ")
_LABEL = struct.Struct("<QQQ")
_MAGIC = b"NBDSEQSP"
_MOST_STAMPS = 12


class SpoolFile(FileDevice):
    def fileno(self) -> int:
        return self._descriptor

    def resize(self, size_bytes: int) -> None:
        """The space is allocated, so that no later write finds the disk full."""
        try:
            allocate(self._descriptor, size_bytes)
            self.size_bytes = size_bytes
        finally:
            os.ftruncate(self._descriptor, self.size_bytes)


class Label(NamedTuple):
    segment: int
    version: int
    blocks: int


class Spool:
    def __init__(self, file: SpoolFile) -> None:
        self._file = file
        header = self._read_record(0) if file.size_bytes else None
        if not header or not header.startswith(_MAGIC):
            raise DamageError("the spool is damaged")
        _, volume, self.segment_bytes = _HEADER.unpack_from(header)
        self.volume: str = volume.decode()
        #: Of the roots that this spool continues.
        self.stamps = header[_HEADER.size :].decode().split()
        self._place_bytes: int = BLOCK_BYTES + self.segment_bytes
        # Part of a place means that growing was interrupted, unless it has a label.
        end = self._label_offset(self.place_count)
        if end < file.size_bytes and self._read_record(end):
            raise DamageError("the spool is cut short")
        #: By place, as they were at opening.
        self.labels = {
            place: Label(*_LABEL.unpack(record))
            for place in range(self.place_count)
            if (record := self._read_record(self._label_offset(place)))
        }
        self._sync_lock = threading.Lock()
        self._sync_error: OSError | None = None

    @classmethod
    def format(cls, file: SpoolFile, volume: str, segment_bytes: int) -> "Spool":
        """The file must be empty."""
        file.resize(BLOCK_BYTES)
        file.write(0, [_record(_HEADER.pack(_MAGIC, volume.encode(), segment_bytes))])
        file.sync()
        return cls(file)

    @property
    def place_count(self) -> int:
        return (self._file.size_bytes - BLOCK_BYTES) // self._place_bytes

    def resize(self, place_count: int) -> None:
        if place_count != self.place_count:
            self._file.resize(self._label_offset(place_count))
            self.sync()

    def expect(self, stamp: str, present: str | None = None) -> None:
        """Before a root is sent. This also makes durable all that the root can name."""
        # A root sent before a crash may yet arrive, so unconfirmed stamps are kept.
        kept = [old for old in self.stamps if old == present] or self.stamps[:1]
        others = [old for old in self.stamps if old not in kept]
        self._write_stamps([*kept, *others[2 - _MOST_STAMPS :], stamp])
        self.sync()

    def confirm(self, stamp: str) -> None:
        self._write_stamps([stamp])

    def write_label(self, place: int, label: Label) -> None:
        self._file.write(self._label_offset(place), [_record(_LABEL.pack(*label))])

    def write(self, place: int, block: int, buffers: Sequence[Buffer]) -> None:
        self._file.write(self._offset(place, block), buffers)

    def read(self, place: int, block: int, buffers: Sequence[bytearray | memoryview]) -> None:
        self._file.read(self._offset(place, block), buffers)

    def try_read(self, place: int, block: int, buffers: Sequence[bytearray | memoryview]) -> bool:
        return self._file.try_read(self._offset(place, block), buffers)

    def sync(self) -> None:
        """Linux reports a lost write once, perhaps to the uploader. The engine must hear too."""
        with self._sync_lock:
            if self._sync_error is None:
                try:
                    self._file.sync()
                except OSError as error:
                    self._sync_error = OSError(errno.EIO, f"the spool failed: {error.strerror}")
            if self._sync_error is not None:
                raise self._sync_error

    def close(self) -> None:
        self._file.close()

    def _label_offset(self, place: int) -> int:
        return BLOCK_BYTES + place * self._place_bytes

    def _offset(self, place: int, block: int) -> int:
        return place * self._place_bytes + (2 + block) * BLOCK_BYTES

    def _write_stamps(self, stamps: list[str]) -> None:
        header = _HEADER.pack(_MAGIC, self.volume.encode(), self.segment_bytes)
        self._file.write(0, [_record(header + " ".join(stamps).encode())])
        self.stamps = stamps

    def _read_record(self, offset: int) -> bytes | None:
        """None if nothing was ever written there."""
        block = read_bytes(self._file, offset, BLOCK_BYTES)
        checksum, length = _PREFIX.unpack_from(block)
        body = bytes(block[_PREFIX.size : _PREFIX.size + length])
        if not (checksum or length):
            return None
        if checksum != xxh3_64_intdigest(body):
            raise DamageError("the spool is damaged")
        return body


def _record(body: bytes) -> bytes:
    return (_PREFIX.pack(xxh3_64_intdigest(body), len(body)) + body).ljust(BLOCK_BYTES, b"\0")

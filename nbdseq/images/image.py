"""A raw image in a file or on a block device."""

import errno
import logging
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ftl.core.arrays import runs
from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, MIB, format_size, round_up
from nbdseq.images import extent
from nbdseq.images.formats import END_BYTES, refuse_if_split, refuse_unless_raw

log = logging.getLogger(__name__)

_PIECE_BYTES = 4 * MIB


def data_runs(offset: int, data: bytes | bytearray) -> Iterator[tuple[int, memoryview]]:
    """The runs of a piece's blocks that are not all zeroes, with their offsets."""
    words = np.frombuffer(data.ljust(round_up(len(data), BLOCK_BYTES), b"\0"), np.uint64)
    used = np.flatnonzero(words.reshape(-1, BLOCK_BYTES // words.itemsize).any(axis=1))
    for first, end in runs(used):
        start = used.item(first) * BLOCK_BYTES
        yield offset + start, memoryview(data)[start:][: (end - first) * BLOCK_BYTES]


class Image:
    #: It is judged by its contents whenever it is attached.
    sector_bytes: int | None = None

    def __init__(self, path: Path) -> None:
        """Refuses all but a raw image. Until it is closed, a device cannot be mounted."""
        self.path = path
        mode = path.stat().st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
            raise VolumeError(f"{path} is no image: it is neither a file nor a block device")
        try:
            self._descriptor = os.open(path, os.O_RDONLY | os.O_EXCL * stat.S_ISBLK(mode))
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise VolumeError(f"{path} is in use: it is mounted or held open") from None
            raise
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._found = self._stamp()
            self.size_bytes = size_bytes = os.lseek(self._descriptor, 0, os.SEEK_END)
            if not size_bytes:
                raise VolumeError(f"{path} is empty")
            length = min(size_bytes, END_BYTES)
            refuse_unless_raw(path, self._read(0, length), self._read(size_bytes - length, length))
            self._check_length()
            on_failure.pop_all()

    def close(self) -> None:
        os.close(self._descriptor)

    def pieces(self) -> Iterator[tuple[int, int]]:
        end = 0
        while (start := self._seek(end, os.SEEK_DATA, end)) < self.size_bytes:
            end = round_up(self._seek(start, os.SEEK_HOLE, self.size_bytes), BLOCK_BYTES)
            for offset in range(start - start % BLOCK_BYTES, end, _PIECE_BYTES):
                yield offset, min(_PIECE_BYTES, end - offset, self.size_bytes - offset)

    def data_in(self, offset: int, length: int) -> Iterator[tuple[int, memoryview]]:
        return data_runs(offset, self._read(offset, length))

    def refuse_if_changed(self) -> None:
        if self._stamp() != self._found:
            raise VolumeError(f"{self.path} was written to while it was read; stop what uses it")

    def _check_length(self) -> None:
        """A short one is taken: part of a dying card may be all that its owner has."""
        least = extent.least_bytes(self._read(0, min(self.size_bytes, extent.HEAD_BYTES)))
        if least > self.size_bytes:
            refuse_if_split(self.path)
            log.warning(
                "the image lacks its last %s, by its partition table or file system; "
                "it may be an unfinished copy or download",
                format_size(least - self.size_bytes),
            )

    def _stamp(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        # udev touches a device's node whenever it looks at it.
        return status.st_size, status.st_mtime_ns * stat.S_ISREG(status.st_mode)

    def _seek(self, offset: int, whence: int, otherwise: int) -> int:
        try:
            return os.lseek(self._descriptor, offset, whence)
        except OSError as error:
            return self.size_bytes if error.errno == errno.ENXIO else otherwise

    def _read(self, offset: int, length: int) -> bytes:
        data = b""
        while len(data) < length:
            at = offset + len(data)
            try:
                more = os.pread(self._descriptor, length - len(data), at)
            except OSError as error:
                message = f"cannot read {self.path} at byte {at}: {error.strerror}"
                raise VolumeError(message) from None
            if not more:
                raise VolumeError(f"{self.path} has been cut short at byte {at}")
            data += more
        return data

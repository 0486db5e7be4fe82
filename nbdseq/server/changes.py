"""What has been written to an overlay: a sparse file without a name, and a bit for each block.

The file begins in memory and moves to a disk. It never takes the last room there, and gives its own
back when others run short, since that disk may hold a volume.

Every call but `runs` waits for I/O. One thread makes the changes, and any may read.
"""

import errno
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from ftl.core.units import BLOCK_BYTES, GIB, MIB, divide_up, format_size
from ftl.devices.base import Buffer
from ftl.devices.descriptors import PUNCH_HOLE, fallocate
from ftl.devices.medium import TMPFS, file_system_of

#: Most journals fit, so that reading a failing card writes nothing to it.
MEMORY_BYTES = 32 * MIB
#: If no disk will do. A journal is mostly the same blocks again and again, and needs far less.
MOST_MEMORY_BYTES = 256 * MIB
#: What stays free on the disk: this share of it, within these bounds.
_SPARED_SHARE, _LEAST_SPARED_BYTES, _MOST_SPARED_BYTES = 10, 64 * MIB, GIB
#: More would fill a small machine's memory, and hold up a volume's syncs on the same disk.
_UNSYNCED_BYTES = 8 * MIB
_LEAF_BLOCKS = 8192


class Changes:
    def __init__(self, folders: Sequence[Path]) -> None:
        """The first of the folders that will do gets the file."""
        #: None while the file is in memory.
        self.folder: Path | None = None
        self._folders = folders
        self._descriptor = os.memfd_create("nbdseq-overlay")
        self._leaves: dict[int, int] = {}
        self._next_move_bytes = min(MEMORY_BYTES, MOST_MEMORY_BYTES)
        self._unsynced_bytes = 0
        #: Why they can be neither read nor added to any more.
        self._loss: str | None = None

    def close(self) -> None:
        os.close(self._descriptor)

    def runs(self, offset: int, length: int) -> Iterator[tuple[int, int, bool]]:
        """The offset and length of each part of the range, and whether its blocks have changed."""
        bits = done = 0
        for leaf, first, count in _leaves_of(offset, length):
            bits |= (self._leaves.get(leaf, 0) >> first & (1 << count) - 1) << done
            done += count
        block, end = offset // BLOCK_BYTES, offset + length
        while offset < end:
            changed = bool(bits & 1)
            others = ~bits if changed else bits | 1 << done
            count = (others & -others).bit_length() - 1
            block, bits = block + count, bits >> count
            reach = min(block * BLOCK_BYTES, end)
            yield offset, reach - offset, changed
            offset = reach

    def read(self, offset: int, length: int) -> bytes:
        """Of blocks that have changed."""
        data = b""
        while more := os.pread(self._descriptor, length - len(data), offset + len(data)):
            data += more
        self._raise_if_lost()
        return data.ljust(length, b"\0")

    def write(self, offset: int, data: Buffer) -> None:
        """Each block that it touches counts as changed, so one that it does not fill must be."""
        self._raise_if_lost()
        self._make_room(len(data))
        _write_all(self._descriptor, offset, data)
        self._mark(offset, len(data))
        self._unsynced_bytes += len(data)
        if self._unsynced_bytes >= _UNSYNCED_BYTES:
            self._sync()

    def zero(self, offset: int, length: int) -> None:
        """As `write`, but it takes no room."""
        self.trim(offset, length)
        self._mark(offset, length)

    def trim(self, offset: int, length: int) -> None:
        """Blocks that have changed become zeroes, and give their room back."""
        self._raise_if_lost()
        fallocate(self._descriptor, PUNCH_HOLE, offset, length)

    def look_after(self) -> None:
        """Call every few seconds. Raises `OSError` if the changes are lost."""
        if self.folder and not self._loss:
            free_bytes, spared_bytes = _room(self._descriptor)
            if free_bytes < spared_bytes // 2 and self._size_bytes():
                self._lose(f"the disk of {self.folder} is nearly full, and others need the room")
            self._sync()

    def room_bytes(self) -> int:
        """What the disk can still take."""
        free_bytes, spared_bytes = _room(self._descriptor)
        return free_bytes - spared_bytes

    def move_to_disk(self) -> None:
        """Raises `OSError`, with the fault of each folder, if none will do."""
        faults = []
        for folder in self._folders:
            try:
                self._move_to(folder)
                return
            except OSError as error:
                faults.append(f"{folder}: {error.strerror}")
        raise OSError(errno.ENOSPC, f"no disk can keep the changes ({'; '.join(faults)})")

    def _move_to(self, folder: Path) -> None:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            disk = file.fileno()
            if file_system_of(disk) == TMPFS:
                raise OSError(errno.EINVAL, "it is in memory")
            free_bytes, spared_bytes = _room(disk)
            if free_bytes - spared_bytes <= self._size_bytes():
                raise OSError(errno.ENOSPC, f"only {format_size(free_bytes)} is free")
            try:
                fallocate(disk, PUNCH_HOLE, 0, BLOCK_BYTES)
            except OSError:
                raise OSError(errno.EINVAL, "its files cannot have holes") from None
            _copy(self._descriptor, disk)
            os.fdatasync(disk)
            # In one step, under any reader.
            os.dup2(disk, self._descriptor, inheritable=False)
        self.folder = folder

    def _make_room(self, length: int) -> None:
        if not self.folder and (after := self._size_bytes() + length) > self._next_move_bytes:
            # Not again until it must be, since a failing disk may be slow to say so.
            self._next_move_bytes = MOST_MEMORY_BYTES
            try:
                self.move_to_disk()
            except OSError:
                if after > MOST_MEMORY_BYTES:
                    raise
        if self.folder and self.room_bytes() < length:
            raise OSError(
                errno.ENOSPC,
                f"the disk of {self.folder} has no room for more changes, since its last "
                f"{format_size(_room(self._descriptor)[1])} are left to others",
            )

    def _mark(self, offset: int, length: int) -> None:
        for leaf, first, count in _leaves_of(offset, length):
            self._leaves[leaf] = self._leaves.get(leaf, 0) | (1 << count) - 1 << first

    def _sync(self) -> None:
        """Only so does Linux tell of a failed write, whose blocks would later read as others."""
        if self._unsynced_bytes:
            self._unsynced_bytes = 0
            try:
                os.fdatasync(self._descriptor)
            except OSError as error:
                self._lose(f"the disk of {self.folder} has failed: {error.strerror}")

    def _lose(self, reason: str) -> None:
        self._loss = f"the changes were dropped, because {reason}"
        try:
            os.ftruncate(self._descriptor, 0)
        finally:
            self._raise_if_lost()

    def _raise_if_lost(self) -> None:
        if self._loss:
            raise OSError(errno.EIO, self._loss)

    def _size_bytes(self) -> int:
        return os.fstat(self._descriptor).st_blocks * 512


def _leaves_of(offset: int, length: int) -> Iterator[tuple[int, int, int]]:
    """Each leaf's number, and the first and the count of its blocks that the range touches."""
    block, end = offset // BLOCK_BYTES, divide_up(offset + length, BLOCK_BYTES)
    while block < end:
        leaf, first = divmod(block, _LEAF_BLOCKS)
        count = min(_LEAF_BLOCKS - first, end - block)
        yield leaf, first, count
        block += count


def _room(descriptor: int) -> tuple[int, int]:
    """What is free on the file's disk, and what must stay so."""
    disk = os.fstatvfs(descriptor)
    share_bytes = disk.f_blocks * disk.f_frsize // _SPARED_SHARE
    spared_bytes = min(max(share_bytes, _LEAST_SPARED_BYTES), _MOST_SPARED_BYTES)
    return disk.f_bavail * disk.f_frsize, spared_bytes


def _write_all(descriptor: int, offset: int, data: Buffer) -> None:
    view, done = memoryview(data), 0
    while done < len(view):
        done += os.pwrite(descriptor, view[done:], offset + done)


def _copy(source: int, target: int) -> None:
    """But for its holes."""
    end = 0
    while True:
        try:
            start = os.lseek(source, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        end = os.lseek(source, start, os.SEEK_HOLE)
        for offset in range(start, end, MIB):
            _write_all(target, offset, os.pread(source, min(MIB, end - offset), offset))

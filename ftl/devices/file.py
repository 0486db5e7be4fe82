"""A file or a block device, through the page cache."""

import ctypes
import errno
import fcntl
import os
import stat
import struct
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from itertools import pairwise, repeat
from pathlib import Path
from typing import Any

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.buffers import ScatterList
from ftl.core.errors import NoRoomError, VolumeError
from ftl.core.units import BLOCK_BYTES, format_size, round_up
from ftl.devices import descriptors
from ftl.devices.base import Buffer, Device, closed_on_failure
from ftl.devices.medium import medium_of
from ftl.devices.preallocation import preallocate
from ftl.devices.resident import REGION_BYTES, ResidentReader
from ftl.devices.vectored import VectoredReader
from ftl.devices.watch import Watch

_BLKDISCARD = 0x1277
_IOV_MAX = os.sysconf("SC_IOV_MAX")
# Linux sizes page-cache folios by the write that makes them, and merges them again on the way to
# the disk. The largest come from memory that a hypervisor may have taken back, and cost several
# times as much to fill.
_BUFFERS_PER_WRITE = 64
_LARGEST_FOLIO_BYTES = REGION_BYTES
#: Without `RWF_NOWAIT`, more would hold up the event loop for longer than a worker takes.
_MOST_PIECES_TRIED = 32
#: Only so many writes before a sync are sent to the disk in their own order.
_MOST_ORDERED_RUNS = 64
_preadv, _pwritev = map(descriptors.with_wide_offsets, ("preadv", "pwritev"))
for _call in (_preadv, _pwritev):
    _call.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_int64]
    _call.restype = ctypes.c_ssize_t


def refuse_missing_device(path: Path) -> None:
    """A mistyped device would become a file in /dev, which is memory."""
    parent, devices = path.parent.resolve(), Path("/dev")
    if parent.is_relative_to(devices) and not parent.is_relative_to(devices / "shm"):
        raise VolumeError(f"there is no device {path}")


#: For the map, which may be on the same disk, and for everything else there.
_LEFT_TO_HOST_BYTES = 256 << 20

#: May read a file that has just been opened, and refuse it before anything is written.
Admit = Callable[["FileDevice"], None]


class FileDevice(Device):
    """Holds the target exclusively: a lock on a file, `O_EXCL` on a block device."""

    is_host_storage = True

    def __init__(
        self,
        path: Path,
        *,
        read_only: bool = False,
        create: bool = False,
        watch: Watch | None = None,
        admit: Admit | None = None,
    ) -> None:
        """Takes over the `watch`: a sync fails once this file or any other in it is gone."""
        descriptors.occupy_standard_descriptors()
        self.path = path
        self._watch = watch or Watch()
        self._resident: ResidentReader | None = None
        self.is_block_device = path.is_block_device()
        if path.exists() and not (self.is_block_device or path.is_file()):
            raise VolumeError(f"{path} is neither a regular file nor a block device")
        flags = os.O_RDONLY if read_only else os.O_RDWR
        flags |= os.O_EXCL if self.is_block_device else os.O_CREAT if create else 0
        try:
            self._descriptor = os.open(path, flags, stat.S_IRUSR | stat.S_IWUSR)
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise VolumeError(f"{path} is in use: it is mounted or held open") from None
            raise VolumeError(f"cannot open {path}: {error.strerror}") from None
        self._vectored = VectoredReader(self._descriptor)
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            try:
                descriptors.lock(self._descriptor)
            except BlockingIOError:
                raise VolumeError(f"{path} is in use by another process") from None
            except OSError as error:
                raise VolumeError(f"cannot lock {path}: {error.strerror}") from None
            if not (read_only or self.is_block_device):
                self._watch.add(path)
                descriptors.leave_access_time(self._descriptor)
            end = os.lseek(self._descriptor, 0, os.SEEK_END)
            on_failure.pop_all()
        self.size_bytes = end // BLOCK_BYTES * BLOCK_BYTES
        #: The offset and least length of each write since the last sync, in order.
        self._runs: deque[tuple[int, int]] = deque(maxlen=_MOST_ORDERED_RUNS)
        self._can_try = hasattr(os, "RWF_NOWAIT")
        if not self._can_try:
            self._resident = ResidentReader(self._descriptor)
        if admit:
            with closed_on_failure(self):
                admit(self)

    def fileno(self) -> int:
        return self._descriptor

    def reset(self, size_bytes: int) -> None:
        """Empty a regular file, and give it a size without allocating it."""
        old = os.fstat(self._descriptor)
        # Growing comes first: if the file system refuses that size, nothing has been lost.
        if (growth := size_bytes - old.st_size) > 0:
            os.ftruncate(self._descriptor, size_bytes)
        allocated = (os.fstat(self._descriptor).st_blocks - old.st_blocks) * 512
        if not old.st_size or 0 < growth < 2 * allocated:
            # vfat and exFAT are never sparse: they wrote the new part, and would do so again.
            descriptors.write_zeroes(self._descriptor, 0, old.st_size)
        else:
            os.ftruncate(self._descriptor, 0)
            os.ftruncate(self._descriptor, size_bytes)
        self.size_bytes = size_bytes

    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        if not self._transfer_pooled(_preadv, offset, buffers, _IOV_MAX):
            self._transfer(os.preadv, offset, buffers, _IOV_MAX)
        if self._resident:
            self._resident.prepare(offset)

    def try_read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> bool:
        if not self._can_try:
            return self._resident is not None and self._resident.try_read(offset, buffers)
        try:
            done = os.preadv(self._descriptor, buffers, offset, os.RWF_NOWAIT)
        except (OSError, NotImplementedError) as error:
            return self._declined(error)
        return done == sum(map(len, buffers))

    def try_read_each(
        self, offsets: Numbers, lengths: Numbers, buffer: memoryview, starts: Numbers
    ) -> bool:
        if not self._can_try:
            few = len(offsets) <= _MOST_PIECES_TRIED
            return few and super().try_read_each(offsets, lengths, buffer, starts)
        if (is_read := self._vectored.try_read(offsets, lengths, buffer, starts)) is not None:
            return is_read
        views = map(buffer.__getitem__, map(slice, starts.tolist(), (starts + lengths).tolist()))
        arguments = repeat(self._descriptor), zip(views), offsets.tolist(), repeat(os.RWF_NOWAIT)
        try:
            return sum(map(os.preadv, *arguments)) == sum(lengths.tolist())
        except (OSError, NotImplementedError) as error:
            return self._declined(error)

    def _declined(self, error: Exception) -> bool:
        self._can_try = isinstance(error, OSError) and error.errno not in descriptors.UNSUPPORTED
        if not (self._can_try or self._resident):
            self._resident = ResidentReader(self._descriptor)
        return False

    def prefetch(self, offset: int, length: int) -> None:
        self._advise(offset, length, "POSIX_FADV_WILLNEED")

    def evict(self, offset: int, length: int) -> None:
        # Linux keeps a folio that the range covers only in part.
        start = offset - offset % _LARGEST_FOLIO_BYTES
        end = round_up(offset + length, _LARGEST_FOLIO_BYTES)
        if length > 0:
            self._advise(start, end - start, "POSIX_FADV_DONTNEED")

    def shed(self) -> None:
        """Drop from the page cache all that is on the disk. May wait; never raises."""
        # Linux would start on the rest by offset, and a card wants it in the log's order.
        for run in self._runs.copy():
            descriptors.start_writeback(self._descriptor, *run)
        self._advise(0, 0, "POSIX_FADV_DONTNEED")

    def write(self, offset: int, buffers: Sequence[Buffer]) -> None:
        if not self._transfer_pooled(_pwritev, offset, buffers, _BUFFERS_PER_WRITE):
            self._transfer(os.pwritev, offset, buffers, _BUFFERS_PER_WRITE)
        self._runs.append((offset, len(buffers) * BLOCK_BYTES))

    def prepare(self, offset: int, length: int) -> int:
        """Fill a sparse range with zeroes, so that later syncs have no allocation to record."""
        if self.is_block_device or not hasattr(os, "SEEK_HOLE"):
            return 0
        try:
            if os.lseek(self._descriptor, offset, os.SEEK_HOLE) != offset:
                return 0
            length = min(length, os.lseek(self._descriptor, offset, os.SEEK_DATA) - offset)
            self.write(offset, [bytes(BLOCK_BYTES)] * (length // BLOCK_BYTES))
        except OSError:
            # The writes themselves will tell, if it matters.
            return 0
        return length

    def discard(self, offset: int, length: int) -> None:
        # Advice only, so a target that cannot do it is no error.
        with suppress(OSError):
            if self.is_block_device:
                fcntl.ioctl(self._descriptor, _BLKDISCARD, struct.pack("=QQ", offset, length))
            elif self._holds_data(offset, length):
                descriptors.fallocate(self._descriptor, descriptors.PUNCH_HOLE, offset, length)

    def preallocate(self, progress: Callable[[int, int], None]) -> None:
        """A file on a disk without erase blocks stays sparse."""
        if not self.is_block_device and self.erase_block_bytes > BLOCK_BYTES:
            medium = medium_of(self.path)
            preallocate(self._descriptor, self.size_bytes, self.erase_block_bytes, medium, progress)

    def most_bytes(self) -> int:
        if self.is_block_device:
            return os.lseek(self._descriptor, 0, os.SEEK_END)
        disk = os.fstatvfs(self._descriptor)
        allocated_bytes = os.fstat(self._descriptor).st_blocks * 512
        return allocated_bytes + disk.f_bavail * disk.f_frsize - _LEFT_TO_HOST_BYTES

    def grow(self, size_bytes: int, progress: Callable[[int, int], None]) -> None:
        end = os.lseek(self._descriptor, 0, os.SEEK_END)
        if end < size_bytes and self.is_block_device:
            raise NoRoomError(
                f"{self.path} has {format_size(end)}, and with its spare space the volume needs "
                f"{format_size(size_bytes)}",
                end,
            )
        if end < size_bytes:
            self._lengthen(end, size_bytes, progress)
        self.size_bytes = max(end, size_bytes) // BLOCK_BYTES * BLOCK_BYTES

    def _lengthen(self, end: int, size_bytes: int, progress: Callable[[int, int], None]) -> None:
        with ExitStack() as resources, ExitStack() as on_failure:
            on_failure.callback(os.ftruncate, self._descriptor, end)
            try:
                os.ftruncate(self._descriptor, size_bytes)
                if self.erase_block_bytes > BLOCK_BYTES:
                    # Linux reports a lost write once to each opening, and the engine must hear.
                    own = os.open(f"/proc/self/fd/{self._descriptor}", os.O_RDWR)
                    resources.callback(os.close, own)
                    medium = medium_of(self.path)
                    preallocate(own, size_bytes, self.erase_block_bytes, medium, progress, end)
            except OSError as error:
                raise VolumeError(
                    f"cannot make {self.path} {format_size(size_bytes)} long: {error.strerror}"
                ) from None
            on_failure.pop_all()

    def _holds_data(self, offset: int, length: int) -> bool:
        """Punching a range out again would still write to the host's journal."""
        seek = getattr(os, "SEEK_DATA", os.SEEK_SET)
        return os.lseek(self._descriptor, offset, seek) < offset + length

    def write_back(self, *, wait: bool) -> None:
        runs = [self._runs.popleft() for _ in range(len(self._runs))]
        for run in runs:
            descriptors.start_writeback(self._descriptor, *run)
        try:
            for run in runs if wait else ():
                descriptors.await_writeback(self._descriptor, *run)
        except OSError:
            self._drop_unwritten()
            raise

    def sync(self) -> None:
        # A sync writes by offset. Where the log has jumped back, a card would get the new segment
        # before the end of the old one, and have to merge both.
        runs = self._runs
        if len(runs) > 1 and any(later < earlier for earlier, later in pairwise(runs.copy())):
            self.write_back(wait=False)
        runs.clear()
        # A file deleted after this might as well be after the sync.
        self._watch.check()
        try:
            os.fdatasync(self._descriptor)
        except OSError:
            self._drop_unwritten()
            raise

    def _drop_unwritten(self) -> None:
        """Linux keeps the pages it failed to write, as if clean. A restart must not take them for
        what the disk holds."""
        self._advise(0, 0, "POSIX_FADV_DONTNEED")

    def close(self) -> None:
        self._watch.close()
        self._vectored.close()
        if self._resident:
            self._resident.close()
        if self._descriptor >= 0:
            descriptor, self._descriptor = self._descriptor, -1
            os.close(descriptor)

    def _advise(self, offset: int, length: int, advice: str) -> None:
        # Python leaves out what the C library that it was built with lacked.
        with suppress(OSError, AttributeError):
            os.posix_fadvise(self._descriptor, offset, length, getattr(os, advice))

    def _transfer_pooled(
        self, call: Callable[..., int], offset: int, buffers: Sequence[Buffer], step: int
    ) -> bool:
        """False leaves it all to `_transfer`, which goes on after a short count or names errors."""
        if type(buffers) is not ScatterList or (call is _preadv and buffers.loose):
            return False
        vector = np.full((len(buffers), 2), BLOCK_BYTES, np.uintp)
        vector[:, 0] = buffers.addresses()
        address, stride = vector.ctypes.data, vector.strides[0]
        for start in range(0, len(vector), step):
            count = min(step, len(vector) - start)
            at = offset + start * BLOCK_BYTES
            if call(self._descriptor, address + start * stride, count, at) != count * BLOCK_BYTES:
                return False
        return True

    def _transfer(
        self,
        call: Callable[[int, Any, int], int],
        offset: int,
        buffers: Sequence[Buffer],
        step: int,
    ) -> None:
        for start in range(0, len(buffers), step):
            rest = buffers[start : start + step]
            left = sum(map(len, rest))
            while left:
                done = call(self._descriptor, rest, offset)
                if not done:
                    raise OSError(errno.EIO, f"{self.path} ends before byte {offset + left}")
                offset += done
                left -= done
                rest = _skip(rest, done) if left else rest


def _skip(buffers: Sequence[Buffer], count: int) -> list[Buffer]:
    index = 0
    while count >= len(buffers[index]):
        count -= len(buffers[index])
        index += 1
    return [memoryview(buffers[index])[count:], *buffers[index + 1 :]]

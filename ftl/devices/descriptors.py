"""Opening, locking and allocating files, on hosts that do not all offer the same."""

import ctypes
import errno
import fcntl
import os
from contextlib import suppress
from typing import Any

from ftl.core.units import MIB

#: How kernels, file systems and system call filters say that they lack a feature.
UNSUPPORTED = (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, errno.EPERM)
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
#: Modes of `fallocate`.
ALLOCATE, KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE = 0, 0x01, 0x03, 0x08
_START_WRITEBACK, _AWAIT_WRITEBACK = 2, 7
_libc = ctypes.CDLL(None, use_errno=True)


def with_wide_offsets(name: str) -> Any:
    """A 32-bit glibc needs the suffix, and musl does not have it."""
    return getattr(_libc, f"{name}64", None) or getattr(_libc, name)


_fallocate = with_wide_offsets("fallocate")
_fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
_sync_file_range = _libc.sync_file_range
_sync_file_range.argtypes = [ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint]


def fallocate(descriptor: int, mode: int, offset: int, length: int) -> None:
    if _fallocate(descriptor, mode, offset, length):
        raise OSError(code := ctypes.get_errno(), os.strerror(code))


def start_writeback(descriptor: int, offset: int, length: int) -> None:
    """It waits for nothing, so it leaves any error for the next sync to report."""
    _sync_file_range(descriptor, offset, length, _START_WRITEBACK)


def await_writeback(descriptor: int, offset: int, length: int) -> None:
    """Unlike a sync, this costs the host's journal nothing. It reports a lost write as one does."""
    if _sync_file_range(descriptor, offset, length, _AWAIT_WRITEBACK):
        code = ctypes.get_errno()
        # A lost write may have any code. Without flags the call fails only where it is refused.
        if code not in UNSUPPORTED or not _sync_file_range(descriptor, offset, length, 0):
            raise OSError(code, os.strerror(code))


def leave_access_time(descriptor: int) -> None:
    """Or the first read after each write would go to the host's journal. Only for the owner."""
    with suppress(OSError):
        fcntl.fcntl(
            descriptor, fcntl.F_SETFL, fcntl.fcntl(descriptor, fcntl.F_GETFL) | os.O_NOATIME
        )


def occupy_standard_descriptors() -> None:
    """A file that took the number of a closed one would receive whatever is printed."""
    for number in range(3):
        try:
            fcntl.fcntl(number, fcntl.F_GETFD)
        except OSError:
            # This takes the lowest free number.
            os.open(os.devnull, os.O_RDWR)


def lock(descriptor: int) -> bool:
    """Raises `BlockingIOError` if another has the lock. Returns whether it is exclusive.

    NFS locks a read-only descriptor only shared, which still conflicts with every writer's lock.
    """
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        access = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE
        if error.errno != errno.EBADF or access != os.O_RDONLY:
            raise
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return False
    return True


def allocate(descriptor: int, size_bytes: int) -> None:
    """Make a file at least this long, with disk behind it."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, 0, size_bytes)
            return
        except OSError as error:
            status = os.fstat(descriptor)
            # XFS wants room for the whole range, even where it is allocated already.
            if error.errno in NO_ROOM and min(status.st_size, status.st_blocks * 512) >= size_bytes:
                return
            if error.errno not in UNSUPPORTED:
                raise
    write_zeroes(descriptor, os.fstat(descriptor).st_size, size_bytes)


def write_zeroes(descriptor: int, start: int, end: int) -> None:
    zeroes = memoryview(bytes(MIB))
    while start < end:
        start += os.pwrite(descriptor, zeroes[: end - start], start)

"""Files that must take changes on a full disk.

A store into a mapped page that has no disk behind it kills the process. On btrfs, allocated space
is good for one write only, unless the file was flagged while it was empty.
"""

import errno
import fcntl
import os
from array import array
from contextlib import suppress
from pathlib import Path

_FS_IOC_GETFLAGS, _FS_IOC_SETFLAGS, _FS_NOCOW_FL = 0x80086601, 0x40086602, 0x00800000
#: With LMDB's default number of readers.
_LOCK_FILE_BYTES = 8192


def overwrite_in_place(descriptor: int) -> bool:
    """False if the file would have to be empty for that."""
    flags = array("l", [0])
    with suppress(OSError):
        fcntl.ioctl(descriptor, _FS_IOC_GETFLAGS, flags)
        if not flags[0] & _FS_NOCOW_FL:
            flags[0] |= _FS_NOCOW_FL
            fcntl.ioctl(descriptor, _FS_IOC_SETFLAGS, flags)
            fcntl.ioctl(descriptor, _FS_IOC_GETFLAGS, flags)
            return bool(flags[0] & _FS_NOCOW_FL)
    return True


def back_lock_file(path: Path) -> None:
    """LMDB maps it, and allocates nothing. It must not be open in this process, whose locks on it
    would go with this descriptor. Raises only for a full disk: LMDB meets any other fault too."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            # As LMDB finds out that it is the first, and may lay the file out anew.
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
            if not overwrite_in_place(descriptor) and os.fstat(descriptor).st_nlink == 1:
                os.ftruncate(descriptor, 0)
                overwrite_in_place(descriptor)
            if not os.fstat(descriptor).st_blocks:
                with open(descriptor, "wb", closefd=False) as file:
                    file.write(bytes(_LOCK_FILE_BYTES))
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(error.errno, error.strerror, str(path)) from None

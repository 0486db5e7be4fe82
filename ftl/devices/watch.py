"""Notices that an open file was deleted or replaced. Syncs of it succeed, and keep nothing."""

import ctypes
import errno
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

# Every sync asks, so it reads the name in /proc: that never waits, and can keep the GIL. A `stat`
# would make NFS write the file back, and recent kernels record the time of the next write.
# Its arguments come converted, which halves the cost of the call.
_readlinkat = ctypes.PyDLL(None).readlinkat
_readlinkat.restype = ctypes.c_ssize_t
_PATH_MAX = 4096
_BUFFER_SIZE = ctypes.c_size_t(_PATH_MAX)
#: NFS and FUSE keep a deleted file under such a name for as long as it is open.
_HIDDEN_PREFIXES = (b".nfs", b".fuse_hidden")


class Watch:
    def __init__(self) -> None:
        self._files: list[_Watched] = []
        self._links = -1

    def add(self, path: Path) -> None:
        if self._links < 0:
            with suppress(OSError):
                self._links = os.open("/proc/self/fd", os.O_PATH)
        self._files.append(_Watched(path, self._links))

    def check(self) -> None:
        """Raises `OSError` if a file is gone. One that was only renamed keeps what it is given."""
        for file in self._files:
            if fate := file.fate():
                raise OSError(errno.EIO, f"{file.path} was {fate} while in use")

    def close(self) -> None:
        while self._files:
            os.close(self._files.pop().descriptor)
        if self._links >= 0:
            os.close(self._links)
            self._links = -1


class _Watched:
    def __init__(self, path: Path, links: int) -> None:
        """`links` is the directory of this process's descriptors, or -1 without /proc."""
        self.path = path.absolute()
        # Closing any other kind of descriptor would release the process's locks on the file.
        self.descriptor = os.open(path, os.O_PATH)
        self._name = bytearray(_PATH_MAX)
        buffer = (ctypes.c_char * _PATH_MAX).from_buffer(self._name)
        self._read_name = partial(_readlinkat, links, b"%d" % self.descriptor, buffer, _BUFFER_SIZE)
        self._first_name = self._name[: max(0, self._read_name())]

    def fate(self) -> str | None:
        length, first = self._read_name(), self._first_name
        if length == len(first) and self._name.startswith(first):
            return None
        name = bytes(self._name[: max(0, length)])
        status = os.fstat(self.descriptor)
        with suppress(OSError):
            return None if os.path.samestat(status, self.path.stat()) else "replaced"
        hidden = os.path.basename(name).startswith(_HIDDEN_PREFIXES)
        return "deleted" if hidden or not status.st_nlink else None

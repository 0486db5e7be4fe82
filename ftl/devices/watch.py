"""Notices that an open file was deleted or replaced. Syncs of it succeed, and keep nothing."""

import ctypes
import errno
import os
from contextlib import suppress
from pathlib import Path

# Every sync asks, so it reads the name in /proc: that never waits, and can keep the GIL. A `stat`
# would make NFS write the file back, and recent kernels record the time of the next write.
_readlink = ctypes.PyDLL(None).readlink
_readlink.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.c_size_t]
_readlink.restype = ctypes.c_ssize_t
_PATH_MAX = 4096
#: NFS and FUSE keep a deleted file under such a name for as long as it is open.
_HIDDEN_PREFIXES = (b".nfs", b".fuse_hidden")


class Watch:
    def __init__(self) -> None:
        self._files: list[_Watched] = []

    def add(self, path: Path) -> None:
        self._files.append(_Watched(path))

    def check(self) -> None:
        """Raises `OSError` if a file is gone. One that was only renamed keeps what it is given."""
        for file in self._files:
            if fate := file.fate():
                raise OSError(errno.EIO, f"{file.path} was {fate} while in use")

    def close(self) -> None:
        while self._files:
            os.close(self._files.pop().descriptor)


class _Watched:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        # Closing any other kind of descriptor would release the process's locks on the file.
        self.descriptor = os.open(path, os.O_PATH)
        self._link = b"/proc/self/fd/%d" % self.descriptor
        self._buffer = ctypes.create_string_buffer(_PATH_MAX)
        self._view = memoryview(self._buffer)
        self._first_name = self._name()

    def fate(self) -> str | None:
        name = self._name()
        if name and name == self._first_name:
            return None
        status = os.fstat(self.descriptor)
        with suppress(OSError):
            return None if os.path.samestat(status, self.path.stat()) else "replaced"
        hidden = os.path.basename(name).startswith(_HIDDEN_PREFIXES)
        return "deleted" if hidden or not status.st_nlink else None

    def _name(self) -> bytes:
        """Empty without /proc."""
        length = _readlink(self._link, self._buffer, _PATH_MAX)
        return self._view[:length].tobytes() if length > 0 else b""

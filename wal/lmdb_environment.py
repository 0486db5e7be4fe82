"""An open LMDB environment, whose memory map follows the file's size.

The map costs address space only, but 32-bit systems, small ARM kernels and `ulimit -v` leave
little of that. Moving the map voids every transaction, so it waits for them to end.
"""

import ctypes
import errno
import mmap
import os
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from weakref import WeakSet

import lmdb

from wal.in_place import back_lock_file
from wal.rights import as_its_owner

# The two LMDB versions that py-lmdb bundles cannot read each other's files.
_LIB_VERSION = 0
_ROOM_BYTES = 16 << 20
_LEAST_ROOM_BYTES = 1 << 20
#: The map never takes the last of the address space, so that reads can go on.
_LEFT_OVER_BYTES = 8 << 20
_madvise = ctypes.CDLL(None).madvise
_madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


class Environment:
    def __init__(self, path: Path, *, read_only: bool, locking: bool) -> None:
        self._path = path.absolute()
        self._read_only, self._locking = read_only, locking
        self._process = os.getpid()
        #: Taken for each write transaction, and for each read transaction.
        self.writing, self.reading = threading.RLock(), threading.RLock()
        file_bytes = path.stat().st_size if path.exists() else 0
        with _registry_lock:
            # py-lmdb opens no file twice in a process, and counts what a fork has handed down.
            for other in list(_registry):
                if other._process != self._process:
                    other.close()
            if locking and not any(other._is_at(self._path) for other in _registry):
                back_lock_file(path.with_name(f"{path.name}-lock"))
            self._open(file_bytes + (0 if read_only else _LEAST_ROOM_BYTES))
            _registry.add(self)

    def begin(self, *, write: bool = False) -> "lmdb.Transaction[bytes]":
        return self._lmdb.begin(write=write)

    def database(self, name: bytes, *, create: bool = False) -> "lmdb._Database":
        """Not for use inside a write transaction. `grow` may void the result."""
        if name not in self._databases:
            self._databases[name] = self._lmdb.open_db(name, create=create)
        return self._databases[name]

    def grow(self) -> None:
        """Move to a larger map. If that fails, the present one stays in use."""
        with self.writing, self.reading:
            old_bytes = self._lmdb.info()["map_size"]
            room_bytes = max(_ROOM_BYTES, old_bytes // 8)
            while not _fits(room_bytes + _LEFT_OVER_BYTES):
                if room_bytes <= _LEAST_ROOM_BYTES:
                    raise self._shortage(old_bytes + room_bytes)
                room_bytes //= 2
            try:
                # LMDB raises this to the size in use, which another process may have grown.
                self._lmdb.set_mapsize(_whole_pages(old_bytes + room_bytes))
            except lmdb.Error:
                # There was no stretch that long, and LMDB has given up the old one.
                self._lmdb.close()
                self._open(old_bytes)
                raise self._shortage(old_bytes + room_bytes) from None

    def unmapper(self) -> Callable[[], object]:
        """A call that hands the pages that LMDB has touched back to the page cache. Linux maps
        fifteen neighbours with each, and is slower to reclaim what is mapped.

        Only for use within the present write transaction, since the map may move after it.
        """
        with suppress(OSError), open("/proc/self/maps", "rb") as maps:
            ours = [b"r--s", b"%d" % self._path.stat().st_ino, os.fsencode(self._path.resolve())]
            for line in maps:
                span, rights, _, _, *file = line.rstrip(b"\n").split(maxsplit=5)
                if [rights, *file] == ours:
                    start, end = (int(address, 16) for address in span.split(b"-"))
                    return partial(_madvise, start, end - start, mmap.MADV_DONTNEED)
        return lambda: None

    def close(self) -> None:
        with _registry_lock, self.writing, self.reading:
            _registry.discard(self)
            self._lmdb.close()

    def _is_at(self, path: Path) -> bool:
        return os.path.realpath(path) == os.path.realpath(self._path)

    def _open(self, map_bytes: int) -> None:
        self._databases: dict[bytes, lmdb._Database] = {}
        try:
            with as_its_owner(self._path) if self._locking else nullcontext(self._path) as path:
                self._lmdb = lmdb.open(
                    os.fsencode(path),
                    subdir=False,
                    readonly=self._read_only,
                    lock=self._locking,
                    # Given no size, LMDB would take that in the file's header, which may be huge.
                    map_size=_whole_pages(map_bytes),
                    max_dbs=2,
                    mode=0o600,
                    readahead=False,
                    # A forked child that dropped a spare transaction would free its parent's slot.
                    max_spare_txns=0,
                    lib_version=_LIB_VERSION,
                )
        except (lmdb.MemoryError, OverflowError):
            raise self._shortage(map_bytes) from None

    def _shortage(self, map_bytes: int) -> OSError:
        return OSError(
            errno.ENOMEM,
            f"out of address space for {-(-map_bytes >> 20)} MiB of the map; "
            "raise the limit (ulimit -v), or use a 64-bit system",
            str(self._path),
        )


def _whole_pages(size_bytes: int) -> int:
    return size_bytes + -size_bytes % (1 << 16)


def _fits(size_bytes: int) -> bool:
    try:
        mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE, prot=0).close()
    except (OSError, OverflowError):
        return False
    return True


_registry: WeakSet[Environment] = WeakSet()
_registry_lock = threading.RLock()
_locked_for_fork: "list[threading.RLock]" = []


def _before_fork() -> None:
    """A child could never close an environment that it got in the middle of a transaction."""
    _registry_lock.acquire()
    _locked_for_fork.append(_registry_lock)
    for environment in list(_registry):
        for lock in (environment.writing, environment.reading):
            lock.acquire()
            _locked_for_fork.append(lock)


def _after_fork() -> None:
    for _ in range(len(_locked_for_fork)):
        _locked_for_fork.pop().release()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)

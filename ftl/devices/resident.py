"""Reads what the page cache has of a file whose file system lacks `RWF_NOWAIT`.

`mincore` says whether it has the pages. Even then a read could wait: FUSE and NFS ask for the
file's size again, and any file system may start to read ahead. So the bytes are taken from a
mapping, by the kernel, which reports a failure where this process would die of SIGBUS. Only a page
that is evicted between the two calls is waited for.

FUSE writes the whole file back when a mapping ends, so a window stays until the file is closed.
"""

import ctypes
import mmap
import os
import resource
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

from ftl.core.machine import memory_bytes
from ftl.core.units import GIB, MIB, divide_up
from ftl.devices.descriptors import with_wide_offsets
from ftl.devices.medium import TMPFS, file_system_of

_PAGE_BYTES = mmap.PAGESIZE
#: What one page of page table entries maps. A fault maps its neighbours, but none beyond this.
REGION_BYTES = _PAGE_BYTES * (_PAGE_BYTES // ctypes.sizeof(ctypes.c_void_p))
_WINDOW_BYTES, _MOST_BYTES = GIB, 2 * MIB
#: Linux keeps a region's page table for as long as the mapping. They get this share of memory.
_TABLE_SHARE = 256
_FAILED = ctypes.c_void_p(-1).value

_ADDRESS, _SIZE, _INT, _OFFSET = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int64
_mmap, _munmap = with_wide_offsets("mmap"), ctypes.CDLL(None).munmap
_mmap.argtypes, _mmap.restype = [_ADDRESS, _SIZE, _INT, _INT, _INT, _OFFSET], _ADDRESS
_munmap.argtypes = [_ADDRESS, _SIZE]
# These do not wait, and so keep the GIL.
_quick = ctypes.PyDLL(None)
_mincore, _madvise = _quick.mincore, _quick.madvise
_mincore.argtypes, _madvise.argtypes = [_ADDRESS, _SIZE, _ADDRESS], [_ADDRESS, _SIZE, _INT]
_pwrite = with_wide_offsets("pwrite")
_pwrite.argtypes, _pwrite.restype = [_INT, _ADDRESS, _SIZE, _OFFSET], ctypes.c_ssize_t


class ResidentReader:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        #: By number, the address of each window that was asked for. 0 if it cannot be used.
        self._windows: dict[int, int] = {}
        self._regions: set[int] = set()
        self._most_regions = memory_bytes() // _TABLE_SHARE // _PAGE_BYTES
        self._states = ctypes.create_string_buffer(_MOST_BYTES // _PAGE_BYTES + 1)
        self._mapping, self._reading = threading.Lock(), threading.Lock()
        #: A file in memory that the bytes pass through. A tmpfs needs none, as it never waits.
        self._relay: int | None = None

    def prepare(self, offset: int) -> None:
        """May wait. Afterwards the part of the file around this offset can be tried."""
        if (number := offset // _WINDOW_BYTES) in self._windows:
            return
        with self._mapping:
            if number not in self._windows:
                self._windows[number] = 0
                with suppress(OSError, AttributeError):
                    if self._relay is None and file_system_of(self._descriptor) != TMPFS:
                        self._relay = os.memfd_create("nbdseq-reads")
                    if self._is_usable:
                        self._windows[number] = self._map(number * _WINDOW_BYTES, _WINDOW_BYTES)

    def try_read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> bool:
        number, start = divmod(offset, _WINDOW_BYTES)
        window, length = self._windows.get(number), sum(map(len, buffers))
        if not window or length > min(_MOST_BYTES, _WINDOW_BYTES - start):
            return False
        if not self._reading.acquire(blocking=False):
            return False
        try:
            lead = start % _PAGE_BYTES
            if _mincore(window + start - lead, lead + length, self._states):
                return False
            if 0 in self._states.raw[: divide_up(lead + length, _PAGE_BYTES)]:
                return False
            if self._relay is None:
                return os.preadv(self._descriptor, buffers, offset) == length
            passed = self._pass_on(window, window + start, length, self._relay)
            return passed and os.preadv(self._relay, buffers, 0) == length
        except OSError:
            return False
        finally:
            self._reading.release()

    def close(self) -> None:
        with self._mapping, self._reading:
            while self._windows:
                if window := self._windows.popitem()[1]:
                    _munmap(window, _WINDOW_BYTES)
            if self._relay is not None:
                os.close(self._relay)
                self._relay = None

    def _pass_on(self, window: int, address: int, length: int, relay: int) -> bool:
        first, last = address // REGION_BYTES, (address + length - 1) // REGION_BYTES
        if first not in self._regions or last not in self._regions:
            if len(self._regions) >= self._most_regions:
                return False
            self._regions.update((first, last))
        done: int = _pwrite(relay, address, length, 0)
        # Pages that stayed mapped could not be evicted when they turn out to be wrong.
        start = max(window, first * REGION_BYTES)
        end = min(window + _WINDOW_BYTES, (last + 1) * REGION_BYTES)
        _madvise(start, end - start, mmap.MADV_DONTNEED)
        return done == length

    def _map(self, offset: int, length: int) -> int:
        address = _mmap(None, length, mmap.PROT_READ, mmap.MAP_SHARED, self._descriptor, offset)
        if address == _FAILED:
            return 0
        # Or a fault would read ahead.
        _madvise(address, length, mmap.MADV_RANDOM)
        return int(address)

    @cached_property
    def _is_usable(self) -> bool:
        # Where address space is rationed, the volume's map needs it more.
        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            return False
        # To a user who may not write to the file, Linux says that it has every page.
        if not (beyond := self._map(1 << 46, _PAGE_BYTES)):
            return False
        state = ctypes.create_string_buffer(1)
        is_true = not _mincore(beyond, _PAGE_BYTES, state) and not any(state.raw)
        _munmap(beyond, _PAGE_BYTES)
        return is_true

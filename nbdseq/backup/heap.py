"""Keeps a backup from leaving memory behind in glibc's heaps. Elsewhere this does nothing."""

import ctypes
import gc

from ftl.core.units import MIB

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LIBC = ctypes.CDLL(None)


def give_back() -> None:
    """A fetch leaves free space in the heap of whichever thread has run it."""
    gc.collect(1)
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)


def map_large_buffers() -> None:
    """So that a part grows without a copy, and goes back to the kernel once it is sent."""
    if mallopt := getattr(_LIBC, "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, MIB // 2)
        mallopt(_M_TRIM_THRESHOLD, 2 * MIB)

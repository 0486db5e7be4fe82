"""Tunes glibc's heaps. With another C library this does nothing."""

import ctypes
import gc

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LIBC = ctypes.CDLL(None)


def give_back() -> None:
    """A fetch leaves free space in the heap of whichever thread has run it."""
    gc.collect(1)
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)


def map_buffers_from(size_bytes: int) -> None:
    """Those grow without a copy, and go back to the kernel when freed. Smaller ones are kept for
    reuse, up to four times that size."""
    _set(_M_MMAP_THRESHOLD, size_bytes)
    _set(_M_TRIM_THRESHOLD, 4 * size_bytes)


def share_among_threads() -> None:
    _set(_M_ARENA_MAX, 1)


def _set(option: int, value: int) -> None:
    if mallopt := getattr(_LIBC, "mallopt", None):
        mallopt(option, value)

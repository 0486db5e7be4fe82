"""Tells Linux that a process stands between a block device and its storage.

Its allocations and writes then do not wait for that device's writeback. Children inherit this.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

_PR_SET_IO_FLUSHER = 57


def declare(on: bool = True) -> None:
    """For this thread. It takes a privilege, without which nothing happens."""
    ctypes.CDLL(None).prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (on, 0, 0, 0)))


@contextmanager
def for_children() -> Iterator[None]:
    """Those that are started in the block can then do without ctypes."""
    declare()
    try:
        yield
    finally:
        declare(False)

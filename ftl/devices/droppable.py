"""A mapped file whose dirty pages can be dropped without being written.

Only ext4 can do that. Linux 6.18 does it when a range is zeroed, and 7.3 only when it is
punched out, so one page is tried both ways. Zeroing is preferred, because the file keeps its space.
"""

import mmap
import os
import time
from pathlib import Path

from ftl.core.units import round_up
from ftl.devices.descriptors import ALLOCATE, PUNCH_HOLE, ZERO_RANGE, fallocate
from ftl.devices.medium import EXT4, file_system_of

#: A trial that fails writes its page, so it is seldom repeated.
_TRIAL_SECONDS = 600


def _cancelled_bytes() -> int:
    """Of the dirty pages that this thread has dropped."""
    counters = Path("/proc/thread-self/io").read_text().split()
    return int(counters[counters.index("cancelled_write_bytes:") + 1])


class DroppableMap(mmap.mmap):
    def __init__(self, descriptor: int, length: int, *, access: int) -> None:
        self._descriptor = descriptor
        self._mode: int | None = None
        self._next_trial_at = time.monotonic()
        self._is_sparse = False

    def drop(self, offset: int, length: int) -> bool:
        """The range loses its contents. Whatever this returns, `refill` must follow."""
        try:
            mode = self._mode or self._find_mode(round_up(offset, mmap.PAGESIZE))
            return mode is not None and self._clear(mode, offset, length)
        except (OSError, ValueError):
            return False

    def refill(self) -> None:
        """On a full disk, a write to a sparse part would kill the process."""
        if self._is_sparse:
            fallocate(self._descriptor, ALLOCATE, 0, len(self))
            self._is_sparse = False

    def _find_mode(self, offset: int) -> int | None:
        if time.monotonic() < self._next_trial_at or file_system_of(self._descriptor) != EXT4:
            return None
        self._next_trial_at = time.monotonic() + _TRIAL_SECONDS
        # A file without extents refuses the first, which is as well: it could not be filled again.
        for mode in (ZERO_RANGE, PUNCH_HOLE):
            before = _cancelled_bytes()
            self[offset] = 0
            if self._clear(mode, offset, mmap.PAGESIZE) and _cancelled_bytes() > before:
                self._mode = mode
                return mode
        return None

    def _clear(self, mode: int, offset: int, length: int) -> bool:
        if mode == PUNCH_HOLE:
            # Filling the range needs other space, until the host's journal has committed.
            disk = os.fstatvfs(self._descriptor)
            if disk.f_bavail * disk.f_frsize < 2 * len(self):
                return False
            self._is_sparse = True
        fallocate(self._descriptor, mode, offset, length)
        return True

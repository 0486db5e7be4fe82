"""Room on the host's disk, kept past the end of a file for when that disk is full.

Freeing space takes space: a trim or a deletion must be recorded, after every write that has been
acknowledged. Room past a file's end has no name, is left out of copies, and goes with the file.

A reserve that has been drawn on takes whatever comes free, and its holder must take on nothing
new until it is made good. Otherwise it leaves others as much as it keeps, and may be less than is
asked for. One that is found too small on a full disk may have been drawn on in an earlier run.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from ftl.core.units import KIB, MIB
from ftl.devices.descriptors import KEEP_SIZE, NO_ROOM, UNSUPPORTED, fallocate
from ftl.devices.medium import TMPFS, file_system_of
from ftl.devices.preallocation import extents

_LEAST_STEP_BYTES = 64 * KIB
#: A file system that refuses the least step may still report this much as free.
_CRUMBS_BYTES = 256 * KIB


def _half(size_bytes: int) -> int:
    return size_bytes // 2 // _LEAST_STEP_BYTES * _LEAST_STEP_BYTES


class Needs(NamedTuple):
    #: Kept even if that leaves others nothing.
    least_bytes: int
    #: With fewer than these, more are taken.
    needed_bytes: int
    #: How many to keep then, at most.
    wanted_bytes: int


class Reserve:
    def __init__(self, descriptor: int, needs: Callable[[], Needs]) -> None:
        """The descriptor stays the caller's, and is open for writing."""
        self._descriptor = descriptor
        self._needs = needs
        #: Giving room up cuts the file where it ends, so its size must not change meanwhile.
        self._lock = threading.RLock()
        self._is_possible = True
        self._is_suspended = False
        self.file_bytes = self._end = os.fstat(descriptor).st_size
        #: What was kept before it was drawn on, until that is made good.
        self._owed_bytes = 0
        #: Whether less is kept than is needed, so that others have room too.
        self.is_reduced = False
        #: Whether less is left than even that.
        self.is_short = False
        with suppress(OSError):
            self._find()

    @property
    def kept_bytes(self) -> int:
        return max(0, self._end - self.file_bytes)

    def keep(self) -> None:
        """Waits for I/O. Takes what is lacking, or gives back an excess. Faults are for the writes
        to report."""
        with self._lock, suppress(OSError):
            if self._is_possible and not self._is_suspended:
                least_bytes, needed_bytes, wanted_bytes = self._needs()
                if self.kept_bytes < needed_bytes:
                    wanted_bytes = self._take_share(least_bytes, wanted_bytes)
                elif self.kept_bytes > 2 * wanted_bytes:
                    self._give_up()
                    self._take(wanted_bytes)
                self.is_reduced = 0 < self.kept_bytes < needed_bytes
                self.is_short = self.is_reduced and self.kept_bytes < wanted_bytes
                if not self.is_short:
                    self._owed_bytes = 0

    def write(self, work: Callable[[], None], *, lengthens: bool = False) -> None:
        """Do a write that may be repeated, drawing on the reserve if there is no other room."""
        with self._lock:
            try:
                work()
            except OSError as error:
                if error.errno not in NO_ROOM or not self.kept_bytes:
                    raise
                self._draw_for(work)
            finally:
                if lengthens:
                    self.file_bytes = os.fstat(self._descriptor).st_size
                    self.keep()

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """While the file's size is changed by other means, which may take long."""
        with self._lock:
            kept_bytes = self._give_up()
            self._is_suspended = True
        try:
            yield
        finally:
            with self._lock:
                self._is_suspended = False
                self._take_back(kept_bytes)

    def _draw_for(self, work: Callable[[], None]) -> None:
        # ext4 gives up such room only as a whole. What is left is taken back before others see it.
        kept_bytes = self._give_up()
        self._owed_bytes = max(self._owed_bytes, kept_bytes)
        try:
            work()
        finally:
            self._take_back(kept_bytes)

    def _take_back(self, kept_bytes: int) -> None:
        self.file_bytes = self._end = os.fstat(self._descriptor).st_size
        self._take(kept_bytes)
        self.keep()

    def _take_share(self, least_bytes: int, wanted_bytes: int) -> int:
        """Returns how much ought to be kept. What is kept counts as free, or each look would
        halve the rest again."""
        had_bytes, least_bytes = self.kept_bytes, max(least_bytes, self._owed_bytes)
        if (free_bytes := self._free_bytes()) >= _CRUMBS_BYTES:
            share_bytes = min(wanted_bytes, max(least_bytes, _half(had_bytes + free_bytes)))
            self._refill(share_bytes)
            return share_bytes
        # Root may have blocks of its own, and btrfs shows freed room only once it is asked for.
        self._refill(wanted_bytes)
        share_bytes = max(least_bytes, had_bytes, _half(self.kept_bytes))
        if not share_bytes + _CRUMBS_BYTES <= self.kept_bytes < wanted_bytes:
            return wanted_bytes
        self._give_up()
        self._take(share_bytes)
        return share_bytes

    def _free_bytes(self) -> int:
        disk = os.fstatvfs(self._descriptor)
        return disk.f_bavail * disk.f_frsize

    def _refill(self, wanted_bytes: int) -> None:
        if self.kept_bytes:
            self._take(wanted_bytes)
        elif self._free_bytes() >= wanted_bytes + MIB:
            self._take(wanted_bytes)
            # A quota does not show in the free space.
            if self._is_possible and self.kept_bytes < wanted_bytes:
                self._give_up()

    def _take(self, wanted_bytes: int) -> None:
        """As much of it as there is. XFS and btrfs allocate a range whole or not at all."""
        self._end = max(self._end, self.file_bytes)
        step = wanted_bytes
        while (step := min(step, wanted_bytes - self.kept_bytes)) > 0:
            try:
                fallocate(self._descriptor, KEEP_SIZE, self._end, step)
                self._end += step
            except OSError as error:
                if error.errno in UNSUPPORTED:
                    self._is_possible = False
                if error.errno not in NO_ROOM or step <= _LEAST_STEP_BYTES:
                    return
                step = max(_LEAST_STEP_BYTES, 1 << (step - 1).bit_length() - 1)

    def _give_up(self) -> int:
        """Returns what was kept."""
        kept_bytes = self.kept_bytes
        self.file_bytes = self._end = os.fstat(self._descriptor).st_size
        os.ftruncate(self._descriptor, self.file_bytes)
        return kept_bytes

    def _find(self) -> None:
        """What an earlier run has left."""
        if file_system_of(self._descriptor) == TMPFS:
            # It lists no extents, but nothing is lost by counting what it gives back.
            blocks = os.fstat(self._descriptor).st_blocks
            self._give_up()
            self._take((blocks - os.fstat(self._descriptor).st_blocks) * 512)
            return
        for offset, _, length in extents(self._descriptor, self.file_bytes):
            if offset == self._end:
                self._end += length

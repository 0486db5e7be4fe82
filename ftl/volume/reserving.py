"""The data file and the map, each with as large a reserve as it needs to get out of a full disk."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from ftl.core.units import BLOCK_BYTES, GIB, KIB, MIB, round_up
from ftl.devices.base import Buffer
from ftl.devices.descriptors import KEEP_SIZE, fallocate
from ftl.devices.file import Admit, FileDevice
from ftl.devices.medium import BTRFS, EXT4, file_system_of
from ftl.devices.reserve import Needs, Reserve
from ftl.devices.watch import Watch
from ftl.engine.staging import staging_bytes
from ftl.format.geometry import Geometry
from ftl.volume.assembly import DIRECT
from wal.lmdb_store import LmdbStore
from wal.store import Commit

#: For the log's own records: hole maps, catalog blocks, and the superblocks.
_RECORDS_BYTES = MIB
#: A disk with less than this free may fill up while writes wait in staging.
_TIGHT_BYTES = GIB
#: The data's reserve is at most this share of a disk.
_DISK_SHARE = 4
#: Scheduled snapshots leave others so much of a disk, or else this share of a small one.
_LEFT_BYTES, _LEFT_SHARE = 256 * MIB, 8
#: A piece of a long write is this share of staging.
_PIECES = 8
_LEAST_WINDOW_BYTES = 64 * KIB
#: More than are ever open at once.
_RECENT_SEGMENTS = 32
_LEAST_FOR_MAP_BYTES, _MOST_FOR_MAP_BYTES = MIB, 32 * MIB


class ReservingFile(FileDevice):
    """Needs no more than its sparse parts, unless its file system never writes in place."""

    def __init__(self, path: Path, geometry: Geometry, watch: Watch, admit: Admit) -> None:
        super().__init__(path, watch=watch, admit=admit)
        self._staging_bytes = staging_bytes(geometry.blocks)
        self._segment_bytes = geometry.segment_bytes
        self._file_system = file_system_of(self._descriptor)
        #: The latest segments that were written to, and those of them that lack room ahead.
        self._recent: deque[int] = deque(maxlen=_RECENT_SEGMENTS)
        self._entered: deque[int] = deque(maxlen=_RECENT_SEGMENTS)
        self._is_optional = False
        #: A lower bound. Each `stat` makes the next write record its time, in the host's journal.
        self._allocated_bytes = 0
        #: Whether space has gone back since a client last wrote.
        self.is_trimmed = False
        #: While the disk may fill up, writes must be let in by pieces of at most this size.
        self.piece_bytes: int | None = None
        self.reserve = Reserve(self._descriptor, self._needs)

    def write(self, offset: int, buffers: Sequence[Buffer]) -> None:
        if self._is_optional:
            super().write(offset, buffers)
        else:
            self.reserve.write(partial(super().write, offset, buffers))
        segment = (offset + (len(buffers) - 1) * BLOCK_BYTES) // self._segment_bytes
        if segment and segment not in self._recent:
            self._recent.append(segment)
            self._entered.append(segment)

    def keep_reserve(self) -> None:
        """Waits for I/O. What a user gives up on an ext4 that root has filled goes to root, so a
        little is also kept in place, where the log goes on."""
        self.reserve.keep()
        while self._entered:
            start = self._entered.popleft() * self._segment_bytes
            end = min(start + self._segment_bytes + _RECORDS_BYTES, self.size_bytes)
            if self._file_system == EXT4 and self._sparse_bytes:
                with suppress(OSError):
                    fallocate(self._descriptor, KEEP_SIZE, start, end - start)

    def allowance_bytes(self) -> int:
        """Of clients' writes, that use at most half of what is to spare, if each is flushed."""
        return max(0, self.reserve.kept_bytes - _RECORDS_BYTES) // 4

    def crowds_its_disk(self) -> bool:
        """Waits for I/O. Whether the disk has little left, and the file could take much of that."""
        if (free_bytes := self._little_left_bytes()) is None:
            return False
        self._count_allocated()
        return self._sparse_bytes > free_bytes // 2

    def may_share_full_disk(self, other: Path) -> bool:
        """Waits for I/O. Each subvolume of btrfs has a device number of its own."""
        is_same = os.fstat(self._descriptor).st_dev == other.stat().st_dev
        return is_same or self._little_left_bytes() is not None

    def window_bytes(self) -> int | None:
        """How much may be written between flushes, if the reserve cannot cover all of staging."""
        if not self.reserve.is_reduced or self.reserve.is_short:
            return None
        return max(_LEAST_WINDOW_BYTES, round_up(self.allowance_bytes(), BLOCK_BYTES))

    def prepare(self, offset: int, length: int) -> int:
        self._is_optional = True
        try:
            return super().prepare(offset, length)
        finally:
            self._is_optional = False

    def discard(self, offset: int, length: int) -> None:
        super().discard(offset, length)
        self._count_allocated()
        self.is_trimmed = True

    def grow(self, size_bytes: int, progress: Callable[[int, int], None]) -> None:
        with self.reserve.suspended():
            self._allocated_bytes = 0
            super().grow(size_bytes, progress)

    def _little_left_bytes(self) -> int | None:
        """The disk's free room, unless that is plenty."""
        disk = os.fstatvfs(self._descriptor)
        free_bytes = disk.f_bavail * disk.f_frsize
        plenty_bytes = min(_LEFT_BYTES, disk.f_blocks * disk.f_frsize // _LEFT_SHARE)
        return free_bytes if free_bytes < plenty_bytes else None

    def _needs(self) -> Needs:
        disk = os.fstatvfs(self._descriptor)
        free_bytes, kept_bytes = disk.f_bavail * disk.f_frsize, self.reserve.kept_bytes
        # Whoever has trimmed wants the space back, and nothing is staged until the next write.
        rests = self.is_trimmed and free_bytes >= self.size_bytes - self._allocated_bytes
        is_tight = free_bytes < _TIGHT_BYTES and not rests
        piece_bytes = round_up(self._staging_bytes // _PIECES, BLOCK_BYTES)
        accepted_bytes = self._staging_bytes + piece_bytes if is_tight else 0
        most = _RECORDS_BYTES + min(accepted_bytes, disk.f_blocks * disk.f_frsize // _DISK_SHARE)
        if kept_bytes < min(most, self._sparse_bytes):
            self._count_allocated()
        self.piece_bytes = piece_bytes if is_tight and self._sparse_bytes else None
        # A small disk keeps less than is needed. Flushes then hold staged writes within that.
        needed = round_up(min(_RECORDS_BYTES + accepted_bytes, self._sparse_bytes), BLOCK_BYTES)
        return Needs(min(needed, _RECORDS_BYTES), needed, min(needed, round_up(most, BLOCK_BYTES)))

    @property
    def _sparse_bytes(self) -> int:
        if self._file_system == BTRFS:
            return self.size_bytes
        return max(0, self.size_bytes - self._allocated_bytes)

    def _count_allocated(self) -> None:
        self._allocated_bytes = os.fstat(self._descriptor).st_blocks * 512 - self.reserve.kept_bytes


class ReservingStore(LmdbStore):
    """LMDB lengthens its file into the reserve, so nobody else can get at that room first."""

    def __init__(self, path: Path, patience_seconds: float = 0) -> None:
        super().__init__(path, patience_seconds=patience_seconds)
        self.path = path
        self.reserve = Reserve(self._descriptor, self._needs)

    def keep_reserve(self) -> None:
        self.reserve.keep()

    def allowance_bytes(self) -> int:
        """A block changes at most one leaf, which is less than half as large."""
        return self.reserve.kept_bytes

    def commit(self, commit: Commit) -> None:
        self.reserve.write(partial(super().commit, commit), lengthens=True)

    def _needs(self) -> Needs:
        """Deleting a snapshot may write many leaves anew, beside their old copies."""
        needed = min(_LEAST_FOR_MAP_BYTES + self.reserve.file_bytes // 2, _MOST_FOR_MAP_BYTES)
        return Needs(needed, needed, round_up(2 * needed, BLOCK_BYTES))


def has_reserve(data_path: Path, geometry: Geometry) -> bool:
    """The direct layout frees space without writing."""
    return geometry.layout != DIRECT and data_path.is_file()


def reserve_for_map(path: Path) -> None:
    """For a new volume, whose disk may be full by the time that it is first opened."""
    with closing(ReservingStore(path)) as store:
        store.keep_reserve()

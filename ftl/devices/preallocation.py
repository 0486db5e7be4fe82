"""Gives a data file, or its new part, a place on the disk, so that syncs write only the log.

A sync into a sparse range, or into space that was only allocated, also commits the host's journal.
That is a write elsewhere on the card for each flush, which can cost more than the flush itself.
Writing the file once spares that, and allocating it at once lets its segments lie on erase blocks.
"""

import fcntl
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress

from ftl.core.units import GIB, MIB, round_up
from ftl.devices.descriptors import COLLAPSE_RANGE, fallocate, write_zeroes
from ftl.devices.medium import EXT4, XFS, Medium, file_system_of

#: About a minute on a slow card. Larger files stay sparse, unless they lie on a card.
MOST_WRITTEN_BYTES = GIB
_STEP_BYTES = 16 * MIB
_FS_IOC_FIEMAP, _EXTENTS_AT_ONCE = 0xC020660B, 512
_REQUEST, _EXTENT = struct.Struct("=QQIIII"), struct.Struct("=QQQ32x")


def preallocate(
    descriptor: int,
    size_bytes: int,
    erase_block_bytes: int,
    medium: Medium,
    progress: Callable[[int, int], None],
    from_bytes: int = 0,
) -> None:
    """For a file of this size that is empty from `from_bytes` on, where its file system writes in
    place and has room."""
    disk = os.fstatvfs(descriptor)
    free_bytes = disk.f_bavail * disk.f_frsize
    from_bytes = round_up(from_bytes, erase_block_bytes)
    new_bytes = size_bytes - from_bytes
    extra_bytes = min(size_bytes, new_bytes // 32 + 8 * erase_block_bytes)
    if (
        new_bytes <= 0
        or file_system_of(descriptor) not in (EXT4, XFS)
        or (size_bytes > MOST_WRITTEN_BYTES and not medium.erase_block_bytes)
        or free_bytes < new_bytes + extra_bytes + 64 * MIB
    ):
        return
    # Without alignment the file still works, and whatever is not allocated here is when written.
    with suppress(OSError):
        fallocate(descriptor, 0, from_bytes, new_bytes + extra_bytes)
        os.ftruncate(descriptor, size_bytes + extra_bytes + MIB)
        _align(descriptor, erase_block_bytes, medium.start_bytes, extra_bytes, from_bytes)
    os.ftruncate(descriptor, size_bytes)
    end = min(size_bytes, MOST_WRITTEN_BYTES)
    for start in range(from_bytes, end, _STEP_BYTES):
        write_zeroes(descriptor, start, stop := min(end, start + _STEP_BYTES))
        os.fdatasync(descriptor)
        progress(stop - from_bytes, end - from_bytes)
    # Large writes leave large folios, which a small flush would write back whole.
    with suppress(OSError, AttributeError):
        os.posix_fadvise(descriptor, from_bytes, 0, os.POSIX_FADV_DONTNEED)


def _align(descriptor: int, unit: int, start_bytes: int, most_bytes: int, from_bytes: int) -> None:
    """Cut the ragged ends out of the file's extents, for as long as it has bytes to lose."""
    cut_bytes = 0
    for offset, place, length in list(extents(descriptor, from_bytes)):
        head = min(length, -(start_bytes + place) % unit)
        for at, count in ((0, head), (length - (length - head) % unit, (length - head) % unit)):
            if cut_bytes + count > most_bytes:
                return
            if count:
                fallocate(descriptor, COLLAPSE_RANGE, offset + at - cut_bytes, count)
                cut_bytes += count


def extents(descriptor: int, from_bytes: int = 0) -> Iterator[tuple[int, int, int]]:
    """Each run of the file that is in one piece: its offset, place on the disk, and length."""
    run = (from_bytes, 0, 0)
    while True:
        request = bytearray(_REQUEST.size + _EXTENTS_AT_ONCE * _EXTENT.size)
        _REQUEST.pack_into(request, 0, run[0] + run[2], 1 << 62, 0, 0, _EXTENTS_AT_ONCE, 0)
        fcntl.ioctl(descriptor, _FS_IOC_FIEMAP, request)
        count = _REQUEST.unpack_from(request)[3]
        for offset, place, length in _EXTENT.iter_unpack(
            request[_REQUEST.size :][: count * _EXTENT.size]
        ):
            # The first may begin earlier, in a part that holds data.
            before = min(length, max(0, from_bytes - offset))
            offset, place, length = offset + before, place + before, length - before
            if (offset, place) == (run[0] + run[2], run[1] + run[2]):
                run = (*run[:2], run[2] + length)
                continue
            if run[2]:
                yield run
            run = (offset, place, length)
        if count < _EXTENTS_AT_ONCE:
            break
    if run[2]:
        yield run

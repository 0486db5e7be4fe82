"""What lies under a file or block device, as far as Linux tells."""

import ctypes
import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ftl.core.units import MIB, SECTOR_BYTES
from ftl.devices.descriptors import with_wide_offsets

#: Most SD cards have this one. Assuming too much costs a few percent, and too little doubles wear.
ASSUMED_ERASE_BLOCK_BYTES = 4 * MIB
EXT4, XFS, BTRFS, TMPFS = 0xEF53, 0x58465342, 0x9123683E, 0x01021994
SYSFS = Path("/sys/dev/block")
_fstatfs = with_wide_offsets("fstatfs")


class Medium(NamedTuple):
    #: None unless the disk is a card that reports it.
    erase_block_bytes: int | None = None
    #: Where on the disk the partition begins.
    start_bytes: int = 0


def medium_of(path: Path) -> Medium:
    """The path need not exist yet."""
    with suppress(OSError, ValueError):
        status = next(each for each in (path, *path.absolute().parents) if each.exists()).stat()
        number = status.st_rdev if stat.S_ISBLK(status.st_mode) else status.st_dev
        return _medium(SYSFS / f"{os.major(number)}:{os.minor(number)}")
    return Medium()


def _medium(entry: Path) -> Medium:
    entry, start_bytes = entry.resolve(), 0
    if (entry / "partition").exists():
        entry, start_bytes = entry.parent, int((entry / "start").read_text()) * SECTOR_BYTES
    # LUKS and LVM start their data on whole MiB, at a place that only their own tables know.
    sizes = [_medium(lower).erase_block_bytes or 0 for lower in entry.glob("slaves/*")]
    if (reported := entry / "device/preferred_erase_size").exists():
        sizes.append(int(reported.read_text()))
    largest = max(sizes, default=0)
    # A few cards report 12 or 24 MiB.
    return Medium(1 << (largest - 1).bit_length() if largest else None, start_bytes)


def file_system_of(descriptor: int) -> int:
    """Its magic number, or 0."""
    # `struct statfs` differs between machines, but always begins with the type.
    buffer = (ctypes.c_long * 64)()
    return 0 if _fstatfs(descriptor, buffer) else buffer[0] & 0xFFFFFFFF

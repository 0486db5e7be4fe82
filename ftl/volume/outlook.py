"""Whether the disk under a sparse data file can hold all of it. The disk tells only once full."""

import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ftl.core.errors import VolumeError
from ftl.core.units import format_size
from ftl.devices.s3.settings import Location
from ftl.volume.directory import VolumeDirectory


class Shortfall(NamedTuple):
    path: Path
    size_bytes: int
    free_bytes: int

    def __str__(self) -> str:
        return (
            f"{self.path} can grow to {format_size(self.size_bytes)}, but its disk has only "
            f"{format_size(self.free_bytes)} free; writes will fail when the disk is full"
        )


def shortfall(directory: VolumeDirectory, least_bytes: int = 0) -> Shortfall | None:
    """Of the file as it is, or once it is at least so long. None if it fits, or nobody knows."""
    with suppress(OSError, VolumeError):
        if Location.parse(data := directory.read_manifest().data):
            return None
        data_path = directory.data_path(data)
        status, disk = data_path.stat(), os.statvfs(data_path)
        size_bytes, free_bytes = max(status.st_size, least_bytes), disk.f_bavail * disk.f_frsize
        lacking_bytes = size_bytes - status.st_blocks * 512 - free_bytes
        # A file system that does not count its space reports a total of 0.
        if stat.S_ISREG(status.st_mode) and disk.f_blocks and lacking_bytes > 0:
            return Shortfall(data_path, size_bytes, free_bytes)
    return None

"""What a volume's disk gets besides the log and the map, and how its owner can spare it that."""

import stat
from collections.abc import Iterator
from contextlib import suppress

from ftl.core import mountinfo
from ftl.core.errors import VolumeError
from ftl.devices.s3.settings import Location
from ftl.volume import staging_file
from ftl.volume.assembly import DIRECT
from ftl.volume.directory import VolumeDirectory
from ftl.volume.tmpfs import VARIABLE

#: They write in place, so that a file's time is all that a write changes of their own records.
_IN_PLACE = ("ext4", "xfs")


def advice(directory: VolumeDirectory, *, written_to: bool) -> Iterator[str]:
    """`written_to` says that a server has the volume open for writing."""
    with suppress(OSError, VolumeError):
        manifest = directory.read_manifest()
        has_staging = written_to and manifest.geometry.layout != DIRECT
        if has_staging and not staging_file.memory_path(directory.staging_path):
            yield (
                "Staging is on the disk. Run the server from the current systemd unit, or set "
                f"{VARIABLE} to a folder on a tmpfs that outlives it."
            )
        if not Location.parse(manifest.data):
            status = directory.data_path(manifest.data).stat()
            if stat.S_ISREG(status.st_mode) and (point := _records_times(status.st_dev)):
                yield (
                    "The host's file system keeps recording the data file's time. "
                    f"Mount {point} with the option lazytime."
                )


def _records_times(device: int) -> str | None:
    """Where the file system is mounted, if it does."""
    for mount in mountinfo.read():
        if mount.device == device:
            is_eager = mount.kind in _IN_PLACE and "lazytime" not in mount.file_system_options
            return mount.point if is_eager else None
    return None

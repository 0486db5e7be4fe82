"""The file system on a volume, where this machine has mounted it."""

import errno
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ftl.volume.directory import VolumeDirectory
from nbdseq.backup.settings import home_of
from nbdseq.host import mounts
from nbdseq.host.record import RunDirectory

_DISKS = Path("/sys/block")


def describe(directory: VolumeDirectory) -> dict[str, Any] | None:
    """In the terms of `df`, and the fullest if there are several. Waits for I/O."""
    if not (device := _device(RunDirectory.of(Path(home_of(directory))))):
        return None
    visible = {mount.point: mount for mount in mounts.table()}.values()
    found = [_usage(mount) for mount in visible if mounts.is_on(mount.source, device)]
    return max(filter(None, found), key=lambda each: each["used_share"], default=None)


def _device(place: RunDirectory) -> str | None:
    with suppress(PermissionError):
        return record.device if (record := place.read()) else None
    # Only root can read the record, but anyone what a device was made with.
    for path in (*_DISKS.glob("nbd*/backend"), *_DISKS.glob("loop*/loop/backing_file")):
        with suppress(OSError):
            if os.fsdecode(path.read_bytes()).startswith(
                (place.token_prefix, f"{place.fuse_path}/")
            ):
                return f"/dev/{path.relative_to(_DISKS).parts[0]}"
    return None


def _usage(mount: mounts.Mount) -> dict[str, Any] | None:
    try:
        os.stat(mount.point)
        room, has_failed = os.statvfs(mount.point), mounts.has_turned_read_only(mount.point)
    except OSError as error:
        # XFS fails a stat once it has shut down.
        if not (has_failed := error.errno == errno.EIO):
            return None
        room = os.statvfs_result([0] * 10)
    used_bytes = (room.f_blocks - room.f_bfree) * room.f_frsize
    free_bytes = room.f_bavail * room.f_frsize
    return {
        "mount_point": mount.point,
        "mounted": True,
        "type": mount.kind,
        "used_bytes": used_bytes,
        "free_bytes": free_bytes,
        "used_share": used_bytes / max(1, used_bytes + free_bytes),
        "free_inode_share": room.f_favail / room.f_files if room.f_files else None,
        "has_failed": has_failed,
    }

"""Enlarge a volume with the log layout, served or not. If mount or attach has made it a device,
that grows too, and so does a mounted ext4, XFS or btrfs. After an interruption, run it again.
If the disk cannot hold the new size, it warns first, and on a terminal asks."""

import argparse
import os
import sys
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import format_size, is_shown_as
from ftl.volume.directory import VolumeDirectory
from ftl.volume.growing import geometry_for
from ftl.volume.outlook import shortfall
from nbdseq.cli import arguments as types
from nbdseq.cli import attach, s3_options
from nbdseq.control.caller import perform
from nbdseq.control.grow import GROW
from nbdseq.host import line

HELP = "enlarge a volume, and its file system if it is mounted"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    parser.add_argument("--size", type=types.size, required=True, help="the new total, such as 20G")
    s3_options.add_key_file(parser)


def run(arguments: argparse.Namespace) -> int:
    from nbdseq.host import attachment
    from nbdseq.host.record import RunDirectory

    # What is refused anyway needs no opening of the volume.
    directory = VolumeDirectory(arguments.volume)
    now = directory.read_manifest().geometry
    if is_shown_as(now.size_bytes, arguments.size):
        arguments.size = now.size_bytes
    larger = geometry_for(now, arguments.size)
    if os.geteuid() and (keeper := line.dial(arguments.volume)):
        keeper.socket.close()
        raise VolumeError("the volume is attached, and only root can grow a device; use sudo")
    if larger.size_bytes > now.size_bytes and (lack := shortfall(directory, larger.device_bytes)):
        print(f"nbdseq: warning: {types.printable(str(lack))}", file=sys.stderr)
        if not _agrees("A volume cannot shrink again. Grow it anyway?"):
            raise VolumeError("the volume stays as it is")
    if os.geteuid() or not RunDirectory.of(Path(os.path.realpath(arguments.volume))).read():
        _grow_volume(arguments)
        return 0
    with attach.turn(arguments) as (_, place):
        record = attachment.current(place)
        if record and (trouble := attachment.trouble(place, record)):
            raise VolumeError(f"{trouble}; release the device first")
        _grow_volume(arguments)
        if record and record.device:
            try:
                attachment.resize(place, record, arguments.size)
                print(_grow_file_system(record.device))
            except (VolumeError, OSError) as error:
                reason = (isinstance(error, OSError) and error.strerror) or error
                raise VolumeError(
                    f"the volume has grown, but not what is on {record.device}: {reason}; "
                    "once that is put right, the same command finishes the work"
                ) from None
    return 0


def _agrees(question: str) -> bool:
    """Only someone at a terminal is asked. A job in the background would be stopped by reading."""
    try:
        in_background = os.tcgetpgrp(0) != os.getpgrp()
    except OSError:
        in_background = False
    if in_background or not (os.isatty(0) and os.isatty(2)):
        return True
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.buffer.readline().strip().lower() in (b"y", b"yes")


def _grow_volume(arguments: argparse.Namespace) -> None:
    with types.progress_bar("growing") as progress:
        wanted = {"size_bytes": arguments.size}
        result = perform(arguments.volume, GROW, wanted, progress, arguments.key_file)
    name, size = types.printable(str(arguments.volume)), format_size(arguments.size)
    if result["old_bytes"] == arguments.size:
        print(f"{name} has {size} already.", flush=True)
    else:
        old, storage = format_size(result["old_bytes"]), format_size(result["device_bytes"])
        print(f"Grew {name} from {old} to {size}, on {storage} of storage.", flush=True)


def _grow_file_system(device: str) -> str:
    from nbdseq.host import filesystems, mounts

    mount = next((mount for mount in mounts.table() if mount.source == device), None)
    if not mount or mount.kind not in filesystems.KINDS:
        return f"{device} has the new size. Enlarge what is on it with that system's own tools."
    if mounts.source_at(mount.point) != device:
        raise VolumeError(f"another file system is mounted over {mount.point}")
    filesystems.grow(mount.kind, device, mount.point)
    return types.printable(f"The {mount.kind} on {mount.point} fills {device}.")

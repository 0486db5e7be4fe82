"""Undo mount: unmount, flush, disconnect the device, and stop the server if mount started it.
Refuses a mount that is in use, and says by what."""

import argparse
import os
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from ftl.core.errors import VolumeError
from nbdseq.cli import attach, systemd
from nbdseq.cli.arguments import printable

if TYPE_CHECKING:
    from nbdseq.host.record import Record

HELP = "undo mount"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR", type=Path, help="where the volume is mounted")
    parser.add_argument(
        "--wait",
        type=int,
        default=0,
        metavar="SECONDS",
        help="how long to keep trying while the mount is in use (default: 0)",
    )


def run(arguments: argparse.Namespace) -> int:
    from nbdseq.host import attachment, mounts, overlays
    from nbdseq.host.record import RunDirectory

    attach.require_root(arguments)
    point = os.path.realpath(arguments.directory)
    source = mounts.source_at(point)
    records = [(place, record) for place in RunDirectory.all() if (record := place.read())]
    # One that was unmounted with the system's own umount may have been followed by another.
    records.sort(key=lambda pair: pair[1].device != source)
    place = next((place for place, record in records if record.mount_point == point), None)
    deadline = time.monotonic() + arguments.wait
    while place:
        warning = None
        try:
            with place.turn():
                # While this command waited, the volume may have been mounted elsewhere.
                if (record := place.read()) and record.mount_point == point:
                    if complaint := place.recall(overlays.COMPLAINT):
                        warning = f"nbdseq: warning: requests on {point} have failed: {complaint}"
                    attachment.release(place, record, unmount=True)
            if warning:
                print(printable(warning), file=sys.stderr)
            return 0
        except mounts.BusyError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.5)
    if systemd.is_mount_unit():
        # It has been released by hand. A failure here would have the unit mount it again.
        return 0
    advice = next(filter(None, (_advice(record, point, source) for _, record in records)), "")
    raise VolumeError(f"nbdseq mount has mounted nothing on {point}{advice}")


def _advice(record: "Record", point: str, source: str | None) -> str:
    """For one who has named the volume, its device, or a mount of their own making."""
    from nbdseq.host import mounts

    volume = record.volume + (f"@{record.snapshot}" if record.snapshot else "")
    undo = ("umount", record.mount_point) if record.mount_point else ("detach", volume)
    command = shlex.join(["nbdseq", *undo])
    if point in (volume, record.device):
        return f"; to release that, run {command}"
    if record.device and mounts.is_on(source or "", record.device):
        return f"; use the system's umount, and then {command}"
    return ""

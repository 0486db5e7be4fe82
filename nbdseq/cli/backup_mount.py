"""Mount a point of a backup, read-only unless --scratch is given. Only what is read is fetched,
and the backup is never changed. nbdseq umount DIR undoes it."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ftl.core.errors import VolumeError
from ftl.core.units import format_size
from ftl.devices.s3.key_file import KeyFile
from nbdseq.cli import attach, mount, s3_options
from nbdseq.cli.arguments import printable
from nbdseq.host import filesystems

if TYPE_CHECKING:
    from nbdseq.host.record import Record, RunDirectory

HELP = "mount a point of a backup, to get files back or to try something on a copy"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="a folder or s3://BUCKET/PREFIX")
    parser.add_argument("directory", metavar="DIR", type=Path, help="where to mount it")
    parser.add_argument(
        "--at",
        metavar="TIME",
        help="the last point up to this time, such as '2026-12-24 18:00' or '2h ago' "
        "(default: the newest)",
    )
    mount.add_scratch(parser, "it")
    s3_options.add_key_file(parser, "the key file of an encrypted backup")


def run(arguments: argparse.Namespace) -> int:
    from nbdseq.backup.reading import open_point
    from nbdseq.backup.stores import locate
    from nbdseq.cli import covering
    from nbdseq.host import overlays
    from nbdseq.host.record import Record

    attach.require_root(arguments)
    attach.undo_on_signals()
    target, point = locate(arguments.target), os.path.realpath(arguments.directory)
    with closing(open_point(target, arguments.key_file, arguments.at)) as opened:
        chosen, damaged = opened.point, sum(length for _, length in opened.damaged_ranges)
    what = f"the point of {chosen} in {target}"
    record = Record(what, point, overlaid=True, scratch=arguments.scratch)
    record.backup = {"target": target, "time": chosen.utc}
    place = overlays.place_at(point)
    with place.turn():
        if _is_mounted(place, record, point):
            print(printable(f"The point of {chosen} is already mounted on {point}."))
            return 0
        covering.refuse_needed(Path(point), covering.backup_folder(target))
        notes = covering.warnings(Path(point))
        with mount.made(Path(point)), _lent(arguments.key_file) as record.backup["key_file"]:
            found = _mount(place, record, point, notes)
        room = overlays.describe_room(place) if record.scratch else None
    if damaged:
        notes.append(
            f"warning: {format_size(damaged)} of the volume was damaged at that time, so some "
            "files may be older in part"
        )
    for note in notes:
        print(printable(f"nbdseq: {note}"), file=sys.stderr)
    print(printable(f"Mounted {what} on {point}: {found}{', read-only' * (not room)}."))
    if room:
        print(printable(room))
    return 0


def _is_mounted(place: "RunDirectory", wanted: "Record", point: str) -> bool:
    """Just as it is wanted. Refuses any other mount."""
    from nbdseq.host import attachment, mounts

    def shown(record: "Record") -> list[object]:
        return [record.scratch, *((record.backup or {}).get(key) for key in ("target", "time"))]

    record, source = attachment.current(place), mounts.source_at(point)
    if record and (trouble := attachment.trouble(place, record)):
        raise VolumeError(f"{trouble}; run nbdseq umount first")
    if record and source == record.device and shown(record) == shown(wanted):
        return True
    if source:
        raise VolumeError(f"something else is already mounted on {point}")
    return False


def _mount(place: "RunDirectory", record: "Record", point: str, notes: list[str]) -> str:
    """Returns words for the file system and its device."""
    from nbdseq.host import attachment, overlays
    from nbdseq.host.servers import Launch

    if left := attachment.current(place):
        # It was unmounted with the system's own umount.
        attachment.release(place, left, unmount=False)
    no_server = Launch([], {})
    with attachment.attached(place, record, no_server, no_server) as (device, _):
        with overlays.explained(place):
            name = _file_system(record.volume, device)
        try:
            overlays.mount(place, name, device, point, [], scratch=record.scratch)
        except filesystems.NeedsWritesError as error:
            overlays.seal(place)
            with overlays.explained(place):
                filesystems.mount_read_only(name, device, point, [], replay=False)
            notes.append(mount.UNREPLAYED.format(error))
    return f"{name} on {device}"


def _file_system(what: str, device: str) -> str:
    found = filesystems.identify(device)
    if found.is_file_system:
        return found.name
    held = found.name or ("a whole disk with partitions" if found.has_partitions else "")
    raise VolumeError(
        f"{what} holds {f'{held}, and ' * bool(held)}no file system that can be mounted; nbdseq "
        "restore makes a volume of it, and nbdseq attach gives that as a device"
    )


@contextmanager
def _lent(key_file: KeyFile | None) -> Iterator[str]:
    """A path at which another process can read the key meanwhile. Its own may have been a pipe."""
    if not key_file:
        yield ""
        return
    with open(os.memfd_create("key"), "wb") as file:
        os.fchmod(file.fileno(), 0o600)
        file.write(key_file.secret)
        file.flush()
        yield f"/proc/{os.getpid()}/fd/{file.fileno()}"

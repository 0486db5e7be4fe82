"""Mount a volume. Creates it if it is missing, starts a server in the background unless one runs,
and makes a file system if the volume has never held data. If the server ends, it is started again
and I/O goes on. VOLUME@NAME mounts that snapshot, read-only unless --scratch is given."""

import argparse
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ftl.core.errors import VolumeError
from ftl.core.units import MIB, format_size
from ftl.volume.directory import VolumeDirectory
from nbdseq.cli import arguments as types
from nbdseq.cli import attach, systemd
from nbdseq.host import filesystems, options
from nbdseq.host.line import Report

if TYPE_CHECKING:
    from nbdseq.host.record import RunDirectory

HELP = "mount a volume, creating it and its file system if need be"
_REPLAYED = (
    "the file system had not been unmounted or frozen, so its journal was replayed in memory"
)
UNREPLAYED = (
    "warning: the journal cannot be replayed here ({}), so the latest changes may be missing or "
    "look damaged; a copy on a writable disk will have them"
)
#: A file system leaves a little of its device unused, but never this much.
_UNUSED_SHARE, _UNUSED_BYTES = 0.1, 256 * MIB


def add_arguments(parser: argparse.ArgumentParser) -> None:
    attach.add_arguments(parser)
    parser.add_argument("directory", metavar="DIR", type=Path, help="where to mount it")
    parser.add_argument(
        "--fs",
        choices=filesystems.KINDS,
        help="the file system for a volume that has never held data (default: ext4)",
    )
    parser.add_argument(
        "-o",
        "--options",
        action="append",
        metavar="LIST",
        help="mount options, which overrule noatime and discard; may be repeated",
    )
    add_scratch(parser, "a snapshot")


def add_scratch(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--scratch",
        action="store_true",
        help=f"mount {what} writable, and throw the changes away at umount; until then they take "
        "room in $TMPDIR or /var/tmp",
    )


def run(arguments: argparse.Namespace) -> int:
    from nbdseq.cli import covering, mounted
    from nbdseq.host import attachment, mounts, overlays

    point = os.path.realpath(arguments.directory)
    asked = options.parse(arguments.options or [])
    own_place = overlays.place_at(point) if arguments.scratch else None
    with attach.turn(arguments, own_place) as (volume, place), systemd.mount_unit(place):
        path, snapshot = attach.split(volume)
        _refuse_contradictions(arguments, asked, snapshot)
        if record := attachment.current(place):
            if trouble := attachment.trouble(place, record):
                undo = "umount" if record.mount_point else "detach"
                raise VolumeError(f"{trouble}; run nbdseq {undo} first")
            points = mounts.points_of(record.device or "")
            if (
                points
                and arguments.scratch
                and (record.volume, record.snapshot) != (str(path), snapshot)
            ):
                raise VolumeError(f"something is already mounted on {points[0]}")
            if point in points:
                mounted.refuse_other(arguments, asked, place, record, point)
                print(types.printable(f"{volume} is already mounted on {point}."))
                return 0
            if points or not record.mount_point:
                use = f"mounted on {points[0]}" if points else f"attached as {record.device}"
                raise VolumeError(f"{volume} is already {use}")
        if mounts.source_at(point):
            raise VolumeError(f"something is already mounted on {point}")
        covering.refuse_needed(Path(point), covering.needed_for(arguments, path))
        hidden = covering.warnings(Path(point))
        mounting = _Mounting(arguments, asked, volume, place, point)
        with made(Path(point)):
            if record:
                # It was unmounted with the system's own umount.
                attachment.release(place, record, unmount=False)
            mounting.mount()
        mounted.note(arguments, asked, place)
        mounting.notes += hidden
        read_only = bool(os.statvfs(point).f_flag & os.ST_RDONLY)
        room = overlays.describe_room(place) if arguments.scratch else None
        if not (read_only or snapshot):
            mounting.fill_volume()
        elif not (snapshot or arguments.read_only or "ro" in asked):
            mounting.notes.append("warning: the mount is read-only, as the volume's server is")
    for note in mounting.notes:
        print(types.printable(f"nbdseq: {note}"), file=sys.stderr)
    what = f"{mounting.name} on {mounting.device}{', read-only' * read_only}"
    print(types.printable(f"Mounted {volume} on {point}: {what}."))
    if room:
        print(types.printable(room))
    return 0


def _refuse_contradictions(
    arguments: argparse.Namespace, asked: list[str], snapshot: str | None
) -> None:
    if not arguments.scratch:
        if "rw" in asked and (snapshot or arguments.read_only):
            rival = (
                "a snapshot, which is read-only without --scratch" if snapshot else "--read-only"
            )
            raise VolumeError(f"-o rw contradicts {rival}")
    elif not snapshot:
        raise VolumeError(
            f"--scratch is for a snapshot, and {arguments.volume} is none; take one with nbdseq "
            "snapshot create, and mount VOLUME@NAME"
        )
    elif arguments.read_only or "ro" in asked:
        rival = "--read-only" if arguments.read_only else "-o ro"
        raise VolumeError(f"{rival} contradicts --scratch, which is for writing")


@dataclass
class _Mounting:
    arguments: argparse.Namespace
    asked: list[str]
    volume: Path
    place: "RunDirectory"
    point: str
    #: The file system's type and size, and its device. The size is 0 if it is not known.
    name: str = ""
    size_bytes: int = 0
    device: str = ""
    report: Report = field(default_factory=Report)
    notes: list[str] = field(default_factory=list)

    def mount(self) -> None:
        if self.arguments.scratch:
            self._mount_overlaid(scratch=True)
            return
        try:
            self._mount_plainly()
        except filesystems.NeedsWritesError:
            try:
                self._mount_overlaid(scratch=False)
                is_lasting = attach.split(self.volume)[1]
                self.notes.append(
                    _REPLAYED + "; this mount fails if the server ends" * (not is_lasting)
                )
            except VolumeError as error:
                self._mount_plainly(replay=False)
                self.notes.append(UNREPLAYED.format(error))

    def fill_volume(self) -> None:
        """It may have grown while it was not mounted. A failure is no reason to unmount."""
        if self.name not in filesystems.KINDS:
            return
        whole = self.report.size_bytes
        try:
            if VolumeDirectory(self.volume).read_manifest().geometry.size_has_grown:
                filesystems.grow(self.name, self.device, self.point)
            elif 0 < self.size_bytes < whole - min(whole * _UNUSED_SHARE, _UNUSED_BYTES):
                # Unasked, that could overwrite what its owner keeps behind it.
                size = str(whole) if whole % MIB else f"{whole // MIB}M"
                command = shlex.join(["nbdseq", "grow", str(self.volume), "--size", size])
                self.notes.append(
                    f"the {self.name} fills only {format_size(self.size_bytes)} of the volume's "
                    f"{format_size(whole)}; to enlarge it, run this while it is mounted: {command}"
                )
        except (VolumeError, OSError) as error:
            self.notes.append(f"warning: the file system may not fill the grown volume: {error}")

    def _mount_plainly(self, *, replay: bool = True) -> None:
        with attach.attached(
            self.arguments, self.volume, self.place, self.point, reading="ro" in self.asked
        ) as (self.device, self.report):
            if self.report.read_only and "rw" in self.asked:
                raise VolumeError("-o rw contradicts the running server, which is read-only")
            self.name = _file_system(self.arguments, self.device, self.report)
            self.size_bytes = filesystems.size_of(self.device)
            given = self.name, self.device, self.point, self.asked
            if not self.report.read_only:
                filesystems.mount(*given)
                return
            # A freeze leaves XFS's log in use, but with nothing new.
            is_frozen_xfs = self.name == "xfs" and bool(attach.split(self.volume)[1])
            filesystems.mount_read_only(*given, replay=replay and not is_frozen_xfs)

    def _mount_overlaid(self, *, scratch: bool) -> None:
        """For scratch, or else to replay a journal that a plain mount could not."""
        from nbdseq.host import overlays

        over = None if scratch else self.report
        with attach.attached(
            self.arguments, self.volume, self.place, self.point, over=over, scratch=scratch
        ) as (self.device, report):
            with overlays.explained(self.place):
                self.name = self.name or _file_system(self.arguments, self.device, report)
            given = self.name, self.device, self.point, self.asked
            overlays.mount(self.place, *given, scratch=scratch)


def _file_system(arguments: argparse.Namespace, device: str, report: Report) -> str:
    """Makes one if the volume has never held data. Returns its type."""
    volume = shlex.quote(str(arguments.volume))
    if report.blank:
        if report.read_only:
            raise VolumeError(f"{volume} has no file system yet, and is served read-only")
        name: str = arguments.fs or filesystems.DEFAULT
        filesystems.make(name, device, zeroed=report.zeroed)
        return name
    found = filesystems.identify(device)
    attaching = f"nbdseq attach {volume}"
    if report.read_only and not attach.split(arguments.volume)[1]:
        attaching += " --read-only"
    if not found.is_file_system:
        if found.name:
            raise VolumeError(
                f"{volume} holds {found.name}, not a file system; {attaching} gives a device for "
                "its own tools"
            )
        if found.has_partitions:
            raise VolumeError(
                f"{volume} holds a whole disk with partitions, not one file system; {attaching} "
                "prints a device, partx -u DEVICE finds them, and mount DEVICEp2 DIR mounts the "
                "second"
            )
        raise VolumeError(
            f"{volume} has no file system that can be mounted, and may hold data, so none was "
            f"made; {attaching} gives a device to examine, repair or format"
        )
    if arguments.fs not in (None, found.name):
        raise VolumeError(
            f"{volume} holds {found.name}, not {arguments.fs}; leave --fs out to mount it"
        )
    return found.name


@contextmanager
def made(point: Path) -> Iterator[None]:
    missing = [each for each in (point, *point.parents) if not each.exists()]
    if not missing and not point.is_dir():
        raise VolumeError(f"{point} is not a directory")
    try:
        point.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        with suppress(OSError):
            for each in missing:
                each.rmdir()
        raise

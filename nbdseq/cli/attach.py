"""Make a volume a block device, and print the device's name. Starts a server in the background,
with these options, unless one runs. If the server ends, it is started again and I/O goes on.
VOLUME@NAME gives a read-only device of that snapshot."""

import argparse
import errno
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ftl.core.errors import VolumeError
from ftl.layouts.log.snapshots.commands import check_name
from ftl.volume.directory import VolumeDirectory
from nbdseq.cli import agreement, create, forwarding, serve
from nbdseq.cli.arguments import printable
from nbdseq.control.caller import ask_server, find_server
from nbdseq.control.sectors import REMEMBER_SECTORS
from nbdseq.host import sectors
from nbdseq.host.line import Report

if TYPE_CHECKING:
    from nbdseq.host.record import Record, RunDirectory

HELP = "make a volume a block device"
#: What storage that can only be read answers. All that is known of a server's failure is its text.
_UNWRITABLE = (errno.EROFS, errno.EIO, errno.EPERM, errno.EACCES, errno.ENOSPC)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    serve.add_arguments(parser)
    parser.add_argument(
        "--sector-size",
        type=int,
        choices=sectors.SIZES,
        help="of the device, in bytes; the volume remembers it (default: as last time, or else "
        "what suits the contents, and 4096 for a new volume)",
    )


def run(arguments: argparse.Namespace) -> int:
    from nbdseq.host import attachment

    with turn(arguments) as (volume, place):
        if record := attachment.current(place):
            if trouble := attachment.trouble(place, record):
                raise VolumeError(f"{trouble}; detach it first")
            raise VolumeError(f"{volume} is already attached as {record.device}")
        with attached(arguments, volume, place, None) as (device, _):
            print(device, flush=True)
    return 0


def require_root(arguments: argparse.Namespace) -> None:
    if os.geteuid():
        raise VolumeError(f"{arguments.command} needs root; run it with sudo")


def undo_on_signals() -> None:
    """So that these too undo what is half done, as Ctrl-C does."""
    for number in signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)


def split(path: Path) -> tuple[Path, str | None]:
    """VOLUME@NAME is a snapshot if VOLUME is a volume, and the whole is not one itself."""
    volume, at, name = str(path).rpartition("@")
    if not at or "/" in name or VolumeDirectory(path).manifest_path.exists():
        return path, None
    if not VolumeDirectory(Path(volume)).manifest_path.exists():
        return path, None
    check_name(name, or_scheduled=True)
    return Path(volume), name


@contextmanager
def turn(
    arguments: argparse.Namespace, place: "RunDirectory | None" = None
) -> Iterator[tuple[Path, "RunDirectory"]]:
    """Yields the volume's real path, with any @NAME, and its run directory unless one is given."""
    from nbdseq.host.record import RunDirectory

    require_root(arguments)
    undo_on_signals()
    given, snapshot = split(arguments.volume)
    volume = Path(os.path.realpath(given) + (f"@{snapshot}" if snapshot else ""))
    place = place or RunDirectory.of(volume)
    with place.turn():
        yield volume, place


@contextmanager
def attached(
    arguments: argparse.Namespace,
    volume: Path,
    place: "RunDirectory",
    mount_point: str | None,
    *,
    reading: bool = False,
    over: Report | None = None,
    scratch: bool = False,
) -> Iterator[tuple[str, Report]]:
    """Yields the device and the server's report. If the block fails, all is undone.

    For `reading`, a read-only device will do. With `over`, the report of a read-only device that
    has been released, the new one takes writes and forgets them. So does one for `scratch`.
    """
    from nbdseq.host import loop
    from nbdseq.host.record import Record

    volume, snapshot = split(volume)
    directory = VolumeDirectory(volume)
    if directory.manifest_path.exists():
        agreement.check_manifest(arguments, directory)
    record = Record(str(volume), mount_point, snapshot=snapshot, scratch=scratch)
    record.overlaid = bool(over) or scratch
    record.sector_bytes = over.sector_bytes if over else arguments.sector_size or 0
    with create.removed_on_failure(arguments, volume), ExitStack() as stack:
        device, report, notes = _attach(stack, arguments, place, record, reading or bool(snapshot))
        if arguments.read_only and not (report.read_only or record.overlaid):
            raise VolumeError(
                f"--read-only contradicts the running server, which takes writes{_users(record)}"
            )
        notes += place.log_lines()
        record = place.read() or record
        if not record.server_pid and forwarding.lasting_options(arguments):
            notes.append("nbdseq: a server is running already, and keeps its own options")
        if not record.token:
            notes.append(f"nbdseq: warning: {loop.COST}")
        yield device, report
        if not (report.read_only or record.overlaid):
            notes += _remember_sectors(volume, report, asked_for=bool(arguments.sector_size))
        with suppress(OSError):
            print(*map(printable, notes), sep="\n", end="\n" * bool(notes), file=sys.stderr)


def _attach(
    stack: ExitStack,
    arguments: argparse.Namespace,
    place: "RunDirectory",
    record: "Record",
    reading: bool,
) -> tuple[str, Report, list[str]]:
    """A snapshot's server takes writes if it can, since the volume may be mounted next."""
    from nbdseq.host import attachment
    from nbdseq.host.record import RunDirectory
    from nbdseq.host.servers import Launch

    volume = Path(record.volume)
    socket = RunDirectory.of(volume).socket_path

    def start(*, read_only: bool) -> tuple[str, Report]:
        commands = (
            forwarding.server_command(arguments, volume, socket, first=first)
            for first in (True, False)
        )
        more = ["--read-only"] * read_only
        first, again = (Launch([*words, *more], variables) for words, variables in commands)
        return stack.enter_context(attachment.attached(place, record, first, again))

    existed = VolumeDirectory(volume).manifest_path.exists()
    read_only = record.overlaid and not record.snapshot
    try:
        return *start(read_only=read_only), []
    except VolumeError as error:
        unwritable = any(os.strerror(code) in str(error) for code in _UNWRITABLE)
        if not (existed and unwritable):
            raise
        if (users := _users(record)) or read_only or arguments.read_only:
            raise VolumeError(f"{error}{users}") from None
        if not reading:
            raise VolumeError(f"{error}; --read-only may still get at the files") from None
        return *start(read_only=True), [f"nbdseq: the volume is served read-only: {error}"]


def _users(record: "Record") -> str:
    """The end of a refusal: the snapshots whose devices keep an unsuitable server running."""
    from nbdseq.host.record import RunDirectory

    others = filter(None, (place.read() for place in RunDirectory.all()))
    names = {other.snapshot for other in others if other.volume == record.volume}
    devices = sorted(f"{record.volume}@{name}" for name in names - {None, record.snapshot})
    return f"; first release {', '.join(devices)}, for which it runs" if devices else ""


def _remember_sectors(volume: Path, report: Report, *, asked_for: bool) -> list[str]:
    """Returns any warning. The device is of use all the same."""
    noted = {"sector_bytes": report.sector_bytes, "asked_for": asked_for}
    try:
        if server := find_server(volume):
            ask_server(server, REMEMBER_SECTORS, noted, lambda *_: None)
            return []
        reason = "its server does not answer"
    except (VolumeError, OSError) as error:
        reason = str(error)
    return [
        f"nbdseq: warning: the volume cannot remember its sector size ({reason}); if you partition "
        f"it, give --sector-size {report.sector_bytes} next time"
    ]

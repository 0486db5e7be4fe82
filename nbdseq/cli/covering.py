"""What a mount would hide. A server that starts again finds its files by their paths."""

import argparse
import itertools
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.devices.s3.settings import Location
from ftl.volume.directory import VolumeDirectory
from ftl.volume.places import same_file
from nbdseq.backup.stores import MARKERS
from nbdseq.cli import forwarding
from nbdseq.host import mounts
from nbdseq.host.record import ROOT, RunDirectory

_MOST_LINKS = 40
_NAMED_FILES = 3


def refuse_needed(point: Path, own: Iterable[tuple[str, Path]]) -> None:
    """`own` is what this mount needs, each with words for it."""
    for what, path in itertools.chain(own, _needed_by_others()):
        if any(same_file(each, point) for each in _way_to(path)):
            raise VolumeError(f"the mount would hide {what}: {path} is inside {point}")


def warnings(point: Path) -> list[str]:
    """Of what the directory holds."""
    names = []
    with suppress(OSError):
        names = sorted(os.listdir(point))
    if not names:
        return []
    more = f" and {len(names) - _NAMED_FILES} more" if len(names) > _NAMED_FILES else ""
    return [
        f"warning: {point} was not empty; what it holds ({', '.join(names[:_NAMED_FILES])}{more}) "
        "is hidden until the volume is unmounted, and was not copied into it"
    ]


def needed_for(arguments: argparse.Namespace, volume: Path) -> Iterator[tuple[str, Path]]:
    yield "the volume", volume
    for option, path in forwarding.paths(arguments):
        yield f"the file of {option}", path
    for what, path in parts(volume):
        yield f"the volume's {what}", path


def backup_folder(target: str) -> Iterator[tuple[str, Path]]:
    """It is looked up again for each read."""
    if not Location.parse(target):
        yield "a backup that is to be read", Path(target, MARKERS[0])


def _needed_by_others() -> Iterator[tuple[str, Path]]:
    records = list(filter(None, (place.read() for place in RunDirectory.all())))
    for record in records:
        if record.backup:
            yield from backup_folder(record.backup["target"])
    for other in {record.volume for record in records if not record.backup}:
        for _, path in parts(Path(other)):
            yield f"part of the attached volume {other}", path
    for path in Path(sys.executable), Path(__file__), ROOT:
        yield "nbdseq's own files", path
    for mount in mounts.table():
        yield "another mount", Path(mount.point)


def parts(volume: Path) -> Iterator[tuple[str, Path]]:
    """Any of those in the directory may be a link."""
    from ftl.volume import caching

    directory = VolumeDirectory(volume)
    yield from {"map": directory.map_path, "staging": directory.staging_path}.items()
    with suppress(VolumeError, OSError):
        if Location.parse(data := directory.read_manifest().data):
            yield "spool", directory.spool_path
        else:
            yield "data", Path(data) if data else directory.own_data_path
    with suppress(VolumeError, OSError):
        if record := caching.read_record(directory):
            yield "cache", record.path(directory)


def _way_to(path: Path) -> Iterator[Path]:
    """Each directory in which a name is looked up, through every link. It need not exist."""
    here, ahead, links = Path("/"), list(path.absolute().parts), 0
    while ahead and links <= _MOST_LINKS:
        name = ahead.pop(0)
        if name == "..":
            here = here.parent
        elif name.startswith("/"):
            here = Path("/")
        else:
            yield here
            try:
                ahead[:0] = Path(os.readlink(here / name)).parts
                links += 1
            except OSError:
                here /= name

"""`mount` changes nothing in a live mount, so it succeeds only if that is as it was asked to be."""

import argparse
import json
import shlex
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.volume.directory import VolumeDirectory
from nbdseq.cli import agreement, forwarding
from nbdseq.host import mounts, options
from nbdseq.host.record import Record, RunDirectory

_NOTE_NAME = "asked.json"


def note(arguments: argparse.Namespace, asked: list[str], place: RunDirectory) -> None:
    """What the mount was made with, since the kernel and the server show only some of it."""
    noted = {"mount": asked, "serve": forwarding.lasting_options(arguments)}
    with suppress(OSError):
        (place.path / _NOTE_NAME).write_text(json.dumps(noted))


def refuse_other(
    arguments: argparse.Namespace, asked: list[str], place: RunDirectory, record: Record, point: str
) -> None:
    mount = mounts.at(point)
    if not mount or not mounts.is_on(mount.source, record.device or ""):
        raise VolumeError(f"the volume is mounted on {point}, but another mount hides it")
    agreement.check_manifest(arguments, VolumeDirectory(Path(record.volume)))
    if difference := _difference(arguments, asked, place, record, mount):
        raise VolumeError(
            f"{arguments.volume} is already mounted on {point}, but {difference}; "
            f"to change that, run nbdseq umount {shlex.quote(point)} first"
        )


def _difference(
    arguments: argparse.Namespace,
    asked: list[str],
    place: RunDirectory,
    record: Record,
    mount: mounts.Mount,
) -> str | None:
    serving = forwarding.lasting_options(arguments)
    try:
        noted = json.loads((place.path / _NOTE_NAME).read_bytes())
    except (OSError, ValueError):
        # An earlier release has mounted it, perhaps with this very command.
        noted = {"mount": asked, "serve": serving}
    if arguments.fs not in (None, mount.kind):
        return f"it holds {mount.kind}, not {arguments.fs}"
    # Since Linux 6.15, an ext4 that has met an error says so in a word of its own.
    listed = mount.options + ["ro"] * ("emergency_ro" in mount.options)
    reading = arguments.read_only or "ro" in asked or (record.snapshot and not record.scratch)
    if reading and "ro" not in listed:
        return "it is writable"
    if "ro" in listed and not reading and not _is_served_read_only_by_another(record):
        return "it is read-only"
    if lacking := options.lacking(asked, listed, noted["mount"]):
        return f"without {','.join(lacking)}"
    if arguments.sector_size not in (None, actual := _sector_bytes(record)):
        return f"with sectors of {actual} bytes"
    other = [option for option in serving if option not in noted["serve"]]
    return f"its server was not given {' '.join(other)}" if other else None


def _is_served_read_only_by_another(record: Record) -> bool:
    """Then a new mount would be read-only too."""
    if record.server_pid or record.scratch:
        return False
    return record.overlaid or _attribute(record, "ro") == 1


def _sector_bytes(record: Record) -> int:
    return _attribute(record, "queue/logical_block_size")


def _attribute(record: Record, name: str) -> int:
    return int(Path("/sys/block", Path(record.device or "").name, name).read_text())

"""Make a volume of a backup's newest point, or of an earlier one, and prove it against the digest
that the volume had. Needs only the target and its key file. Overwrites nothing unless forced."""

import argparse
import os
import shlex
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ftl.core.errors import VolumeError
from ftl.core.units import format_size
from ftl.devices.s3.settings import Location
from ftl.volume.creation import create_volume
from ftl.volume.directory import VolumeDirectory
from ftl.volume.outlook import shortfall
from nbdseq.cli import arguments as types
from nbdseq.cli import backup, cache_options, create, provisions, shape

if TYPE_CHECKING:
    from nbdseq.backup.reading import OpenPoint

HELP = "make a volume from a backup"
_MOST_RANGES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    backup.add_target(parser)
    types.add_volume(parser)
    parser.add_argument(
        "--at",
        metavar="TIME",
        help="the last point no later than this, such as '2026-12-24 18:00' or '2h ago' "
        "(default: the newest)",
    )
    parser.add_argument("--size", type=types.size, help="a larger size than the point has")
    create.add_storage(
        parser,
        key_file="unlock the backup, and encrypt any data in s3://, with this",
        force="verify the point first, and then overwrite an existing volume or other data",
    )


def run(arguments: argparse.Namespace) -> int:
    from nbdseq.backup.reading import open_point

    with closing(open_point(arguments.target, arguments.key_file, arguments.at)) as point:
        _refuse_overwriting(arguments, point.target.store.name)
        if arguments.size is None or (
            "--size" in arguments.from_environment and arguments.size < point.size_bytes
        ):
            # A unit's variable has the size that the volume began with.
            arguments.size = point.size_bytes
        elif arguments.size < point.size_bytes:
            raise VolumeError(
                f"the point has {point.size_bytes:,} bytes, more than the size of "
                f"{arguments.size:,}; raise --size or leave it out"
            )
        print(f"Restoring the point of {point.point} ({point.point.utc}).", flush=True)
        with create.removed_on_failure(arguments, arguments.volume):
            copied = _restore(point, arguments)
    volume, key = str(arguments.volume), arguments.key_file
    print(
        f"Restored {types.printable(volume)}: {format_size(arguments.size)}, with "
        f"{format_size(copied)} of data that matches the point's digest."
    )
    _warn_of_damage(point.damaged_ranges)
    if lack := shortfall(VolumeDirectory(arguments.volume)):
        print(f"nbdseq: warning: {types.printable(str(lack))}", file=sys.stderr)
    words = ["nbdseq", "backup", "set", volume, arguments.target]
    command = shlex.join(words + (["--key-file", os.fspath(key)] if key else []))
    print(
        f"It is not backed up yet. To have it take over the target, run: {types.printable(command)}"
    )
    return 0


def _restore(point: "OpenPoint", arguments: argparse.Namespace) -> int:
    from nbdseq.backup.restoring import prove_chunks, prove_index, restore_into

    settings = replace(shape.settings(arguments, arguments.size), compression=arguments.compression)
    cache = cache_options.check_new(arguments, settings.layout, force=arguments.force)
    key_file = arguments.key_file if Location.parse(arguments.data) else None
    provisions.keep_segment_buffers()
    total_bytes = prove_index(point)
    if arguments.force and (arguments.data or arguments.volume.exists()):
        # What is about to be overwritten may be better than a backup that turns out damaged.
        with types.progress_bar("verifying") as progress:
            prove_chunks(point, total_bytes, progress)
    with types.progress_bar("writing the data file") as progress:
        create_volume(
            arguments.volume,
            settings,
            arguments.data,
            force=arguments.force,
            progress=progress,
            key_file=key_file,
            importing=True,
        )
    with types.progress_bar("restoring") as progress:
        restore_into(arguments.volume, point, total_bytes, key_file, progress)
    if cache:
        cache_options.add_to_new(arguments, cache, force=arguments.force)
    return total_bytes


def _refuse_overwriting(arguments: argparse.Namespace, target: str) -> None:
    from nbdseq.backup.stores import overlap

    for place in arguments.volume, arguments.data, arguments.cache:
        if not place or bool(location := Location.parse(str(place))) != bool(
            Location.parse(target)
        ):
            continue
        if (
            overlap(str(location), target)
            if location
            else Path(os.path.realpath(place)).is_relative_to(os.path.realpath(target))
        ):
            raise VolumeError(f"{place} is inside the backup; put the volume somewhere else")


def _warn_of_damage(ranges: list[tuple[int, int]]) -> None:
    if not ranges:
        return
    size = format_size(sum(length for _, length in ranges))
    print(
        f"nbdseq: warning: the volume could not read {size} when the point was made. "
        "That has its last good copy, which may be older, or else zeroes:",
        *(f"  offset {offset}, length {length}" for offset, length in ranges[:_MOST_RANGES]),
        *[f"  and {len(ranges) - _MOST_RANGES} more"] * (len(ranges) > _MOST_RANGES),
        sep="\n",
        file=sys.stderr,
    )

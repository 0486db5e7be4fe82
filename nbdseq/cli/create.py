"""Create a volume: a directory for its map, and a file, a block device or a bucket for its
data. It is empty, or a copy of a disk image or a snapshot. Overwrites nothing unless forced."""

import argparse
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import MIB, SECTOR_BYTES, format_size, round_up
from ftl.devices.file import FileDevice
from ftl.devices.medium import medium_of
from ftl.devices.s3.settings import Location
from ftl.format.codecs import COMPRESSIONS
from ftl.format.geometry import MIN_SIZE_BYTES, is_flash
from ftl.volume.create_options import BUCKET_COMPRESSION, DEFAULT_COMPRESSION, largest_size
from ftl.volume.creation import create_volume
from ftl.volume.directory import VolumeDirectory
from ftl.volume.outlook import shortfall
from ftl.volume.places import same_file
from nbdseq.cli import arguments as types
from nbdseq.cli import cache_options, s3_options, shape
from nbdseq.images.copying import Original, copy_in
from nbdseq.images.image import Image
from nbdseq.images.snapshot import SnapshotImage

HELP = "create a volume"


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        metavar="PATH",
        help="a file, a block device or s3://BUCKET/PREFIX (default: a file inside VOLUME)",
    )


def add_compression(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--compression",
        choices=COMPRESSIONS,
        help="for the blocks written from now on; the volume remembers it "
        f"(default for a new log volume: {DEFAULT_COMPRESSION}; in a bucket "
        f"{BUCKET_COMPRESSION}, and on emulated flash off)",
    )


def add_storage(parser: argparse.ArgumentParser, *, key_file: str, force: str) -> None:
    """Where and how a new volume keeps its data. The help of those two options is the command's."""
    add_data(parser)
    s3_options.add_key_file(parser, key_file)
    add_compression(parser)
    parser.add_argument("--force", action="store_true", help=force)
    shape.add_arguments(parser)
    cache_options.add_arguments(parser, can_drop=False)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    parser.add_argument(
        "--size",
        type=types.size,
        help="the size that clients see, such as 10G "
        "(default: that of the image, or else all of a block device)",
    )
    parser.add_argument(
        "--from",
        dest="image",
        type=Path,
        metavar="IMAGE",
        help="copy a raw image, a block device or the snapshot OTHER@NAME into the volume, but "
        "for its holes and zeroes",
    )
    add_storage(
        parser,
        key_file="encrypt the data in s3://, locked with this file's contents",
        force="overwrite an existing volume, or whatever the data and cache targets hold",
    )


def create(arguments: argparse.Namespace, *, force: bool, image: Original | None = None) -> None:
    size_bytes = _size_that_fills(arguments) if arguments.size is None else arguments.size
    settings = replace(shape.settings(arguments, size_bytes), compression=arguments.compression)
    cache = cache_options.check_new(arguments, settings.layout, force=force)
    with types.progress_bar("writing the data file") as progress:
        manifest = create_volume(
            arguments.volume,
            settings,
            arguments.data,
            force=force,
            progress=progress,
            key_file=arguments.key_file,
            importing=image is not None,
        )
    imported = ""
    if image:
        with types.progress_bar("importing") as progress:
            copied = copy_in(image, arguments.volume, arguments.key_file, progress)
        imported = f", with {format_size(copied)} of data from {types.printable(str(image.path))}"
    geometry = manifest.geometry
    medium = "emulated flash" if is_flash(geometry.device) else "storage"
    print(
        f"Created {types.printable(str(arguments.volume))}: {format_size(geometry.size_bytes)}, "
        f"{geometry.layout} layout, on {format_size(geometry.device_bytes)} of {medium}{imported}.",
        flush=True,
    )
    if cache:
        cache_options.add_to_new(arguments, cache, force=force)
    # The file is sparse, so its disk would otherwise tell only once it is full.
    if lack := shortfall(VolumeDirectory(arguments.volume)):
        print(f"nbdseq: warning: {types.printable(str(lack))}", file=sys.stderr)


def has_size(arguments: argparse.Namespace) -> bool:
    return arguments.size is not None or bool(
        arguments.data and Path(arguments.data).is_block_device()
    )


@contextmanager
def removed_on_failure(arguments: argparse.Namespace, path: Path) -> Iterator[None]:
    """Remove a volume that the block has created, unless it has parts elsewhere, which only its
    directory knows of."""
    directory = VolumeDirectory(path)
    missing = [each for each in (path, *path.parents) if not each.exists()]
    is_new = bool(missing) or (path.is_dir() and not os.listdir(path))
    try:
        yield
    except BaseException:
        if is_new and arguments.size and not (arguments.data or arguments.cache):
            with suppress(VolumeError, OSError):
                directory.remove_volume()
                for each in missing:
                    each.rmdir()
        raise


def _open_original(arguments: argparse.Namespace) -> Image | SnapshotImage:
    """A file whose name has an @ in it is an image, whatever else that could mean."""
    from nbdseq.cli import attach, covering

    path = arguments.image
    other, snapshot = (path, None) if os.path.lexists(path) else attach.split(path)
    theirs = VolumeDirectory(other)
    if not snapshot:
        if theirs.manifest_path.exists():
            raise VolumeError(f"{path} is no image; to copy a volume, name a snapshot: {path}@NAME")
        _refuse_overwriting(arguments, [path])
        return Image(path)
    bucket = Location.parse(theirs.read_manifest().data)
    files = [theirs.manifest_path, *(part for _, part in covering.parts(other))]
    _refuse_overwriting(arguments, files, bucket)
    key_file = arguments.key_file if bucket else None
    if key_file and not Location.parse(arguments.data):
        # It is the original's alone.
        arguments.key_file = None
    return SnapshotImage(other, snapshot, key_file)


def _refuse_overwriting(
    arguments: argparse.Namespace, files: list[Path], bucket: Location | None = None
) -> None:
    directory = VolumeDirectory(arguments.volume)
    targets = [
        Path(each) for each in (arguments.data or directory.own_data_path, arguments.cache) if each
    ]
    if (bucket and bucket == Location.parse(arguments.data)) or any(
        directory.is_metadata(file) or any(same_file(target, file) for target in targets)
        for file in files
    ):
        raise VolumeError(
            f"the volume would overwrite {arguments.image}, which it is to be a copy of"
        )


def _create_from(image: Original, arguments: argparse.Namespace) -> None:
    if arguments.size is None:
        arguments.size = max(MIN_SIZE_BYTES, round_up(image.size_bytes, SECTOR_BYTES))
    elif arguments.size < image.size_bytes:
        raise VolumeError(
            f"{image.path} has {image.size_bytes:,} bytes, more than the size of "
            f"{arguments.size:,}; raise --size or leave it out"
        )
    with removed_on_failure(arguments, arguments.volume):
        create(arguments, force=arguments.force, image=image)
    if arguments.size - image.size_bytes >= MIB:
        grow = shlex.join(["nbdseq", "grow", str(arguments.volume), "--size", str(arguments.size)])
        print(
            f"The image fills only {format_size(image.size_bytes)}. To enlarge its file system, "
            f"mount the volume and run: {types.printable(grow)}"
        )


def _size_that_fills(arguments: argparse.Namespace) -> int:
    data = Path(arguments.data)
    with closing(FileDevice(data, read_only=True)) as device:
        device_bytes, reported = device.size_bytes, medium_of(data).erase_block_bytes
    if is_flash(arguments.device or ""):
        raise VolumeError("emulated flash needs --size")
    return largest_size(
        device_bytes, lambda size: shape.settings(arguments, size).on_host(reported)
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.image:
        with closing(_open_original(arguments)) as image:
            _create_from(image, arguments)
    elif has_size(arguments):
        create(arguments, force=arguments.force)
    else:
        parser = types.Parser(prog="nbdseq create")
        parser.error("--size is required, unless --data is a block device or --from is given")
    return 0

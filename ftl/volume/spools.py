"""The spool of a volume directory. It may hold the only copy of flushed writes, so a new one is
made beside it, and takes its place only when nothing can refuse any more."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ftl.core.errors import DamageError
from ftl.core.paths import sync_directory
from ftl.devices.base import closed_on_failure
from ftl.devices.s3.root import Root
from ftl.devices.s3.spool import Spool, SpoolFile
from ftl.devices.watch import Watch
from ftl.volume.directory import VolumeDirectory


def existing(
    directory: VolumeDirectory, *, read_only: bool = False, watch: Watch | None = None
) -> Spool:
    if not directory.spool_path.exists():
        raise DamageError("the spool is missing")
    if not read_only:
        directory.give(directory.spool_path)
    file = SpoolFile(directory.spool_path, read_only=read_only, watch=watch)
    with closed_on_failure(file):
        directory.admit(directory.spool_path, file.fileno())
        return Spool(file)


@contextmanager
def provisional(directory: VolumeDirectory, root: Root) -> Iterator[Spool]:
    """An empty one, for the caller to close. It is deleted unless the block calls `install`."""
    path = _provisional_path(directory)
    path.unlink(missing_ok=True)
    try:
        directory.provide(path)
        with closed_on_failure(SpoolFile(path, create=True)) as file:
            directory.admit(path, file.fileno())
            spool = Spool.format(file, root.volume, root.segment_bytes)
        yield spool
    finally:
        path.unlink(missing_ok=True)


def install(directory: VolumeDirectory) -> None:
    _provisional_path(directory).replace(directory.spool_path)
    sync_directory(directory.path)


def _provisional_path(directory: VolumeDirectory) -> Path:
    return directory.spool_path.with_name("spool.new")

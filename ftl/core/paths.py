"""The way to a file, and making it outlast a power cut.

A file that the user made a moment ago is not on the disk yet, and neither are the directories and
links that lead to it. Syncing the file keeps its bytes, but none of these names.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MOST_LINKS = 40
#: Some shared folders cannot sync a directory, and some read-only file systems nothing at all.
_CANNOT_SYNC = (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS, errno.EROFS)


@contextmanager
def opened(path: Path | str, flags: int, parent: int | None = None) -> Iterator[int]:
    """A file that this creates is for its owner alone."""
    descriptor = os.open(path, flags, 0o600, dir_fd=parent)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def names_on_the_way(path: Path) -> Iterator[Path]:
    """Each name that is looked up to reach the file, in a directory whose path has no links."""
    place, ahead, links = Path("/"), list(path.absolute().parts), 0
    while ahead:
        name = Path(os.path.normpath(place / ahead.pop(0)))
        yield name
        if not os.path.islink(name):
            place = name
        elif (links := links + 1) > _MOST_LINKS:
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))
        else:
            ahead[:0] = name.readlink().parts


def sync_names(*paths: Path) -> None:
    """Of files or directories, and of all that leads to them."""
    names = (name for path in paths for name in names_on_the_way(path))
    for directory in dict.fromkeys(name.parent for name in names):
        # A directory that may only be passed through is hardly one that this user has just made.
        with suppress(PermissionError, FileNotFoundError):
            sync_directory(directory)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def sync_descriptor(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise

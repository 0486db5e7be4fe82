"""Takes open volumes away from a forked child.

A child gets a copy of the engine, which shares the parent's files and staging but not its later
state. It also shares the parent's locks, for as long as it keeps their descriptors.
"""

import ctypes
import os
import resource
import select
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.devices.s3.settings import Location
from ftl.volume import staging_file
from ftl.volume.directory import VolumeDirectory

#: A file's device and inode.
Identity = tuple[int, int]

_CHILD_PATIENCE_MILLISECONDS = 5000
_MOST_DESCRIPTORS_TRIED = 1 << 16


class Claim:
    """A process's hold on a volume, from before it opens the first file until `release`."""

    def __init__(self, owner: object, path: Path, data: str | None) -> None:
        self._owner = owner
        self._directory = VolumeDirectory(path.absolute())
        self._data = data
        self._before = _descriptors()
        self._found: dict[int, Identity] | None = None
        _claims.add(self)

    def settle(self) -> None:
        """Every file is open. From now on it does not matter if one is renamed."""
        self._found = self._find()

    def release(self) -> None:
        _claims.discard(self)

    def disown(self) -> None:
        # Collecting the engine would run its clean-up, on files that the parent is using.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._owner))
        for descriptor, identity in (self._find() if self._found is None else self._found).items():
            if _identity(descriptor) == identity:
                # The number stays taken, so that no other file gets it.
                os.close(descriptor)
                null = os.open(os.devnull, os.O_RDONLY)
                if null != descriptor:
                    os.dup2(null, descriptor, inheritable=False)
                    os.close(null)

    def _find(self) -> dict[int, Identity]:
        files = set(map(_identity, self._paths()))
        return {
            descriptor: identity
            for descriptor, identity in _descriptors().items()
            if identity in files and self._before.get(descriptor) != identity
        }

    def _paths(self) -> Iterator[Path]:
        directory = self._directory
        yield directory.path
        if self._data is not None:
            yield Path(self._data)
        with suppress(OSError, VolumeError):
            yield from directory.path.iterdir()
            if in_memory := staging_file.memory_path(directory.staging_path):
                yield in_memory
            data = directory.read_manifest().data
            if not Location.parse(data):
                yield directory.data_path(data)
            if directory.cache_path.exists():
                from ftl.volume import caching

                if record := caching.read_record(directory):
                    yield record.path(directory)


def _identity(file: int | Path) -> Identity | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _descriptors() -> dict[int, Identity]:
    try:
        numbers = list(map(int, os.listdir("/proc/self/fd")))
    except OSError:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        numbers = list(range(min(limit, _MOST_DESCRIPTORS_TRIED)))
    return {number: identity for number in numbers if (identity := _identity(number))}


_claims: set[Claim] = set()
#: By forking thread: a pipe through which the child says that it has let go.
_pipes: dict[int, tuple[int, int]] = {}


def _before_fork() -> None:
    if _claims:
        _pipes[threading.get_ident()] = os.pipe()


def _in_parent() -> None:
    """Wait for the child, or a volume closed right after the fork might still be locked."""
    if pipe := _pipes.pop(threading.get_ident(), None):
        os.close(pipe[1])
        try:
            watcher = select.poll()
            watcher.register(pipe[0], select.POLLIN)
            watcher.poll(_CHILD_PATIENCE_MILLISECONDS)
        finally:
            os.close(pipe[0])


def _in_child() -> None:
    try:
        while _claims:
            _claims.pop().disown()
    finally:
        if pipe := _pipes.pop(threading.get_ident(), None):
            # Closing is not enough, if a fork by another thread has copied the pipe.
            os.write(pipe[1], b"\0")
            os.close(pipe[0])
            os.close(pipe[1])
        _pipes.clear()


os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)

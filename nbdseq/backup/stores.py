"""A folder or a bucket, as a flat set of objects that are each written whole."""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from ftl.core.errors import VolumeError
from ftl.core.extras import install_hint
from ftl.core.paths import opened, sync_descriptor
from ftl.devices.s3.bucket import Bucket, OutageError
from ftl.devices.s3.service import MissingError
from ftl.devices.s3.settings import Location, S3Settings

T = TypeVar("T")

#: Two copies, since the key is in them.
MARKERS = ("nbdseq-backup.json", "nbdseq-backup.copy.json")
UNFINISHED_SUFFIX = ".unfinished"


class TargetError(VolumeError):
    """The target is out of reach, or refuses. That says nothing about its contents."""


class BrokenError(VolumeError):
    """An object is missing or damaged."""

    def __init__(self, name: str, fault: str = "damaged") -> None:
        super().__init__(f"{name} is {fault}")
        self.name = name


class Store(ABC):
    #: For messages.
    name: str
    #: Whether a listing costs too little to count.
    lists_freely = False

    @abstractmethod
    def get(self, name: str, span: range | None = None) -> bytes:
        """From any thread. Raises `BrokenError` if the object lacks those bytes."""

    @abstractmethod
    def put(self, name: str, body: bytes | bytearray) -> None:
        """Whole or not at all, and durable on return."""

    @abstractmethod
    def names(self) -> list[str]:
        """Of every object."""

    @abstractmethod
    def delete(self, names: list[str]) -> None:
        """In any order, and durable on return. Those that are missing are no error."""

    def close(self) -> None:  # noqa: B027
        """Release the connections."""


def open_store(target: str) -> Store:
    location = Location.parse(target)
    return BucketStore(location) if location else Folder(target)


def locate(target: str) -> str:
    """What a user has typed, as it reads from any directory."""
    if location := Location.parse(target):
        return str(location)
    if not target:
        raise VolumeError("the target is empty; name a folder, or s3://BUCKET/PREFIX")
    if "://" in target:
        # Not quoted, since it may hold a password.
        raise VolumeError("a target is a folder or s3://BUCKET/PREFIX; mount any other share first")
    # Not resolved: that would wait for a share that hangs.
    return os.path.abspath(target)


def overlap(one: str, other: str) -> bool:
    """Whether one of two prefixes in buckets contains the other."""
    return f"{one}/".startswith(f"{other}/") or f"{other}/".startswith(f"{one}/")


class Folder(Store):
    """Nothing stays open between calls, so its disk can be unmounted."""

    lists_freely = True

    def __init__(self, path: str) -> None:
        self.name = path

    def get(self, name: str, span: range | None = None) -> bytes:
        with self._entered() as folder:
            try:
                with open(os.open(name, os.O_RDONLY, dir_fd=folder), "rb") as file:
                    file.seek(span.start if span else 0)
                    body = file.read(-1 if span is None else len(span))
            except FileNotFoundError:
                raise BrokenError(name, "missing") from None
            except OSError as error:
                if error.errno not in (errno.EIO, errno.EBADMSG, errno.EUCLEAN):
                    raise
                raise BrokenError(name, f"unreadable ({error.strerror})") from None
        if span is not None and len(body) != len(span):
            raise BrokenError(name, "cut short")
        return body

    def put(self, name: str, body: bytes | bytearray) -> None:
        temporary = f"{name}.{os.urandom(4).hex()}{UNFINISHED_SUFFIX}"
        with self._entered() as folder:
            # In the very directory that is written to: a share may go at any moment, and leave
            # its empty mount point under the same name.
            if name not in MARKERS and not any(_has(folder, marker) for marker in MARKERS):
                raise absent(self.name)
            try:
                with opened(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, folder) as file:
                    rest = memoryview(body)
                    while rest:
                        rest = rest[os.write(file, rest) :]
                    os.fsync(file)
                    # It would push the clients' files out of a small machine's memory.
                    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
                os.rename(temporary, name, src_dir_fd=folder, dst_dir_fd=folder)
            except OSError:
                with suppress(OSError):
                    os.unlink(temporary, dir_fd=folder)
                raise
            sync_descriptor(folder)

    def names(self) -> list[str]:
        with self._entered() as folder:
            return os.listdir(folder)

    def delete(self, names: list[str]) -> None:
        with self._entered() as folder:
            for name in names:
                with suppress(FileNotFoundError):
                    os.unlink(name, dir_fd=folder)
            sync_descriptor(folder)

    @contextmanager
    def _entered(self) -> Iterator[int]:
        try:
            with opened(self.name, os.O_RDONLY | os.O_DIRECTORY) as folder:
                yield folder
        except FileNotFoundError:
            raise absent(self.name) from None
        except OSError as error:
            raise TargetError(f"cannot use {self.name}: {error.strerror}") from error


class BucketStore(Store):
    def __init__(self, location: Location) -> None:
        try:
            from ftl.devices.s3.client import BotoService
        except ModuleNotFoundError as error:
            raise VolumeError(f"a bucket needs {error.name}; {install_hint('s3')}") from None
        self.name = str(location)
        self._service = BotoService(location, S3Settings())

    def get(self, name: str, span: range | None = None) -> bytes:
        try:
            return self._ask(lambda bucket: bucket.get(name, span).body)
        except MissingError:
            raise BrokenError(name, "missing or cut short" if span else "missing") from None

    def put(self, name: str, body: bytes | bytearray) -> None:
        self._ask(lambda bucket: bucket.put(name, body))

    def names(self) -> list[str]:
        return self._ask(lambda bucket: [name for page in bucket.listings("") for name in page])

    def delete(self, names: list[str]) -> None:
        try:
            self._ask(lambda bucket: bucket.delete(names))
        except TargetError:
            # Services disagree on the checksum that such a request needs.
            self._service.dialect.deletes_with_md5 ^= True
            self._ask(lambda bucket: bucket.delete(names))

    def close(self) -> None:
        self._service.close()

    def _ask(self, request: Callable[[Bucket], T]) -> T:
        # A bucket that has run out of time once fails for good, so each request gets its own.
        try:
            return request(Bucket(self._service, S3Settings.timeout_seconds))
        except OutageError as error:
            raise TargetError(str(error)) from None


def absent(target: str) -> TargetError:
    hint = "" if Location.parse(target) else "; if it is on a disk or a share, mount that"
    return TargetError(f"there is no backup at {target}{hint}")


def _has(folder: int, name: str) -> bool:
    try:
        os.stat(name, dir_fd=folder)
    except FileNotFoundError:
        return False
    return True

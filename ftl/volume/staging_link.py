"""The record that ties a directory's staging file to the file in memory that stands in for it.

Both have it in their header, and belong together only if they have the same. Its key is a secret
of those who can read the volume, so nobody else can pass a file off as either.
"""

import json
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

from ftl.core.paths import opened
from ftl.core.units import BLOCK_BYTES
from ftl.devices.medium import SYSFS

LINK_AT = 512
_ROOM_BYTES = BLOCK_BYTES - LINK_AT


@dataclass(frozen=True)
class Link:
    key: str
    boot: str
    #: The file in memory: its path, its tmpfs and its owner.
    path: str
    tmpfs: int
    user: int
    #: The directory's file: its path, and what `identity` gave for it.
    home: str
    device: int
    inode: int
    insertion: int
    #: The synced mark that was saved with this. An earlier release's flush changes that.
    mark: str = ""

    def encode(self) -> bytes:
        text = json.dumps(asdict(self)).encode()
        if len(text) > _ROOM_BYTES and self.home:
            return replace(self, home="").encode()
        return text.ljust(_ROOM_BYTES, b"\0")

    @classmethod
    def read(cls, descriptor: int) -> "Link | None":
        text = os.pread(descriptor, _ROOM_BYTES, LINK_AT).rstrip(b"\0")
        with suppress(ValueError, TypeError, RecursionError):
            link = cls(**json.loads(text))
            is_typed = all(type(getattr(link, each.name)) is each.type for each in fields(cls))
            if is_typed and b"\0" not in os.fsencode(link.path + link.home):
                return link
        return None

    def is_of(self, descriptor: int) -> bool:
        """Whether it was made for this very file, and not for one that this is a copy of."""
        device, inode, insertion = identity(descriptor)
        is_same_disk = insertion == self.insertion or not (insertion and self.insertion)
        return (device, inode) == (self.device, self.inode) and is_same_disk


def identity(descriptor: int) -> tuple[int, int, int]:
    """A device's number is used again, for a clone of the disk too, so Linux's count of the disks
    that it has seen comes third. That is 0 where it is unknown."""
    status = os.fstat(descriptor)
    entry = SYSFS / f"{os.major(status.st_dev)}:{os.minor(status.st_dev)}"
    for path in entry / "diskseq", entry / "../diskseq":
        with suppress(OSError, ValueError):
            return status.st_dev, status.st_ino, int(path.read_text())
    return status.st_dev, status.st_ino, 0


def reopen(found: int, flags: int) -> int:
    """From `O_PATH`, which sets off no device and waits for no pipe that a user has put there."""
    if not stat.S_ISREG(os.fstat(found).st_mode):
        raise FileNotFoundError
    return os.open(f"/proc/self/fd/{found}", flags | os.O_NONBLOCK)


@contextmanager
def reading(path: Path | str) -> Iterator[int]:
    """A regular file."""
    with opened(path, os.O_PATH) as found:
        descriptor = reopen(found, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)

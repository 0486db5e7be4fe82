"""Staging's file in memory: making it, finding it again, and clearing away what nobody will.

It exists while its volume is open, and from a kill to the next opening. Its folder may be open to
all users, so a file there is used only through a descriptor, and only if it has the right link.
"""

import fcntl
import logging
import os
import struct
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ftl.core.paths import opened
from ftl.core.units import BLOCK_BYTES, MIB, round_up
from ftl.devices.descriptors import ALLOCATE, PUNCH_HOLE, fallocate
from ftl.devices.medium import TMPFS, file_system_of
from ftl.engine.staging import Parts
from ftl.engine.staging_image import Image
from ftl.volume.staging_link import LINK_AT, Link, reading, reopen

log = logging.getLogger(__name__)

_PREFIX = "nbdseq-staging-"
#: systemd refuses to reload once /run has less than 16 MiB free.
_LEFT_TO_OTHERS_BYTES = 20 * MIB
#: A volume that is not where it was may only have been moved, or unmounted.
ORPHAN_SECONDS = 24 * 3600
#: In the header: the seconds since boot at which the volume was first missed, or 0.
_MISSED, _MISSED_AT = struct.Struct("<d"), 256


class UnseenError(Exception):
    """The file may well exist, out of this process's reach."""


def read_image(descriptor: int) -> Image:
    size_bytes = os.fstat(descriptor).st_size
    return Image.read(lambda offset, length: os.pread(descriptor, length, offset), size_bytes)


class MemoryFile:
    def __init__(self, path: Path, folder: int, descriptor: int) -> None:
        self.path, self.descriptor = path, descriptor
        self._folder = os.dup(folder)
        self._open_descriptors = [descriptor, self._folder]

    @classmethod
    def make(cls, place: Path, user: int, sizes: list[Parts]) -> "tuple[MemoryFile, Parts] | None":
        """Of the first size that leaves room for others. It has no name until it is published."""
        with suppress(OSError), opened(place, os.O_PATH | os.O_DIRECTORY) as folder:
            _sweep(place, folder, user)
            room = os.fstatvfs(folder)
            spare_bytes = room.f_bavail * room.f_frsize - _LEFT_TO_OTHERS_BYTES
            for parts in sizes:
                # A tmpfs without a limit reports no blocks at all.
                if not room.f_blocks or parts.size_bytes <= spare_bytes:
                    with opened(".", os.O_TMPFILE | os.O_RDWR, folder) as descriptor:
                        # A store into a page that a full tmpfs cannot supply would be a SIGBUS.
                        fallocate(descriptor, ALLOCATE, 0, parts.size_bytes)
                        os.fchmod(descriptor, 0o600)
                        if user != os.geteuid():
                            os.fchown(descriptor, user, -1)
                        path = place / f"{_PREFIX}{os.urandom(12).hex()}"
                        return cls(path, folder, os.dup(descriptor)), parts
        return None

    @classmethod
    def find(cls, link: Link) -> "MemoryFile | None":
        """None if it is known to be gone."""
        path = Path(link.path)
        try:
            with opened(path.parent, os.O_PATH | os.O_DIRECTORY) as folder:
                file = cls._open(path, folder, link.user, os.O_RDONLY)
            with ExitStack() as unless_linked:
                unless_linked.callback(file.close)
                if Link.read(file.descriptor) == link:
                    unless_linked.pop_all()
                    return file
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            raise UnseenError(error.strerror) from None
        nearest = next(filter(os.path.exists, path.absolute().parents))
        if nearest.stat().st_dev != link.tmpfs:
            raise UnseenError("another file system is mounted there")
        return None

    @classmethod
    def _open(cls, path: Path, folder: int, user: int, flags: int) -> "MemoryFile":
        with opened(path.name, os.O_PATH | os.O_NOFOLLOW, folder) as found:
            is_ours = path.name.startswith(_PREFIX) and os.fstat(found).st_uid == user
            if not is_ours or file_system_of(found) != TMPFS:
                raise FileNotFoundError
            return cls(path, folder, reopen(found, flags))

    def publish(self, link: Link) -> None:
        os.pwrite(self.descriptor, link.encode(), LINK_AT)
        # On a descriptor of its own, since a forked child keeps the one that is mapped.
        self._open_descriptors.append(lock := reopen(self.descriptor, os.O_RDWR))
        fcntl.flock(lock, fcntl.LOCK_EX)
        os.link(f"/proc/self/fd/{self.descriptor}", self.path.name, dst_dir_fd=self._folder)

    def is_served(self) -> bool:
        try:
            fcntl.flock(self.descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        return False

    def remove(self) -> None:
        """Where that is not allowed, a later sweep does it."""
        with suppress(OSError):
            named = os.stat(self.path.name, dir_fd=self._folder, follow_symlinks=False)
            if os.path.samestat(named, os.fstat(self.descriptor)):
                os.unlink(self.path.name, dir_fd=self._folder)

    def close(self) -> None:
        while self._open_descriptors:
            os.close(self._open_descriptors.pop())


def _sweep(place: Path, folder: int, user: int) -> None:
    """Of what this user's killed servers have left, free all that no volume can want."""
    for name in os.listdir(f"/proc/self/fd/{folder}"):
        if name.startswith(_PREFIX):
            with (
                suppress(OSError, ValueError, struct.error),
                closing(MemoryFile._open(place / name, folder, user, os.O_RDWR)) as file,
            ):
                if (link := Link.read(file.descriptor)) and not file.is_served():
                    _free_unused_parts(file.descriptor)
                    if _missed_seconds(file.descriptor, link) >= ORPHAN_SECONDS:
                        log.info("freeing the staging of %r, which is no longer there", link.home)
                        file.remove()


def _free_unused_parts(descriptor: int) -> None:
    """Such a file is only ever read again, and never mapped."""
    status = os.fstat(descriptor)
    if status.st_blocks * 512 >= status.st_size:
        image = read_image(descriptor)
        parts, start = image.parts, BLOCK_BYTES + len(image.table)
        slots = [(parts.slot_at(slot), BLOCK_BYTES) for slot in sorted(image.payloads)]
        for offset, length in *slots, (parts.notes_at, len(image.notes)), (parts.size_bytes, 0):
            if (start := round_up(start, BLOCK_BYTES)) < offset:
                fallocate(descriptor, PUNCH_HOLE, start, offset - start)
            start = offset + length


def _missed_seconds(descriptor: int, link: Link) -> float:
    """Raises `OSError` if there is no telling whether the volume is there."""
    now = time.clock_gettime(time.CLOCK_BOOTTIME)
    noted: float = _MISSED.unpack(os.pread(descriptor, _MISSED.size, _MISSED_AT))[0]
    since = noted or now
    with suppress(FileNotFoundError, NotADirectoryError), reading(link.home) as home:
        if Link.read(home) == link:
            since = 0
    if since != noted:
        os.pwrite(descriptor, _MISSED.pack(since), _MISSED_AT)
    return now - since if since else 0

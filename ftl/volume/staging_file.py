"""The file behind staging: its size, its space on disk, and its mapping."""

import errno
import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES
from ftl.devices.descriptors import allocate
from ftl.devices.droppable import DroppableMap
from ftl.engine.staging import staging_bytes
from wal.in_place import overwrite_in_place

#: A header, a table block and one group of slots.
_LEAST_BYTES = 130 * BLOCK_BYTES
#: Less than a group, so that the slots of an existing file stay where they are.
_MOST_GROWTH_BYTES = 128 * BLOCK_BYTES


@contextmanager
def mapped(
    path: Path, volume_blocks: int, admit: Callable[[Path, int], None], *, read_only: bool
) -> Iterator[mmap.mmap | bytearray]:
    """`admit` may refuse the file that has been opened."""
    try:
        size_bytes = path.stat().st_size
    except FileNotFoundError:
        size_bytes = 0
    usable = size_bytes >= _LEAST_BYTES
    if read_only and not usable:
        yield bytearray(staging_bytes(0))
        return
    with ExitStack() as resources:
        # Only the name itself is created, and never what a link there leads to.
        making = 0 if os.path.lexists(path) else os.O_CREAT | os.O_EXCL
        descriptor = os.open(path, os.O_RDONLY if read_only else os.O_RDWR | making, 0o600)
        resources.callback(os.close, descriptor)
        admit(path, descriptor)
        if not read_only:
            # A page with no disk behind it would kill the process when the disk is full.
            if not size_bytes:
                overwrite_in_place(descriptor)
            wanted = staging_bytes(volume_blocks)
            grows = not usable or 0 < wanted - size_bytes <= _MOST_GROWTH_BYTES
            allocate(descriptor, wanted if grows else size_bytes)
        access = mmap.ACCESS_COPY if read_only else mmap.ACCESS_WRITE
        try:
            memory = DroppableMap(descriptor, 0, access=access)
        except OSError as error:
            if error.errno == errno.ENOMEM:
                # Which allocation meets the limit is chance, so all of them get one message.
                raise
            raise VolumeError(f"cannot map {path} into memory: {error.strerror}") from None
        # Reading ahead would make large folios, which are written back whole.
        memory.madvise(mmap.MADV_RANDOM)
        try:
            yield memory
        finally:
            # A traceback may still hold a view; then the mapping goes when that does.
            with suppress(BufferError):
                memory.close()


def enlarge(path: Path, volume_blocks: int) -> None:
    """After a clean stop, when only the header counts: suit the file to a volume that has grown."""
    with suppress(OSError), path.open("r+b") as file:
        status = os.fstat(file.fileno())
        if status.st_nlink > 1 or not os.path.samestat(status, path.lstat()):
            # A link, which may lead to another file by now.
            return
        wanted, disk = staging_bytes(volume_blocks), os.fstatvfs(file.fileno())
        if status.st_size < wanted < disk.f_bavail * disk.f_frsize:
            # Durably, or the old slots' contents might be taken for the longer table's entries.
            file.truncate(BLOCK_BYTES)
            os.fsync(file.fileno())
            allocate(file.fileno(), wanted)

"""The file `staging` in a volume's directory: its size, its space on disk, and writing to it.

It always has the space to take all of staging. Only blocks that differ are written, and counted.
"""

import errno
import os
import struct

from ftl.core.units import BLOCK_BYTES
from ftl.devices.descriptors import allocate
from ftl.engine.staging import Parts
from ftl.engine.staging_image import Image, Piece
from ftl.volume.staging_link import LINK_AT, Link
from wal.in_place import overwrite_in_place

#: In the header: what the last closing wrote, which came too late for that run's totals.
_OWED, _OWED_AT = struct.Struct("<I"), 256


class HomeFile:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        #: What the file has got, and no counter has taken yet.
        self.written_bytes = 0

    def provide(self, parts: Parts) -> None:
        """A mapped page with no disk behind it would kill the process when the disk is full.
        `parts` is for a file that has no slots yet."""
        if not self._size_bytes:
            overwrite_in_place(self.descriptor)
        present = Parts.within(self._size_bytes)
        self.resize(present if present.groups else parts)
        allocate(self.descriptor, self._size_bytes)
        self.written_bytes += _OWED.unpack(os.pread(self.descriptor, _OWED.size, _OWED_AT))[0]

    def affordable(self, wanted: Parts) -> Parts:
        """What is wanted, unless the file would have to grow on a disk that is nearly full."""
        disk = os.fstatvfs(self.descriptor)
        fits = wanted.size_bytes < disk.f_bavail * disk.f_frsize
        return wanted if fits else min(wanted, Parts.within(self._size_bytes))

    def resize(self, parts: Parts) -> None:
        """If the number of slots changes, the file keeps only its header."""
        if (old_bytes := self._size_bytes) == parts.size_bytes:
            return
        if Parts.within(old_bytes) != parts and old_bytes > BLOCK_BYTES:
            # Durably, or what clients wrote into the old slots might pass for entries or notes.
            for offset, zeroes in Image(parts).pieces():
                self._write(offset, zeroes[: max(0, old_bytes - offset)])
            os.fdatasync(self.descriptor)
        try:
            allocate(self.descriptor, parts.size_bytes)
        except OSError:
            os.ftruncate(self.descriptor, old_bytes)
            raise
        os.ftruncate(self.descriptor, parts.size_bytes)

    def link_to(self, link: Link | None, marks: bytes) -> None:
        """Without a link, the file itself is staging."""
        self._write_header(marks.ljust(LINK_AT, b"\0") + (link.encode() if link else b""))

    def save(self, image: Image) -> list[Piece]:
        """The header comes last, and takes the link away. Returns what `undo` needs."""
        self.resize(image.parts)
        replaced = [block for piece in image.pieces() for block in self._write(*piece)]
        if image.payloads:
            os.fdatasync(self.descriptor)
        owed = _OWED.pack(min(self.written_bytes + BLOCK_BYTES, (1 << 32) - 1))
        return replaced + self._write_header(image.marks.ljust(_OWED_AT, b"\0") + owed)

    def undo(self, replaced: list[Piece]) -> None:
        """The header goes first, so the link holds again before the rest changes."""
        for piece in reversed(replaced):
            self._write(*piece)

    @property
    def _size_bytes(self) -> int:
        return os.fstat(self.descriptor).st_size

    def _write_header(self, header: bytes) -> list[Piece]:
        return self._write(0, header.ljust(BLOCK_BYTES, b"\0"))

    def _write(self, offset: int, data: bytes) -> list[Piece]:
        before, replaced = os.pread(self.descriptor, len(data), offset), []
        for start in range(0, len(data), BLOCK_BYTES):
            block, old = (each[start : start + BLOCK_BYTES] for each in (data, before))
            if block != old:
                if os.pwrite(self.descriptor, block, offset + start) < len(block):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                self.written_bytes += BLOCK_BYTES
                replaced.append((offset + start, old))
        return replaced

"""Makes a point's objects. The last one to be written has its name, so it appears whole or not."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ftl.core.arrays import Entries, Numbers
from ftl.core.units import BLOCK_BYTES, MIB
from nbdseq.backup.chains import ZEROES
from nbdseq.backup.objects import MAGIC, PREFIX, Header, Place, Section, StoredPoint, label_of, seal
from nbdseq.backup.points import Level, Point, part_name
from nbdseq.backup.target import Target

#: A part is held in memory, and costs a request.
PART_BYTES = 7 * MIB
_SECTION_BLOCKS = 1 << 14
#: A mount fetches a chunk to read a block, and most blocks come from full and daily points.
#: The others gain from longer chunks: a database writes a page to its log and its table.
_FULL_CHUNK_BLOCKS, _CHUNK_BLOCKS = 64, 512


class Writer:
    def __init__(
        self, target: Target, number: int, level: Level, put: Callable[[str, bytearray], None]
    ) -> None:
        self.id = os.urandom(8).hex()
        self.number, self.level = number, level
        #: Those that have been put.
        self.parts = self.sent_bytes = 0
        self._target, self._put = target, put
        self._chunk_blocks = _FULL_CHUNK_BLOCKS if level <= Level.DAILY else _CHUNK_BLOCKS
        self._part = bytearray()
        self._sections: list[list[int]] = []
        self._blocks: list[int] = []
        self._checksums: list[int] = []
        self._chunks: list[tuple[int, ...]] = []
        self._chunk = bytearray()

    @property
    def is_empty(self) -> bool:
        return not (self._sections or self._blocks)

    def add(self, blocks: Numbers, checksums: Entries, contents: Sequence[bytes]) -> None:
        """A block that comes again overrides itself."""
        for block, checksum, data in zip(
            blocks.tolist(), checksums.tolist(), contents, strict=True
        ):
            if len(self._blocks) >= _SECTION_BLOCKS or (self._blocks and block <= self._blocks[-1]):
                self._end_section()
            self._blocks.append(block)
            self._checksums.append(0 if data == ZEROES else checksum)
            if self._checksums[-1]:
                self._chunk += data
                if len(self._chunk) >= self._chunk_blocks * BLOCK_BYTES:
                    self._end_chunk()

    def finish(self, point: Point, before: Callable[[], None], **facts: Any) -> StoredPoint:
        """`facts` are the rest of the header. `before` is called just before the point appears."""
        self._end_section()
        stored_bytes = self.sent_bytes + len(self._part)
        header = Header(
            **facts, parts=self.parts, stored_bytes=stored_bytes, sections=self._sections
        )
        piece = seal(self._target.cipher, self.id, point.name, header.encode())
        self._part[:0] = PREFIX.pack(MAGIC, len(piece)) + piece
        before()
        self._send(point.name)
        return StoredPoint(self._target, point, (header, len(piece)))

    def _end_chunk(self) -> None:
        if self._chunk:
            self._chunks.append((*self._append(self._chunk), len(self._chunk) // BLOCK_BYTES))
            self._chunk = bytearray()

    def _end_section(self) -> None:
        self._end_chunk()
        if blocks := self._blocks:
            chunks = np.array(self._chunks, np.uint32).reshape(-1, 4)
            section = Section(np.array(blocks), np.array(self._checksums, np.uint32), chunks)
            self._sections.append([blocks[0], blocks[-1], *self._append(section.encode())])
            self._blocks, self._checksums, self._chunks = [], [], []

    def _append(self, contents: bytes | bytearray) -> Place:
        if self._part and len(self._part) + len(contents) // 2 >= PART_BYTES:
            self._send(part_name(self.number, self.id, self.parts))
            self.parts += 1
        label = label_of(self.number, self.id, self.parts, offset := len(self._part))
        self._part += seal(self._target.cipher, self.id, label, contents)
        return Place(self.parts, offset, len(self._part) - offset)

    def _send(self, name: str) -> None:
        self._put(name, self._part)
        self.sent_bytes += len(self._part)
        # A bucket's client refers to it until the collector runs.
        with suppress(BufferError):
            self._part.clear()
        self._part = bytearray()

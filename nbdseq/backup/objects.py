"""The bytes of a point: a header, which lists sections, which list blocks and their chunks.

Each of those is a piece: compressed, encrypted and checked by itself, and valid only in its own
place. Pieces fill parts in turn, and the last part lies in the point's own object.
"""

import json
import struct
import threading
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import zstandard
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers
from ftl.core.buffers import block_views
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices.s3.cipher import AlteredError, Body, Cipher
from ftl.format.checksums import Checksums
from nbdseq.backup.points import Point, part_name
from nbdseq.backup.stores import BrokenError
from nbdseq.backup.target import Target

MAGIC = b"nbdseqBP"
#: The magic, and the length of the header.
PREFIX = struct.Struct("<8sI")
_COUNTS = struct.Struct("<II")
_HASH_BYTES = 8
_MOST_PIECE_BYTES = 64 * MIB


class _Contexts(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=3)
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


class Place(NamedTuple):
    part: int
    offset: int
    length: int


@dataclass(frozen=True)
class Header:
    volume: str
    size_bytes: int
    sector_bytes: int | None
    #: Of the whole volume, by its map, but for the damaged blocks.
    digest: int
    #: The first and the count of each run of blocks that the volume could not read. They have
    #: their last good copy, or else zeroes.
    damaged: list[list[int]]
    #: The volume's write clock; and the machine's boot, and its time since then.
    clock: int
    boot: str
    uptime_ms: int
    #: How many lie in objects of their own.
    parts: int
    #: Of all its pieces but this one.
    stored_bytes: int
    #: Each one's first and last block, and its place. A later one overrides an earlier one.
    sections: list[list[int]]

    def encode(self) -> bytes:
        return json.dumps(asdict(self), separators=(",", ":")).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Header":
        found = json.loads(data)
        return cls(**{field.name: found[field.name] for field in fields(cls)})

    def damaged_blocks(self) -> Numbers:
        runs = (np.arange(first, first + count) for first, count in self.damaged)
        return np.concatenate([NO_NUMBERS, *runs])


@dataclass(frozen=True, eq=False)
class Section:
    #: They rise.
    blocks: Numbers
    #: 0 for a block of zeroes, which is in no chunk.
    checksums: Entries
    #: A row for each: its place, and how many of the other blocks it has, in their order.
    chunks: Entries

    def encode(self) -> bytes:
        gaps = np.diff(self.blocks, prepend=0).astype("<u4")
        # Byte by byte, since the high ones are nearly all zero.
        planes = gaps.view(np.uint8).reshape(-1, 4).T.tobytes()
        tables = self.checksums.astype("<u4").tobytes() + self.chunks.astype("<u4").tobytes()
        return _COUNTS.pack(len(self.blocks), len(self.chunks)) + planes + tables

    @classmethod
    def decode(cls, data: bytes) -> "Section":
        count, chunk_count = _COUNTS.unpack_from(data)
        planes = np.frombuffer(data, np.uint8, 4 * count, _COUNTS.size).reshape(4, count)
        blocks = planes.T.copy().view("<u4").ravel().cumsum(dtype=np.int64)
        tables = np.frombuffer(data, "<u4", offset=_COUNTS.size + 4 * count).copy()
        return cls(blocks, tables[:count], tables[count:].reshape(chunk_count, 4))

    @cached_property
    def stored_rows(self) -> Entries:
        """Of the blocks that are in chunks."""
        return self.checksums.nonzero()[0].astype(np.uint32)

    @cached_property
    def starts(self) -> Numbers:
        """Where in `stored_rows` each chunk begins, and where the last one ends."""
        return np.append(0, self.chunks[:, 3].cumsum(dtype=np.int64))

    def rows_in(self, chunk: int) -> Entries:
        return self.stored_rows[self.starts[chunk] : self.starts[chunk + 1]]

    def find(self, rows: Numbers) -> tuple[Numbers, Numbers]:
        """The chunk of each of these stored blocks, and its number in there."""
        ranks = self.stored_rows.searchsorted(rows.astype(np.uint32))
        chunks = self.starts.searchsorted(ranks, "right") - 1
        return chunks, ranks - self.starts[chunks]


def label_of(number: int, point_id: str, part: int, offset: int) -> str:
    return f"{part_name(number, point_id, part)}@{offset}"


def seal(cipher: Cipher, point_id: str, label: str, contents: Body) -> Body:
    frame = _contexts.compressor.compress(contents)
    body = cipher.encrypt(label, bytes.fromhex(point_id), frame)
    body += xxh3_64_digest(body, xxh3_64_intdigest(label.encode()))
    return body


class StoredPoint:
    """Reads one point's own pieces, from any thread. Whatever is wrong is a `BrokenError`."""

    def __init__(self, target: Target, point: Point, known: tuple[Header, int] | None = None):
        """The header and its stored length may be `known`."""
        self.point, self._store, self._cipher = point, target.store, target.cipher
        self.header, header_bytes = known or self._read_header()
        self._start = PREFIX.size + header_bytes

    def names(self) -> list[str]:
        """Of its objects."""
        return [self._name_of(part) for part in range(self.header.parts + 1)]

    def section(self, index: int) -> Section:
        [data] = self._pieces([Place(*self.header.sections[index][2:])])
        return Section.decode(data)

    def sections(self) -> Iterator[Section]:
        return map(self.section, range(len(self.header.sections)))

    def chunks(self, section: Section, indexes: list[int], *, by_block: bool = True) -> list[bytes]:
        """Each is verified, and `by_block` against the volume's own checksums too. Neighbours are
        fetched with one request."""
        places = [Place(*row[:3]) for row in section.chunks[indexes].tolist()]
        found = self._pieces(places)
        for index, place, data in zip(indexes, places, found, strict=True):
            expected = section.checksums[section.rows_in(index)]
            if len(data) != len(expected) * BLOCK_BYTES or (
                by_block and (Checksums.many(block_views(memoryview(data))) != expected).any()
            ):
                raise BrokenError(self._name_of(place.part))
        return found

    def _read_header(self) -> tuple[Header, int]:
        name = self.point.name
        magic, length = PREFIX.unpack(self._store.get(name, range(PREFIX.size)))
        if magic != MAGIC or not _HASH_BYTES < length < _MOST_PIECE_BYTES:
            raise BrokenError(name)
        piece = self._store.get(name, range(PREFIX.size, PREFIX.size + length))
        return Header.decode(self._unseal(name, name, memoryview(piece))), length

    def _pieces(self, places: list[Place]) -> list[bytes]:
        groups: list[list[Place]] = []
        for place in places:
            last = groups[-1][-1] if groups else None
            if not last or (last.part, last.offset + last.length) != place[:2]:
                groups.append([])
            groups[-1].append(place)
        found = []
        for group in groups:
            part, first, _ = group[0]
            name, start = self._name_of(part), first + self._start * (part == self.header.parts)
            span = range(start, start + sum(place.length for place in group))
            body = memoryview(self._store.get(name, span))
            for _, offset, length in group:
                label = label_of(self.point.number, self.point.id, part, offset)
                found.append(self._unseal(name, label, body[offset - first :][:length]))
        return found

    def _unseal(self, name: str, label: str, piece: memoryview) -> bytes:
        body, check = piece[:-_HASH_BYTES], piece[-_HASH_BYTES:]
        if xxh3_64_digest(body, xxh3_64_intdigest(label.encode())) != check:
            raise BrokenError(name)
        try:
            frame = self._cipher.decrypt(label, bytes.fromhex(self.point.id), bytes(body))
            if zstandard.frame_content_size(frame) > _MOST_PIECE_BYTES:
                raise BrokenError(name)
            return _contexts.decompressor.decompress(frame)
        except (AlteredError, zstandard.ZstdError):
            raise BrokenError(name) from None

    def _name_of(self, part: int) -> str:
        point = self.point
        return point.name if part == self.header.parts else part_name(point.number, point.id, part)

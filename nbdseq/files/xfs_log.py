"""XFS's log. A change may be only there for a minute after it was synced, or until the next mount.

Changes to blocks and to inodes are kept in memory, and laid over what is read. The structures are
those of the kernel's xfs_log_format.h.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ftl.core.errors import VolumeError
from ftl.core.units import KIB, MIB, SECTOR_BYTES, divide_up
from nbdseq.files.base import DAMAGED_JOURNAL, number, require
from nbdseq.files.disk import Disk, UnreadableError

_MAGIC = b"\xfe\xed\xba\xbe"
_RECORD_BYTES, _HEADER_COVERS_BYTES = 256 * KIB, 32 * KIB
#: So many records may be on their way at once, and arrive in any order.
_RECORDS_IN_FLIGHT = 8
_LITTLE_ENDIAN = 1
_START, _COMMIT, _CONTINUED, _UNMOUNT = 0x1, 0x2, 0x8, 0x20
_INODE, _BUFFER = 0x123B, 0x123C
_OF_INODES, _CANCELLED = 0x1, 0x2
_DATA_FORK, _DATA_ROOT, _ATTRIBUTE_FORK, _ATTRIBUTE_ROOT = 0xE, 0x8, 0x1C0, 0x100
_CHUNK_BYTES = 128
LONG_HEADER_BYTES = 72
#: Of the log. What is kept of it takes about twice that in memory.
_MOST_BYTES = 24 * MIB


@dataclass(slots=True)
class LoggedInode:
    lsn: int = 0
    #: As on the disk, but little-endian.
    core: bytes = b""
    data_fork: bytes | None = None
    attribute_fork: bytes | None = None


class Log:
    def __init__(self, disk: Disk, note_gap: Callable[[str], None]) -> None:
        """The disk is the log alone. `note_gap` hears why changes are left out."""
        self._note_gap = note_gap
        self._disk, self._sectors = disk, disk.size_bytes // SECTOR_BYTES
        self.inodes: dict[int, LoggedInode] = {}
        self._chunks: dict[int, bytes] = {}
        #: By sector, that of its last change.
        self._lsns: dict[int, int] = {}
        try:
            self._replay()
        except UnreadableError:
            raise VolumeError("the latest part of the file system's journal is damaged") from None

    def patched(self, offset: int, data: bytes, lsn: int) -> bytes:
        """`lsn` is that of the last change which the data is known to have."""
        sectors = range(offset // SECTOR_BYTES, (offset + len(data)) // SECTOR_BYTES)
        if max(self._lsns.get(sector, -1) for sector in sectors) < lsn:
            return data
        return b"".join(
            self._chunks.get(offset + at) or data[at : at + _CHUNK_BYTES]
            for at in range(0, len(data), _CHUNK_BYTES)
        )

    def _replay(self) -> None:
        open_ones: dict[int, tuple[int, list[bytes]]] = {}
        for lsn, count, body in self._records():
            at = 0
            for _ in range(count):
                transaction, length, flags = struct.unpack_from(">IIxB", body, at)
                region, at = body[at + 12 : at + 12 + length], at + 12 + length
                if flags & _UNMOUNT:
                    for changes in self.inodes, self._chunks, self._lsns:
                        changes.clear()
                elif flags & _START:
                    open_ones[transaction] = lsn, []
                elif transaction not in open_ones:
                    continue
                elif flags & _COMMIT:
                    self._commit(*open_ones.pop(transaction))
                elif flags & _CONTINUED:
                    open_ones[transaction][1][-1] += region
                elif region:
                    open_ones[transaction][1].append(region)
            if (len(self._chunks) + 3 * len(self.inodes)) * _CHUNK_BYTES > _MOST_BYTES:
                raise VolumeError("the file system's journal has too many changes just now")

    def _commit(self, lsn: int, regions: list[bytes]) -> None:
        at = 1
        while at < len(regions):
            kind, count = struct.unpack_from("<HH", regions[at])
            require(count)
            if kind == _BUFFER:
                self._change_buffer(lsn, *regions[at : at + count])
            elif kind == _INODE:
                self._change_inode(lsn, *regions[at : at + count])
            at += count

    def _change_buffer(self, lsn: int, item: bytes, *regions: bytes) -> None:
        flags, sectors, sector, words = struct.unpack_from("<HHqI", item, 4)
        start = sector * SECTOR_BYTES
        places = range(start, start + sectors * SECTOR_BYTES, _CHUNK_BYTES)
        if flags & _CANCELLED:
            for place in places:
                self._chunks.pop(place, None)
        elif not flags & _OF_INODES:
            bits, data = int.from_bytes(item[20 : 20 + 4 * words], "little"), b"".join(regions)
            changed = [place for index, place in enumerate(places) if bits >> index & 1]
            require(len(data) == len(changed) * _CHUNK_BYTES)
            for index, place in enumerate(changed):
                self._chunks[place] = data[index * _CHUNK_BYTES : (index + 1) * _CHUNK_BYTES]
                self._lsns[place // SECTOR_BYTES] = lsn

    def _change_inode(self, lsn: int, item: bytes, *regions: bytes) -> None:
        fields = number("<I", item, 4)
        logged = self.inodes.setdefault(number("<Q", item, len(item) - 40), LoggedInode())
        logged.lsn, logged.core = lsn, regions[0]
        if fields & _DATA_FORK:
            logged.data_fork = _as_stored(regions[1], fields & _DATA_ROOT)
        if fields & _ATTRIBUTE_FORK:
            logged.attribute_fork = _as_stored(regions[-1], fields & _ATTRIBUTE_ROOT)

    def _records(self) -> Iterator[tuple[int, int, bytes]]:
        """From the tail to the first that is incomplete: its LSN, its operations, their bytes."""
        if not (last := self._last_header()):
            return
        end, place = (self._place(number(">Q", last, at)) for at in (16, 24))
        require(end - place <= self._sectors)
        while place <= end:
            header = self._read(place, 1)
            length, lsn = struct.unpack_from(">IQ", header, 12)
            if not header.startswith(_MAGIC) or self._place(lsn) != place:
                break
            if length and number(">I", header, 300) != _LITTLE_ENDIAN:
                raise VolumeError("the file system's journal is from another kind of processor")
            require(length <= _RECORD_BYTES)
            headers = max(1, divide_up(number(">I", header, 320), _HEADER_COVERS_BYTES))
            require(headers <= _RECORD_BYTES // _HEADER_COVERS_BYTES)
            if (body := self._body(place, headers, divide_up(length, SECTOR_BYTES))) is None:
                break
            yield lsn, number(">I", header, 40), body
            place += headers + divide_up(length, SECTOR_BYTES)
        if (end - place) * SECTOR_BYTES > _RECORDS_IN_FLIGHT * _RECORD_BYTES:
            raise VolumeError("the file system's journal changed while it was read")

    def _body(self, place: int, headers: int, sectors: int) -> bytes | None:
        """Each sector begins with the number of its cycle, and a header has the word it hides."""
        record = self._read(place, headers + sectors)
        hidden = record[44:300] + b"".join(
            record[index * SECTOR_BYTES + 4 :][:256] for index in range(1, headers)
        )
        body = bytearray(record[headers * SECTOR_BYTES :])
        for index in range(sectors):
            at = index * SECTOR_BYTES
            if int.from_bytes(body[at : at + 4]) != (place + headers + index) // self._sectors:
                return None
            body[at : at + 4] = hidden[4 * index : 4 * index + 4]
        return bytes(body)

    def _last_header(self) -> bytes | None:
        """The log is written round and round, so the head is where the cycle's number drops."""
        if not (cycle := self._cycle_from(0)):
            self._check_end(0)
            return None
        low, high = 0, self._sectors
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self._cycle_from(middle) >= cycle else (low, middle)
        head = cycle * self._sectors + low
        self._check_end(head + 1)
        for place in range(head, head - _RECORDS_IN_FLIGHT * _RECORD_BYTES // SECTOR_BYTES, -1):
            header = self._read(place, 1)
            if header.startswith(_MAGIC) and self._place(number(">Q", header, 16)) >= place:
                return header
        raise UnreadableError

    def _check_end(self, place: int) -> None:
        """If what follows the last record is damaged, it may have been further records."""
        try:
            self._read(place, 1)
        except UnreadableError:
            self._note_gap(DAMAGED_JOURNAL)

    def _cycle_from(self, sector: int) -> int:
        """Of the first sector from there on that can be read."""
        for place in range(sector, self._sectors):
            try:
                data = self._read(place, 1)
            except UnreadableError:
                continue
            return number(">I", data, 4 if data.startswith(_MAGIC) else 0)
        if not sector:
            raise UnreadableError
        return 0

    def _place(self, lsn: int) -> int:
        """In sectors, counted through all cycles."""
        return (lsn >> 32) * self._sectors + (lsn & 0xFFFFFFFF)

    def _read(self, place: int, count: int) -> bytes:
        first = place % self._sectors
        before_end = min(count, self._sectors - first)
        data = self._disk.read(first * SECTOR_BYTES, before_end * SECTOR_BYTES)
        return data + self._read(0, count - before_end) if before_end < count else data


def _as_stored(fork: bytes, is_root: int) -> bytes:
    """The root of a tree is logged with a whole block's header."""
    return fork[4:8] + fork[LONG_HEADER_BYTES:] if is_root else fork

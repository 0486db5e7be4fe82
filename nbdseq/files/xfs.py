"""Reads XFS of version 5. The kernel's xfs_format.h and xfs_da_format.h give the structures."""

import stat
import struct
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ftl.core.errors import VolumeError
from ftl.core.units import GIB, SECTOR_BYTES, divide_up
from nbdseq.files.base import MAP, MOST_LEVELS, UNWRITTEN, Claim, Run, TopDown, Use, number, require
from nbdseq.files.disk import Disk
from nbdseq.files.xfs_log import LONG_HEADER_BYTES, Log

_OTHER_UUID, _KNOWN_FEATURES = 0x4, 0x1FF
_LOCAL, _EXTENTS, _TREE = 1, 2, 3
_REAL_TIME = 0x1
_WIDE_COUNTS, _OWN = 0x10, 0x20
_CORE_BYTES, _SHORT_HEADER_BYTES, _FOLDER_HEADER_BYTES = 176, 56, 64
#: A folder's indexes lie beyond this offset.
_NAMES_END = 32 * GIB
_FOLDER = 2
#: By a block's magic number: where it has the LSN of its last change.
_LSN_AT = {
    b"XFSB": 240,
    b"XAGF": 208,
    b"XAGI": 320,
    b"AB3B": 24,
    b"IAB3": 24,
    b"BMA3": 32,
    b"XDB3": 16,
    b"XDD3": 16,
}


class _Fork(NamedTuple):
    form: int
    extents: int
    data: bytes


class _Inode(NamedTuple):
    mode: int
    links: int
    is_own: bool
    data: _Fork
    attributes: _Fork


_NO_FORK = _Fork(0, 0, b"")


class Xfs(TopDown):
    unclaimed = Use.METADATA

    def __init__(self, disk: Disk) -> None:
        super().__init__(disk)
        head = disk.read(0, SECTOR_BYTES)
        features = number(">I", head, 216)
        if number(">H", head, 100) & 0xF != 5 or features & ~_KNOWN_FEATURES:
            raise VolumeError("this XFS is of a version that nbdseq cannot read")
        self._uuid = head[248:264] if features & _OTHER_UUID else head[32:48]
        self._block_bytes, self._group_blocks = number(">I", head, 4), number(">I", head, 84)
        self._sector_bytes, self._inode_bytes = number(">H", head, 102), number(">H", head, 104)
        self._inode_bits, self._block_bits = head[123], head[124]
        self._folder_bytes = self._block_bytes << head[192]
        require(SECTOR_BYTES <= self._block_bytes <= self._folder_bytes <= 1 << 16)
        # Linux reads inodes in clusters, so damage to one costs them all.
        self._cluster_inodes = max(32, self._block_bytes // self._inode_bytes)
        log_start, self.root = struct.unpack_from(">QQ", head, 48)
        if not log_start:
            raise VolumeError("the file system's journal is on another device")
        self._log_range = self._offset(log_start), number(">I", head, 96) * self._block_bytes
        self._log = Log(disk.part(*self._log_range), self.note_behind)
        disk.forget()
        head = self._read(0, SECTOR_BYTES, b"XFSB")
        self._size_bytes = number(">Q", head, 8) * self._block_bytes
        self._groups = number(">I", head, 88)
        require(self._size_bytes <= disk.size_bytes)
        require(self._groups == divide_up(number(">Q", head, 8), self._group_blocks))
        # Two for a real-time device, and three kinds of quota.
        self._own = {number(">Q", head, at) for at in (64, 72, 160, 168, 232)}

    def layout(self) -> Iterator[Claim]:
        size, group_bytes = self._block_bytes, self._group_blocks * self._block_bytes
        yield Use.FREE, self._size_bytes, self.disk.size_bytes - self._size_bytes
        yield Use.METADATA, *self._log_range
        for start in range(0, self._size_bytes, group_bytes):
            if not self.disk.damage.touches(start, group_bytes):
                continue
            yield Use.METADATA, start, 4 * self._sector_bytes
            with self.where_readable():
                header = self._read(start + self._sector_bytes, self._sector_bytes, b"XAGF")
                for first, length in self._records(start, number(">I", header, 16), b"AB3B", ">II"):
                    yield Use.FREE, start + first * size, length * size

    def contents(self, among: Collection[int] | None = None) -> Iterator[Claim]:
        for inode in self._in_use() if among is None else sorted(among):
            cluster = (
                self._place(inode - inode % self._cluster_inodes),
                self._cluster_inodes * self._inode_bytes,
            )
            yield Use.METADATA, *cluster
            if inode not in self._own:
                yield inode, *cluster
            with self.where_readable():
                found = self._inode(inode)
                owner = Use.METADATA if found.is_own or inode in self._own else inode
                for fork in found.data, found.attributes:
                    for first, offset, length in self._runs(fork):
                        yield Use.FREE if first == UNWRITTEN else owner, offset, length

    def links(self, inode: int) -> int:
        found = self._inode(inode)
        return min(found.links, 1) if stat.S_ISDIR(found.mode) else found.links

    def entries(self, folder: int) -> Iterator[tuple[bytes, int, bool]]:
        found = self._inode(folder)
        require(stat.S_ISDIR(found.mode))
        if found.data.form == _LOCAL:
            yield from _short_entries(found.data.data)
            return
        size, pieces = self._block_bytes, list[int]()
        for first, start, length in self._runs(found.data):
            for at in range(0, length, size) if 0 <= first < _NAMES_END else ():
                # One of a folder's blocks may be several of the disk's, which need not adjoin.
                pieces = (
                    [*pieces, start + at] if (first + at) % self._folder_bytes else [start + at]
                )
                if len(pieces) * size == self._folder_bytes:
                    with self.where_readable():
                        yield from _entries_in(self._gather(pieces, size))

    def _in_use(self) -> Iterator[int]:
        for group in range(self._groups):
            start = group * self._group_blocks * self._block_bytes
            base = group << self._block_bits + self._inode_bits
            with self.where_readable():
                header = self._read(start + 2 * self._sector_bytes, self._sector_bytes, b"XAGI")
                for first, free in self._records(start, number(">I", header, 20), b"IAB3", ">I4xQ"):
                    yield from (base + first + bit for bit in range(64) if not free >> bit & 1)

    def _records(
        self, start: int, block: int, magic: bytes, layout: str, above: int = MOST_LEVELS
    ) -> Iterator[tuple[int, ...]]:
        """Of a tree in the allocation group that begins at `start`."""
        node = self._read(start + block * self._block_bytes, self._block_bytes, magic)
        level, count = struct.unpack_from(">HH", node, 4)
        require(level < above)
        body = node[_SHORT_HEADER_BYTES:]
        if not level:
            yield from struct.iter_unpack(layout, body[: count * struct.calcsize(layout)])
            return
        key_bytes = 4 if magic == b"IAB3" else 8
        for below in struct.unpack_from(
            f">{count}I", body, len(body) // (key_bytes + 4) * key_bytes
        ):
            with self.where_readable():
                yield from self._records(start, below, magic, layout, level)

    def _runs(self, fork: _Fork) -> Iterator[Run]:
        if fork.form == _EXTENTS:
            yield from self._mapped(0, fork.extents, fork.data)
        elif fork.form == _TREE:
            level, count = struct.unpack_from(">HH", fork.data)
            require(0 < level < MOST_LEVELS)
            yield from self._mapped(level, count, fork.data[4:])

    def _mapped(self, level: int, count: int, body: bytes) -> Iterator[Run]:
        size = self._block_bytes
        require(16 * count <= len(body))
        if not level:
            for high, low in struct.iter_unpack(">QQ", body[: 16 * count]):
                first = UNWRITTEN if high >> 63 else (high >> 9) * size
                yield first, self._offset((high & 0x1FF) << 43 | low >> 21), (low & 0x1FFFFF) * size
            return
        for block in struct.unpack_from(f">{count}Q", body, len(body) // 16 * 8):
            yield MAP, self._offset(block), size
            with self.where_readable():
                node = self._read(self._offset(block), size, b"BMA3")
                require(number(">H", node, 4) == level - 1)
                yield from self._mapped(level - 1, number(">H", node, 6), node[LONG_HEADER_BYTES:])

    def _inode(self, inode: int) -> _Inode:
        core = raw = self.disk.read(self._place(inode), self._inode_bytes)
        logged, order = self._log.inodes.get(inode), ">"
        if logged and raw[160:176] == self._uuid and number(">q", raw, 112) > logged.lsn:
            logged = None
        if logged:
            core, order = logged.core, "<"
        magic, mode, form, links = struct.unpack_from(order + "HHxB10xI", core)
        count, other_count, split, other_form, flags = struct.unpack_from(
            order + "IHBB6xH", core, 76
        )
        more_flags, its_number = struct.unpack_from(order + "Q24xQ", core, 120)
        require(magic == 0x494E and its_number == inode)
        if more_flags & _WIDE_COUNTS:
            count, other_count = number(order + "Q", core, 24), count
        end = _CORE_BYTES + 8 * split if split else len(raw)
        data = (logged and logged.data_fork) or raw[_CORE_BYTES:end]
        attributes = (logged and logged.attribute_fork) or raw[end:]
        return _Inode(
            mode,
            links,
            bool(more_flags & _OWN),
            _Fork(form, count, data) if mode and not flags & _REAL_TIME else _NO_FORK,
            _Fork(other_form, other_count, attributes) if mode and split else _NO_FORK,
        )

    def _place(self, inode: int) -> int:
        block, index = divmod(inode, 1 << self._inode_bits)
        return self._offset(block) + index * self._inode_bytes

    def _offset(self, block: int) -> int:
        group, inside = divmod(block, 1 << self._block_bits)
        return (group * self._group_blocks + inside) * self._block_bytes

    def _read(self, offset: int, length: int, magic: bytes) -> bytes:
        data = self._gather([offset], length)
        require(data.startswith(magic))
        return data

    def _gather(self, offsets: list[int], length: int) -> bytes:
        """One block of records from its pieces, with the log's changes."""
        pieces = [self.disk.read(offset, length) for offset in offsets]
        lsn_at = _LSN_AT.get(pieces[0][:4])
        is_ours = self._uuid in pieces[0][:SECTOR_BYTES]
        lsn = max(0, number(">q", pieces[0], lsn_at)) if lsn_at and is_ours else 0
        changed = zip(offsets, pieces, strict=True)
        return b"".join(self._log.patched(offset, piece, lsn) for offset, piece in changed)


def _short_entries(data: bytes) -> Iterator[tuple[bytes, int, bool]]:
    width = 8 if data[1] else 4
    at = 2 + width
    for _ in range(data[0]):
        end = at + 3 + data[at]
        inode = int.from_bytes(data[end + 1 : end + 1 + width])
        yield data[at + 3 : end], inode, data[end] == _FOLDER
        at = end + 1 + width


def _entries_in(block: bytes) -> Iterator[tuple[bytes, int, bool]]:
    require(block.startswith((b"XDB3", b"XDD3")))
    at, end = _FOLDER_HEADER_BYTES, len(block)
    if block.startswith(b"XDB3"):
        # Its index is in the same block.
        end -= 8 + 8 * number(">I", block, end - 8)
    while at < end:
        if block.startswith(b"\xff\xff", at):
            require(size := number(">H", block, at + 2))
        else:
            inode, name_bytes = struct.unpack_from(">QB", block, at)
            size = divide_up(name_bytes + 12, 8) * 8
            require(number(">H", block, at + size - 2) == at)
            yield block[at + 9 : at + 9 + name_bytes], inode, block[at + 9 + name_bytes] == _FOLDER
        at += size

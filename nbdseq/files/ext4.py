"""Reads ext4, and ext2 and ext3. The kernel's Documentation/filesystems/ext4 gives the format."""

import re
import stat
import struct
from bisect import bisect_right
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

from ftl.core.errors import VolumeError
from ftl.core.units import KIB, divide_up
from nbdseq.files.base import MAP, MOST_LEVELS, UNWRITTEN, Claim, Run, TopDown, Use, number, require
from nbdseq.files.disk import Disk
from nbdseq.files.jbd2 import Journal

_SPARSE_SUPER_2, _CLEAN = 0x200, 0x1
_FILE_TYPES, _NEEDS_RECOVERY, _META_GROUPS, _WIDE, _KNOWN_FEATURES = 0x2, 0x4, 0x10, 0x80, 0x3E7D6
_SPARSE_SUPER, _GROUP_FLAGS = 0x1, 0x410
_NO_INODES, _NO_BITMAP = 0x1, 0x2
_ENCRYPTED, _EXTENTS, _ATTRIBUTE_VALUE, _INLINE = 0x800, 0x80000, 0x200000, 0x10000000
_RESIZE_INODE = 7
_MOST_WRITTEN = 32768
_FOLDER = 2
#: The mode, the links, the sectors, the flags, the map, and both halves of the attributes' block.
_INODE = struct.Struct("<H24xHII4x60s4xI10xH")
_ENTRY = struct.Struct("<IHBB")


class _Group(NamedTuple):
    flags: int
    block_bitmap: int
    inode_bitmap: int
    inode_table: int
    free_clusters: int
    free_inodes: int


class Ext4(TopDown):
    unclaimed = Use.METADATA
    root = 2

    def __init__(self, disk: Disk) -> None:
        super().__init__(disk)
        self._journal: Journal | None = None
        self._group = lru_cache(1024)(self._read_group)
        self._kept_block = lru_cache(64)(self._read_block)
        self._configure(head := disk.read(KIB, KIB))
        if self._features & _NEEDS_RECOVERY:
            self._journal = self._read_journal(number("<I", head, 0xE0))
            disk.forget()
            self._group.cache_clear()
            self._kept_block.cache_clear()
            block, inside = divmod(KIB, self._block_bytes)
            self._configure(self._block(block)[inside:])
        elif not number("<H", head, 0x3A) & _CLEAN:
            # Without a journal, fsync leaves the bitmaps for later.
            self.note_behind("this ext4 has no journal, and is mounted or needs fsck")

    def _configure(self, head: bytes) -> None:
        self._first_block, shift, cluster_shift = struct.unpack_from("<3I", head, 0x14)
        self._group_blocks, self._group_inodes = number("<I", head, 0x20), number("<I", head, 0x28)
        compatible, self._features, self._lesser = struct.unpack_from("<3I", head, 0x5C)
        if self._features & ~_KNOWN_FEATURES:
            raise VolumeError("this ext4 has features that nbdseq cannot read")
        require(shift <= 6 and cluster_shift <= 20)
        self._block_bytes: int = KIB << shift
        self._cluster_blocks = 1 << max(0, cluster_shift - shift)
        is_wide, is_first_revision = self._features & _WIDE, not number("<I", head, 0x4C)
        self._blocks = number("<I", head, 4) | (number("<I", head, 0x150) << 32 if is_wide else 0)
        self._groups = divide_up(self._blocks - self._first_block, self._group_blocks)
        require(self._blocks * self._block_bytes <= self.disk.size_bytes)
        require(self._group_blocks >= 256 and self._group_inodes <= 8 * self._block_bytes)
        self._first_inode = 11 if is_first_revision else number("<I", head, 0x54)
        self._inode_bytes = 128 if is_first_revision else number("<H", head, 0x58)
        self._descriptor_bytes = number("<H", head, 0xFE) if is_wide else 32
        self._first_meta_group = number("<I", head, 0x104)
        self._backups = (
            struct.unpack_from("<II", head, 0x24C) if compatible & _SPARSE_SUPER_2 else None
        )
        self._reserved_blocks = number("<H", head, 0xCE)
        # The journal, three kinds of quota, and the list of orphans.
        self._own = {number("<I", head, at) for at in (0xE0, 0x240, 0x244, 0x26C, 0x280)}

    def _read_journal(self, inode: int) -> Journal:
        if not inode:
            raise VolumeError("the file system's journal is on another device")
        runs = sorted(run for run in self._runs(self._inode(inode)) if run[0] >= 0)

        def read(block: int) -> bytes:
            first, place, length = runs[bisect_right(runs, block, key=lambda run: run[0]) - 1]
            require(0 <= block - first < length)
            if not block:
                # It is asked for to learn what has changed.
                return self.disk.read_afresh(place * self._block_bytes, self._block_bytes)
            return self.disk.read((place + block - first) * self._block_bytes, self._block_bytes)

        return Journal(read, self.note_behind)

    def layout(self) -> Iterator[Claim]:
        size, damage = self._block_bytes, self.disk.damage
        table_bytes = self._group_inodes * self._inode_bytes
        yield Use.FREE, self._blocks * size, self.disk.size_bytes - self._blocks * size
        yield Use.METADATA, 0, 2 * KIB
        for index in range(self._groups):
            start = self._first_block + index * self._group_blocks
            yield Use.METADATA, start * size, self._leading_blocks(index) * size
            with self.where_readable():
                group = self._group(index)
                yield Use.METADATA, group.block_bitmap * size, size
                yield Use.METADATA, group.inode_bitmap * size, size
                yield Use.METADATA, group.inode_table * size, table_bytes
                if not damage.touches(start * size, self._group_blocks * size):
                    continue
                if group.flags & _NO_BITMAP:
                    yield Use.FREE, start * size, self._group_blocks * size
                    continue
                unit = self._cluster_blocks * size
                bits = self._bits(group.block_bitmap, self._group_blocks // self._cluster_blocks)
                # A bitmap has no magic number, and zeroes in its place would make everything free.
                require(bits.count("0") == group.free_clusters)
                for run in re.finditer("0+", bits):
                    yield Use.FREE, start * size + run.start() * unit, len(run[0]) * unit

    def contents(self, among: Collection[int] | None = None) -> Iterator[Claim]:
        size = self._block_bytes
        for inode in self._in_use() if among is None else sorted(among):
            is_own = inode in self._own or (inode < self._first_inode and inode != self.root)
            with self.where_readable():
                place = self._place(inode)
                if not is_own:
                    yield inode, place, self._inode_bytes
                raw = self._inode(inode)
                mode, _, _, flags, _, low, high = _INODE.unpack_from(raw)
                require(mode or is_own)
                owner = Use.METADATA if is_own or flags & _ATTRIBUTE_VALUE else inode
                if low or high:
                    yield owner, (high << 32 | low) * size, size
                for first, block, length in self._runs(raw) if inode != _RESIZE_INODE else ():
                    yield Use.FREE if first == UNWRITTEN else owner, block * size, length * size
                    if (cluster := self._cluster_blocks) > 1:
                        # The bitmap has whole clusters, of which a file may use a part.
                        start, end = block - block % cluster, divide_up(block + length, cluster)
                        yield Use.FREE, start * size, (end * cluster - start) * size

    def links(self, inode: int) -> int:
        mode, links, *_ = _INODE.unpack_from(self._inode(inode))
        return min(links, 1) if stat.S_ISDIR(mode) else int(links)

    def entries(self, folder: int) -> Iterator[tuple[bytes, int, bool]]:
        mode, _, _, flags, inline, *_ = _INODE.unpack_from(raw := self._inode(folder))
        require(stat.S_ISDIR(mode))
        if flags & _ENCRYPTED:
            self.doubt = self.doubt or "some names are encrypted"
        elif flags & _INLINE:
            yield from self._entries_in(inline[4:])
            yield from self._entries_in(_inline_rest(raw))
        else:
            for first, start, length in self._runs(raw):
                for block in range(start, start + length) if first >= 0 else ():
                    with self.where_readable():
                        yield from self._entries_in(self._block(block))

    def _entries_in(self, data: bytes) -> Iterator[tuple[bytes, int, bool]]:
        at, has_types = 0, self._features & _FILE_TYPES
        while at < len(data):
            inode, size, name_bytes, kind = _ENTRY.unpack_from(data, at)
            if len(data) == 1 << 16 and size in (0, 0xFFFF):
                size = len(data)
            require(size >= 8 + name_bytes)
            if inode:
                is_folder = kind == _FOLDER if has_types else self._is_folder(inode)
                yield data[at + 8 : at + 8 + name_bytes], inode, is_folder
            at += size

    def _is_folder(self, inode: int) -> bool:
        return stat.S_ISDIR(number("<H", self._inode(inode), 0))

    def _in_use(self) -> Iterator[int]:
        for index in range(self._groups):
            with self.where_readable():
                if not (group := self._group(index)).flags & _NO_INODES:
                    bits = self._bits(group.inode_bitmap, self._group_inodes)
                    for bit in re.finditer("1", bits):
                        yield index * self._group_inodes + bit.start() + 1
                    require(bits.count("0") == group.free_inodes)

    def _runs(self, raw: bytes) -> Iterator[Run]:
        mode, _, sectors, flags, root, *_ = _INODE.unpack_from(raw)
        is_long_link = stat.S_ISLNK(mode) and number("<I", raw, 4) >= len(root)
        if flags & _INLINE or not sectors:
            return
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode) or is_long_link):
            return
        if flags & _EXTENTS:
            yield from self._extents(root, MOST_LEVELS)
            return
        first = 0
        for index, (block,) in enumerate(struct.iter_unpack("<I", root)):
            depth = max(0, index - 11)
            yield from self._indirect(first, block, depth)
            first += (self._block_bytes // 4) ** depth

    def _extents(self, node: bytes, above: int) -> Iterator[Run]:
        magic, count, depth = struct.unpack_from("<HH2xH", node)
        require(magic == 0xF30A and depth < above)
        for at in range(12, 12 + 12 * count, 12):
            if depth:
                low, high = struct.unpack_from("<IH", node, at + 4)
                yield MAP, high << 32 | low, 1
                with self.where_readable():
                    yield from self._extents(self._block(high << 32 | low), depth)
                continue
            first, length, high, low = struct.unpack_from("<IHHI", node, at)
            if length > _MOST_WRITTEN:
                first, length = UNWRITTEN, length - _MOST_WRITTEN
            yield first, high << 32 | low, length

    def _indirect(self, first: int, block: int, depth: int) -> Iterator[Run]:
        if block:
            yield MAP if depth else first, block, 1
        if block and depth:
            reach = (self._block_bytes // 4) ** (depth - 1)
            with self.where_readable():
                for index, (below,) in enumerate(struct.iter_unpack("<I", self._block(block))):
                    yield from self._indirect(first + index * reach, below, depth - 1)

    def _place(self, inode: int) -> int:
        group, index = divmod(inode - 1, self._group_inodes)
        return self._group(group).inode_table * self._block_bytes + index * self._inode_bytes

    def _inode(self, inode: int) -> bytes:
        block, inside = divmod(self._place(inode), self._block_bytes)
        return self._block(block)[inside : inside + self._inode_bytes]

    def _read_group(self, index: int) -> _Group:
        require(0 <= index < self._groups)
        table, slot = divmod(index, self._block_bytes // self._descriptor_bytes)
        block = KIB // self._block_bytes + 1 + table
        if self._features & _META_GROUPS and table >= max(1, self._first_meta_group):
            leader = index - slot
            block = self._first_block + leader * self._group_blocks + self._has_superblock(leader)
        raw = self._block(block)[slot * self._descriptor_bytes :][: self._descriptor_bytes]
        *lows, flags = struct.unpack_from("<3I2H2xH", raw)
        highs = struct.unpack_from("<3I2H", raw.ljust(64, b"\0"), 32)
        halves = zip(lows, highs, (32, 32, 32, 16, 16), strict=True)
        return _Group(
            flags if self._lesser & _GROUP_FLAGS else 0,
            *(high << bits | low for low, high, bits in halves),
        )

    def _has_superblock(self, group: int) -> bool:
        if self._backups is not None:
            return group in (0, *self._backups)
        # The powers of 3, 5 and 7 are the divisors of their higher powers.
        is_chosen = group == 0 or any(base**32 % group == 0 for base in (3, 5, 7))
        return is_chosen or not self._lesser & _SPARSE_SUPER

    def _leading_blocks(self, group: int) -> int:
        """A group may begin with copies of the superblock and of the groups' descriptors."""
        per_block, has_copy = (
            self._block_bytes // self._descriptor_bytes,
            self._has_superblock(group),
        )
        tables = divide_up(self._groups, per_block)
        if self._features & _META_GROUPS:
            tables = self._first_meta_group
            if group // per_block >= tables:
                return has_copy + (group % per_block in (0, 1, per_block - 1))
        return has_copy * (1 + tables + self._reserved_blocks)

    def _bits(self, block: int, count: int) -> str:
        value = int.from_bytes(self._block(block), "little")
        return f"{value:0{8 * self._block_bytes}b}"[::-1][:count]

    def _block(self, block: int) -> bytes:
        # A search that goes round in circles needs only blocks that are kept.
        self.disk.check_time()
        return self._kept_block(block)

    def _read_block(self, block: int) -> bytes:
        newer = self._journal and self._journal.newer(block)
        return newer or self.disk.read(block * self._block_bytes, self._block_bytes)


def _inline_rest(raw: bytes) -> bytes:
    """What does not fit in place of the map is in the inode's attribute `system.data`."""
    at = first = 128 + number("<H", raw, 128) + 4
    while number("<I", raw, at):
        name_bytes, family, offset, size = struct.unpack_from("<BBH4xI", raw, at)
        if family == 7 and raw[at + 16 : at + 16 + name_bytes] == b"data":
            return raw[first + offset : first + offset + size]
        at += 16 + divide_up(name_bytes, 4) * 4
    return b""

"""Reads btrfs. An inode's number here has that of its subvolume above its own 64 bits."""

import struct
from collections.abc import Collection, Iterator
from functools import lru_cache

from ftl.core.units import BLOCK_BYTES
from nbdseq.files.base import DAMAGED_RECORDS, Claim, FileSystem, Use, number
from nbdseq.files.btrfs_trees import EXTENT_TREE, LAST, ROOT_ITEM, ROOT_TREE, SUPERBLOCKS, Trees
from nbdseq.files.disk import Disk

_TOP_SUBVOLUME, _FIRST, _LAST_ORDINARY = 5, 256, LAST - 255
_NAME, _FURTHER_NAME, _FILE_EXTENT = 12, 13, 108
_SUBVOLUME_NAME, _EXTENT_ITEM, _METADATA_ITEM = 144, 168, 169
_TREE_BLOCK = 0x2
_WRITTEN = 1
_MOST_FOLDERS = 2048


class Btrfs(FileSystem):
    unclaimed = Use.FREE

    def __init__(self, disk: Disk) -> None:
        super().__init__(disk)
        self._trees = Trees(disk, self._note_gap)
        self._names = lru_cache(1024)(self._read_names)

    def _note_gap(self) -> None:
        self.doubt = DAMAGED_RECORDS

    def layout(self) -> Iterator[Claim]:
        for offset in SUPERBLOCKS:
            yield Use.METADATA, offset, BLOCK_BYTES
        for chunk in self._trees.chunks:
            for copy in chunk.copies:
                for offset, length in self.disk.damage.within(copy, chunk.length):
                    for address in self._tree_blocks(chunk.address + offset - copy, length):
                        yield Use.METADATA, copy + address - chunk.address, self._trees.node_bytes
                    if self.doubt and not chunk.has_data:
                        yield Use.METADATA, offset, length

    def _tree_blocks(self, address: int, length: int) -> Iterator[int]:
        low, high = (address - self._trees.node_bytes + 1, 0, 0), (address + length, 0, 0)
        for (start, kind, _), data in self._trees.items(EXTENT_TREE, low, high):
            if kind in (_EXTENT_ITEM, _METADATA_ITEM) and number("<Q", data, 16) & _TREE_BLOCK:
                yield start

    def contents(self, among: Collection[int] | None = None) -> Iterator[Claim]:
        if among is not None:
            for tree, inode in sorted(divmod(each, 1 << 64) for each in among):
                yield from self._extents(tree, inode, inode)
            return
        # An older kind of btrfs keeps its lists of free space in files of the root tree.
        for _, offset, length in self._extents(ROOT_TREE, _FIRST, _LAST_ORDINARY):
            yield Use.METADATA, offset, length
        listed = self._trees.items(ROOT_TREE, (_TOP_SUBVOLUME, 0, 0), (_LAST_ORDINARY, 0, 0))
        for (tree, kind, _), data in listed:
            is_subvolume = kind == ROOT_ITEM and (tree == _TOP_SUBVOLUME or tree >= _FIRST)
            # A deleted one has no references.
            if is_subvolume and number("<I", data, 216):
                yield from self._extents(tree, _FIRST, _LAST_ORDINARY)

    def _extents(self, tree: int, first: int, last: int) -> Iterator[Claim]:
        low, high = (first, _FILE_EXTENT, 0), (last, _FILE_EXTENT, LAST)
        for logged in False, True:
            for (inode, kind, _), data in self._trees.items(tree, low, high, logged=logged):
                if kind != _FILE_EXTENT or data[20] != _WRITTEN:
                    continue
                address, length, skipped, used = struct.unpack_from("<4Q", data, 21)
                if not address:
                    continue
                # A file may use a part of an extent, but needs the whole of a compressed one.
                if not data[16]:
                    address, length = address + skipped, used
                with self.where_readable():
                    for offset in self._trees.places(address, length):
                        yield tree << 64 | inode, offset, length

    def paths(
        self, inodes: Collection[int], among: Collection[bytes] | None = None
    ) -> Iterator[tuple[int, bytes]]:
        for inode in sorted(inodes):
            for folder, name in self._names(inode):
                with self.where_readable():
                    if (above := self._way_to(folder)) is not None:
                        yield inode, above + name

    def _way_to(self, folder: int) -> bytes | None:
        path = b""
        for _ in range(_MOST_FOLDERS):
            if folder == _TOP_SUBVOLUME << 64 | _FIRST:
                return path
            if not (names := self._names(folder)):
                break
            folder, name = names[0]
            path = name + b"/" + path
        return None

    def _read_names(self, of: int) -> list[tuple[int, bytes]]:
        """Each with its folder."""
        tree, inode = divmod(of, 1 << 64)
        if inode == _FIRST:
            low, high = (tree, _SUBVOLUME_NAME, 0), (tree, _SUBVOLUME_NAME, LAST)
            return [
                (key[2] << 64 | number("<Q", data, 0), data[18:])
                for key, data in self._trees.items(ROOT_TREE, low, high)
            ]
        low, high = (inode, _NAME, 0), (inode, _FURTHER_NAME, LAST)
        items = [*self._trees.items(tree, low, high, logged=True)]
        names = []
        for (_, kind, folder), data in items or self._trees.items(tree, low, high):
            while data:
                if kind == _FURTHER_NAME:
                    folder, data = number("<Q", data, 0), data[8:]
                end = 10 + number("<H", data, 8)
                names.append((tree << 64 | folder, data[10:end]))
                data = data[end:]
        return names

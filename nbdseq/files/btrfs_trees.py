"""The trees of a btrfs on one device. The kernel's btrfs_tree.h gives the structures.

No block is changed in place, but a mounted btrfs soon reuses those of an earlier commit. Each says
which commit wrote it, so a search that is overtaken notices, and goes on in the latest.
"""

import struct
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, GIB, KIB, MIB
from nbdseq.files.base import MOST_LEVELS, number, require
from nbdseq.files.disk import NONSENSE, Disk, UnreadableError

SUPERBLOCKS = 64 * KIB, 64 * MIB, 256 * GIB
LAST = (1 << 64) - 1
ROOT_TREE, EXTENT_TREE, LOG = 1, 2, LAST - 5
ROOT_ITEM = 132
_CHUNK_ITEM = 228
_KNOWN_FEATURES, _OTHER_UUID = 0x10FFF, 0x400
#: Those that spread a chunk over several places, and do not just copy it.
_STRIPED = 0x1C8
_HEADER_BYTES = 101
_ITEM, _POINTER = struct.Struct("<QBQII"), struct.Struct("<QBQQQ")

Key = tuple[int, int, int]
Item = tuple[Key, bytes]
#: A block's address, and the commit that wrote it if that is known.
_Pointer = tuple[int, int | None]


class Chunk(NamedTuple):
    address: int
    length: int
    has_data: bool
    #: The offset of each copy.
    copies: tuple[int, ...]


class _OvertakenError(Exception):
    """There has been a commit since the search began."""


class Trees:
    def __init__(self, disk: Disk, note_gap: Callable[[], None]) -> None:
        """`note_gap` hears of each part of a tree that had to be left out."""
        self._disk, self._note_gap = disk, note_gap
        self._load()

    def items(self, tree: int, low: Key, high: Key, *, logged: bool = False) -> Iterator[Item]:
        """In order, both ends included. `logged` gives what was synced since the last commit."""
        while True:
            try:
                if root := self._root(tree, logged):
                    for key, data in self._walk(root, low, high, MOST_LEVELS):
                        yield key, data
                        low = key[0], key[1], key[2] + 1
                return
            except _OvertakenError:
                self._load()

    def places(self, address: int, length: int) -> list[int]:
        chunk = self.chunks[bisect_right(self.chunks, address, key=lambda each: each.address) - 1]
        require(chunk.address <= address <= chunk.address + chunk.length - length)
        return [copy + address - chunk.address for copy in chunk.copies]

    def _load(self) -> None:
        self._disk.forget()
        self._head = head = self._superblock()
        features = number("<Q", head, 188)
        if features & ~_KNOWN_FEATURES:
            raise VolumeError("this btrfs has features that nbdseq cannot read")
        if number("<Q", head, 136) != 1:
            raise VolumeError("this btrfs has a part on another device")
        self._uuid = head[571:587] if features & _OTHER_UUID else head[32:48]
        self.node_bytes = number("<I", head, 148)
        require(BLOCK_BYTES <= self.node_bytes <= 64 * KIB)
        self._roots: dict[tuple[int, bool], _Pointer | None] = {}
        self.chunks: list[Chunk] = []
        at, end = 811, 811 + number("<I", head, 160)
        while at < end:
            self.chunks.append(chunk := _chunk(number("<Q", head, at + 9), head[at + 17 :]))
            at += 17 + 48 + 32 * len(chunk.copies)
        self.chunks.sort()
        root = number("<Q", head, 88), number("<Q", head, 164)
        listed = self._walk(root, (256, _CHUNK_ITEM, 0), (256, _CHUNK_ITEM, LAST), MOST_LEVELS)
        try:
            self.chunks = [_chunk(key[2], data) for key, data in listed]
        except _OvertakenError:
            self._load()

    def _superblock(self) -> bytes:
        return self._disk.read_afresh(SUPERBLOCKS[0], BLOCK_BYTES)

    def _root(self, tree: int, logged: bool) -> _Pointer | None:
        commit, root, _, log_root = struct.unpack_from("<4Q", self._head, 72)
        top = (log_root, None) if logged else (root, commit)
        if not top[0]:
            return None
        if tree == ROOT_TREE:
            return top
        if (tree, logged) not in self._roots:
            low = (LOG, ROOT_ITEM, tree) if logged else (tree, ROOT_ITEM, 0)
            found = None
            for _, data in self._walk(top, low, low if logged else (*low[:2], LAST), MOST_LEVELS):
                found = number("<Q", data, 176), number("<Q", data, 160)
            self._roots[tree, logged] = found
        return self._roots[tree, logged]

    def _walk(self, pointer: _Pointer, low: Key, high: Key, above: int) -> Iterator[Item]:
        if not (node := self._node(pointer, above)):
            if self._superblock()[72:104] != self._head[72:104]:
                raise _OvertakenError
            self._note_gap()
            return
        count, level = struct.unpack_from("<IB", node, 96)
        body = node[_HEADER_BYTES:]
        if not level:
            for item in _ITEM.iter_unpack(body[: count * _ITEM.size]):
                if (key := item[:3]) > high:
                    return
                if key >= low:
                    yield key, body[item[3] : item[3] + item[4]]
            return
        below = list(_POINTER.iter_unpack(body[: count * _POINTER.size]))
        for each in below[max(0, bisect_right(below, low, key=lambda each: each[:3]) - 1) :]:
            if each[:3] > high:
                return
            yield from self._walk(each[3:], low, high, level)

    def _node(self, pointer: _Pointer, above: int) -> bytes | None:
        address, commit = pointer
        with suppress(*NONSENSE):
            for offset in self.places(address, self.node_bytes):
                with suppress(UnreadableError):
                    node = self._disk.read(offset, self.node_bytes)
                    uuid, its_address, its_commit, level = struct.unpack_from(
                        "<16sQ24xQ12xB", node, 32
                    )
                    is_it = (uuid, its_address) == (self._uuid, address) and level < above
                    if is_it and commit in (None, its_commit):
                        return node
        return None


def _chunk(address: int, item: bytes) -> Chunk:
    length, kind, count = struct.unpack_from("<Q16xQ12xH", item)
    if kind & _STRIPED and count > 1:
        raise VolumeError("this btrfs is striped")
    copies = tuple(number("<Q", item, 56 + 32 * index) for index in range(count))
    return Chunk(address, length, bool(kind & 1), copies)

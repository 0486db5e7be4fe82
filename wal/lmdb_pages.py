"""The B-trees of an LMDB 0.9 file, read with system calls and without trusting them.

LMDB reaches its pages through a memory map and believes them. A damaged page makes it abort, and
a page that the disk cannot read raises SIGBUS. Here both are exceptions. So the store reads
through this module, and inspects with it the pages that a commit is about to touch.

Numbers and words in the file are the machine's own, as LMDB writes them.
"""

import errno
import math
import os
import struct
import threading
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from wal.store import CorruptError

#: A page's own number, its kind, and the two ends of its free space.
_HEADER = struct.Struct("N2xHHH")
#: On the first page of a long value, the count of its pages follows the kind.
_OVERFLOW_HEADER = struct.Struct("N2xHI")
#: A value's length or the low half of a child's number, flags or the high half, the key's length.
_NODE = struct.Struct("IHH")
_WORD = struct.Struct("N")
#: A tree's depth and root.
_TREE = struct.Struct(f"6xH{4 * _WORD.size}xN")
#: After the page header: the magic number, then the page size at the start of the first tree.
_META = struct.Struct(f"I{4 + 2 * _WORD.size}xI")
_FREE_TREE_AT = _HEADER.size + _META.size - 4
_MAIN_TREE_AT = _FREE_TREE_AT + _TREE.size
_LAST_PAGE_AT = _MAIN_TREE_AT + _TREE.size
_META_BYTES = _LAST_PAGE_AT + 2 * _WORD.size
_UNSUPPORTED = (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS, errno.EPERM)
_RETRY_SECONDS = 0.1
_IMPATIENT_SECONDS = 300
_MAGIC = 0xBEEFC0DE
_BRANCH, _LEAF, _OVERFLOW = 1, 2, 4
_LONG_VALUE, _NAMED_TREE = 1, 2
_MAX_DEPTH = 32
_MAX_KEY_BYTES = 8
_REMEMBERED_PAGES = 1 << 14


class Tree(NamedTuple):
    #: Zero for an empty tree.
    depth: int
    root: int


class Meta(NamedTuple):
    """One of the two pages that begin the file. Commits write them in turn."""

    page_bytes: int
    free: Tree
    main: Tree
    page_count: int
    transaction: int


class Page:
    """A branch or leaf page. Whatever its bytes, its methods return or raise `CorruptError`."""

    __slots__ = ("data", "nodes", "number")

    def __init__(self, number: int, data: bytes, kind: int) -> None:
        own_number, own_kind, lower, upper = _HEADER.unpack_from(data)
        self.number, self.data = number, data
        sane = _HEADER.size < lower <= upper <= len(data) - _NODE.size and not lower & 1
        if own_number != number or own_kind != kind or not sane:
            raise self.damage()
        #: Where each node begins, in the order of their keys.
        self.nodes = memoryview(data)[_HEADER.size : lower].cast("H")

    def damage(self) -> CorruptError:
        return CorruptError(f"page {self.number} of the map's file is damaged")

    def header(self, node: int) -> tuple[int, int, int]:
        try:
            return _NODE.unpack_from(self.data, node)
        except struct.error:
            raise self.damage() from None

    def key(self, node: int) -> bytes:
        # Searches call this most, so it does without `header`.
        try:
            return self.data[node + 8 : node + 8 + _NODE.unpack_from(self.data, node)[2]]
        except struct.error:
            raise self.damage() from None

    def child(self, index: int) -> int:
        low, high, _ = self.header(self.nodes[index])
        return low | high << 32


#: From the root down: each page, with the index of a node in it.
Trail = list[tuple[Page, int]]


class UncachedError(Exception):
    def __init__(self, offset: int) -> None:
        self.offset = offset


class PageFile:
    """The caller holds an LMDB transaction, so that no page that it follows is reused."""

    def __init__(self, descriptor: int, patience_seconds: float = 0) -> None:
        """A read that fails is tried again for so long, since the fault may pass."""
        self._descriptor = descriptor
        self._patience_seconds = patience_seconds
        self._gave_up_at = -math.inf
        #: A thread whose reads raise `UncachedError` rather than wait, where the kernel can tell.
        self.hurried_thread: int | None = None
        self._can_hurry = hasattr(os, "RWF_NOWAIT")
        self.page_bytes = 0
        self.page_bytes = self.meta(0).page_bytes
        #: Hashes of the pages and the lists of free pages that have been found sound.
        self._sound: set[int] = set()

    def meta(self, transaction: int) -> Meta:
        """That of this transaction, or of a later one."""
        data = self._read((transaction & 1) * self.page_bytes, _META_BYTES)
        magic, page_bytes = _META.unpack_from(data, _HEADER.size)
        if magic != _MAGIC or page_bytes.bit_count() != 1 or not 512 <= page_bytes <= 1 << 16:
            raise CorruptError("the header of the map's file is damaged")
        last_page, transaction = struct.unpack_from("NN", data, _LAST_PAGE_AT)
        free, main = _tree(data, _FREE_TREE_AT), _tree(data, _MAIN_TREE_AT)
        return Meta(page_bytes, free, main, last_page + 1, transaction)

    def newest_meta(self) -> Meta:
        return max(self.meta(0), self.meta(1), key=lambda meta: meta.transaction)

    def named_tree(self, meta: Meta, name: bytes) -> Tree:
        # The main tree holds only the names, so it is one page.
        page = self.page(meta.main.root, 1)
        for node in page.nodes:
            if page.key(node) == name and len(value := self.value(page, node)) == _TREE.size:
                return _tree(value, 0)
        raise page.damage()

    def page(self, number: int, height: int) -> Page:
        """Leaf pages have a height of 1."""
        data = self._read(number * self.page_bytes, self.page_bytes)
        return Page(number, data, _BRANCH if height > 1 else _LEAF)

    def value(self, page: Page, node: int) -> bytes:
        length, flags, key_bytes = page.header(node)
        if flags & _LONG_VALUE:
            return self._read(self.locate_long_value(page, node), length)
        start = node + 8 + key_bytes
        return page.data[start : start + length]

    def locate_long_value(self, page: Page, node: int) -> int:
        """Where in the file a value begins that has pages of its own."""
        length, _, key_bytes = page.header(node)
        if node + 8 + key_bytes + _WORD.size > len(page.data):
            raise page.damage()
        number: int = _WORD.unpack_from(page.data, node + 8 + key_bytes)[0]
        start = number * self.page_bytes
        own_number, kind, count = _OVERFLOW_HEADER.unpack(self._read(start, _HEADER.size))
        if (own_number, kind) != (number, _OVERFLOW) or length > count * self.page_bytes:
            raise CorruptError(f"page {number} of the map's file is damaged")
        return start + _HEADER.size

    def find(self, tree: Tree, keys: list[bytes]) -> Iterator[tuple[Trail, list[bytes]]]:
        """Each leaf page where some of these ascending keys belong, with those keys."""
        if tree.depth and keys:
            yield from self._find([], tree.root, tree.depth, keys)

    def _find(
        self, trail: Trail, number: int, height: int, keys: list[bytes]
    ) -> Iterator[tuple[Trail, list[bytes]]]:
        page = self.page(number, height)
        if height == 1:
            yield [*trail, (page, 0)], keys
            return
        nodes, key_of, start = page.nodes, page.key, 0
        while start < len(keys):
            # A branch page's first key is not used.
            after, end = bisect_right(nodes, keys[start], 1, key=key_of), len(keys)
            if after < len(nodes) and end - start > 1:
                end = bisect_left(keys, key_of(nodes[after]), start + 1)
            below = [*trail, (page, after - 1)]
            yield from self._find(below, page.child(after - 1), height - 1, keys[start:end])
            start = end

    def edge(self, tree: Tree, step: int) -> Iterator[Trail]:
        """The leaf pages from the first on if `step` is 1, or from the last back if it is -1."""
        if tree.depth:
            trail = self.descend([], tree.root, tree.depth, step)
            yield trail
            yield from self.beyond(trail, step)

    def beyond(self, trail: Trail, step: int) -> Iterator[Trail]:
        """The leaf pages after this one if `step` is 1, or before it if it is -1."""
        level = len(trail) - 2
        while level >= 0:
            page, index = trail[level]
            if 0 <= index + step < len(page.nodes):
                above, height = [*trail[:level], (page, index + step)], len(trail) - level - 1
                yield (trail := self.descend(above, page.child(index + step), height, step))
                level = len(trail) - 1
            level -= 1

    def descend(self, above: Trail, number: int, height: int, step: int) -> Trail:
        """Down to a page's first leaf page if `step` is 1, or to its last if it is -1."""
        page = self.page(number, height)
        index = 0 if step > 0 else len(page.nodes) - 1
        trail = [*above, (page, index)]
        return trail if height == 1 else self.descend(trail, page.child(index), height - 1, step)

    def inspect(self, trail: Trail) -> None:
        """Refuse pages whose nodes LMDB could not safely search, move or delete."""
        for height, (page, _) in enumerate(reversed(trail), 1):
            if (digest := xxh3_64_intdigest(page.data)) not in self._sound:
                if not _nodes_are_sound(page, is_leaf=height == 1):
                    raise page.damage()
                self._remember(digest)

    def _remember(self, digest: int) -> None:
        if len(self._sound) >= _REMEMBERED_PAGES:
            self._sound.clear()
        self._sound.add(digest)

    def inspect_long_values(self, page: Page) -> None:
        for node in page.nodes:
            if page.header(node)[1] & _LONG_VALUE:
                self.locate_long_value(page, node)

    def free_lists(self, meta: Meta) -> Iterator[NDArray[np.uintp]]:
        """The numbers of the free pages, in the order that LMDB takes its lists of them."""
        for trail in self.edge(meta.free, 1):
            self.inspect(trail)
            page = trail[-1][0]
            for node in page.nodes:
                value = self.value(page, node)
                words = np.frombuffer(value, np.uintp, len(value) // _WORD.size)
                if not len(words) or words[0] >= len(words):
                    raise page.damage()
                numbers = words[1 : 1 + int(words[0])]
                if len(numbers) and (digest := xxh3_64_intdigest(value)) not in self._sound:
                    # The first two pages are the metas.
                    inside = numbers[0] < meta.page_count and numbers[-1] >= 2
                    if not (inside and (numbers[:-1] > numbers[1:]).all()):
                        raise CorruptError("the map's list of free pages is damaged")
                    self._remember(digest)
                yield numbers

    def _read(self, offset: int, length: int) -> bytes:
        # Damage can name any offset, and a length that would exhaust the memory.
        doubtful = offset >> 62 or length > 1 << 20
        if doubtful and offset + length > os.fstat(self._descriptor).st_size:
            raise CorruptError("the map's file is cut short")
        data = self._pread(length, offset)
        while len(data) < length:
            # A read that fails partway comes back short, and the next one gives the error.
            if not (more := self._pread(length - len(data), offset + len(data))):
                raise CorruptError("the map's file is cut short")
            data += more
        return data

    def _pread(self, length: int, offset: int) -> bytes:
        if self._can_hurry and self.hurried_thread == threading.get_ident():
            try:
                data = bytearray(length)
                # Some kernels give nothing for a page that is missing, as at the end of a file.
                if count := os.preadv(self._descriptor, [data], offset, os.RWF_NOWAIT):
                    return bytes(memoryview(data)[:count])
            except (OSError, NotImplementedError) as error:
                self._can_hurry = isinstance(error, OSError) and error.errno not in _UNSUPPORTED
            if self._can_hurry:
                raise UncachedError(offset)
        began_at = time.monotonic()
        while True:
            try:
                return os.pread(self._descriptor, length, offset)
            except OSError as error:
                # A sector that is bad for good must not hold everything up again and again.
                if error.errno != errno.EIO or began_at - self._gave_up_at < _IMPATIENT_SECONDS:
                    raise
                if time.monotonic() - began_at >= self._patience_seconds:
                    self._gave_up_at = time.monotonic()
                    raise
            time.sleep(_RETRY_SECONDS)


def _tree(data: bytes, offset: int) -> Tree:
    tree = Tree(*_TREE.unpack_from(data, offset))
    # An empty tree has a root of all ones.
    if tree.depth > _MAX_DEPTH or (tree.depth == 0) != (tree.root + 1 == 1 << 8 * _WORD.size):
        raise CorruptError("the root of a tree in the map's file is damaged")
    return tree


def _nodes_are_sound(page: Page, *, is_leaf: bool) -> bool:
    """LMDB packs the nodes without a gap, from the end of the free space to that of the page."""
    data, expected = page.data, _HEADER.unpack_from(page.data)[3]
    for node in sorted(page.nodes):
        length, flags, key_bytes = page.header(node)
        if node != expected or key_bytes > _MAX_KEY_BYTES or flags > _NAMED_TREE:
            return False
        length = 0 if not is_leaf else _WORD.size if flags & _LONG_VALUE else length
        expected += (_NODE.size + key_bytes + length + 1) & ~1
    return expected == len(data) and (is_leaf or len(page.nodes) > 1)

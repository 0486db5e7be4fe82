"""The store in LMDB.

LMDB checks nothing it returns, so every value ends in a checksum that also covers its key. Nor
does it survive damaged pages, so it is left to write, and to keep a reader's pages from reuse.
"""

import errno
import os
import sys
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypeVar

import lmdb
from xxhash import xxh3_64_digest

from wal import lmdb_guard as guard
from wal.accounting import written_by_thread
from wal.in_place import overwrite_in_place
from wal.lmdb_environment import Environment
from wal.lmdb_pages import Page, PageFile, Trail, Tree, UncachedError
from wal.store import ColdError, Commit, CorruptError, Store

T = TypeVar("T")

_CHECKSUM_BYTES = 8
_RECORDS, _LEAVES = b"wal", b"leaves"
_KINDS = {_RECORDS: "WAL record", _LEAVES: "leaf"}
_PAST_EVERY_KEY = b"\xff" * 8
#: Each may map another 64 KiB of the file.
_PUT_AT_ONCE = 64


def _key(number: int) -> bytes:
    return number.to_bytes(8)


def _seal(number: int, value: bytes) -> bytes:
    return value + xxh3_64_digest(value, number)


def structural_faults(path: Path) -> list[str]:
    """Walk the file's pages without LMDB, which trusts them. Slow, and only for a file at rest."""
    if sys.maxsize < 1 << 32:
        # py-lmdb's verifier, which also accounts for every page, reads only 64-bit files.
        return _faults_in_trees(path)
    from lmdb.verify import VerifyError, verify

    try:
        return list(verify(str(path), subdir=False))  # type: ignore[no-untyped-call]
    except VerifyError as error:
        return [str(error)]


def _faults_in_trees(path: Path) -> list[str]:
    with path.open("rb") as file:
        try:
            pages = PageFile(file.fileno())
            meta = pages.newest_meta()
            for tree in (meta.main, meta.free, *(pages.named_tree(meta, name) for name in _KINDS)):
                guard.inspect_whole(pages, tree)
        except CorruptError as error:
            return [str(error.strerror)]
    return []


class LmdbStore(Store):
    def __init__(
        self,
        path: Path,
        *,
        create: bool = False,
        read_only: bool = False,
        shared: bool = False,
        patience_seconds: float = 0,
    ) -> None:
        """`shared` is for reading beside a process that writes."""
        self._path = path
        is_new = not (path.exists() and path.stat().st_size)
        if is_new and not create:
            raise CorruptError(f"{path.name} is missing or empty")
        with self._translated(), ExitStack() as resources:
            flags = (os.O_RDONLY if read_only else os.O_RDWR) | (os.O_CREAT if create else 0)
            self._descriptor = os.open(path, flags, 0o600)
            resources.callback(os.close, self._descriptor)
            with suppress(OSError, AttributeError):
                os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_RANDOM)
            if is_new:
                overwrite_in_place(self._descriptor)
            elif not shared:
                # Before LMDB maps as much as the header says. A writer's file is still changing.
                pages = PageFile(self._descriptor)
                meta = pages.newest_meta()
                guard.refuse_truncated(pages, meta, os.fstat(self._descriptor).st_size)
            self._environment = Environment(
                path, read_only=read_only, locking=shared or not read_only
            )
            resources.callback(self._environment.close)
            self._pages = PageFile(self._descriptor, patience_seconds)
            if create:
                for name in _KINDS:
                    self._environment.database(name, create=True)
            for name in _KINDS:
                self._read(name, lambda tree: None)
            self._resources = resources.pop_all()

    def commit(self, commit: Commit) -> None:
        with self._translated(writing=True), self._environment.writing:
            self._inspect(commit)
            # LMDB does not say how many pages a commit wrote.
            before = written_by_thread()
            while True:
                try:
                    self._write(commit)
                    break
                except lmdb.MapFullError:
                    self._environment.grow()
            values = (value for _, value in (*commit.leaves, commit.record or (0, b"")))
            self.written_bytes += max(written_by_thread() - before, sum(map(len, values)))

    def records(self) -> Iterator[tuple[int, bytes]]:
        def following(tree: Tree) -> tuple[int, bytes] | None:
            for trail, [key] in self._pages.find(tree, [_key(number + 1)]):
                for item in self._items_onward(trail, key):
                    return self._unseal(_RECORDS, *item)
            return None

        # One short transaction each: a long one would keep commits from reusing pages.
        number = -1
        while record := self._read(_RECORDS, following):
            if record[0] <= number:
                raise CorruptError("the WAL's records are out of order")
            number = record[0]
            yield record

    def last_record(self) -> bytes:
        def last(tree: Tree) -> bytes:
            for trail in self._pages.edge(tree, -1):
                page = trail[-1][0]
                return self._unseal(_RECORDS, page, page.nodes[-1])[1]
            raise CorruptError("the WAL is empty")

        return self._read(_RECORDS, last)

    def leaves(self, numbers: Iterable[int]) -> list[tuple[int, bytes]]:
        def look_up(tree: Tree) -> dict[int, bytes]:
            found, proved = [], b""
            for trail, keys in self._pages.find(tree, sorted(set(map(_key, asked)))):
                page = trail[-1][0]
                nodes, key_of = page.nodes, page.key
                for key in keys:
                    index = bisect_left(nodes, key, key=key_of)
                    if index < len(nodes) and key_of(nodes[index]) == key:
                        found.append(self._unseal(_LEAVES, page, nodes[index]))
                    elif key >= proved:
                        proved = self._prove_gap(trail, index, key)
            return dict(found)

        asked = list(numbers)
        values = self._read(_LEAVES, look_up)
        return [(number, values[number]) for number in asked if number in values]

    def leaf_numbers(self, first: int, end: int, limit: int) -> list[int]:
        def scan(tree: Tree) -> list[int]:
            numbers: list[int] = []
            for trail, _ in self._pages.find(tree, [_key(first)]):
                page = trail[-1][0]
                index = bisect_left(page.nodes, _key(first), key=page.key)
                self._prove_gap(trail, index, _key(first))
                for page, node in self._items_onward(trail, _key(first)):
                    number = int.from_bytes(page.key(node))
                    done = number >= end or len(numbers) == limit
                    # A key that follows a gap is either sound, or the one that was in it.
                    if done or (numbers and number != numbers[-1] + 1):
                        self._unseal(_LEAVES, page, node)
                    if done:
                        break
                    numbers.append(number)
            return numbers

        return self._read(_LEAVES, scan)

    def close(self) -> None:
        self._resources.close()

    def _inspect(self, commit: Commit) -> None:
        pages = self._pages
        meta = pages.newest_meta()
        records, leaves = (pages.named_tree(meta, name) for name in (_RECORDS, _LEAVES))
        guard.inspect_bookkeeping(pages, meta)
        guard.inspect_for_puts(pages, records, [_key(commit.record[0])] if commit.record else [])
        guard.inspect_for_puts(pages, leaves, [_key(n) for n, value in commit.leaves if value])
        guard.inspect_for_deletes(pages, leaves, [_key(n) for n, v in commit.leaves if not v])
        if commit.keep_from:
            guard.inspect_for_dropping(pages, records, _key(commit.keep_from))

    def _write(self, commit: Commit) -> None:
        records, leaves = map(self._environment.database, (_RECORDS, _LEAVES))
        with self._environment.begin(write=True) as transaction:
            if commit.record:
                number, data = commit.record
                transaction.put(_key(number), _seal(number, data), db=records)
            values = [(_key(n), _seal(n, value)) for n, value in commit.leaves if value]
            if len(values) > _PUT_AT_ONCE:
                unmap = self._environment.unmapper()
                for start in range(0, len(values), _PUT_AT_ONCE):
                    transaction.cursor(leaves).putmulti(values[start : start + _PUT_AT_ONCE])
                    unmap()
            else:
                transaction.cursor(leaves).putmulti(values)
            for number, value in commit.leaves:
                if not value:
                    transaction.delete(_key(number), db=leaves)
            cursor = transaction.cursor(records)
            while commit.keep_from and cursor.first() and cursor.key() < _key(commit.keep_from):
                cursor.delete()

    def _read(self, name: bytes, look: Callable[[Tree], T]) -> T:
        self._pages.hurried_thread = None if self.may_wait else threading.get_ident()
        try:
            return self._read_pinned(name, look)
        except UncachedError as error:
            raise ColdError(error.offset, partial(self._warm, name, look)) from None
        finally:
            self._pages.hurried_thread = None

    def _warm(self, name: bytes, look: Callable[[Tree], object]) -> None:
        """With no transaction, whose lock would make the reading thread wait after all. So commits
        may reuse the pages meanwhile, and nothing that is found here counts."""
        with suppress(OSError):
            look(self._pages.named_tree(self._pages.newest_meta(), name))

    def _read_pinned(self, name: bytes, look: Callable[[Tree], T]) -> T:
        """Look at a tree as of one commit."""
        environment, pages = self._environment, self._pages
        with self._translated():
            while True:
                # LMDB is about to touch both metas.
                newest = pages.newest_meta()
                try:
                    with environment.reading, environment.begin() as transaction:
                        pinned = transaction.id()
                        meta = newest if newest.transaction == pinned else pages.meta(pinned)
                        return look(pages.named_tree(meta, name))
                except lmdb.MapResizedError:
                    # Another process has written beyond our map.
                    environment.grow()

    def _items_onward(self, trail: Trail, key: bytes) -> Iterator[tuple[Page, int]]:
        """The page and node of each item from a key on, given the trail that leads to that key."""
        start = bisect_left(trail[-1][0].nodes, key, key=trail[-1][0].key)
        for *_, (page, _) in chain([trail], self._pages.beyond(trail, 1)):
            for node in page.nodes[start:]:
                yield page, node
            start = 0

    def _prove_gap(self, trail: Trail, index: int, key: bytes) -> bytes:
        """A damaged key hides its leaf, so a gap counts only between sound ones. Gives its end.

        The key would be at this index of the trail's page.
        """
        above = self._beside(trail, index, 1) or _PAST_EVERY_KEY
        if self._beside(trail, index - 1, -1) >= key or above < key:
            raise CorruptError("the leaves are out of order")
        return above

    def _beside(self, trail: Trail, index: int, step: int) -> bytes:
        """The sound key at an index, or off the page the nearest in the next one, or else empty."""
        page = trail[-1][0]
        if not 0 <= index < len(page.nodes):
            if not (beyond := next(self._pages.beyond(trail, step), None)):
                return b""
            page, index = beyond[-1]
        return _key(self._unseal(_LEAVES, page, page.nodes[index])[0])

    def _unseal(self, name: bytes, page: Page, node: int) -> tuple[int, bytes]:
        key, sealed = page.key(node), self._pages.value(page, node)
        if len(key) != 8:
            raise page.damage()
        number, value = int.from_bytes(key), sealed[:-_CHECKSUM_BYTES]
        if xxh3_64_digest(value, number) != sealed[-_CHECKSUM_BYTES:]:
            raise CorruptError(f"{_KINDS[name]} {number} fails its checksum")
        return number, value

    @contextmanager
    def _translated(self, *, writing: bool = False) -> Iterator[None]:
        try:
            yield
        except lmdb.Error as error:
            code = getattr(error, "code", 0)
            if code <= 0:
                raise CorruptError(f"{self._path.name}: {error}") from None
            # LMDB reports a short write as EIO, and that is how a disk fills up.
            if writing and code == errno.EIO and self._disk_is_full():
                code = errno.ENOSPC
            raise OSError(code, os.strerror(code), str(self._path)) from None

    def _disk_is_full(self) -> bool:
        usage = os.statvfs(self._descriptor)
        return usage.f_bavail * usage.f_frsize < 1 << 20

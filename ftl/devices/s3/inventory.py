"""The inventory: which objects make up the device. Its root is the one object ever replaced.

    root                                 a header, and the rows changed since the last table
    VOLUME-ID/table-NUMBER               a row for every segment that was ever written
    VOLUME-ID/segment-SEGMENT-NUMBER     a segment's blocks, then their index

The root is replaced only on condition that it is still the one last seen, so of two servers just
one gets on. Each writable opening raises the term, and numbers its objects and its versions of
segments from `term << 40`. So no name is used twice, and those of a later owner are all higher.
"""

import re
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftl.core.errors import DamageError
from ftl.core.units import BLOCK_BYTES
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.cipher import AlteredError, Body
from ftl.devices.s3.root import ROOT_NAME, TERM_SHIFT, Root, damaged, seal, unseal
from ftl.devices.s3.service import MissingError

_OWN_NAME = re.compile(r"([0-9a-f]{32})/(?:table|probe|segment-([0-9a-f]{8}))-([0-9a-f]{16})")

_COLUMNS = [
    ("segment", "<u4"),
    ("version", "<u8"),
    ("blocks", "<u4"),
    ("number", "<u8"),
    ("index_bytes", "<u4"),
]
_PLAIN_ROW = np.dtype(_COLUMNS)
_SALTED_ROW = np.dtype([*_COLUMNS, ("salt", "V16")])
#: Roots may repeat this many bytes of rows before a table is worth a request of its own.
_LEAST_REPEATED_BYTES = 1 << 20


class Row(NamedTuple):
    segment: int
    #: Rises when the segment is discarded or overwritten, and stays while it is appended to.
    version: int
    blocks: int = 0
    #: Of the object that holds the blocks, if there are any.
    number: int = 0
    index_bytes: int = 0
    #: What the object was encrypted with, if it was.
    salt: bytes = b""

    @property
    def size_bytes(self) -> int:
        return self.blocks * BLOCK_BYTES + self.index_bytes


class Named(NamedTuple):
    """What one of our names says."""

    volume: str
    segment: int | None
    number: int

    @classmethod
    def parse(cls, name: str) -> "Named | None":
        match = _OWN_NAME.fullmatch(name)
        if match is None:
            return None
        return cls(match[1], int(match[2], 16) if match[2] else None, int(match[3], 16))


class Inventory:
    """Always the last root known to be in the bucket. One thread at a time commits."""

    def __init__(self, bucket: Bucket, root: Root, tag: str) -> None:
        self._bucket = bucket
        self.root = root
        self._tag = tag
        self._lock = threading.Lock()
        self._row_type = _SALTED_ROW if root.cipher.wrapped_key else _PLAIN_ROW
        self._rows = np.zeros(root.segments, self._row_type)
        self._table_bytes = self._repeated_bytes = 0
        self._last_number = root.term << TERM_SHIFT
        #: An object numbered below this that the inventory does not name is never named again.
        self._settled_below = self._last_number
        if root.table:
            table = self._read_table()
            self._table_bytes = len(table)
            self._apply(np.frombuffer(table, self._row_type))
        self._apply(np.frombuffer(root.rows, self._row_type))

    def begin_term(self, announce: Callable[[str], None]) -> None:
        """Fence whoever wrote before. Like `commit`, it fails if the root has been replaced."""
        root = self.root.restamped(term=self.root.term + 1)
        announce(root.stamp)
        self._tag = self._bucket.swap(ROOT_NAME, root.encode(), self._tag)
        self.root = root
        self._settled_below = self._last_number = root.term << TERM_SHIFT

    def next_number(self) -> int:
        with self._lock:
            self._last_number += 1
            return self._last_number

    def row(self, segment: int) -> Row:
        with self._lock:
            return Row(segment, *self._rows[segment].item()[1:])

    def shorter_than(self, blocks: int) -> list[int]:
        """The segments that are begun and not full."""
        with self._lock:
            lengths = self._rows["blocks"]
            return [int(segment) for segment in np.flatnonzero((lengths > 0) & (lengths < blocks))]

    def begun_after(self, row: Row, count: int) -> list[int]:
        """The segments that were begun next, in that order. Only a hint, so it takes no lock."""
        rows = self._rows
        later = np.flatnonzero((rows["version"] > row.version) & (rows["blocks"] > 0))
        if len(later) > count:
            later = later[rows["version"][later].argpartition(count)[:count]]
        return [int(segment) for segment in later[rows["version"][later].argsort()]]

    def name_of(self, row: Row) -> str:
        return self.root.name_of(f"segment-{row.segment:08x}", row.number)

    def upload(self, row: Row, contents: Body) -> Row:
        """Upload a segment's blocks and index. Returns the row to commit."""
        name, cipher = self.name_of(row), self.root.cipher
        salt = cipher.new_salt()
        self._bucket.put(name, cipher.encrypt(name, salt, contents))
        return row._replace(salt=salt)

    def download(self, row: Row, span: range) -> memoryview:
        """Bytes of a segment's blocks and index. Raises `MissingError`."""
        name, cipher = self.name_of(row), self.root.cipher
        body = self._bucket.get(name, cipher.stored_span(span, row.size_bytes)).body
        return cipher.decrypt_span(name, row.salt, body, span, row.size_bytes)

    def is_orphan(self, name: str) -> bool:
        named = Named.parse(name)
        # The limit is read before the rows, and `commit` raises it after changing them.
        if not named or named.volume != self.root.volume or named.number >= self._settled_below:
            return False
        if named.segment is None:
            return named.number != self.root.table
        return named.segment < self.root.segments and self.row(named.segment).number != named.number

    def is_current(self) -> bool:
        """Whether the bucket still holds our root."""
        return self._bucket.tag_of(ROOT_NAME) == self._tag

    def commit(
        self, rows: Sequence[Row], settled_below: int, announce: Callable[[str], None]
    ) -> list[str]:
        """Returns the names no longer needed. Raises `ConflictError` if the root is not ours.

        `announce` gets the new root's stamp before the bucket does.
        """
        unneeded = [self.name_of(old) for row in rows if (old := self.row(row.segment)).blocks]
        columns = len(self._row_type.names or ())
        changed = np.array([row[:columns] for row in rows], self._row_type)
        recent = _overlay(np.frombuffer(self.root.rows, self._row_type), changed)
        self._repeated_bytes += recent.nbytes
        if self._repeated_bytes < max(self._table_bytes, _LEAST_REPEATED_BYTES):
            root = self.root.restamped(rows=recent.tobytes())
        else:
            # Repeating the recent rows has now cost as much as writing all of them does.
            table = _overlay(self._rows[self._rows["version"] > 0], changed).tobytes()
            salt = self.root.cipher.new_salt()
            root = self.root.restamped(table=self.next_number(), table_salt=salt.hex(), rows=b"")
            name = root.name_of("table", root.table)
            self._bucket.put(name, root.cipher.encrypt(name, salt, seal(table)))
            self._table_bytes, self._repeated_bytes = len(table), 0
            if self.root.table:
                unneeded.append(root.name_of("table", self.root.table))
        announce(root.stamp)
        self._tag = self._bucket.swap(ROOT_NAME, root.encode(), self._tag)
        self.root = root
        self._apply(changed)
        self._settled_below = settled_below
        return unneeded

    def lengthen(self, segments: int, announce: Callable[[str], None]) -> None:
        """Like `commit`. The new segments are blank."""
        root = self.root.restamped(segments=segments)
        announce(root.stamp)
        self._tag = self._bucket.swap(ROOT_NAME, root.encode(), self._tag)
        with self._lock:
            rows = np.zeros(segments, self._row_type)
            rows[: len(self._rows)] = self._rows
            self._rows = rows
        self.root = root

    def _read_table(self) -> bytes:
        root, where = self.root, self._bucket.name
        name, salt = root.name_of("table", root.table), bytes.fromhex(root.table_salt)
        try:
            return unseal(root.cipher.decrypt(name, salt, self._bucket.get(name).body), where)
        except AlteredError:
            raise damaged(where) from None
        except MissingError:
            raise DamageError(f"part of the catalog at {where} is missing") from None

    def _apply(self, rows: NDArray[Any]) -> None:
        with self._lock:
            self._rows[rows["segment"]] = rows


def _overlay(old: NDArray[Any], new: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate([old[~np.isin(old["segment"], new["segment"])], new])

"""Keeps a chip on a backing that drops, reorders and tears unsynced writes.

A crash puts the whole chip back to one of its commits: after a kill the last, after a power cut
one no older than the last sync. So a translation layer only has to be consistent where it commits.

- Payloads are never overwritten while a commit that can come back refers to them. A page is
  written once per erase, and an erase moves the erase block to another place of the backing.
- A commit appends a record to the journal: the table rows that changed, and a checksum of the
  payloads written. Recovery stops at the first record that is torn or whose payloads are.
- Payloads are checked only past the anchor's `durable_bytes`. A place is reused when the record
  that gave it up is behind a durable anchor, which is two syncs later.
- A checkpoint writes the tables to the idle one of two areas and starts a new epoch, in which
  no older record is valid.
"""

import struct
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from xxhash import xxh3_64, xxh3_64_intdigest

from ftl.core.arrays import distinct
from ftl.core.errors import DamageError
from ftl.core.units import BLOCK_BYTES, MIB, round_up
from ftl.devices.base import Device, read_bytes
from ftl.devices.nand.header import Anchor, Areas, read_anchor, write_anchor
from ftl.devices.nand.settings import Geometry
from ftl.devices.nand.tables import COUNTS_BYTES, ERASE_BLOCK_FIELDS, Numbers, Rows, Tables

#: The most erases that a layer makes between two calls of `settle`.
_STEP_ERASES = 4
_CHECKPOINT_PIECE_BYTES = 16 * MIB
#: Checksum and length of the body.
_RECORD_HEAD = struct.Struct("<QQ")
#: Checksum of the payloads; numbers of payload runs, erase blocks and pages.
_BODY = struct.Struct("<QQQQ")


class ChipFile:
    """Opening recovers the tables and writes nothing. Call `checkpoint` before any change."""

    def __init__(self, backing: Device, geometry: Geometry, identity: int) -> None:
        self.tables = Tables(geometry)
        self._backing = backing
        self._identity = identity
        self._areas = Areas(geometry)
        self._width = geometry.settings.pages_per_erase_block
        self._anchor = read_anchor(backing, identity)
        self._journal_bytes = 0
        self._journal_tail = b""
        self._start_record()
        self._load_checkpoint()
        self._replay_journal()
        unused = np.setdiff1d(np.arange(self._areas.places), self.tables.places)
        self._free_places: list[int] = unused[::-1].tolist()
        self._released_places: list[int] = []
        self._cooling_places: list[int] = []

    def read(self, pages: Numbers) -> Rows:
        payloads = np.empty((len(pages), BLOCK_BYTES), np.uint8)
        for offset, start, end in self._runs(pages):
            self._backing.read(offset, [payloads[start:end].reshape(-1).data])
        return payloads

    def write(self, pages: Numbers, payloads: Rows) -> None:
        for offset, start, end in self._runs(pages):
            run = payloads[start:end].reshape(-1).data
            self._backing.write(offset, [run])
            self._payload_hash.update(run)
            self._payload_runs += (offset, len(run))

    def erase(self, erase_block: int) -> None:
        self._released_places.append(int(self.tables.places[erase_block]))
        self.tables.places[erase_block] = self._free_places.pop()
        self.changed(np.arange(erase_block * self._width, (erase_block + 1) * self._width))

    def changed(self, pages: Numbers) -> None:
        """Have the next commit store these pages' rows, and those of their erase blocks."""
        self._changed_pages.append(pages.astype("<i4"))

    def settle(self) -> None:
        """The tables are consistent: make room for the next step, if need be."""
        while len(self._free_places) < _STEP_ERASES:
            self.commit()
            self._sync()

    def commit(self, *, counts_too: bool = False) -> None:
        """Make the changes so far survive a kill. Counts alone are stored only if asked."""
        if not self._changed_pages and not (
            counts_too and self.tables.counts.pack() != self._stored_counts
        ):
            return
        body = self._pack_record()
        record = _RECORD_HEAD.pack(self._record_checksum(body), len(body)) + body
        if self._journal_bytes + len(record) > self._areas.journal_bytes:
            self.checkpoint()
            return
        # Every version of the last block starts with the same records, so tearing spares them.
        blocks = self._journal_tail + record
        offset = self._areas.journal_offset + self._journal_bytes - len(self._journal_tail)
        self._backing.write(offset, [blocks.ljust(round_up(len(blocks), BLOCK_BYTES), b"\0")])
        self._journal_bytes += len(record)
        self._journal_tail = blocks[len(blocks) - len(blocks) % BLOCK_BYTES :]
        self._start_record()

    def sync(self) -> None:
        self.commit()
        if self._journal_bytes > self._anchor.durable_bytes:
            self._sync()

    def checkpoint(self) -> None:
        if not self._journal_bytes:
            # After a kill, the anchor that made the other area idle may not be durable yet.
            self._backing.sync()
        image = self.tables.image
        image[:COUNTS_BYTES] = np.frombuffer(self.tables.counts.pack(), np.uint8)
        epoch = self._anchor.epoch + 1
        for start in range(0, len(image), _CHECKPOINT_PIECE_BYTES):
            piece = image[start : start + _CHECKPOINT_PIECE_BYTES].tobytes()
            offset = self._areas.checkpoint_offsets[epoch % 2] + start
            self._backing.write(offset, [piece.ljust(round_up(len(piece), BLOCK_BYTES), b"\0")])
        self._backing.sync()
        self._set_anchor(Anchor(epoch, 0, xxh3_64_intdigest(image.data, self._identity)))
        self._backing.sync()
        self._free_places += self._cooling_places + self._released_places
        self._cooling_places, self._released_places = [], []
        self._journal_bytes, self._journal_tail = 0, b""
        self._start_record()

    def _sync(self) -> None:
        self._backing.sync()
        self._free_places += self._cooling_places
        self._cooling_places, self._released_places = self._released_places, []
        if self._journal_bytes > self._anchor.durable_bytes:
            self._set_anchor(self._anchor._replace(durable_bytes=self._journal_bytes))

    def _set_anchor(self, anchor: Anchor) -> None:
        write_anchor(self._backing, self._identity, anchor)
        self._anchor = anchor

    def _runs(self, pages: Numbers) -> Iterator[tuple[int, int, int]]:
        """For each run of pages that are neighbours on the backing: its offset, start and end."""
        if not len(pages):
            return
        positions = self.tables.places[pages // self._width] * self._width + pages % self._width
        breaks = np.flatnonzero(positions[1:] != positions[:-1] + 1) + 1
        for start, end in pairwise([0, *breaks.tolist(), len(pages)]):
            yield self._areas.places_offset + int(positions[start]) * BLOCK_BYTES, start, end

    def _start_record(self) -> None:
        self._changed_pages: list[Numbers] = []
        self._payload_runs: list[int] = []
        self._payload_hash = xxh3_64()
        self._stored_counts = self.tables.counts.pack()

    def _record_checksum(self, body: bytes) -> int:
        position = struct.pack("<QQ", self._anchor.epoch, self._journal_bytes)
        return xxh3_64_intdigest(body, xxh3_64_intdigest(position, self._identity))

    def _pack_record(self) -> bytes:
        tables = self.tables
        pages = distinct(np.concatenate([np.empty(0, "<i4"), *self._changed_pages]))
        erase_blocks = distinct(pages // self._width)
        sizes = len(self._payload_runs) // 2, len(erase_blocks), len(pages)
        arrays = (
            np.array(self._payload_runs, "<i8"),
            erase_blocks,
            tables.erase_blocks[:, erase_blocks],
            pages,
            tables.tags[pages],
            tables.notes[pages],
        )
        head = _BODY.pack(self._payload_hash.intdigest(), *sizes) + tables.counts.pack()
        return head + b"".join(array.tobytes() for array in arrays)

    def _apply_record(self, body: bytes) -> bool:
        """Change the tables as the record says, unless its payloads did not all land."""
        tables = self.tables
        payload_checksum, run_count, erase_block_count, page_count = _BODY.unpack_from(body)
        position = _BODY.size + COUNTS_BYTES

        def take(dtype: str, *shape: int) -> Numbers:
            nonlocal position
            array: Numbers = np.ndarray(shape, dtype, body, position)
            position += array.nbytes
            return array

        runs = take("<i8", run_count, 2)
        if self._journal_bytes >= self._anchor.durable_bytes:
            found = xxh3_64()
            for offset, length in runs.tolist():
                found.update(read_bytes(self._backing, offset, length))
            if found.intdigest() != payload_checksum:
                return False
        erase_blocks = take("<i4", erase_block_count)
        tables.erase_blocks[:, erase_blocks] = take("<i8", ERASE_BLOCK_FIELDS, erase_block_count)
        pages = take("<i4", page_count)
        tables.tags[pages] = take("<i4", page_count)
        tables.notes[pages] = take("u1", page_count, tables.notes.shape[1])
        tables.counts.unpack(body[_BODY.size : _BODY.size + COUNTS_BYTES])
        return True

    def _load_checkpoint(self) -> None:
        if not self._anchor.epoch:
            return
        image = self.tables.image
        offset = self._areas.checkpoint_offsets[self._anchor.epoch % 2]
        for start in range(0, len(image), _CHECKPOINT_PIECE_BYTES):
            piece = image[start : start + _CHECKPOINT_PIECE_BYTES]
            stored = read_bytes(self._backing, offset + start, round_up(len(piece), BLOCK_BYTES))
            piece[:] = np.frombuffer(stored, np.uint8, len(piece))
        if xxh3_64_intdigest(image.data, self._identity) != self._anchor.checkpoint_checksum:
            raise DamageError("the tables of the NAND device are damaged")
        self.tables.counts.unpack(image[:COUNTS_BYTES].tobytes())

    def _replay_journal(self) -> None:
        journal = read_bytes(self._backing, self._areas.journal_offset, self._areas.journal_bytes)
        while (start := self._journal_bytes + _RECORD_HEAD.size) <= len(journal):
            checksum, length = _RECORD_HEAD.unpack_from(journal, self._journal_bytes)
            body = bytes(journal[start : start + length])
            if checksum != self._record_checksum(body) or not self._apply_record(body):
                break
            self._journal_bytes = start + length
        if self._journal_bytes < self._anchor.durable_bytes:
            raise DamageError("the journal of the NAND device is damaged")

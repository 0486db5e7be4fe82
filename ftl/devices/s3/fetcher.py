"""Pieces of objects, downloaded side by side before the reads that need them.

Objects never change, so a piece cannot be out of date. A piece is only ever a short cut: if it has
failed, or there was no room for it, the read makes its own request and meets its own error.
"""

import threading
import time
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field

from ftl.core.units import BLOCK_BYTES, MIB, divide_up
from ftl.devices.s3.bucket import OutageError
from ftl.devices.s3.inventory import Inventory, Row
from ftl.devices.s3.service import MissingError

#: What one request asks for at most, and what all pieces may hold together.
PIECE_BLOCKS = 4 * MIB // BLOCK_BYTES
MOST_BLOCKS = 64 * MIB // BLOCK_BYTES
_MOST_PIECES = 256
#: A piece that nobody has wanted for so long gives way to others.
_STALE_SECONDS = 1.0
#: The last few blocks of a piece may be garbage, which nobody reads.
_END_BLOCKS = 16


@dataclass(eq=False, slots=True)
class _Piece:
    row: Row
    first: int
    end: int
    #: Whether the engine asked for it, as opposed to a guess.
    announced: bool
    wanted_at: float = field(default_factory=time.monotonic)
    read_to_end: bool = False
    done: threading.Event = field(default_factory=threading.Event)
    data: memoryview | None = None


class Fetcher:
    def __init__(self, inventory: Inventory, executor: Executor) -> None:
        self._inventory = inventory
        self._executor = executor
        self._lock = threading.Lock()
        #: Oldest first; and by segment, in the order of their blocks.
        self._pieces: dict[_Piece, None] = {}
        self._by_segment: dict[int, list[_Piece]] = {}
        self._kept_blocks = 0

    def fetch(self, row: Row, first: int, end: int, *, announced: bool = False) -> None:
        """Start on those of the blocks that no piece has, as far as there is room. Never waits."""
        self._begin(row, first, min(end, row.blocks), announced)

    def index(self, row: Row, *, wait: bool) -> bytes | None:
        """The object's index, which counts as blocks after the others. Empty if it cannot be had.

        None if it is on its way and `wait` is false.
        """
        end = row.blocks + divide_up(row.index_bytes, BLOCK_BYTES)
        self._begin(row, row.blocks, end, True)
        if not wait and (piece := self._piece_at(row, row.blocks)) and not piece.done.is_set():
            return None
        return b"".join(self.take(row, row.blocks, end, wait=wait))

    def is_announced(self, row: Row, block: int) -> bool:
        piece = self._piece_at(row, block)
        return piece is not None and piece.announced

    def take(self, row: Row, first: int, end: int, *, wait: bool) -> list[memoryview]:
        """The blocks from `first` on, for as far as pieces have them."""
        parts = []
        while first < end and (piece := self._piece_at(row, first)):
            if wait:
                piece.done.wait()
            if piece.data is None:
                break
            start, first = first - piece.first, min(end, piece.end)
            parts.append(piece.data[start * BLOCK_BYTES : (first - piece.first) * BLOCK_BYTES])
            piece.wanted_at = time.monotonic()
            piece.read_to_end |= first + _END_BLOCKS >= piece.end
        return parts

    def forget(self, segment: int) -> None:
        with self._lock:
            for piece in list(self._by_segment.get(segment, ())):
                self._drop(piece)

    def close(self) -> None:
        """The bucket must have given up, or this waits for the downloads."""
        self._executor.shutdown()

    def _begin(self, row: Row, first: int, end: int, announced: bool) -> None:
        begun = []
        with self._lock:
            for start, stop in self._gaps(row, first, end):
                if not self._make_room(stop - start):
                    break
                begun.append(piece := _Piece(row, start, stop, announced))
                self._add(piece)
        for piece in begun:
            try:
                self._executor.submit(self._download, piece)
            except RuntimeError:
                # The interpreter is ending.
                piece.done.set()

    def _piece_at(self, row: Row, block: int) -> _Piece | None:
        with self._lock:
            for piece in self._by_segment.get(row.segment, ()):
                if piece.first <= block < piece.end and piece.row.number == row.number:
                    return piece
        return None

    def _gaps(self, row: Row, first: int, end: int) -> list[tuple[int, int]]:
        gaps = []
        for piece in self._by_segment.get(row.segment, ()):
            if piece.row.number == row.number and piece.first < end and piece.end > first:
                piece.wanted_at = time.monotonic()
                gaps.append((first, piece.first))
                first = piece.end
        return [
            (at, min(at + PIECE_BLOCKS, stop))
            for start, stop in (*gaps, (first, end))
            for at in range(start, stop, PIECE_BLOCKS)
        ]

    def _make_room(self, blocks: int) -> bool:
        """Pieces that are yet to be read stay, or readers would throw out each other's."""
        stale_at = time.monotonic() - _STALE_SECONDS
        idle = (
            piece
            for piece in list(self._pieces)
            if piece.done.is_set() and (piece.read_to_end or piece.wanted_at <= stale_at)
        )
        while self._kept_blocks + blocks > MOST_BLOCKS or len(self._pieces) >= _MOST_PIECES:
            if (piece := next(idle, None)) is None:
                return False
            self._drop(piece)
        return True

    def _add(self, piece: _Piece) -> None:
        self._pieces[piece] = None
        self._kept_blocks += piece.end - piece.first
        siblings = self._by_segment.setdefault(piece.row.segment, [])
        siblings.append(piece)
        siblings.sort(key=lambda sibling: sibling.first)

    def _drop(self, piece: _Piece) -> None:
        del self._pieces[piece]
        self._kept_blocks -= piece.end - piece.first
        self._by_segment[piece.row.segment].remove(piece)
        if not self._by_segment[piece.row.segment]:
            del self._by_segment[piece.row.segment]

    def _download(self, piece: _Piece) -> None:
        try:
            with suppress(MissingError, OutageError):
                if piece in self._pieces:
                    end = min(piece.end * BLOCK_BYTES, piece.row.size_bytes)
                    span = range(piece.first * BLOCK_BYTES, end)
                    piece.data = self._inventory.download(piece.row, span)
        finally:
            piece.done.set()

"""Works out the parity of the open segments, on a worker, before their blocks are written.

A stripe takes its appends in order, and each once, though a write may be tried again, and another
thread may be ahead of the one that writes.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import Entries
from ftl.core.buffers import ScatterList, aligned_bytes, block_views
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Source, read_bytes
from ftl.format.checksums import DAMAGED, Checksums
from ftl.format.parity import (
    ROW_WORDS,
    TRAILER_BLOCKS,
    WIDTH,
    Words,
    as_words,
    checksums_of,
    fold,
    trailer,
)
from ftl.format.summary import UNIT_BLOCKS
from ftl.layouts.log.heads import Place

#: Single blocks are gathered up to this, to share NumPy's fixed costs.
_GATHERED_BLOCKS = 2 * WIDTH


class _Stripe:
    def __init__(self, first: int) -> None:
        self._gathered = aligned_bytes(_GATHERED_BLOCKS * BLOCK_BYTES)
        self._views = block_views(self._gathered)
        #: The address after the last append that it has taken in full.
        self.taken_end = first
        self.restart(first)

    def restart(self, first: int) -> None:
        #: `end` is the address after its last block, of which some may only be gathered.
        self.first = self.end = first
        self._columns: Words = np.zeros((WIDTH, ROW_WORDS), np.uint64)
        self._checksums: list[Entries] = []
        self._gathered_count = 0

    def add_blocks(self, blocks: Iterable[Buffer]) -> None:
        views = self._views
        for block in blocks:
            views[self._gathered_count][:] = block
            self.end += 1
            self._gathered_count += 1
            if self._gathered_count == _GATHERED_BLOCKS:
                self._fold_gathered()

    def add_rows(self, rows: Words, known: Entries) -> None:
        """`known` has their checksums, unless it is too short."""
        self._fold_gathered()
        fold(self._columns, rows, self.end - self.first)
        self.end += len(rows)
        is_known = len(known) == len(rows) and DAMAGED not in known
        self._checksums.append(known if is_known else checksums_of(rows))

    def trailer(self, volume_id: bytes, ages: tuple[int, int]) -> bytes:
        self._fold_gathered()
        return trailer(volume_id, self.first, ages, self._columns, self._checksums)

    def _fold_gathered(self) -> None:
        if count := self._gathered_count:
            self._gathered_count = 0
            fold(self._columns, as_words(self._gathered)[:count], self.end - self.first - count)
            self._checksums.append(Checksums.many(self._views[:count]))


@dataclass(eq=False)
class Stripes:
    _device: Source
    _volume_id: bytes

    def __post_init__(self) -> None:
        #: By first address.
        self._open: dict[int, _Stripe] = {}
        #: Addresses before which some blocks have been left out, for the engine's thread to take.
        self.gaps: deque[int] = deque()
        self._lock = threading.Lock()
        self._scratch = as_words(aligned_bytes(UNIT_BLOCKS * BLOCK_BYTES))

    def keep_only(self, firsts: set[int]) -> None:
        self._open = {first: each for first, each in self._open.items() if first in firsts}

    def job(
        self, place: Place, buffers: Sequence[Buffer], known: bytes, end: bytearray | None
    ) -> Callable[[bool], None]:
        """What takes in an append. `end` is the last of its buffers, and is to become the trailer.
        `known` is the checksums of the blocks after the summary, if those are raw."""
        assert place.stripe is not None
        if place.address == place.stripe or place.stripe not in self._open:
            self._open[place.stripe] = _Stripe(place.stripe)
        stripe = self._open.pop(place.stripe) if end else self._open[place.stripe]
        return partial(self._take, stripe, place, buffers, known, end)

    def _take(
        self,
        stripe: _Stripe,
        place: Place,
        buffers: Sequence[Buffer],
        known: bytes,
        end: bytearray | None,
        is_early: bool,
    ) -> None:
        if stripe.taken_end > place.address:
            return
        with self._lock:
            if stripe.taken_end > place.address:
                return
            if stripe.end < place.address:
                if is_early:
                    # What is missing may not have been written yet.
                    return
                self._read_back(stripe, place.address)
            if stripe.end > place.address:
                raise RuntimeError("a stripe has taken only part of an append")
            self._add(stripe, place, buffers, known, end)
            stripe.taken_end = place.address + place.length

    def _add(
        self,
        stripe: _Stripe,
        place: Place,
        buffers: Sequence[Buffer],
        known: bytes,
        end: bytearray | None,
    ) -> None:
        count = place.length - TRAILER_BLOCKS if end else place.length
        if type(buffers) is ScatterList:
            checksums = np.frombuffer(known, "<u4")
            for piece in buffers.pieces(count, self._scratch):
                if isinstance(piece, np.ndarray):
                    start = stripe.end - place.address - 1
                    stripe.add_rows(piece, checksums[start : start + len(piece)])
                else:
                    stripe.add_blocks([piece])
        else:
            stripe.add_blocks(buffers[:count])
        if end:
            ages = place.sequence, place.head.generation
            memoryview(end)[:] = stripe.trailer(self._volume_id, ages)

    def _read_back(self, stripe: _Stripe, end: int) -> None:
        """What an earlier run has appended."""
        try:
            earlier = read_bytes(
                self._device, stripe.end * BLOCK_BYTES, (end - stripe.end) * BLOCK_BYTES
            )
            stripe.add_blocks(block_views(memoryview(earlier)))
        except OSError:
            # Whoever needs those blocks will hear of it. The later ones get their parity.
            stripe.restart(end)
            self.gaps.append(end)

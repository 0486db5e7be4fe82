"""Works out the parity of the open segments, on the worker, just before their blocks are written.

That thread alone touches a stripe. A write may be tried again, so blocks that a stripe has already
are passed over.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import Entries
from ftl.core.buffers import ScatterList, block_views
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Source, read_bytes
from ftl.format.checksums import DAMAGED, Checksums
from ftl.format.parity import ROW_WORDS, TRAILER_BLOCKS, WIDTH, Words, as_words, fold, trailer
from ftl.format.summary import UNIT_BLOCKS
from ftl.layouts.log.heads import Place

#: Small appends are gathered up to this, to share NumPy's fixed costs.
_GATHERED_BYTES = 4 * WIDTH * BLOCK_BYTES


class _Stripe:
    def __init__(self, first: int) -> None:
        self.restart(first)

    def restart(self, first: int) -> None:
        self.first = self.end = first
        self.columns: Words = np.zeros((WIDTH, ROW_WORDS), np.uint64)
        self.checksums: list[Entries] = []
        self.gathered = bytearray()
        self._count = 0

    def add(self, rows: Words, checksums: Entries) -> None:
        fold(self.columns, rows, self._count)
        self.checksums.append(checksums)
        self._count += len(rows)

    def add_gathered(self) -> None:
        if gathered := self.gathered:
            self.gathered = bytearray()
            self.add(as_words(gathered), Checksums.many(block_views(gathered)))


@dataclass(eq=False)
class Stripes:
    _device: Source
    _volume_id: bytes

    def __post_init__(self) -> None:
        #: By first address.
        self._open: dict[int, _Stripe] = {}
        #: Addresses before which some blocks have been left out, for the engine's thread to take.
        self.gaps: deque[int] = deque()
        self._scratch: Words = np.empty((UNIT_BLOCKS, ROW_WORDS), np.uint64)

    def keep_only(self, firsts: set[int]) -> None:
        self._open = {first: each for first, each in self._open.items() if first in firsts}

    def job(
        self, place: Place, buffers: Sequence[Buffer], known: bytes, end: bytearray | None
    ) -> Callable[[], None]:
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
    ) -> None:
        if stripe.end > place.address:
            return
        if stripe.end < place.address:
            self._read_back(stripe, place.address)
        count = place.length - TRAILER_BLOCKS if end else place.length
        if type(buffers) is ScatterList:
            stripe.add_gathered()
            rows = buffers.copy_into(self._scratch[:count])
            stripe.add(rows, _checksums(rows, buffers, known))
        else:
            for buffer in buffers[:count]:
                stripe.gathered += buffer
            if end or len(stripe.gathered) >= _GATHERED_BYTES:
                stripe.add_gathered()
        stripe.end += count
        if end:
            ages = place.sequence, place.head.generation
            memoryview(end)[:] = trailer(
                self._volume_id, stripe.first, ages, stripe.columns, stripe.checksums
            )

    def _read_back(self, stripe: _Stripe, end: int) -> None:
        """What an earlier run has appended."""
        try:
            stripe.gathered += read_bytes(
                self._device, stripe.end * BLOCK_BYTES, (end - stripe.end) * BLOCK_BYTES
            )
            stripe.end = end
        except OSError:
            # Whoever needs those blocks will hear of it. The later ones get their parity.
            stripe.restart(end)
            self.gaps.append(end)


def _checksums(rows: Words, buffers: ScatterList, known: bytes) -> Entries:
    checksums = np.full(len(rows), DAMAGED, np.uint32)
    checksums[1 : 1 + len(known) // 4] = np.frombuffer(known, "<u4")
    checksums[[position for position in buffers.loose if position < len(rows)]] = DAMAGED
    unknown = (checksums == DAMAGED).nonzero()[0].tolist()
    checksums[unknown] = Checksums.many(block_views(rows.data.cast("B"), unknown))
    return checksums

"""Reads ahead in the volume's order, where that jumps from one segment of the device to another.

The kernel would go on into the segment that lies next, and read megabytes for nothing. It does not
where the blocks are already on their way. What is in one piece, or scattered, is left to it.
"""

from collections import deque
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ftl.core.arrays import runs
from ftl.core.runtime import Lane, Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Source
from ftl.format.frames import ZEROES_FORM
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, FRAME, ZERO

_MOST_BLOCKS = 2048
_REACH_PER_RUN = 4
_GAP_BLOCKS = 32
#: With shorter pieces on average, a range counts as scattered.
_LEAST_PIECE_BLOCKS = 64
#: Linux ignores what one piece of advice has beyond the disk's largest request.
_ADVISED_BLOCKS = 128
_RUNS = 8


@dataclass(slots=True)
class _Run:
    first: int
    #: Of the blocks that have been read, or looked ahead at.
    end: int


@dataclass(eq=False)
class ReadAhead:
    _device: Source
    _map: BlockMap
    _runtime: Runtime
    _runs: deque[_Run] = field(default_factory=lambda: deque(maxlen=_RUNS))

    def note(self, first: int, end: int) -> None:
        """A read of these blocks has to wait for the device."""
        run = next((run for run in self._runs if run.first < first <= run.end), None)
        if run is None:
            self._runs.appendleft(_Run(first, end))
            return
        reach = min(_REACH_PER_RUN * (end - run.first), _MOST_BLOCKS)
        start, stop = max(run.end, end), min(end + reach, self._map.block_count)
        if start - end <= reach // 2 and start < stop:
            run.end = stop
            # Nobody hears of a failure: a damaged leaf must fail only the reads that need it.
            self._runtime.spawn(self._look_ahead(first, start, stop))

    async def _look_ahead(self, first: int, start: int, stop: int) -> None:
        entries = await self._map.look(partial(self._map.get, np.arange(first, stop)))
        addresses = entries[:, ADDRESS] * (entries[:, FRAME] != ZEROES_FORM)
        count = len(runs(np.sort(addresses[addresses > ZERO]), _GAP_BLOCKS))
        if 1 < count <= 2 + len(addresses) // _LEAST_PIECE_BLOCKS:
            ahead = addresses[start - first :]
            ahead = ahead[ahead > ZERO]
            order = ahead.argsort(kind="stable")
            pieces = [
                (order[low:high].min(), ahead.item(order[low]), ahead.item(order[high - 1]) + 1)
                for low, high in runs(ahead[order], _GAP_BLOCKS)
            ]
            spans = [(low, high) for _, low, high in sorted(pieces)]
            self._runtime.run(Lane.READ, partial(self._prefetch, spans))

    def _prefetch(self, spans: list[tuple[int, int]]) -> None:
        for low, high in spans:
            # With the summary before it, which a merged read takes in.
            for address in range(low - 1, high, _ADVISED_BLOCKS):
                count = min(_ADVISED_BLOCKS, high - address)
                self._device.prefetch(address * BLOCK_BYTES, count * BLOCK_BYTES)

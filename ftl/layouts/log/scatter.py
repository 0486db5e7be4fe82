"""How far the log's order is from the volume's, judged for each window of 1 MiB.

A window is scattered if its blocks lie in more pieces on the device than one rewrite can leave.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Mask, Numbers
from ftl.core.units import divide_up
from ftl.format.checksums import DAMAGED
from ftl.format.frames import ZEROES_FORM
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, ZERO

WINDOW_BLOCKS = 256
#: A piece goes on over a summary, its padding, and a block or two that have been overwritten.
_STEP_BLOCKS = 4
#: A window may straddle two segments, and two packed appends that keep their raw blocks apart.
_USUAL_PIECES = 4
_SAMPLES = 128
_GOLDEN = 0.6180339887


def has_bytes(entries: Entries) -> Mask:
    """Whether a read needs the device for each."""
    stored: Mask = (entries[:, ADDRESS] > ZERO) & (entries[:, FRAME] != ZEROES_FORM)
    stored &= entries[:, CHECKSUM] != DAMAGED
    return stored


class Scatter:
    def __init__(self, block_map: BlockMap, segment_capacity: int) -> None:
        self._map = block_map
        self._capacity = segment_capacity

    def find(self, windows: Numbers, end: int) -> tuple[Numbers, int]:
        """The stored blocks below `end` in those of the windows that are scattered, and how many
        all of them have."""
        blocks = windows[:, None] * WINDOW_BLOCKS + np.arange(WINDOW_BLOCKS)
        entries = self._map.get(np.minimum(blocks, end - 1).ravel())
        stored = has_bytes(entries).reshape(blocks.shape) & (blocks < end)
        addresses = np.sort(entries[:, ADDRESS].reshape(blocks.shape) * stored, axis=1)
        # What is not stored sorts first, far below any address.
        pieces = (np.diff(addresses, axis=1, prepend=np.uint32(0)) > _STEP_BLOCKS).sum(axis=1)
        counts = stored.sum(axis=1)
        scattered = pieces > _USUAL_PIECES + 2 * counts // self._capacity
        return blocks[stored & scattered[:, None]], int(counts.sum())

    async def share(self, end: int) -> float | None:
        """Of the stored blocks, by a sample of the windows. None if the map cannot be read."""
        with suppress(OSError):
            windows = await self._sample(end)
            blocks, count = await self._map.look(partial(self.find, windows, end))
            return round(len(blocks) / max(1, count), 3)
        return None

    async def _sample(self, end: int) -> Numbers:
        """One that is in use from each of many equal ranges, at places that no layout repeats."""
        count, found = divide_up(end, WINDOW_BLOCKS), []
        if count <= _SAMPLES:
            return np.arange(count)
        for index in range(_SAMPLES):
            low, high = (count * each // _SAMPLES * WINDOW_BLOCKS for each in (index, index + 1))
            high = min(high, end)
            for start in (low + int((high - low) * (index * _GOLDEN % 1)), low):
                block = await self._map.look(partial(self._map.next_used, start, high))
                if block < high:
                    found.append(block // WINDOW_BLOCKS)
                    break
        return np.array(found) if found else NO_NUMBERS

"""Gathers written and promoted blocks, so that a request costs one copy and the rest is batched.

While a block is here, whatever the cache has for it is outdated.
"""

from collections.abc import Callable
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import Numbers
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT
from ftl.devices.base import Buffer

BATCH_BLOCKS = 512
#: Stands for a row: the block has changed, and is not to be cached.
_NO_ROW = -1


class Batch(NamedTuple):
    #: Distinct.
    blocks: Numbers
    #: Negative for a block that is only to be forgotten.
    rows: Numbers
    #: By row: the bytes, the first row of their request, and that request's length in blocks.
    payloads: NDArray[np.uint8]
    requests: Numbers
    request_blocks: Numbers


class WriteBuffer:
    def __init__(self, admit: Callable[[Batch], None]) -> None:
        self._admit = admit
        #: The row with each block's newest contents.
        self.rows: dict[int, int] = {}
        self._payloads = np.zeros((BATCH_BLOCKS, BLOCK_BYTES), np.uint8)
        self._memory = self._payloads.ravel().data
        self._views = [row.data for row in self._payloads]
        self._requests = np.arange(BATCH_BLOCKS)
        self._request_blocks = np.ones(BATCH_BLOCKS, np.int64)
        self._used = 0

    def add_block(self, block: int, data: Buffer) -> None:
        self.rows[block] = row = self._used
        self._views[row][:] = data
        self._used = row + 1
        if row + 1 == BATCH_BLOCKS:
            self.drain()

    def add(self, first: int, data: memoryview, request_blocks: int) -> None:
        """Whole blocks, which are all or some of a request."""
        while data:
            count = min(len(data) >> BLOCK_SHIFT, BATCH_BLOCKS)
            if self._used + count > BATCH_BLOCKS:
                self.drain()
            row, end = self._used, self._used + count
            self._memory[row << BLOCK_SHIFT : end << BLOCK_SHIFT] = data[: count << BLOCK_SHIFT]
            self._requests[row:end] = row
            self._request_blocks[row:end] = request_blocks
            self.rows.update(zip(range(first, first + count), range(row, end), strict=True))
            self._used, first, data = end, first + count, data[count << BLOCK_SHIFT :]
            if end == BATCH_BLOCKS:
                self.drain()

    def drop(self, first: int, end: int) -> None:
        """For at most a batch of blocks."""
        self.rows.update(zip(range(first, end), repeat(_NO_ROW)))
        if len(self.rows) >= 4 * BATCH_BLOCKS:
            self.drain()

    def drain(self) -> None:
        if not self.rows:
            return
        blocks = np.fromiter(self.rows, np.int64, len(self.rows))
        rows = np.fromiter(self.rows.values(), np.int64, len(self.rows))
        batch = Batch(blocks, rows, self._payloads, self._requests, self._request_blocks)
        self.rows.clear()
        self._used = 0
        self._requests = np.arange(BATCH_BLOCKS)
        self._request_blocks = np.ones(BATCH_BLOCKS, np.int64)
        self._admit(batch)

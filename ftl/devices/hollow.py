"""A device for trace replay. It keeps the blocks that come as `bytes`, and drops all views."""

from collections.abc import Sequence

from sortedcontainers import SortedDict

from ftl.core.buffers import ScatterList
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Device


class HollowDevice(Device):
    def __init__(self, size_bytes: int, below: Device | None = None) -> None:
        """Every call is also passed to `below`, which counts what it would cost."""
        self.size_bytes = size_bytes
        self._below = below
        self._kept: SortedDict[int, bytes] = SortedDict()
        if below:
            self.erase_block_bytes = below.erase_block_bytes
            self.wants_discards = below.wants_discards

    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        if self._below:
            self._below.read(offset, buffers)
        # These are only ever read into buffers of one block.
        for at in self._kept.irange(offset, offset + (len(buffers) - 1) * BLOCK_BYTES):
            buffers[(at - offset) // BLOCK_BYTES][:BLOCK_BYTES] = self._kept[at]

    def write(self, offset: int, buffers: Sequence[Buffer]) -> None:
        if self._below:
            self._below.write(offset, buffers)
        last = offset + (len(buffers) - 1) * BLOCK_BYTES
        for at in list(self._kept.irange(offset, last)):
            del self._kept[at]
        for index, buffer in (
            buffers.loose.items() if isinstance(buffers, ScatterList) else enumerate(buffers)
        ):
            if type(buffer) is bytes and len(buffer) == BLOCK_BYTES:
                self._kept[offset + index * BLOCK_BYTES] = buffer

    def discard(self, offset: int, length: int) -> None:
        if self._below:
            self._below.discard(offset, length)

    def sync(self) -> None:
        if self._below:
            self._below.sync()

    def close(self) -> None:
        if self._below:
            self._below.close()

    def counters(self) -> dict[str, dict[str, float]]:
        return self._below.counters() if self._below else {}

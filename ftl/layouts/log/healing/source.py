"""The log's device as readers see it: as it is, or on request as its parity says that it was."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from ftl.core.buffers import block_views
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT
from ftl.devices.base import Device, Source
from ftl.format.parity import stripe_blocks
from ftl.layouts.log.healing.survey import Stripe, Survey, survey

_MOST_REPORTS = 1024


class Mendable(Source):
    def __init__(
        self, device: Device, volume_id: bytes, segment_blocks: int, has_parity: Callable[[], bool]
    ) -> None:
        """`has_parity` tells whether any part of the device may have some."""
        self.device, self.volume_id, self.has_parity = device, volume_id, has_parity
        self.stripe_blocks = stripe_blocks(segment_blocks)
        #: The stripes with whose help something was read. Any thread adds, and the engine takes.
        self.reports: deque[Stripe] = deque(maxlen=_MOST_REPORTS)
        #: The addresses of appends that a crash may have left incomplete, which is no damage.
        self.unfinished: list[range] = []

    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        self.device.read(offset, buffers)

    def prefetch(self, offset: int, length: int) -> None:
        self.device.prefetch(offset, length)

    def evict(self, offset: int, length: int) -> None:
        self.device.evict(offset, length)

    def is_remote(self, offset: int, length: int) -> bool:
        return self.device.is_remote(offset, length)

    def mended(self, *, quietly: bool = False) -> Source | None:
        return _Mended(self, quietly) if self.has_parity() else None

    def survey(self, address: int) -> Survey:
        """Waits for I/O. Of the stripes around this address."""
        first = address - address % self.stripe_blocks
        return survey(self.device, self.volume_id, first, self.stripe_blocks)

    def is_unfinished(self, address: int) -> bool:
        return any(address in each for each in self.unfinished)


class _Mended(Source):
    """For one piece of work, since it remembers what it has seen. Nothing here is proof: readers
    verify what they get, as always."""

    def __init__(self, source: Mendable, quietly: bool) -> None:
        self._source, self._quietly = source, quietly
        self._surveys: dict[int, Survey] = {}

    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        source, first = self._source, offset >> BLOCK_SHIFT
        views = [view for buffer in buffers for view in block_views(buffer)]
        end, size = first + len(views), source.stripe_blocks
        right: dict[int, bytes] = {}
        for start in range(first - first % size, end, size):
            if start not in self._surveys:
                self._surveys[start] = source.survey(start)
            for stripe in self._surveys[start].stripes:
                if used := {at: block for at, block in stripe.mended.items() if first <= at < end}:
                    right |= used
                    if not (self._quietly or all(map(source.is_unfinished, stripe.bad))):
                        source.reports.append(stripe)
        if not right:
            source.read(offset, views)
            return
        is_read = False
        with suppress(OSError):
            source.read(offset, views)
            is_read = True
        for address, view in enumerate(views, first):
            if address in right:
                view[:] = right[address]
            elif not is_read:
                source.read(address * BLOCK_BYTES, [view])

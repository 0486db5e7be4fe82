"""Keeps a volume's data file out of the page cache while memory is short.

The file system on the volume caches the same data, uncompressed and nearer to its users.
"""

import resource

from ftl.core import machine
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import GIB, MIB, SECTOR_BYTES
from ftl.devices.file import FileDevice

SHORT_BYTES = GIB
#: So much may enter the cache between two rounds. Each also drops what was read ahead.
_ROUND_BYTES = 8 * MIB
#: Pages that were on their way to the disk stay, so more rounds follow, at these intervals.
_LATER_SECONDS = (1.0, 4.0)


class Shedder:
    def __init__(self, device: FileDevice, runtime: Runtime) -> None:
        self._device, self._runtime = device, runtime
        self._limit_bytes = machine.memory_bytes()
        self._counted_bytes = _transferred_bytes()
        self._round: Future[None] | None = None
        self._later: list[float] = []

    def tick(self) -> None:
        if self._round and not self._round.done:
            return
        now, transferred_bytes = self._runtime.now(), _transferred_bytes()
        if transferred_bytes - self._counted_bytes >= _ROUND_BYTES:
            self._counted_bytes = transferred_bytes
            self._later = [now + seconds for seconds in _LATER_SECONDS]
        elif self._later and now >= self._later[0]:
            del self._later[0]
        else:
            return
        if min(self._limit_bytes, machine.available_bytes()) < SHORT_BYTES:
            self._round = self._runtime.run(Lane.GROW, self._device.shed)


def _transferred_bytes() -> int:
    """Through the page cache, with what Linux has read ahead, and at no cost to any request."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return (usage.ru_inblock + usage.ru_oublock) * SECTOR_BYTES

"""Refusing a fill that cannot fit in memory, before the kernel has to kill it."""

import resource

from ftl.core.errors import VolumeError
from ftl.core.machine import memory_bytes
from ftl.core.units import BLOCK_BYTES, format_size
from ftl.volume.create_options import CreateOptions

#: The map and the log's summaries, which replay keeps in memory. It errs on the low side.
_BYTES_PER_BLOCK = 32


def check_fill(settings: CreateOptions, remedy: str) -> None:
    geometry = settings.geometry()
    if (geometry.layout, geometry.device) == ("direct", "file"):  # It has no map.
        return
    needed_bytes = settings.size_bytes // BLOCK_BYTES * _BYTES_PER_BLOCK
    if needed_bytes > (limit_bytes := _limit_bytes()):
        raise VolumeError(
            f"filling a volume of {format_size(settings.size_bytes)} takes about "
            f"{format_size(needed_bytes)} of memory, and there is {format_size(limit_bytes)}; "
            f"{remedy}"
        )


def _limit_bytes() -> int:
    limits = [memory_bytes()]
    if (address_bytes := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_bytes)
    return min(limits)

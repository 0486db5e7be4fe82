"""Settings that may differ each time a volume is opened."""

from dataclasses import dataclass, field

from ftl.core.errors import VolumeError
from ftl.core.machine import share_of_memory
from ftl.core.units import MIB

SFS_QUANTIZERS = ("iterative", "equi-width", "equi-height")
MAX_SFS_GROUPS = 16
LEAST_MAP_CACHE_BYTES = 4 * MIB


def usual_map_cache_bytes() -> int:
    return share_of_memory(64, LEAST_MAP_CACHE_BYTES, 128 * MIB)


@dataclass(frozen=True)
class OpenOptions:
    read_only: bool = False
    placement: str = "interval"
    victim: str = "auto"
    map_cache_bytes: int = field(default_factory=usual_map_cache_bytes)
    sfs_groups: int = 4
    sfs_quantizer: str = "iterative"
    #: Group by hotness itself and use the victim rule as printed, to compare with the paper.
    sfs_published: bool = False
    #: For new writes, from now on. None keeps the volume's own.
    compression: str | None = None
    #: Off where background work runs inside the caller's requests.
    idle_cleaning: bool = True
    #: How long to wait for an unreadable segment or page of the map. Needs a driver that ticks.
    stall_seconds: float = 0

    def __post_init__(self) -> None:
        if self.map_cache_bytes <= 0:
            raise VolumeError("the map cache needs a size above zero")
        if not 1 <= self.sfs_groups <= MAX_SFS_GROUPS:
            raise VolumeError(f"sfs takes 1 to {MAX_SFS_GROUPS} groups, not {self.sfs_groups}")
        if self.sfs_quantizer not in SFS_QUANTIZERS:
            raise VolumeError(f"there is no quantizer named {self.sfs_quantizer!r}")

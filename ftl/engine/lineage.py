"""Whether a volume directory and a data device go together.

Each epoch is recorded in the WAL first and in the superblock second, so a crash can leave the WAL
one ahead. That is told from restored data by whatever the directory got after the superblock did:
a later WAL record, or staging's record of a synced append.
"""

from typing import Any

from ftl.core.errors import DamageError
from ftl.format.geometry import Geometry
from ftl.format.superblock import EPOCH_SHIFT, Superblock

#: The state in the WAL's last record.
State = dict[str, Any]


def shape_of(geometry: Geometry) -> list[int]:
    """What a record says of the geometry."""
    return [geometry.size_bytes, geometry.segments]


def has_outgrown(state: State | None, superblock: Superblock) -> bool:
    """Whether the WAL knows of growth that the superblock, which hears first, does not."""
    known = zip((state or {}).get("shape", ()), shape_of(superblock.geometry), strict=False)
    return any(in_wal > on_device for in_wal, on_device in known)


def data_is_older(state: State | None, staging_epoch: int, superblock: Superblock) -> bool:
    if has_outgrown(state, superblock):
        return True
    if not superblock.epoch:
        # A stand-in for lost superblocks, which does not know.
        return False
    begun = [staging_epoch]
    if state:
        begun += [state["epoch"] - (not state.get("begun")), state["watermark"] - 1 >> EPOCH_SHIFT]
    return max(begun) > superblock.epoch


def has_diverged(state: State | None, superblock: Superblock) -> bool:
    """Whether they come from two copies of a volume, each of which has been used since."""
    return bool(
        state and state["epoch"] == superblock.epoch and state.get("run", "") != superblock.run
    )


def refuse_misfit(superblock: Superblock, state: State) -> None:
    """For each record, before it is applied to a map and tables of the superblock's geometry."""
    if state["volume"] != superblock.volume_id.hex():
        raise DamageError("the map belongs to another volume's data")
    if has_outgrown(state, superblock):
        raise DamageError("the data is older than the volume directory")


def refuse_mismatch(state: State, staging_epoch: int, superblock: Superblock) -> None:
    refuse_misfit(superblock, state)
    if state["epoch"] < superblock.epoch:
        raise DamageError("the volume directory is older than its data")
    if data_is_older(state, staging_epoch, superblock):
        raise DamageError("the data is older than the volume directory")
    if has_diverged(state, superblock):
        raise DamageError("the data and the volume directory come from different copies")

"""Finds the snapshots of an open volume, which only the log layout has."""

from ftl.core.errors import VolumeError
from ftl.engine.base import Engine
from ftl.format.catalog import Snapshot
from ftl.layouts.log.engine import LogEngine
from ftl.layouts.log.snapshots.commands import Snapshots


def log_of(engine: Engine) -> LogEngine | None:
    inner = engine.innermost()
    return inner if isinstance(inner, LogEngine) else None


def snapshots_of(engine: Engine) -> Snapshots:
    if log := log_of(engine):
        return log.snapshots
    raise VolumeError(
        "only the log layout has snapshots; copy the contents to a volume with that layout"
    )


def all_snapshots(engine: Engine) -> list[Snapshot]:
    """Oldest first, and none with another layout."""
    return log.snapshots.all() if (log := log_of(engine)) else []

"""What a volume's directory remembers of its routine."""

from dataclasses import dataclass, field
from typing import Any, Self

from ftl.core.errors import VolumeError
from ftl.volume.directory import VolumeDirectory
from nbdseq import records
from nbdseq.routine.schedule import Schedule


@dataclass(frozen=True)
class Settings(records.TypedRecord):
    FILE = "routine.json"
    REMEDY = "give nbdseq set its --snapshots, --check and --notify again"

    snapshots: str | None = None
    check_seconds: float | None = None
    #: Whoever knows it can read the notices.
    notify: str | None = field(default=None, repr=False)

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        settings = super().of(values)
        if settings.check_seconds is not None and settings.check_seconds <= 0:
            raise ValueError
        try:
            _ = settings.schedule
        except VolumeError:
            raise ValueError from None
        return settings

    @property
    def schedule(self) -> Schedule | None:
        return Schedule.parse(self.snapshots) if self.snapshots else None


@dataclass(frozen=True)
class Progress(records.TypedRecord):
    """Ages are the ledger's, and times are Unix time. Losing it costs no snapshot."""

    FILE = "routine-status.json"

    #: The age when it was saved, and what the machine's clocks said then.
    age: float = 0.0
    time: float = 0.0
    boot: str = ""
    uptime_ms: int = 0
    #: Of the scheduled snapshots, by name.
    snapshot_ages: dict[str, float] = field(default_factory=dict)
    snapshot_time: float | None = None
    snapshot_error: str | None = None
    #: When the last check ended, or else when checks were set.
    check_age: float | None = None
    check_time: float | None = None
    has_checked: bool = False
    #: The share that is done, of a check that has begun and not ended.
    checked_share: float | None = None
    check_error: str | None = None
    #: The verdict of the last notice that has arrived, and the kinds of its reasons.
    told: str = "healthy"
    notify_error: str | None = None


def describe(directory: VolumeDirectory, volume_id: bytes) -> dict[str, Any]:
    """The routine of a volume, served or not, without the URL. Waits for I/O."""
    volume, error = volume_id.hex(), None
    try:
        settings = records.load(directory, Settings, volume_id) or Settings(volume)
    except VolumeError as unreadable:
        settings, error = Settings(volume), str(unreadable)
    progress = records.load(directory, Progress, volume_id) or Progress(volume)
    return {
        "snapshots": settings.snapshots,
        "check_every_seconds": settings.check_seconds,
        "notifies": bool(settings.notify),
        "last_snapshot_timestamp_seconds": progress.snapshot_time,
        "last_check_timestamp_seconds": progress.check_time if progress.has_checked else None,
        "settings_error": error,
        "snapshot_error": progress.snapshot_error,
        "check_error": progress.check_error,
        "notify_error": progress.notify_error,
    }

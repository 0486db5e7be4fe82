"""How a volume's backup fares, for `info` and the metrics, whether the volume is served or not."""

import logging
import time
from typing import Any

from ftl.core.errors import VolumeError
from ftl.volume.directory import VolumeDirectory
from nbdseq.backup import settings as records
from nbdseq.backup.settings import Settings, Status

log = logging.getLogger(__name__)

#: The status is saved this often at most: when it has turned, and when it has not.
_TURNED_SECONDS, _STEADY_SECONDS = 600, 3600


class Health:
    def __init__(self, volume: str, saved: Status | None, *, quiet: bool) -> None:
        self._volume, self._quiet = volume, quiet
        self._saved = saved or Status(volume)
        self._saved_at: float | None = None
        self.succeeded_at, self.error = self._saved.succeeded_at, self._saved.error
        self.points = self.sent_bytes = self.failures = 0
        #: Since when the target may lack something, besides the changes that are being followed.
        self.doubted_since: float | None = time.monotonic()
        if self._saved.behind_since:
            self.doubted_since -= max(0, time.time() - self._saved.behind_since)

    def succeed(self, points: int = 0, sent_bytes: int = 0) -> None:
        if self.error and not self._quiet:
            log.info("the backup is up to date again")
        self.succeeded_at, self.error, self.doubted_since = time.time(), None, None
        self.points += points
        self.sent_bytes += sent_bytes

    def fail(self, error: str) -> None:
        if (error != self.error or not self.failures) and not self._quiet:
            log.warning("cannot back up: %s", error if error.isprintable() else ascii(error))
        self.error = error
        self.failures += 1

    def doubt(self, since: float | None) -> None:
        """Nothing follows the changes any more."""
        times = self.doubted_since, since, time.monotonic()
        self.doubted_since = min(each for each in times if each is not None)

    def lag_seconds(self, oldest_change_at: float | None) -> float:
        times = [each for each in (self.doubted_since, oldest_change_at) if each is not None]
        return time.monotonic() - min(times) if times else 0.0

    def to_save(self, lag_seconds: float, *, stopping: bool = False) -> Status | None:
        """None if it is too soon."""
        behind_since = time.time() - lag_seconds if lag_seconds else None
        status = Status(self._volume, self.succeeded_at, self.error, behind_since)
        wait = _TURNED_SECONDS if self.error != self._saved.error else _STEADY_SECONDS
        if not stopping and self._saved_at is not None and time.monotonic() < self._saved_at + wait:
            return None
        self._saved, self._saved_at = status, time.monotonic()
        return status


def describe(
    settings: Settings | None, succeeded_at: float | None, error: str | None, lag: float | None
) -> dict[str, Any]:
    """Without `settings` if they cannot be read. The keys are an interface."""
    return {
        "target": settings and settings.target,
        "encrypted": settings and bool(settings.data_key),
        "every_seconds": settings and settings.every_seconds,
        "keep_seconds": settings and settings.keep_seconds,
        "lag_seconds": lag,
        "last_success_timestamp_seconds": succeeded_at,
        "last_error": error,
        "failing": int(error is not None),
    }


def describe_at_rest(directory: VolumeDirectory, volume_id: bytes) -> dict[str, Any] | None:
    """None if no backup is set."""
    try:
        if not (settings := records.load(directory, Settings, volume_id)):
            return None
    except VolumeError as error:
        return describe(None, None, str(error), None)
    status = records.load(directory, Status, volume_id) or Status(settings.volume)
    lag = status.behind_since and max(0, time.time() - status.behind_since)
    return describe(settings, status.succeeded_at, status.error, lag)

"""The routine's records for an open volume, and the time that they count.

That is the age: the seconds that are known to have passed since the routine was first set. Like a
backup's, it cannot be moved far by a wrong clock, and never goes back.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar

from ftl.core.errors import VolumeError
from ftl.core.runtime import Lane
from ftl.volume.opening import OpenVolume
from nbdseq import records
from nbdseq.backup.points import EPOCH, MILLISECOND
from nbdseq.backup.retention import Reading
from nbdseq.routine.settings import Progress, Settings


class Ledger:
    #: Those that a server keeps.
    served: ClassVar[dict[OpenVolume, "Ledger"]] = {}

    def __init__(self, volume: OpenVolume) -> None:
        """Waits for I/O."""
        self._directory, self._runtime = volume.directory, volume.engine.runtime
        volume_id = volume.manifest.volume_id
        self.settings = Settings(volume_id.hex())
        #: Why the settings cannot be read.
        self.error: str | None = None
        try:
            self.settings = records.load(self._directory, Settings, volume_id) or self.settings
        except VolumeError as error:
            self.error = str(error)
        saved = records.load(self._directory, Progress, volume_id)
        self.progress = saved or Progress(volume_id.hex())
        self.on_change: Callable[[], None] = lambda: None
        #: Done once all that has been noted is saved, or cannot be.
        self.saved = self._runtime.yield_now()
        now, age = Reading.now(), self.progress.age
        if saved:
            with suppress(OverflowError):
                then = EPOCH + int(saved.time * 1000) * MILLISECOND
                age += now.ms_after(Reading(then, saved.boot, saved.uptime_ms)) / 1000
        self._age_at_boot = age - now.uptime_ms / 1000

    @classmethod
    def of(cls, volume: OpenVolume) -> "Ledger":
        return cls.served.get(volume) or cls(volume)

    def age(self) -> float:
        return self._age_at_boot + time.clock_gettime(time.CLOCK_BOOTTIME)

    def advance(self, age: float) -> None:
        """Count some of the time that the machine was off."""
        self._age_at_boot += max(0, age - self.age())

    async def change(self, **changes: Any) -> None:
        """For the engine's runtime. Durable on return."""
        earlier = self.settings
        try:
            settings = Settings.of(asdict(earlier) | changes)
        except (TypeError, ValueError):
            raise VolumeError("that is not a valid routine") from None
        await self._runtime.run(Lane.GROW, partial(records.save, self._directory, settings))
        self.settings, self.error, fresh = settings, None, Progress(settings.volume)
        anew: list[str] = []
        if not settings.snapshots:
            anew += ["snapshot_error"]
        if not settings.check_seconds:
            anew += ["checked_share", "check_error"]
        if settings.notify != earlier.notify:
            anew += ["told"]
        if "notify" in changes:
            anew += ["notify_error"]
        notes = {name: getattr(fresh, name) for name in anew}
        if settings.check_seconds and self.progress.check_age is None:
            notes |= {"check_age": self.age(), "check_time": time.time()}
        self.note(**notes)
        self.on_change()
        await self.saved

    def note(self, **changes: Any) -> None:
        """Saves the progress. The routine goes on even if the card takes no writes."""
        now = Reading.now()
        changes |= {"time": now.time.timestamp(), "boot": now.boot, "uptime_ms": now.uptime_ms}
        self.progress = progress = replace(self.progress, age=self.age(), **changes)

        def save() -> None:
            with suppress(OSError, VolumeError):
                records.save(self._directory, progress)

        self.saved = self._runtime.run(Lane.GROW, save)

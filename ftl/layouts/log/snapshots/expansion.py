"""Adds segments for what snapshots hold. Failing this, scheduled ones are dropped, and then
writes fail."""

import errno
import logging
from contextlib import suppress
from dataclasses import dataclass

from ftl.core.errors import VolumeError
from ftl.core.runtime import Lane, Runtime
from ftl.core.units import format_size
from ftl.devices.base import Device
from ftl.engine.health import Health
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.growth import Growth
from ftl.layouts.log.snapshots.commands import Snapshots

log = logging.getLogger(__name__)

#: The data area grows by this share of itself.
_STEP_SHARE, _LEAST_STEP_SEGMENTS = 16, 4
_RETRY_SECONDS = 10
_NAMED = 8
#: Where the data area cannot grow, scheduled snapshots leave this share of the least spare.
_KEPT_SPARE = 0.5


@dataclass(eq=False)
class Expansion:
    _log: Log
    _growth: Growth
    _device: Device
    _runtime: Runtime
    _health: Health

    def __post_init__(self) -> None:
        self._space, self._catalog, self._maps = self._log.space, self._log.catalog, self._log.maps
        #: Whether the volume is open for writing.
        self.writable = False
        #: Made after the write path, which this is part of.
        self.snapshots: Snapshots
        self._growing = False
        self._retry_at = 0.0
        self._obstacle = ""
        #: The snapshots that were last named as filling the volume.
        self._blamed: object = None
        self._log.on_commit.append(lambda freed: self.check())

    @property
    def has_failed(self) -> bool:
        """Whether writers have no room, and the data area was last found unable to grow."""
        space = self._space
        is_short = space.snapshots_take_room() and space.is_at_rest() and space.free_blocks() <= 0
        is_stuck = bool(self._obstacle) and is_short and not self._maps.deleted
        return is_stuck and not self.snapshots.expendable()

    def tick(self) -> None:
        if self._obstacle and not self._growing and self._space.wants_more_segments(_KEPT_SPARE):
            # Whoever writes next hears of a failure.
            with suppress(OSError):
                self._drop()
        self.check()

    def check(self) -> None:
        if self._may_grow() and self._space.wants_more_segments():
            self._start_growing()

    def is_coming(self) -> bool:
        return self._growing or bool(self._maps.deleted)

    def raise_if_full(self) -> None:
        """The cleaner has found nothing for a writer that waits."""
        if self._may_grow():
            self._start_growing()
            return
        if self._drop():
            return
        names = [snapshot.name for snapshot in self._catalog.snapshots]
        if not names:
            raise OSError(errno.ENOSPC, "there is no room for a snapshot; free some with a trim")
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        message = (
            f"the volume is full: the snapshots {', '.join(names[:_NAMED])}{more} hold "
            f"{format_size(self._maps.stored_bytes)}, and the data area cannot grow "
            f"({self._obstacle}); writes fail until a snapshot is deleted"
        )
        if self._blamed != names:
            self._blamed = names
            log.error("%s", message)
        raise OSError(errno.ENOSPC, message)

    def _drop(self) -> bool:
        """Whether one has been dropped, or will be after the commit that has been asked for."""
        if not (self.writable and self.snapshots.expendable()):
            return False
        self.snapshots.try_to_drop("the volume needs its room")
        if not self.snapshots.expendable():
            # The others may have more of the device.
            self._retry_at = 0.0
        return True

    def _may_grow(self) -> bool:
        return self.writable and not self._growing and self._runtime.now() >= self._retry_at

    def _start_growing(self) -> None:
        self._growing = True
        self._health.supervise("making room for snapshots", self._grow())

    async def _grow(self) -> None:
        try:
            now = self._space.geometry
            # A host's disk that filled up under the data would take no deletion either.
            spare = await self._runtime.run(Lane.GROW, self._device.most_bytes)
            if self.snapshots.expendable():
                # The data area never shrinks, so these get only half of what it could gain.
                created = now.as_created()
                spare = (spare + created.device_bytes * now.size_bytes // created.size_bytes) // 2
            fitting = (spare - now.device_bytes) // now.segment_bytes
            if fitting < 1:
                raise VolumeError("its device has no more room")
            step = max(_LEAST_STEP_SEGMENTS, now.segments // _STEP_SHARE)
            await self._growth.add_segments(min(fitting, step))
            self._obstacle, self._blamed = "", None
            size = format_size(self._space.geometry.data_bytes)
            log.info("the data area has grown to %s, to hold the snapshots", size)
        except (VolumeError, OSError) as error:
            if not self._obstacle:
                log.warning("snapshots use up the spare space, which cannot grow: %s", error)
            self._obstacle, self._retry_at = str(error), self._runtime.now() + _RETRY_SECONDS
        finally:
            self._growing = False
            self._health.progress.notify()

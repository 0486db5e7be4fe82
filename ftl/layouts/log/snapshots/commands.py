"""Takes, deletes and rolls back snapshots, one at a time. Refusals are `VolumeError`.

Each of these is settled by one catalog block in the log. What the maps then have to do
follows in steps.

A scheduled snapshot has a name that no user can give. It is dropped when its room or its place
in the catalog is needed, unless a client has it open.
"""

import errno
import logging
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from ftl.core.errors import VolumeError
from ftl.core.runtime import Future
from ftl.engine.health import Health
from ftl.engine.seal import Sealer
from ftl.engine.stage import Turn
from ftl.format.catalog import CatalogBlock, Rollback, Snapshot
from ftl.format.summary import CATALOG
from ftl.layouts.log.cleaner.cleaner import Cleaner
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.snapshots.merging import Merger
from ftl.layouts.log.snapshots.view import Views

log = logging.getLogger(__name__)

MAX_SNAPSHOTS = 256
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:+-]{0,63}")
SCHEDULED_PREFIX = "_auto-"


def is_scheduled(name: str) -> bool:
    return name.startswith(SCHEDULED_PREFIX)


def check_name(name: str, *, or_scheduled: bool = False) -> None:
    if not _NAME.fullmatch(name[1:] if or_scheduled and is_scheduled(name) else name):
        raise VolumeError(
            f"{name[:80]!r} cannot name a snapshot: use up to 64 letters, digits and . _ - : +, "
            "and begin with a letter or digit"
        )


@dataclass(eq=False)
class Snapshots:
    _log: Log
    _views: Views
    _merger: Merger
    _sealer: Sealer
    _cleaner: Cleaner
    _health: Health
    _turn: Turn
    #: Has both superblocks name the feature.
    _require_feature: Callable[[], Awaitable[None]]

    def __post_init__(self) -> None:
        self._catalog, self._space = self._log.catalog, self._log.space
        #: How many scheduled ones this opening has dropped.
        self.dropped_count = 0
        self._is_rolling_back = False
        views = self._views
        self.all, self.get, self.open, self.changes = (
            views.all,
            views.get,
            views.open,
            views.changes,
        )

    async def create(self, name: str, *, scheduled: bool = False) -> Snapshot:
        """It has every write acknowledged so far, and is durable on return."""
        check_name(name, or_scheduled=scheduled)
        async with self._turn:
            self._sealer.raise_if_refused()
            if any(each.name == name for each in self._catalog.snapshots):
                raise VolumeError(f"there is already a snapshot named {name!r}")
            if len(self._catalog.snapshots) >= MAX_SNAPSHOTS and not await self.drop(
                f"a volume can have {MAX_SNAPSHOTS}"
            ):
                raise VolumeError(f"a volume can have {MAX_SNAPSHOTS} snapshots; delete one first")
            era = self._ending_era()
            self._space.is_taking_snapshot = True
            try:
                await self._sealer.writable()
                await self._require_feature()
                snapshot, durable = await self._sealer.seal_all(partial(self._take, name, era))
            finally:
                self._space.is_taking_snapshot = False
            await durable
            return snapshot

    async def delete(self, name: str) -> None:
        """Durable on return. Its space is freed in the background."""
        async with self._turn:
            self._sealer.raise_if_refused()
            await self._health.until(self._may_record)
            self._views.refuse_open([snapshot := self.get(name)])
            await self._remove(snapshot)

    def expendable(self) -> Snapshot | None:
        """The one that would be dropped next."""
        scheduled = (each for each in self._catalog.snapshots if is_scheduled(each.name))
        closed = (each for each in scheduled if not self._views.is_open(each))
        return None if self._is_rolling_back else next(closed, None)

    def try_to_drop(self, reason: str) -> bool:
        """It takes no turn, since the command that has the turn may be waiting for this room."""
        if not ((snapshot := self.expendable()) and self._may_record()):
            return False
        self._remove(snapshot)
        self.dropped_count += 1
        log.warning("dropped the scheduled snapshot %s, since %s", snapshot.name, reason)
        return True

    async def drop(self, reason: str) -> bool:
        """False if there is none to drop."""
        await self._health.until(lambda: not self.expendable() or self._may_record())
        return self.try_to_drop(reason)

    async def rollback(self, name: str, *, force: bool = False) -> list[str]:
        """For a volume without clients. Returns the later snapshots, which only force destroys."""
        async with self._turn, self._dropping_none():
            self._sealer.raise_if_refused()
            snapshot, era = self.get(name), self._ending_era()
            later = [each for each in self._catalog.snapshots if each.era > snapshot.era]
            names = [each.name for each in later]
            if later and not force:
                raise VolumeError(
                    f"rolling back to {name!r} would destroy the later snapshots "
                    f"{', '.join(names)}; add --force to accept that"
                )
            await self._merger.finished()
            await self._sealer.seal_all(lambda: None)
            # Until the rollback is done, its catalog block must be the only append beyond the WAL.
            async with self._cleaner.resting():
                await self._space.commit()
                self._views.refuse_open(later)
                undoing = Rollback(snapshot.era, era, self._log.sequence)
                durable = self._record(*self._catalog.adding(undoing, era + 1))
                # Or a disk that was full for a moment would carry out what it has refused.
                with self._health.guarding("rolling back"):
                    await durable
                try:
                    await self._merger.resume()
                except OSError as error:
                    # The catalog block has settled it, so an error would be a false answer.
                    log.warning("the next opening will finish the rollback: %s", error.strerror)
            return names

    async def freed_bytes(self) -> dict[str, int]:
        """By name, what deleting that one alone would free. The cost follows what they hold."""
        await self._merger.settled()
        return await self._views.own_bytes()

    async def stop(self) -> None:
        """Finish what is under way."""
        async with self._turn:
            await self._merger.settled()

    @asynccontextmanager
    async def _dropping_none(self) -> AsyncIterator[None]:
        self._is_rolling_back = True
        try:
            yield
        finally:
            self._is_rolling_back = False

    def _remove(self, snapshot: Snapshot) -> Future[None]:
        durable = self._record(*self._catalog.removing(snapshot, self._log.maps.era))
        self._merger.start()
        return durable

    def _take(self, name: str, era: int) -> tuple[Snapshot, Future[None]]:
        snapshot = Snapshot(name, era, round(time.time(), 3), self._space.geometry.size_bytes)
        return snapshot, self._record(*self._catalog.adding(snapshot, era + 1))

    def _may_record(self) -> bool:
        """The cleaner may have borrowed the room for a catalog block, and gives it back."""
        space = self._space
        return space.tail_has_room() and (space.takes_a_catalog_block() or space.is_at_rest())

    def _ending_era(self) -> int:
        if self._log.maps.era + 1 >= CATALOG:
            raise VolumeError("the volume has had as many snapshots as it can number")
        return self._log.maps.era

    def _record(self, number: int, block: CatalogBlock) -> Future[None]:
        self._health.raise_if_unwritable()
        if number >= self._space.geometry.blocks:
            raise VolumeError("the volume has had as many rollbacks as it can list")
        if not self._space.takes_a_catalog_block():
            raise OSError(errno.ENOSPC, "the log has no room to record that")
        try:
            return self._log.record(number, block)
        except Exception as error:
            self._health.fail("changing the catalog of snapshots", error)
            raise OSError(errno.EROFS, self._health.failure) from None

"""Makes the maps follow a deletion or a rollback, in steps that clients are served between.

A later opening goes on where a crash has left that.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ftl.core.runtime import Runtime
from ftl.engine.health import Health
from ftl.layouts.log.cleaner.cleaner import Cleaner
from ftl.layouts.log.core.log import Log
from ftl.map.leaf import STEP_LEAVES


@dataclass(eq=False)
class Merger:
    _log: Log
    _cleaner: Cleaner
    _runtime: Runtime
    _health: Health

    def __post_init__(self) -> None:
        self._maps = self._log.maps
        self._has_room = partial(self._log.space.map_has_room, STEP_LEAVES)
        self._is_merging = False

    async def resume(self) -> None:
        """Finish any rollback, and start on the deleted snapshots."""
        if self._maps.rolling_back_to is not None:
            await self._health.supervise("rolling back", self._roll_back())
            self._health.raise_if_failed()
        self.start()

    def start(self) -> None:
        if self._maps.deleted and not self._is_merging:
            self._is_merging = True
            self._health.supervise("freeing a deleted snapshot", self._merge())

    async def finished(self) -> None:
        await self._health.until(lambda: not self._is_merging)

    async def settled(self) -> None:
        """Like `finished`, but it gives up without a word if the volume takes no writes."""
        with suppress(OSError):
            await self.finished()

    async def _roll_back(self) -> None:
        """Any failure is final: nothing may be appended to a volume that is half rolled back."""
        await self._log.sync()
        while self._maps.rolling_back_to is not None:
            await self._health.until(self._has_room)
            self._log.rollback_step()
            self._health.progress.notify()
        await self._log.space.commit()

    async def _merge(self) -> None:
        try:
            while self._maps.deleted:
                await self._runtime.pause()
                await self._log.lagging_map.prefetch(self._maps.consult_for_merging)
                await self._health.until(self._has_room, waits_out_full=True)
                self._log.merge_step()
                self._health.progress.notify()
                self._cleaner.wake()
        finally:
            self._is_merging = False
            self._health.progress.notify()

"""Moves live blocks for work that can wait. Like a client's writes that leaves garbage behind, so
it waits for the cleaner to make room, and uses only what writers would not miss."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from ftl.core.arrays import Entries, Numbers
from ftl.devices.base import Buffer
from ftl.engine.health import Health
from ftl.layouts.log.cleaner.cleaner import Cleaner
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.sealing import StreamSealer

_DOING = "rewriting blocks"


@dataclass(eq=False)
class Mover:
    _log: Log
    _sealer: StreamSealer
    _cleaner: Cleaner
    _health: Health
    #: Waits until a client could write, and raises if none can.
    writable: Callable[[], Awaitable[None]]

    async def room(self, wanted: int, meanwhile: Callable[[], Awaitable[None]]) -> int:
        """Wait until some blocks can be moved at once, and return how many."""
        space = self._log.space
        while True:
            await self.writable()
            with self._health.guarding(_DOING):
                has_slots = self._sealer.has_survivor_slots(wanted)
            self._cleaner.wake()
            count = min(wanted, space.spare_blocks())
            if has_slots and count > 0 and space.admits(count):
                return count
            await self._health.progress.wait()
            await meanwhile()

    def move(
        self,
        blocks: Numbers,
        entries: Entries,
        stored: list[Buffer],
        stream: int,
        *,
        anew: bool = False,
    ) -> None:
        """As `Log.relocate` takes them, straight after `room`."""
        with self._health.guarding(_DOING):
            slots = self._log.relocate(blocks, entries, stored, stream, anew=anew)
            if not self._log.append({stream: slots}):
                raise RuntimeError("blocks were accepted that cannot be sealed")
            self._log.space.note_rewritten(len(blocks))
            self._cleaner.wake()

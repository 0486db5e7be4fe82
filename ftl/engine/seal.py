"""Step 2, seal: the layout gives staged blocks their addresses.

That happens once a batch has been staged, for what can fill a large write, and at a flush, for
everything. Writers get credits only for blocks that the layout has room for, so a block that has
been acknowledged can always be sealed.
"""

import errno
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from ftl.core.runtime import Future, Runtime
from ftl.engine.base import Counters
from ftl.engine.health import Health
from ftl.engine.layout import Layout
from ftl.engine.staging import Leftover, Staging
from ftl.engine.write import WriteQueue

T = TypeVar("T")

BATCH_BLOCKS = 1024
#: Long writes fill a batch so quickly that its fixed costs would be most of theirs.
_LONG_BLOCKS, _LONG_BATCH_BLOCKS = 32, 3072


@dataclass(eq=False)
class Sealer:
    _layout: Layout
    _staging: Staging
    _queue: WriteQueue
    _health: Health
    _runtime: Runtime
    _counters: Counters
    #: Why writes are refused, though nothing has failed.
    _refusal: str | None

    def __post_init__(self) -> None:
        self.batch_blocks = min(BATCH_BLOCKS, self._staging.slot_count // 4)
        self._long_batch_blocks = min(_LONG_BATCH_BLOCKS, self._staging.slot_count * 3 // 8)
        self._flushes_waiting = 0
        self._seal_everything = partial(self._layout.seal, everything=True)

    def grant(self, wanted: int, *, staged: bool = False) -> int:
        """Work out the credits anew, for `wanted` blocks or a batch, whichever is more."""
        staging, layout = self._staging, self._layout
        if self._is_closed():
            return 0

        def available() -> int:
            room = layout.room_blocks()
            return room if staged else min(room, len(staging.free))

        def grant() -> int:
            staging.credits = 0
            batch = self._long_batch_blocks if wanted >= _LONG_BLOCKS else self.batch_blocks
            if len(staging.unsorted) + wanted > batch or available() <= 0:
                with self._queue.together:
                    layout.seal(everything=False)
                    if available() <= 0:
                        layout.make_room()
            most = max(wanted, self.batch_blocks - len(staging.unsorted))
            staging.credits = max(0, min(available(), most))
            return staging.credits

        return self._guarded(grant)

    async def credits(self, wanted: int) -> int:
        """Wait until there are some."""
        return self._staging.credits or await self._until(partial(self.grant, wanted))

    async def writable(self) -> None:
        """Wait until a client could write, and leave the room to the caller."""
        await self._until(self._room_to_write)
        self._staging.revoke_credits()

    async def room_to_zero(self, *, staged: bool = False) -> int:
        """Wait until some ranges may be zeroed, and return how many."""

        def room() -> int:
            credits = self.grant(1, staged=staged)
            if self._is_closed() or not (staged or self._staging.free):
                return 0
            return self._layout.room_to_zero(credits)

        return await self._until(room)

    def zero(self, first: int, end: int, allocate: bool) -> None:
        """Zeroes skip the streams: the map changes at once, and the layout records them next."""
        self._guarded(partial(self._layout.zero, first, end, allocate, None))
        self._health.raise_if_failed()

    async def seal_all(self, then: Callable[[], T]) -> T:
        """Call `then` at a moment when every acknowledged write is sealed. What it queues goes to
        the device together with the last of them."""
        self._health.raise_if_failed()
        with self._queue.together:
            if self._guarded(self._seal_everything):
                return then()
        # New writes wait meanwhile: they could outdate the blocks we need, for ever.
        self._flushes_waiting += 1
        try:
            while True:
                with self._queue.together:
                    if self._guarded(self._seal_everything):
                        return then()
                self._health.raise_if_unwritable()
                await self._health.progress.wait()
        finally:
            self._flushes_waiting -= 1
            self._health.progress.notify()

    def persist(self) -> Future[None]:
        return self._runtime.spawn(self._layout.persist())

    async def replay(self, leftovers: list[Leftover], *, writable: bool) -> None:
        """Take up what an earlier run acknowledged. Read-only, that happens in memory alone."""
        for _, slot, block, zeroed, allocate in leftovers:
            if zeroed:
                if writable:
                    await self.room_to_zero(staged=True)
                self._layout.zero(block, block + zeroed, allocate, slot)
            else:
                if writable and not self._staging.credits:
                    await self._until(partial(self._room_to_write, staged=True))
                self._staging.adopt(block, slot)
        self._staging.revoke_credits()

    def refuse(self, reason: str) -> None:
        self._refusal = reason
        self._staging.revoke_credits()
        self._health.progress.notify()

    def raise_if_refused(self) -> None:
        if self._refusal:
            raise OSError(errno.EROFS, self._refusal)
        self._health.raise_if_unwritable()

    def _is_closed(self) -> bool:
        health = self._health
        return bool(self._refusal or self._flushes_waiting or health.failure or health.full)

    def _room_to_write(self, *, staged: bool = False) -> int:
        credits = self.grant(1, staged=staged)
        return credits and self._layout.room_to_zero(credits)

    def _guarded(self, change: Callable[[], int | None]) -> int:
        try:
            return change() or 0
        except Exception as error:
            self._health.fail("updating the map", error)
            return 0

    async def _until(self, room: Callable[[], int]) -> int:
        began_at = self._runtime.now()
        while not (count := room()):
            self.raise_if_refused()
            self._layout.raise_if_stuck(began_at)
            since = self._runtime.now()
            await self._health.progress.wait()
            self._counters.throttled_seconds += self._runtime.now() - since
        return count

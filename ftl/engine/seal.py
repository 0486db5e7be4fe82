"""Step 2, seal: the layout gives staged blocks their addresses.

That happens once a batch has been staged, for what can fill a large write, and at a flush, for
everything. Writers get credits only for blocks that the layout has room for, so a block that has
been acknowledged can always be sealed.
"""

import errno
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import TypeVar

from ftl.core.runtime import Future, Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.engine.base import Counters
from ftl.engine.health import Health
from ftl.engine.layout import PASSING_BLOCKS, Layout
from ftl.engine.leaves import LeafLoader
from ftl.engine.staging import Leftover, Staging
from ftl.engine.write import WriteQueue

T = TypeVar("T")

BATCH_BLOCKS = 1024
#: Long writes fill a batch so quickly that its fixed costs would be most of theirs.
LONG_BLOCKS, _LONG_BATCH_BLOCKS = 32, 3072


class Asker(Enum):
    #: Only its small writes may pass others, or have what is set aside.
    CLIENT = auto()
    #: Work that the layout does for an owner, such as defrag or repair.
    UPKEEP = auto()
    #: What an earlier run left in staging, and so has its slots already.
    REPLAY = auto()


@dataclass(eq=False)
class Sealer:
    _layout: Layout
    _staging: Staging
    leaves: LeafLoader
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
        #: The room that small writes have got since the backlog became too long for others.
        self._passed_blocks = 0
        self._pace = self._queue.pace

    def grant(self, wanted: int, asker: Asker = Asker.CLIENT) -> int:
        """Work out the credits anew, for `wanted` blocks or a batch, whichever is more."""
        if self._is_closed():
            return 0
        return self._guarded(partial(self._grant, wanted, asker))

    async def credits(self, wanted: int) -> int:
        """Wait until there are some. Those that a short write has left are not for a long one."""
        credits = self._staging.credits if wanted < LONG_BLOCKS else 0
        return credits or await self._until(partial(self.grant, wanted))

    def _grant(self, wanted: int, asker: Asker) -> int:
        staging, layout, is_long = self._staging, self._layout, wanted >= LONG_BLOCKS
        staging.credits = 0
        batch = self._long_batch_blocks if is_long else self.batch_blocks
        batch = min(batch, self._pace.most_bytes // BLOCK_BYTES // 3)
        room = 0 if len(staging.unsorted) + wanted > batch else self._room(is_long, asker)
        if room <= 0 and self.leaves.is_ready():
            with self._queue.together:
                layout.seal(everything=False)
                if (room := self._room(is_long, asker)) <= 0:
                    layout.make_room()
                    room = self._room(is_long, asker)
        if is_long and room > 0:
            staging.order_free_slots()
        staging.credits = max(0, min(room, max(wanted, self.batch_blocks - len(staging.unsorted))))
        return staging.credits

    def _room(self, is_long: bool, asker: Asker) -> int:
        staging, layout, queue, pace = self._staging, self._layout, self._queue, self._pace
        if asker is Asker.REPLAY:
            return layout.room_blocks()
        slots, has_commits = len(staging.free), pace.expects_commits()
        if not pace.is_on:
            return min(layout.room_blocks(), slots)
        # Small writes that nobody flushes may wait in their streams, to be grouped and absorbed.
        waiting = layout.waiting_blocks() + len(staging.unsorted) if is_long or has_commits else 0
        ahead_bytes = pace.most_bytes - waiting * BLOCK_BYTES
        is_busy = ahead_bytes <= 0 and not queue.backlog_bytes and layout.hurry()
        ahead = max(LONG_BLOCKS, (ahead_bytes - queue.backlog_bytes) // BLOCK_BYTES)
        is_behind = queue.is_behind(ahead_bytes)
        ahead = 0 if is_busy or is_behind else ahead
        self._passed_blocks *= is_behind
        if not has_commits:
            return min(layout.room_blocks(), slots, ahead)
        kept = 0 if queue.is_empty else PASSING_BLOCKS
        room = min(layout.room_beside_commits(passing=False), slots - kept, ahead)
        may_pass = asker is Asker.CLIENT and not is_long
        if room > 0 or not may_pass or self._passed_blocks >= 4 * PASSING_BLOCKS:
            return room
        if (room := layout.room_beside_commits(passing=True)) <= 0 and slots:
            room = layout.take_from_aside()
        room = min(room, slots, LONG_BLOCKS - 1)
        self._passed_blocks += max(0, room) * is_behind
        return room

    async def writable(self) -> None:
        """Wait until a client could write, and leave the room to the caller."""
        await self._until(partial(self._room_to_write, Asker.UPKEEP))
        self._staging.revoke_credits()

    async def room_to_zero(self, asker: Asker = Asker.CLIENT) -> int:
        """Wait until some ranges may be zeroed, and return how many."""

        def room() -> int:
            credits = self.grant(1, asker)
            if self._is_closed() or not (asker is Asker.REPLAY or self._staging.free):
                return 0
            return self._layout.room_to_zero(credits) if self.leaves.is_ready() else 0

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
                if not self.leaves.is_busy:
                    self._health.raise_if_unwritable()
                self._note_rush()
                await self._health.progress.wait()
        finally:
            self._flushes_waiting -= 1
            self._health.progress.notify()

    def flush(self) -> Future[None]:
        """`seal_all`, and make that durable. Most flushes need not wait, and make no coroutine."""
        if not self._health.failure:
            with self._queue.together:
                if self._guarded(self._seal_everything):
                    return self._persist()
        return self._runtime.spawn(self._flush_later())

    async def _flush_later(self) -> None:
        await (await self.seal_all(self._persist))

    def _persist(self) -> Future[None]:
        work = self._layout.persist()
        return work if isinstance(work, Future) else self._runtime.spawn(work)

    async def replay(self, leftovers: list[Leftover], *, writable: bool) -> None:
        """Take up what an earlier run acknowledged. Read-only, that happens in memory alone."""
        for _, slot, block, zeroed, allocate in leftovers:
            if zeroed:
                if writable:
                    await self.room_to_zero(Asker.REPLAY)
                self._layout.zero(block, block + zeroed, allocate, slot)
            else:
                if writable and not self._staging.credits:
                    await self._until(partial(self._room_to_write, Asker.REPLAY))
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

    def _seal_everything(self) -> bool:
        return self.leaves.is_ready() and self._layout.seal(everything=True)

    def _is_closed(self) -> bool:
        health, is_held = self._health, self._flushes_waiting or self.leaves.is_busy
        return bool(self._refusal or is_held or health.failure or health.full)

    def _note_rush(self) -> None:
        """A client waits for its writes before it flushes. So this flush waits for another's."""
        if self._flushes_waiting and self._pace.writers_waiting:
            self._layout.rush()

    def _room_to_write(self, asker: Asker) -> int:
        credits = self.grant(1, asker)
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
            # Blocks that have waited for their leaves may yet leave garbage.
            if not (self.leaves.is_busy or (self._flushes_waiting and self._staging.unsorted)):
                self._layout.raise_if_stuck(began_at)
            since = self._runtime.now()
            self._pace.writers_waiting += 1
            try:
                self._note_rush()
                await self._health.progress.wait()
            finally:
                self._pace.writers_waiting -= 1
            self._counters.throttled_seconds += self._runtime.now() - since
        return count

"""The partition layout's side of the write path, and its part in each commit."""

from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ftl.core.units import BLOCK_BYTES
from ftl.engine.commit import Commits, Committed
from ftl.engine.layout import Layout
from ftl.engine.waiting import WaitingBlocks
from ftl.engine.write import WriteQueue, WriteRequest
from ftl.format.mark import MARK_OFFSET, encode_mark
from ftl.layouts.partition.compactor import Compactor, writes_for
from ftl.layouts.partition.deferred_frees import DeferredFrees
from ftl.layouts.partition.space import Space
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, STEP_LEAVES

_WRITE_BLOCKS = 256


@dataclass(eq=False)
class PartitionLayout(Layout, Committed):
    _space: Space
    _frees: DeferredFrees
    _compactor: Compactor
    _waiting: WaitingBlocks
    _map: BlockMap
    _queue: WriteQueue
    _commits: Commits
    _read_only: bool

    def __post_init__(self) -> None:
        self._staging = self._waiting.staging
        self._write_blocks = min(_WRITE_BLOCKS, self._staging.slot_count // 4)
        #: Whether the WAL's last record was made with a mark.
        self.was_marked = False

    def room_blocks(self) -> int:
        room = self._space.open_room - self._compactor.withheld_blocks
        return max(0, room - self._waiting.pending_count)

    def room_to_zero(self, credits: int) -> int:
        return credits if credits and self._commits.has_room(STEP_LEAVES) else 0

    def seal(self, *, everything: bool) -> bool:
        self._waiting.sort()
        self._frees.add_slots(self._waiting.seal_zeroes())
        if self._waiting.count >= (1 if everything else self._write_blocks):
            self._append()
        self._frees.commit_if_crowded()
        self._compactor.wake()
        return not (everything and self._waiting.count)

    def make_room(self) -> None:
        # Waiting blocks hold slots, and keep their old versions alive.
        self.seal(everything=True)

    def zero(self, first: int, end: int, allocate: bool, slot: int | None) -> None:
        self._waiting.sort()
        if zeroed := self._waiting.zero(first, end, allocate, slot):
            self._frees.add_replaced(zeroed[1], trimmed=True)
            if not self._read_only:
                self.seal(everything=False)

    def persist(self) -> Coroutine[Any, None, None]:
        return self._frees.commit()

    def begin_commit(self, *, whole: bool) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        self._frees.begin_commit()
        self._write_mark(2 * self._commits.number + 1)
        return {"current": self._space.current, "marked": True, "usage": self.usage()}, {}

    def watermark(self) -> int:
        return self._waiting.watermark()

    async def end_commit(self) -> None:
        self._write_mark(2 * self._commits.number)
        await self._queue.drain()
        await self._frees.end_commit()

    def restore(self, state: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
        self._space.current = state["current"]
        self.was_marked = state.get("marked", False)

    def usage(self) -> dict[str, Any]:
        return {
            "live_bytes": int(self._space.live.sum()) * BLOCK_BYTES,
            "free_bytes": sum(self._space.rooms) * BLOCK_BYTES,
        }

    def _append(self) -> None:
        space = self._space
        slots = self._waiting.in_stream(0)[: space.open_room]
        if not len(slots) or not self._commits.has_room(len(slots)):
            return
        slots, blocks, entries = self._waiting.seal(slots)
        addresses = space.allocate(len(slots))
        entries[:, ADDRESS] = addresses
        space.occupy(addresses, blocks)
        self._frees.add_replaced(self._map.put(blocks, entries))
        self._frees.add_slots(slots)
        writes = writes_for(addresses, self._staging.views_of(slots))
        self._queue.add(WriteRequest(writes, len(slots) * BLOCK_BYTES))

    def _write_mark(self, mark: int) -> None:
        block = encode_mark(mark, self._staging.checksums.volume_id)
        self._queue.add(WriteRequest([(MARK_OFFSET, [block])], BLOCK_BYTES))

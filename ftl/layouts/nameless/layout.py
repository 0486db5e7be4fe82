"""The nameless layout's side of the write path, and its part in each commit."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ftl.core.runtime import Future
from ftl.core.units import BLOCK_BYTES
from ftl.engine.commit import Commits, Committed
from ftl.engine.layout import Layout
from ftl.engine.waiting import WaitingBlocks
from ftl.engine.write import WriteQueue, WriteRequest
from ftl.format.mark import MARK_OFFSET, encode_mark
from ftl.layouts.nameless.writer import NamelessWriter
from ftl.map.leaf import STEP_LEAVES


@dataclass(eq=False)
class NamelessLayout(Layout, Committed):
    _writer: NamelessWriter
    _waiting: WaitingBlocks
    _queue: WriteQueue
    _commits: Commits
    _data_bytes: int
    _flushed_watermark: int = 0

    def room_blocks(self) -> int:
        return self._waiting.staging.slot_count

    def room_to_zero(self, credits: int) -> int:
        return credits if credits and self._commits.has_room(STEP_LEAVES) else 0

    def seal(self, *, everything: bool) -> bool:
        self._waiting.sort()
        self._writer.wake(urgent=everything)
        return not everything or self._writer.all_sealed

    def make_room(self) -> None:
        self._writer.wake(urgent=True)

    def zero(self, first: int, end: int, allocate: bool, slot: int | None) -> None:
        self._waiting.sort()
        if zeroed := self._waiting.zero(first, end, allocate, slot):
            self._writer.zeroed(zeroed[1])

    def persist(self) -> Future[None]:
        if (watermark := self._waiting.watermark()) > self._flushed_watermark:
            self._flushed_watermark = watermark
            block = encode_mark(watermark, self._waiting.staging.checksums.volume_id)
            self._queue.add(WriteRequest([(MARK_OFFSET, [block])], BLOCK_BYTES))
        return self._queue.sync()

    def begin_commit(self, *, whole: bool) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        self._writer.begin_commit()
        return {"timestamp": self._writer.timestamp, "usage": self.usage()}, {}

    def watermark(self) -> int:
        return self._waiting.watermark()

    async def end_commit(self) -> None:
        self._writer.end_commit()

    def restore(self, state: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
        self._writer.timestamp = state["timestamp"]
        self._writer.live_count = state["usage"]["live_bytes"] // BLOCK_BYTES

    def usage(self) -> dict[str, Any]:
        live_bytes = self._writer.live_count * BLOCK_BYTES
        return {"live_bytes": live_bytes, "free_bytes": self._data_bytes - live_bytes}

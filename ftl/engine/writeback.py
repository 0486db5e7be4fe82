"""Keeps the kernel from writing staging to the disk, and estimates what it writes all the same.

Linux writes back every dirty page of a mapped file about twice a minute, though staging's pages
are worthless once their blocks are in the log. So after a burst, when all slots are free again,
the pages are dropped. The few slots that small flushes keep reusing are not worth that.
"""

from dataclasses import dataclass

from ftl.core.units import BLOCK_BYTES
from ftl.devices.droppable import DroppableMap
from ftl.engine.health import Health, is_full
from ftl.engine.staging import Staging

_PART = "staging"
#: Linux's default for `vm.dirty_expire_centisecs`.
_WRITEBACK_SECONDS = 30
_DROP_SECONDS = 1
_KEPT_SLOTS = 16
#: Of the header, the table and the notes, under a database that commits about once a second.
_OTHER_DIRTY_BLOCKS = 7


@dataclass(eq=False)
class Writeback:
    _staging: Staging
    _health: Health
    _written_at: float
    _dropped_at: float = 0

    def tick(self, now: float) -> int:
        """Returns the bytes that the kernel has probably just written."""
        staging = self._staging
        if isinstance(self._staging.memory, DroppableMap):
            self._drop_if_due(self._staging.memory, now)
        self.refill()
        if now - self._written_at < _WRITEBACK_SECONDS:
            return 0
        used = staging.slot_count - staging.least_free
        self._written_at, staging.least_free = now, len(staging.free)
        return (used + _OTHER_DIRTY_BLOCKS) * BLOCK_BYTES if used else 0

    def _drop_if_due(self, memory: DroppableMap, now: float) -> None:
        staging = self._staging
        if (
            staging.slot_count - staging.least_free > _KEPT_SLOTS
            and len(staging.free) == staging.slot_count
            and now - self._dropped_at >= _DROP_SECONDS
            and not self._health.full
        ):
            self._dropped_at = now
            offset = staging.payloads_at + _KEPT_SLOTS * BLOCK_BYTES
            if memory.drop(offset, (staging.slot_count - _KEPT_SLOTS) * BLOCK_BYTES):
                staging.start_over()
                staging.least_free -= _KEPT_SLOTS

    def refill(self) -> None:
        """Until that works, nothing may be staged."""
        try:
            if isinstance(self._staging.memory, DroppableMap):
                self._staging.memory.refill()
        except OSError as error:
            if is_full(error):
                self._health.set_full(_PART, True)
            else:
                self._health.fail("allocating staging", error)
        else:
            self._health.set_full(_PART, False)

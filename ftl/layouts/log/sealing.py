"""Chooses which waiting blocks to append, so that the device gets whole units or erase blocks."""

from dataclasses import dataclass

import numpy as np

from ftl.core.arrays import Numbers, distinct
from ftl.core.units import BLOCK_BYTES
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.streams import Streams


@dataclass(eq=False)
class StreamSealer:
    _log: Log
    _streams: Streams
    _erase_block_bytes: int

    def __post_init__(self) -> None:
        self._heads, budget = self._log.space.heads, self._log.space.budget
        self._erase_blocks = min(self._erase_block_bytes // BLOCK_BYTES, budget.segment_blocks)
        self._step_blocks = max(budget.unit_blocks, self._erase_blocks)
        self._unit_blocks = budget.unit_blocks

    def seal_full(self) -> bool:
        """Seal every stream as far as it fills whole steps. False if some must wait."""
        full = self._log.waiting_in(self._filling(self._step_blocks))
        return self._append(
            {
                stream: self._whole(stream, slots, self._step_blocks)
                for stream, slots in full.items()
            }
        )

    def seal_piece(self, most_blocks: int, *, everything: bool) -> bool:
        """Seal one stream's whole units, up to a length, if it fills a step. Or for `everything`
        that the cleaner has moved, whatever there is. False if that has sealed nothing."""
        streams, sequence = self._streams, self._log.sequence
        wanted = (
            distinct(streams.stream.take(streams.survivor_slots()).astype(np.int64)).tolist()
            if everything
            else self._filling(self._step_blocks)
        )
        for stream in wanted:
            slots = self._log.waiting_in([stream])[stream]
            whole = self._whole(
                stream, slots, self._unit_blocks, max(most_blocks, self._unit_blocks)
            )
            self._append({stream: whole if len(whole) or not everything else slots})
            if self._log.sequence != sequence:
                return True
        return False

    def client_blocks(self) -> int:
        """The room that the clients' waiting blocks take."""
        return self._streams.client_room_blocks()

    def seal_survivors(self) -> bool:
        """Everything that the cleaner has moved, hole maps included. False if some must wait."""
        with self._log.together:
            self._log.append({})
            return self._force(self._streams.survivor_slots())

    def free_client_slots(self) -> None:
        """Waiting blocks and zeroes hold slots, and keep their old versions alive."""
        self._log.append({})
        if not self._log.is_writing:
            self._force_fullest(self._streams.client_slots())

    def has_survivor_slots(self, count: int) -> bool:
        """If not, some are being freed, and progress tells when."""
        if len(self._streams.free_survivors) < count and not self._log.is_writing:
            self._force_fullest(self._streams.survivor_slots())
        return len(self._streams.free_survivors) >= count

    def _force(self, needed: Numbers) -> bool:
        """Seal these waiting slots now, with the rest of their streams.

        On flash each stream is cut back to whole erase blocks where that leaves none of `needed`
        behind, and otherwise made up to them from the streams nearest to it.
        """
        streams = np.bincount(self._streams.stream.take(needed)).nonzero()[0].tolist()
        if self._erase_blocks == 1 or self._streams.saved_bytes or not streams:
            return self._append(self._log.waiting_in(streams))
        left, groups = self._log.waiting_in(list(self._streams.used_counts())), {}
        for stream in streams:
            urgent = np.isin(left[stream], needed).nonzero()[0]
            if not len(urgent):
                continue
            count = self._heads.blocks_to_boundary(stream, self._erase_blocks, int(urgent[-1]) + 1)
            parts = []
            for other in sorted(left, key=lambda other: (abs(other - stream), -other)):
                parts.append(left[other][:count])
                left[other] = left[other][count:]
                count -= len(parts[-1])
            groups[stream] = np.concatenate(parts)
        return self._append(groups)

    def _force_fullest(self, slots: Numbers) -> None:
        """Seal those of these waiting slots that share the most common stream."""
        if not len(slots):
            return
        stream = int(np.bincount(self._streams.stream.take(slots)).argmax())
        if self._erase_blocks > 1 and self._streams.saved_bytes:
            # Compressed blocks fill staging before one stream has an erase block of them.
            lacking = self._heads.blocks_to_boundary(stream, self._step_blocks) * 9 // 8
            nearest = []
            for other, used in sorted(
                self._streams.used_counts().items(), key=lambda item: abs(item[0] - stream)
            ):
                if lacking > 0:
                    nearest.append(other)
                    lacking -= used
            gathered = np.concatenate(list(self._log.waiting_in(nearest).values()))
            if len(whole := self._whole(stream, gathered, self._step_blocks)):
                self._append({stream: whole})
                return
        # Gathering may have dropped outdated survivors.
        self._force(slots[self._streams.stream.take(slots) == stream])

    def _filling(self, step_blocks: int) -> list[int]:
        return [
            stream
            for stream, used in self._streams.used_counts().items()
            if used >= self._heads.blocks_to_boundary(stream, step_blocks)
        ]

    def _whole(self, stream: int, slots: Numbers, step_blocks: int, most: int = 1 << 32) -> Numbers:
        """As many of these as fill whole steps, and at most so many blocks of the device."""
        if not self._streams.forms.take(slots).any():
            return slots[: self._heads.most_to_boundary(stream, step_blocks, min(most, len(slots)))]
        # What fits depends on their order in the appends.
        slots = slots[self._streams.block.take(slots).argsort(kind="stable")]
        forms = self._streams.forms.take(slots).tolist()
        return slots[: self._heads.count_to_boundary(stream, forms, step_blocks, most)]

    def _append(self, groups: dict[int, Numbers]) -> bool:
        # Hole maps are not worth a write of their own, so they wait for one.
        return not any(map(len, groups.values())) or self._log.append(groups)

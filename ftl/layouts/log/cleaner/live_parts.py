"""Fetches victims from object storage: whole, or only their live parts where that is cheaper.

The device's copies of the summaries say where those parts are. This is only a short cut. What it
leaves out fails its checksum if it is needed after all, and a victim in quarantine is read whole.
"""

from dataclasses import dataclass

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Numbers, runs
from ftl.core.units import BLOCK_BYTES, KIB
from ftl.devices.base import Device
from ftl.format.frames import DELTA, span_bytes
from ftl.format.summary import Summary
from ftl.layouts.log.cleaner.quarantine import Quarantine
from ftl.layouts.log.core.log import Log
from ftl.map.leaf import ADDRESS, FRAME

#: What a request costs: about what a link of 100 Mbit/s carries while it waits for the answer.
REQUEST_BLOCKS = 256 * KIB // BLOCK_BYTES
#: While victims have live blocks all over them, only one in so many is looked into first.
_LOOK_EVERY = 32


@dataclass(eq=False)
class LiveParts:
    _volume_id: bytes
    _log: Log
    _quarantine: Quarantine
    _device: Device

    def __post_init__(self) -> None:
        self._table, self._budget = self._log.table, self._log.space.budget
        #: For the victims in hand and foreseen: whether each is fetched in parts.
        self._in_parts: dict[int, bool] = {}
        self._begun: set[int] = set()
        #: Whether the last look saved anything, and how many victims have been in doubt since.
        self._paid, self._doubtful_count = True, 0

    def summaries(self, address: int, *, wait: bool) -> dict[int, bytes] | None:
        """By address, the copies for a segment. None if they are on their way."""
        excerpts = self._device.excerpts
        return excerpts.of_segment(address * BLOCK_BYTES, wait=wait) if excerpts else {}

    def prefetch(self, victims: list[int]) -> None:
        """Never waits. Parts are begun by the first call that finds the summaries at hand."""
        size = self._budget.segment_blocks
        self._in_parts = {
            victim: self._in_parts[victim] if victim in self._in_parts else self._may_pay(victim)
            for victim in victims
            if self._device.is_remote(victim * size * BLOCK_BYTES, size * BLOCK_BYTES)
        }
        self._begun.intersection_update(self._in_parts)
        for victim in self._in_parts:
            if not self.is_wanted(victim):
                self._device.prefetch(victim * size * BLOCK_BYTES, size * BLOCK_BYTES)
            elif victim not in self._begun:
                copies = self.summaries(victim * size, wait=False)
                if copies is not None:
                    self.fetch(victim * size, size, copies)
                    self._begun.add(victim)

    def is_wanted(self, victim: int) -> bool:
        return self._in_parts.get(victim, False) and victim not in self._quarantine

    def fetch(self, address: int, size: int, copies: dict[int, bytes]) -> list[range] | None:
        """Start on the live parts of so many blocks, and return their places among those.

        None if all must be read: the copies do not list them all, or one needs its bases.
        """
        blocks = self._listed(address, size, copies)
        entries = self._log.lagging_map.get(NO_NUMBERS if blocks is None else blocks)
        entries = entries[(entries[:, ADDRESS] >= address) & (entries[:, ADDRESS] < address + size)]
        if blocks is None or (entries[:, FRAME] & DELTA).any():
            self._device.prefetch(address * BLOCK_BYTES, size * BLOCK_BYTES)
            return None
        needed = np.zeros(size, bool)
        for at, word in zip(entries[:, ADDRESS].tolist(), entries[:, FRAME].tolist(), strict=True):
            needed[at - address : at - address + span_bytes(word) // BLOCK_BYTES] = True
        places = needed.nonzero()[0]
        parts = [
            range(places.item(start), places.item(stop - 1) + 1)
            for start, stop in runs(places, REQUEST_BLOCKS)
        ]
        for part in parts:
            self._device.prefetch((address + part.start) * BLOCK_BYTES, len(part) * BLOCK_BYTES)
        self._paid = sum(len(part) + REQUEST_BLOCKS for part in parts) < size
        return parts

    def _may_pay(self, victim: int) -> bool:
        """Whether to spend a request on its summaries."""
        size = self._budget.segment_blocks
        if self._table.live[victim] * (2 + REQUEST_BLOCKS) < size:
            return True
        if self._table.used(victim) + 4 * REQUEST_BLOCKS > size:
            return False
        self._doubtful_count = 0 if self._paid else self._doubtful_count + 1
        return self._doubtful_count % _LOOK_EVERY == 0

    def _listed(self, address: int, size: int, copies: dict[int, bytes]) -> Numbers | None:
        listed, end = [], address + size
        while address < end:
            summary = Summary.decode(copies.get(address, b""), self._volume_id, address)
            if summary is None:
                return None
            listed.append(summary)
            address += summary.length
        return self._log.ids_in(listed)

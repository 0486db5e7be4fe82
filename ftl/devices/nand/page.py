"""Page mapping: any logical page can be anywhere.

Writes fill one open erase block. One erased block is kept back: when it is the last, it is opened,
takes the valid pages of the erase block that has the fewest, and that one is kept back instead.
"""

import numpy as np

from ftl.core.units import BLOCK_BYTES
from ftl.devices.nand.chip import Chip
from ftl.devices.nand.layer import ENTRY_BYTES, Layer
from ftl.devices.nand.tables import Rows
from ftl.devices.nand.wear import coldest, needs_rest


class PageLayer(Layer):
    def __init__(self, chip: Chip) -> None:
        super().__init__(chip, chip.geometry.size_bytes // BLOCK_BYTES)
        tables = chip.tables
        # Added to the valid pages to rank victims: wear breaks ties, and infinity rules one out.
        self._handicaps = np.full(len(chip.live), np.inf)
        used = np.flatnonzero(tables.next_pages)
        for erase_block in used.tolist():
            self._admit(erase_block)
        # The open erase block, as its next page and the number of pages left.
        self._page = self._room = 0
        if len(used):
            self._open(int(used[tables.births[used].argmax()]))

    def map_bytes(self) -> int:
        return len(self._map) * ENTRY_BYTES

    def _write_some(self, logical: int, count: int, payloads: Rows | None) -> int:
        if not self._room:
            self._make_room()
        count = min(count, self._room)
        self._program_run(self._page, logical, count, payloads)
        self._page += count
        self._room -= count
        return count

    def _make_room(self) -> None:
        chip = self.chip
        chip.settle()
        if len(self._free) > 1:
            self._open(self._free.take())
            return
        ranks = chip.live + self._handicaps
        victim = int(ranks.argmin())
        if ranks[victim] >= self._width:
            raise chip.wear_out()
        target = self._free.take()
        if needs_rest(chip, target):
            eligible = np.isfinite(self._handicaps) & (chip.live > 0)
            eligible[victim] = False
            if (cold := coldest(chip, eligible)) is not None:
                chip.counts.migrations += 1
                chip.counts.pages_migrated += int(chip.live[cold])
                self._evacuate(cold, target)
                self._admit(target)
                target = cold
        self._evacuate(victim, target)
        self._free.add(victim)
        self._open(target)

    def _evacuate(self, source: int, target: int) -> None:
        pages = self.chip.valid_pages(source)
        start = target * self._width
        self._move(pages, np.arange(start, start + len(pages)))
        self.chip.erase(source)
        self._handicaps[source] = np.inf

    def _open(self, erase_block: int) -> None:
        next_page = self.chip.next_page[erase_block]
        self._page = erase_block * self._width + next_page
        self._room = self._width - next_page
        # Victims are chosen only once it is full.
        self._admit(erase_block)

    def _admit(self, erase_block: int) -> None:
        wear = self.chip.erase_count[erase_block] / self.chip.settings.endurance
        self._handicaps[erase_block] = wear if wear < 1 else np.inf

"""A NAND chip: it refuses what flash refuses, and counts the time that flash takes.

- An erase block's pages are programmed upwards, once each. Skipped pages wait for the next erase.
- A bad erase block takes nothing, and one that has reached its endurance takes no more erases.
- Erase block `n` is on plane `n % planes`. Planes work side by side, each through its own queue,
  and wait for each other only at a barrier.
- Without a file the chip is hollow: all of the above holds, but there are no payloads.

Pages are numbered across the chip. The `_one` methods do for a single page what their namesakes
do for an array, through memoryviews, at a tenth of the cost.
"""

import errno

import numpy as np

from ftl.devices.nand.chip_file import ChipFile
from ftl.devices.nand.settings import Geometry
from ftl.devices.nand.tables import BAD, ERASED, STALE, UNLABELLED, Numbers, Rows, Tables


class FlashRuleError(Exception):
    """A translation layer asked for something that flash cannot do."""


class RefusedError(OSError):
    """A request was turned down at a point where the device is consistent."""


class WornOutError(RefusedError):
    """No erase block is left to write to. The device stays readable."""

    def __init__(self) -> None:
        super().__init__(errno.EROFS, "the NAND device is worn out")
        #: The names of the leading pages that a nameless write stored before this.
        self.names: Numbers = np.empty(0, np.int64)


class Chip:
    def __init__(self, geometry: Geometry, file: ChipFile | None = None) -> None:
        self.geometry = geometry
        self.settings = settings = geometry.settings
        self.file = file
        self.tables = tables = file.tables if file else Tables(geometry)
        self.counts = tables.counts
        self.tags = tables.tags
        #: Pages in an erase block.
        self.width = settings.pages_per_erase_block
        #: Valid pages in each erase block.
        self.live: Numbers = (self.tags.reshape(-1, self.width) >= 0).sum(axis=1)
        #: Each plane's work since the chip was opened.
        self.busy_microseconds = np.zeros(settings.planes)
        self._barrier = (self.counts.seconds, self.busy_microseconds.copy())
        self._planes = settings.planes
        self._good_erase_blocks = geometry.good_erase_blocks
        self._tag = tables.tags.data
        self._live = self.live.data
        self._busy: memoryview[float] = self.busy_microseconds.data.cast("B").cast("d")
        self.next_page = tables.next_pages.data
        self.erase_count = tables.erase_counts.data
        self.label = tables.labels.data

    def read(self, pages: Numbers) -> Rows | None:
        planes = pages // self.width % self._planes
        np.add.at(self.busy_microseconds, planes, float(self.settings.read_microseconds))
        self.counts.pages_read += len(pages)
        return self.file.read(pages) if self.file else None

    def program(
        self, pages: Numbers, tags: Numbers | int, payloads: Rows | None, notes: Rows | None = None
    ) -> None:
        """Program ascending pages of one erase block."""
        erase_block, first = divmod(int(pages[0]), self.width)
        end = int(pages[-1]) + 1 - erase_block * self.width
        if end > self.width or np.count_nonzero(pages[1:] <= pages[:-1]):
            raise FlashRuleError("pages must ascend within one erase block")
        if np.count_nonzero(self.tags[pages] != ERASED):
            raise FlashRuleError(f"a page of erase block {erase_block} is programmed twice")
        self._advance(erase_block, first, end, len(pages))
        self.tags[pages] = tags
        self._live[erase_block] += len(pages)
        if notes is not None:
            self.tables.notes[pages] = notes
        if self.file and payloads is not None:
            self.file.write(pages, payloads)
            self.file.changed(pages)

    def program_one(self, page: int, tag: int, payloads: Rows | None) -> None:
        erase_block, first = divmod(page, self.width)
        if self._tag[page] != ERASED:
            raise FlashRuleError(f"a page of erase block {erase_block} is programmed twice")
        self._advance(erase_block, first, first + 1, 1)
        self._tag[page] = tag
        self._live[erase_block] += 1
        if self.file and payloads is not None:
            self.file.write(np.array([page]), payloads)
            self.file.changed(np.array([page]))

    def move(self, sources: Numbers, targets: Numbers) -> None:
        """Copy valid pages with their out-of-band bytes, and invalidate the originals."""
        notes = self.tables.notes[sources] if self.tables.notes.size else None
        self.program(targets, self.tags[sources], self.read(sources), notes)
        self.invalidate(sources)
        self.counts.pages_moved += len(sources)

    def invalidate(self, pages: Numbers) -> None:
        """Make distinct valid pages stale. This takes no modelled time."""
        np.subtract.at(self.live, pages // self.width, 1)
        self.retag(pages, STALE)

    def invalidate_one(self, page: int) -> None:
        self._live[page // self.width] -= 1
        self._tag[page] = STALE
        if self.file:
            self.file.changed(np.array([page]))

    def retag(self, pages: Numbers, tags: Numbers | int) -> None:
        """Leave a note on invalid pages."""
        self.tags[pages] = tags
        if self.file and len(pages):
            self.file.changed(pages)

    def relabel(self, erase_block: int, label: int) -> None:
        self.label[erase_block] = label
        if self.file:
            self.file.changed(np.array([erase_block * self.width]))

    def erase(self, erase_block: int) -> None:
        if self.label[erase_block] == BAD or self.is_spent(erase_block):
            raise FlashRuleError(f"erase block {erase_block} is bad or worn out")
        self.tags[erase_block * self.width : (erase_block + 1) * self.width] = ERASED
        self._live[erase_block] = self.next_page[erase_block] = 0
        self.label[erase_block] = UNLABELLED
        self.erase_count[erase_block] += 1
        self.counts.erases += 1
        self._busy[erase_block % self._planes] += self.settings.erase_microseconds
        if self.file:
            self.file.erase(erase_block)

    def erase_into_buffer(self, erase_block: int) -> None:
        """Erase, keeping the valid pages in a buffer that outlasts a power cut.

        They stay valid and readable under their numbers. The buffer is stored where they will go,
        so a valid page at or past `next_page` is a buffered one.
        """
        pages = self.valid_pages(erase_block)
        tags, payloads = self.tags[pages], self.read(pages)
        self.erase(erase_block)
        self.tags[pages] = tags
        self._live[erase_block] = len(pages)
        if self.file and payloads is not None:
            self.file.write(pages, payloads)

    def write_back(self, pages: Numbers) -> None:
        """Account for programming buffered pages, which may lie among ones just programmed."""
        erase_block = int(pages[0]) // self.width
        end = int(pages[-1]) % self.width + 1
        next_page = self.next_page[erase_block]
        self._advance(erase_block, next_page, max(end, next_page), len(pages))
        self.counts.pages_moved += len(pages)
        if self.file:
            self.file.changed(pages[:1])

    def valid_pages(self, erase_block: int) -> Numbers:
        start = erase_block * self.width
        return (self.tags[start : start + self.width] >= 0).nonzero()[0] + start

    def is_spent(self, erase_block: int) -> bool:
        return self.erase_count[erase_block] >= self.settings.endurance

    def mean_erase_count(self) -> float:
        return self.counts.erases / self._good_erase_blocks

    def wear_out(self) -> WornOutError:
        """Turn read-only for good."""
        self.counts.worn_out = 1
        return WornOutError()

    def settle(self) -> None:
        """A crash may come back to this state. Due at least once in every four erases."""
        if self.file:
            self.file.settle()

    def seconds(self) -> float:
        """Modelled time, once every plane has finished."""
        seconds, busy_then = self._barrier
        return seconds + float((self.busy_microseconds - busy_then).max()) / 1e6

    def barrier(self) -> None:
        self._barrier = (self.seconds(), self.busy_microseconds.copy())

    def _advance(self, erase_block: int, first: int, end: int, count: int) -> None:
        next_page = self.next_page[erase_block]
        if first < next_page:
            raise FlashRuleError(f"erase block {erase_block} is programmed out of order")
        if not next_page:
            if self.label[erase_block] == BAD:
                raise FlashRuleError(f"erase block {erase_block} is bad")
            self.tables.births[erase_block] = self.counts.pages_programmed
        self.next_page[erase_block] = end
        self.counts.pages_programmed += count
        self._busy[erase_block % self._planes] += count * self.settings.program_microseconds

"""The nameless layer: a page's name is its number on the chip, so collection must not move it.

Collection erases a victim into the chip's buffer, and new pages fill the gaps as the valid ones
are written back around them. A flush empties the buffer, and the gaps it passes are wasted.

Wear levelling does move pages: it fills a tired victim's gaps with cold ones. The old page's tag
then forwards to the new, and its erase block is left alone until the client has acknowledged every
such page. So a name never means two pages, and the remapping table survives a crash.
"""

import errno

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Mask
from ftl.core.units import BLOCK_BYTES
from ftl.devices.nand.chip import Chip, RefusedError, WornOutError
from ftl.devices.nand.layer import ENTRY_BYTES, Layer
from ftl.devices.nand.tables import BAD, ERASED, STALE, TIMESTAMP_BYTES, Numbers, Rows
from ftl.devices.nand.wear import coldest, needs_rest

NO_NAME = -1

#: The tag of a valid page outside the virtual segment.
_NAMELESS = 2**31 - 1
#: A migrated page's tag is _FORWARD - its new name, which is NO_NAME once that has been freed.
_FORWARD = STALE - 2


class InPlaceLayer(Layer):
    def __init__(self, chip: Chip) -> None:
        geometry, tables = chip.geometry, chip.tables
        super().__init__(chip, chip.settings.virtual_bytes // BLOCK_BYTES)
        self.capacity_pages = geometry.size_bytes // BLOCK_BYTES
        self.used_pages = int(np.count_nonzero(chip.tags == _NAMELESS))
        self._good = tables.labels != BAD

        migrated = np.flatnonzero(chip.tags < STALE)
        #: The remapping table: old name -> new name, and its inverse.
        self.remapped: dict[int, int] = dict(
            zip(migrated.tolist(), (_FORWARD - chip.tags[migrated]).tolist(), strict=True)
        )
        self._origins = {new: old for old, new in self.remapped.items() if new != NO_NAME}
        #: Unacknowledged old names in each erase block.
        self._pinned = np.bincount(migrated // self._width, minlength=len(chip.live))
        # Half of the spare flash stays collectable, however slow the client is.
        self._pinned_limit = (geometry.good_erase_blocks - geometry.data_erase_blocks) // 2

        # Each erase block's invalid pages after its last valid one, as of this many valid pages.
        self._trailing = np.zeros_like(chip.live)
        self._trailing_at = np.full_like(chip.live, -1)
        # Pages received between the last two flushes, and since.
        self._last_burst = self._burst = 0

        # The open erase block: its pages still to fill, and those still to write back.
        self._gaps = self._buffered = NO_NUMBERS
        if tables.next_pages.any():
            self._open(int(np.where(tables.next_pages > 0, tables.births, -1).argmax()))

    def map_bytes(self) -> int:
        return (len(self._map) + 2 * self.chip.settings.remap_entries) * ENTRY_BYTES

    def _write_some(self, logical: int, count: int, payloads: Rows | None) -> int:
        pages = self._next_gaps(count)
        tags = np.arange(logical, logical + len(pages))
        self._receive(pages, tags, None if payloads is None else payloads[: len(pages)], None)
        self.trim(logical, len(pages))
        self._map[tags] = pages
        return len(pages)

    def write_nameless(self, old: Numbers, payloads: Rows | None, metadata: Rows) -> Numbers:
        count = len(old)
        replaced = self.find(old[old != NO_NAME], None)
        if len(np.unique(replaced)) < len(replaced):
            raise RefusedError(errno.EINVAL, "one page is overwritten twice in a batch")
        if self.used_pages + count - len(replaced) > self.capacity_pages:
            raise RefusedError(errno.ENOSPC, "the nameless device is full")
        stamps = np.arange(count) + (self.chip.counts.pages_received + 1)
        notes = np.hstack([stamps.astype("<i8")[:, None].view(np.uint8), metadata])
        names = np.empty(count, np.int64)
        done = 0
        while done < count:
            try:
                pages = self._next_gaps(count - done)
            except WornOutError as error:
                error.names = names[:done]
                raise
            part = slice(done, done + len(pages))
            self._receive(
                pages, _NAMELESS, None if payloads is None else payloads[part], notes[part]
            )
            self.used_pages += len(pages)
            # Looked up only now, since making room may have migrated them.
            self._drop(self._follow(old[part][old[part] != NO_NAME]))
            names[part] = pages
            done = part.stop
        return names

    def find(self, names: Numbers, metadata: Rows | None) -> Numbers:
        """Where the named pages are now. All must be valid."""
        pages, valid = self._look_up(names, metadata)
        if not valid.all():
            name = names[valid.argmin()]
            raise RefusedError(errno.EIO, f"the nameless device has no such page: {name}")
        return pages

    def free(self, names: Numbers, metadata: Rows | None) -> int:
        pages, valid = self._look_up(names, metadata)
        pages = np.unique(pages[valid])
        self._drop(pages)
        return len(pages)

    def acknowledge(self, names: Numbers) -> None:
        known = [name for name in dict.fromkeys(names.tolist()) if name in self.remapped]
        for name in known:
            self._origins.pop(self.remapped.pop(name), None)
            self._pinned[name // self._width] -= 1
        self.chip.retag(np.array(known, np.int64), STALE)

    def valid_names(self) -> Numbers:
        return np.flatnonzero(self.chip.tags == _NAMELESS)

    def flush(self) -> None:
        if len(self._buffered):
            wasted = int(np.searchsorted(self._gaps, self._buffered[-1]))
            self.chip.counts.pages_wasted += wasted
            self.chip.write_back(self._buffered)
            self._gaps, self._buffered = self._gaps[wasted:], NO_NUMBERS
        if self._burst:
            self._last_burst, self._burst = self._burst, 0
        super().flush()

    def _follow(self, names: Numbers) -> Numbers:
        tags = self.chip.tags[names]
        return np.where(tags < STALE, _FORWARD - tags, names)

    def _look_up(self, names: Numbers, metadata: Rows | None) -> tuple[Numbers, Mask]:
        chip = self.chip
        valid = (names >= 0) & (names < len(chip.tags))
        pages = self._follow(np.where(valid, names, 0))
        valid &= (pages != NO_NAME) & (chip.tags[pages] == _NAMELESS)
        if metadata is not None:
            stored = chip.tables.notes[pages, TIMESTAMP_BYTES : TIMESTAMP_BYTES + metadata.shape[1]]
            valid &= (stored == metadata).all(axis=1)
        return pages, valid

    def _drop(self, pages: Numbers) -> None:
        self.chip.invalidate(pages)
        self.used_pages -= len(pages)
        if self._origins:
            old = [self._origins.pop(page) for page in pages.tolist() if page in self._origins]
            self.remapped.update(dict.fromkeys(old, NO_NAME))
            self.chip.retag(np.array(old, np.int64), _FORWARD - NO_NAME)

    def _receive(
        self, pages: Numbers, tags: Numbers | int, payloads: Rows | None, notes: Rows | None
    ) -> None:
        self.chip.program(pages, tags, payloads, notes)
        self._pass(len(pages))
        self.chip.counts.pages_received += len(pages)
        self._burst += len(pages)

    def _pass(self, filled: int) -> None:
        """The first gaps are programmed: write back the buffered pages up to the next gap."""
        self._gaps = self._gaps[filled:]
        due = len(self._buffered)
        if due and len(self._gaps):
            due = int(np.searchsorted(self._buffered, self._gaps[0]))
        if due:
            self.chip.write_back(self._buffered[:due])
            self._buffered = self._buffered[due:]

    def _next_gaps(self, waiting: int) -> Numbers:
        chip = self.chip
        while not len(self._gaps):
            chip.settle()
            if len(self._free):
                self._open(self._free.take())
                continue
            victim = self._choose_victim(waiting)
            chip.erase_into_buffer(victim)
            self._open(victim)
            if needs_rest(chip, victim):
                self._level(victim)
        return self._gaps[:waiting]

    def _open(self, erase_block: int) -> None:
        start = erase_block * self._width + self.chip.next_page[erase_block]
        # A page freed while in the buffer is stale, not a gap: a crash may bring it back.
        erased = self.chip.tags[start : (erase_block + 1) * self._width] == ERASED
        self._gaps = erased.nonzero()[0] + start
        self._buffered = (~erased).nonzero()[0] + start
        self._trailing_at[erase_block] = -1

    def _choose_victim(self, waiting: int) -> int:
        """The best ratio of benefit to cost, by section 4.2 of the nameless-writes paper."""
        chip, settings = self.chip, self.chip.settings
        wear = chip.tables.erase_counts / settings.endurance
        ranks = np.where(self._good & (self._pinned == 0) & (wear < 1), chip.live + wear, np.inf)
        emptiest = int(ranks.argmin())
        if ranks[emptiest] >= self._width:
            raise chip.wear_out()
        # No other erase block costs less, or can bring more than filling all of this one's gaps.
        if waiting >= self._width - chip.live[emptiest]:
            return emptiest

        candidates = np.flatnonzero(ranks < self._width)
        valid = chip.live[candidates]
        pages_per_microsecond = chip.counts.pages_received / (chip.seconds() * 1e6)
        arriving = settings.program_microseconds * (valid + waiting) * pages_per_microsecond
        # A client that waits for a flush sends nothing meanwhile, whatever its average rate.
        arriving = np.minimum(arriving, max(self._last_burst - waiting, self._burst))
        fillable = waiting + self._trailing_pages()[candidates] + arriving
        benefit = np.minimum(self._width - valid, fillable)
        copy_microseconds = settings.read_microseconds + settings.program_microseconds
        ratios = benefit / (settings.erase_microseconds + copy_microseconds * valid)
        best = candidates[ratios == ratios.max()]
        return int(best[wear[best].argmin()])

    def _trailing_pages(self) -> Numbers:
        chip = self.chip
        changed = np.flatnonzero(self._trailing_at != chip.live)
        backwards = chip.tags.reshape(-1, self._width)[changed, ::-1] >= 0
        self._trailing[changed] = np.where(
            chip.live[changed], backwards.argmax(axis=1), self._width
        )
        self._trailing_at[changed] = chip.live[changed]
        return self._trailing

    def _level(self, tired: int) -> None:
        chip = self.chip
        room = min(chip.settings.remap_entries - len(self.remapped), len(self._gaps))
        if not room or np.count_nonzero(self._pinned) >= self._pinned_limit:
            return
        eligible = chip.live > 0
        eligible[tired] = False
        # A page moves again only once its last move is acknowledged.
        eligible[np.fromiter(self._origins, np.int64) // self._width] = False
        if (cold := coldest(chip, eligible)) is None:
            return
        sources = chip.valid_pages(cold)[:room]
        targets, tags = self._gaps[: len(sources)], chip.tags[sources]
        chip.move(sources, targets)
        self._pass(len(sources))
        chip.counts.migrations += 1
        chip.counts.pages_migrated += len(sources)

        nameless = tags == _NAMELESS
        self._map[tags[~nameless]] = targets[~nameless]
        old, new = sources[nameless], targets[nameless]
        chip.retag(old, _FORWARD - new)
        self._pinned[cold] += len(old)
        self.remapped.update(zip(old.tolist(), new.tolist(), strict=True))
        self._origins.update(zip(new.tolist(), old.tolist(), strict=True))

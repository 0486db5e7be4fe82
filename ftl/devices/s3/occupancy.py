"""Which segment is in which place of the spool, and what the bucket does not have yet.

A place holds one version of one segment, and is only appended to. It is reused only once the
inventory has all its blocks, or a later version. So a batch can be uploaded while writing goes on,
and at a restart every label that the inventory has not overtaken still describes its place.

Callers hold `changed`, and do no I/O meanwhile.
"""

import threading
import time
from dataclasses import dataclass

from ftl.core.units import BLOCK_BYTES
from ftl.devices.s3.inventory import Inventory
from ftl.devices.s3.spool import Label, Spool

#: Discards need no places, so this is what bounds a batch of them.
_MOST_DIRTY_SEGMENTS = 1 << 15


@dataclass(slots=True, eq=False)
class Copy:
    segment: int
    version: int
    #: None for the empty version that a discard leaves.
    place: int | None
    blocks: int = 0
    #: How many of them the inventory has.
    published_blocks: int = 0


@dataclass(frozen=True)
class Batch:
    """What changed on the device up to one moment."""

    #: Each copy with the length it had then.
    lengths: dict[Copy, int]
    vacated_places: list[int]


class Occupancy:
    def __init__(self, spool: Spool, inventory: Inventory) -> None:
        self.changed = threading.Condition()
        self.segment_blocks: int = spool.segment_bytes // BLOCK_BYTES
        #: The present version of each segment that is not to be read from the bucket.
        self.copies: dict[int, Copy] = {}
        self.unpublished_blocks = 0
        self._free_places: list[int] = []
        self._vacated_places: list[int] = []
        self._dirty: dict[int, Copy] = {}
        #: Full and published, oldest first. They serve reads until their places are wanted.
        self._evictable: dict[int, Copy] = {}
        self._place_count = self._places_since_batch = 0
        #: When the oldest change was made that is in no batch, and that is in the batch under way.
        self.dirty_since: float | None = None
        self._batch_since: float | None = None

        for place, label in sorted(spool.labels.items(), key=lambda found: found[1]):
            row = inventory.row(label.segment)
            if (label.version, label.blocks) > (row.version, row.blocks):
                published = row.blocks if row.version == label.version else 0
                with self.changed:
                    self.install(Copy(label.segment, label.version, place, label.blocks, published))

    @property
    def is_published(self) -> bool:
        return self.dirty_since is None and self._batch_since is None

    @property
    def is_crowded(self) -> bool:
        """Whether a batch should go now, so that its places are free before the rest run out."""
        half_used = self._places_since_batch * 2 >= self._place_count
        return bool(self._dirty) and (half_used or self.is_batch_full)

    @property
    def is_batch_full(self) -> bool:
        return len(self._dirty) >= _MOST_DIRTY_SEGMENTS

    def lag_seconds(self) -> float:
        since = self._batch_since or self.dirty_since
        return 0.0 if since is None else time.monotonic() - since

    def places_in_use(self) -> set[int]:
        taken = {copy.place for copy in self.copies.values() if copy.place is not None}
        return taken.union(self._vacated_places)

    def set_place_count(self, count: int) -> None:
        """Once, before the first write."""
        self._place_count = count
        self._free_places = sorted(set(range(count)) - self.places_in_use(), reverse=True)

    def take_place(self) -> int | None:
        """None if there is none until a batch has been published."""
        if self._free_places:
            place: int | None = self._free_places.pop()
        elif self._evictable or self.is_published:
            # An open segment goes last, since the next write to it must fetch it back.
            victim = next(iter((self._evictable or self.copies).values()))
            self._evictable.pop(victim.segment, None)
            place = self.copies.pop(victim.segment).place
        else:
            self._places_since_batch = self._place_count
            return None
        self._places_since_batch += 1
        if self.is_crowded:
            self.changed.notify_all()
        return place

    def give_back(self, place: int) -> None:
        """A place that was taken, and never labelled."""
        self._free_places.append(place)

    def install(self, copy: Copy) -> None:
        """Make this the present version of its segment."""
        if old := self.copies.get(copy.segment):
            self.unpublished_blocks -= old.blocks - old.published_blocks
            self._evictable.pop(copy.segment, None)
            if old.place is not None:
                self._vacated_places.append(old.place)
        self.copies[copy.segment] = copy
        self.unpublished_blocks += copy.blocks - copy.published_blocks
        if copy.place is None or copy.blocks > copy.published_blocks:
            self._set_dirty(copy)

    def extend(self, copy: Copy, label: Label) -> None:
        self.unpublished_blocks += label.blocks - copy.blocks
        copy.blocks = label.blocks
        self._set_dirty(copy)

    def begin_batch(self) -> Batch:
        batch = Batch({copy: copy.blocks for copy in self._dirty.values()}, self._vacated_places)
        self._dirty, self._vacated_places, self._places_since_batch = {}, [], 0
        self._batch_since, self.dirty_since = self.dirty_since, None
        return batch

    def end_batch(self, batch: Batch) -> None:
        """The inventory has it."""
        for copy, blocks in batch.lengths.items():
            if self.copies.get(copy.segment) is not copy:
                continue
            self.unpublished_blocks -= blocks - copy.published_blocks
            copy.published_blocks = blocks
            if copy.place is None:
                del self.copies[copy.segment]
            elif blocks == self.segment_blocks:
                self._evictable[copy.segment] = copy
        self._free_places += batch.vacated_places
        self._batch_since = None
        self.changed.notify_all()

    def _set_dirty(self, copy: Copy) -> None:
        self._dirty[copy.segment] = copy
        if self.dirty_since is None:
            self.dirty_since = time.monotonic()
            self.changed.notify_all()

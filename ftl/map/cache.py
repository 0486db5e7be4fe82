"""The leaves in memory, loaded from the store on demand.

Each partition of the logical space has a sorted map from a leaf's first block to its place in one
shared array; ordered walks use those. A flat directory holds the same places by leaf number, so
that a batch of random blocks is looked up without an interpreted loop. Place 0 is a leaf of holes.

A snapshot's map is a single partition, and has no flat directory, which would take memory for
each snapshot in proportion to the volume.

Only a saved leaf can be evicted. The cache therefore grows past its cap rather than fail, and
writers hold the cap by asking `can_dirty` first.
"""

import mmap
from contextlib import suppress
from itertools import islice, repeat

import numpy as np
from sortedcontainers import SortedDict

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers, distinct
from ftl.map.leaf import (
    ENTRY_BYTES,
    ID_SHIFT,
    LEAF_BLOCKS,
    LEAF_SHIFT,
    PACKED,
    WORDS,
    decode_leaves,
)
from wal.store import ColdError, CorruptError, Store

PARTITION_SHIFT = 18
#: A leaf with its share of the sorted maps and of the arrays below.
LEAF_COST_BYTES = LEAF_BLOCKS * ENTRY_BYTES + 200
_EVICTED_AT_ONCE = 2048
_MOST_ABSENT = 2048
_LEAST_SAVED_AT_ONCE = 1024
_LEAVES_SHIFT = PARTITION_SHIFT - LEAF_SHIFT
_UNKNOWN, _ALL_RESIDENT, _SOME_STORED = range(3)
_MAP_SHIFT = ID_SHIFT - LEAF_SHIFT
#: The leaves from this one on are not of the volume's own map.
_HELD = 1 << _MAP_SHIFT


def _partition_of(number: int) -> int:
    return (number if number < _HELD else number & -_HELD) >> _LEAVES_SHIFT


def _sparse_zeros(count: int) -> "np.ndarray[tuple[int], np.dtype[np.int32]]":
    """Unlike NumPy's own, this takes no huge pages, so only the parts in use cost memory."""
    return np.frombuffer(mmap.mmap(-1, count * 4, flags=mmap.MAP_PRIVATE), np.int32)


class LeafCache:
    def __init__(self, store: Store, leaf_count: int, cap_bytes: int) -> None:
        self._store = store
        self._most_leaves = max(1, cap_bytes // LEAF_COST_BYTES)
        self.capacity = min(leaf_count, self._most_leaves)
        self._holds_all = self.capacity == leaf_count
        self.directory = _sparse_zeros(leaf_count)
        self._partitions: SortedDict[int, SortedDict[int, int]] = SortedDict()
        #: By partition. Where all leaves are resident, the store is not asked for a missing one.
        self._residence = np.full((leaf_count >> _LEAVES_SHIFT) + 1, _UNKNOWN, np.uint8)
        #: The same for the other maps, by their first leaves. None if there are no others.
        self._held_residence: dict[int, int] | None = None
        #: Leaves that the store was lately found to lack. A write asks for each several times.
        self._absent: set[int] = set()
        self._free: Numbers = NO_NUMBERS
        self._tick = 0
        self.leaves: Entries = np.zeros((1, LEAF_BLOCKS, WORDS), np.uint32)
        self._number = np.full(1, -1, np.int64)
        self._used_at = np.zeros(1, np.int64)
        self._dirty = np.zeros(1, bool)
        #: Dirty, or on its way to the store.
        self._unsaved = np.zeros(1, bool)
        self.unsaved_count = 0
        self.loads = 0
        self.evictions = 0
        self._grow(self.capacity)

    @property
    def resident_count(self) -> int:
        return len(self._number) - 1 - len(self._free)

    @property
    def has_snapshots(self) -> bool:
        return self._held_residence is not None

    def extend(self, leaf_count: int) -> None:
        """Make room for more leaves, all of them holes. This replaces `directory`."""
        resident = ((self._number >= 0) & (self._number < _HELD)).nonzero()[0]
        self.directory = _sparse_zeros(leaf_count)
        self.directory[self._number[resident]] = resident
        more = (leaf_count >> _LEAVES_SHIFT) + 1 - len(self._residence)
        self._residence = np.pad(self._residence, (0, more), constant_values=_UNKNOWN)
        if self._held_residence is None:
            self._make_capacity_for(leaf_count)

    def admit_snapshots(self) -> None:
        if self._held_residence is None:
            self._held_residence = {}
            self._make_capacity_for(self._most_leaves + 1)

    def places(self, numbers: Numbers, *, writing: bool = False) -> Numbers:
        """The places of these leaves, valid until the next call."""
        places = self._find(numbers)
        if not self._holds_all:
            self._tick += 1
            self._used_at[places] = self._tick
        if not places.all():
            self._load(distinct(numbers[places == 0]), create=writing)
            places = self._find(numbers)
        if writing and not self._dirty.take(places).all():
            self._dirty[places] = self._unsaved[places] = True
            self.unsaved_count = int(np.count_nonzero(self._unsaved))
        return places

    def numbers_in(self, first: int, end: int, limit: int) -> Numbers:
        """The lowest `limit` leaves of a range that may have entries in use."""
        first_block, last_block = first << LEAF_SHIFT, (end << LEAF_SHIFT) - 1
        resident = (
            block >> LEAF_SHIFT
            for partition in self._partitions.irange(_partition_of(first), _partition_of(end - 1))
            for block in self._partitions[partition].irange(first_block, last_block)
        )
        numbers = list(islice(resident, limit))
        if len(numbers) < min(limit, end - first) or (numbers and numbers[-1] >= first + limit):
            numbers = sorted({*numbers, *self._store.leaf_numbers(first, end, limit)})[:limit]
        return np.array(numbers, np.int64)

    def place_to_read(self, number: int) -> int:
        """`places` for one leaf that is not resident."""
        return self.places(np.array([number])).item(0) if self._may_be_stored(number) else 0

    def is_known_hole(self, number: int) -> bool:
        """For a leaf of the volume's own map that is not resident."""
        residence = self._residence.item(number >> _LEAVES_SHIFT)
        return residence == _ALL_RESIDENT or number in self._absent

    def place_of_held(self, number: int) -> int:
        """`places` for one leaf of a snapshot's map."""
        partition = self._partitions.get(_partition_of(number))
        return (partition and partition.get(number << LEAF_SHIFT)) or self.place_to_read(number)

    def can_dirty(self, count: int) -> bool:
        # An eighth stays free for reads.
        limit = self.capacity - self.capacity // 8
        return self._holds_all or not self.unsaved_count or self.unsaved_count + count <= limit

    def is_crowded(self) -> bool:
        return not self._holds_all and self.unsaved_count * 4 >= self.capacity * 3

    def saved_at_once(self, most: int) -> int:
        """The store may take a page of memory for each leaf of a commit, three times the leaf."""
        if self._holds_all:
            return most
        return min(most, max(_LEAST_SAVED_AT_ONCE, self.capacity // 8))

    def dirty_numbers(self) -> Numbers:
        return np.sort(self._number[self._dirty])

    def begin_saving(self, numbers: Numbers) -> Entries:
        """Copy dirty leaves for the store. They stay resident until `end_saving`."""
        places = self._find(numbers)
        self._dirty[places] = False
        return self.leaves.take(places, axis=0)

    def end_saving(self, numbers: Numbers) -> None:
        places = self._find(numbers)
        self._unsaved[places] = self._dirty[places]
        self.unsaved_count = int(np.count_nonzero(self._unsaved))

    def _find(self, numbers: Numbers) -> Numbers:
        if self._held_residence is None or (highest := int(numbers.max(initial=0))) < _HELD:
            return self.directory.take(numbers).astype(np.int64)
        if numbers.min() >= highest & -_HELD:
            if not (partition := self._partitions.get(_partition_of(highest))):
                return np.zeros(len(numbers), np.int64)
            found = map(partition.get, (numbers << LEAF_SHIFT).tolist(), repeat(0))
            return np.fromiter(found, np.int64, len(numbers))
        places, maps = np.zeros(len(numbers), np.int64), numbers >> _MAP_SHIFT
        for index in distinct(maps).tolist():
            places[maps == index] = self._find(numbers[maps == index])
        return places

    def _may_be_stored(self, number: int) -> bool:
        """Whether the store may have this leaf, which is not resident."""
        if number in self._absent:
            return False
        if number >= _HELD and (known := self._held_residence) is not None:
            if (first := number & -_HELD) not in known:
                known[first] = self._ask_residence(first, first + _HELD)
            return known[first] == _SOME_STORED
        partition = number >> _LEAVES_SHIFT
        if self._residence.item(partition) == _UNKNOWN:
            first = partition << _LEAVES_SHIFT
            self._residence[partition] = self._ask_residence(first, first + (1 << _LEAVES_SHIFT))
        return bool(self._residence.item(partition) == _SOME_STORED)

    def _ask_residence(self, first: int, end: int) -> int:
        # A damaged or cold leaf must hold up only the requests that need it.
        with suppress(CorruptError, ColdError):
            if not self._store.leaf_numbers(first, end, 1):
                return _ALL_RESIDENT
        return _SOME_STORED

    def _load(self, numbers: Numbers, *, create: bool) -> None:
        """The numbers rise."""
        own_count = int(numbers.searchsorted(_HELD))
        own, held = numbers[:own_count], numbers[own_count:].tolist()
        asked = own[self._residence.take(own >> _LEAVES_SHIFT) != _ALL_RESIDENT].tolist()
        asked_list = list(filter(self._may_be_stored, asked + held))
        if not (asked_list or create):
            return
        stored = self._store.leaves(asked_list) if asked_list else []
        found = np.array([number for number, _ in stored], np.int64)
        contents = decode_leaves([value for _, value in stored]) if stored else None
        wanted = numbers if create else found
        if create:
            self._absent.difference_update(numbers.tolist())
        elif len(stored) < len(asked_list) <= _MOST_ABSENT:
            if len(self._absent) > _MOST_ABSENT:
                self._absent.clear()
            self._absent.update(set(asked_list).difference(found.tolist()))
        if not len(wanted):
            return
        if len(self._free) < len(wanted):
            self._make_room(len(wanted))
        places, self._free = self._free[: len(wanted)], self._free[len(wanted) :]
        self.leaves[places] = 0
        self.directory[wanted[wanted < _HELD]] = places[wanted < _HELD]
        self._number[places] = wanted
        self._used_at[places] = self._tick
        if contents is not None:
            self.leaves[places[wanted.searchsorted(found)]] = contents
            self.loads += len(stored)
        for number, place in zip(wanted.tolist(), places.tolist(), strict=True):
            partition = self._partitions.get(index := _partition_of(number))
            if partition is None:
                partition = self._partitions[index] = SortedDict()
            partition[number << LEAF_SHIFT] = place

    def _make_capacity_for(self, leaf_count: int) -> None:
        self.capacity = min(leaf_count, self._most_leaves)
        self._holds_all = self.capacity == leaf_count
        if (lacking := self.capacity + 1 - len(self._number)) > 0:
            self._grow(lacking)

    def _make_room(self, count: int) -> None:
        idle = ((self._number >= 0) & ~self._unsaved & (self._used_at < self._tick)).nonzero()[0]
        wanted = max(count - len(self._free), min(_EVICTED_AT_ONCE, self.capacity // 16))
        if wanted < len(idle):
            # Without ties, so that every kind of processor evicts the same leaves.
            ranks = self._used_at[idle] * len(self._number) + idle
            idle = idle[ranks < np.partition(ranks, wanted)[wanted]]
        numbers = self._number[idle]
        own, held = numbers[numbers < _HELD], numbers[numbers >= _HELD]
        self.directory[own] = 0
        self._residence[own >> _LEAVES_SHIFT] = _SOME_STORED
        if self._held_residence is not None:
            self._held_residence |= dict.fromkeys(distinct(held & -_HELD).tolist(), _SOME_STORED)
        self._number[idle] = -1
        for number in numbers.tolist():
            partition = self._partitions[index := _partition_of(number)]
            del partition[number << LEAF_SHIFT]
            if not partition:
                del self._partitions[index]
        self.evictions += len(idle)
        self._free = np.concatenate([self._free, idle])
        if len(self._free) < count:
            self._grow(max(count - len(self._free), len(self._number) // 8))

    def _grow(self, count: int) -> None:
        old = len(self._number)
        leaves = np.zeros((old + count, LEAF_BLOCKS, WORDS), np.uint32)
        # Places that were never used take no memory, unless they are copied.
        used = int((self._number >= 0).nonzero()[0].max(initial=0)) + 1
        leaves[:used] = self.leaves[:used]
        self.leaves = leaves
        self.entries: Entries = leaves.reshape(-1, WORDS)
        self.packed = self.entries.view(PACKED).ravel()
        self.words = leaves.ravel().data
        self._number = np.concatenate([self._number, np.full(count, -1)])
        self._used_at = np.concatenate([self._used_at, np.zeros(count, np.int64)])
        self._dirty = np.concatenate([self._dirty, np.zeros(count, bool)])
        self._unsaved = np.concatenate([self._unsaved, np.zeros(count, bool)])
        self._free = np.concatenate([self._free, np.arange(old, old + count)])

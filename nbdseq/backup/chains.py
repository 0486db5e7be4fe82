"""A point with all that it depends on, as one index of the volume's blocks."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers, last_of_each
from ftl.core.units import BLOCK_BYTES, MIB
from nbdseq.backup.objects import Section, StoredPoint
from nbdseq.backup.points import Level, Listing, Point
from nbdseq.backup.stores import BrokenError
from nbdseq.backup.target import Target

T = TypeVar("T")

#: The index is looked at in steps of so many blocks.
WINDOW_BLOCKS = 1 << 16
ZEROES = bytes(BLOCK_BYTES)


class Recent(Generic[T]):
    """Keeps what was used last, for several threads. Those that want the same wait for one."""

    def __init__(self, most_bytes: int, size_of: Callable[[T], int]) -> None:
        self._room_bytes, self._size_of = most_bytes, size_of
        self._kept: OrderedDict[Hashable, T] = OrderedDict()
        self._loading: set[Hashable] = set()
        self._changed = threading.Condition()

    def get(self, key: Hashable, load: Callable[[], T]) -> T:
        with self._changed:
            self._changed.wait_for(lambda: key not in self._loading)
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
            self._loading.add(key)
        try:
            value = load()
            with self._changed:
                self._kept[key] = value
                self._room_bytes -= self._size_of(value)
                while self._room_bytes < 0:
                    self._room_bytes += self._size_of(self._kept.popitem(last=False)[1])
            return value
        finally:
            with self._changed:
                self._loading.remove(key)
                self._changed.notify_all()


def section_bytes(section: Section) -> int:
    return 16 * len(section.blocks) + 1024


def lost_parent(point: Point) -> BrokenError:
    return BrokenError(f"the point {point.parent}, on which that of {point} builds,", "missing")


class Chain:
    def __init__(self, points: list[StoredPoint], cache_bytes: int = 32 * MIB) -> None:
        #: The full one first.
        self.points = points
        self._all = [(each, at) for each in points for at in range(len(each.header.sections))]
        spans = [each.header.sections[at][:2] for each, at in self._all]
        self._firsts, self._lasts = np.array(spans, np.int64).reshape(-1, 2).T
        self._sections = Recent(cache_bytes, section_bytes)
        self._chunks = Recent[bytes](cache_bytes, len)

    @classmethod
    def of(cls, target: Target, listing: Listing, point: Point) -> "Chain":
        points = listing.chain(point)
        if points[0].level != Level.FULL:
            raise lost_parent(points[0])
        return cls([StoredPoint(target, each) for each in points])

    def index(self, first: int, end: int) -> Iterator[tuple[Numbers, Entries]]:
        """In order and in steps: the blocks of that range that are not zeroes, with checksums."""
        while len(ahead := self._firsts[self._lasts >= first]):
            if (first := max(first, int(ahead.min()))) >= end:
                return
            stop = min(end, first + WINDOW_BLOCKS)
            blocks, checksums = [NO_NUMBERS], [np.empty(0, np.uint32)]
            for section in map(self._section, self._touching(first, stop)):
                rows = slice(*section.blocks.searchsorted([first, stop]))
                blocks.append(section.blocks[rows])
                checksums.append(section.checksums[rows])
            newest, _ = last_of_each(every := np.concatenate(blocks))
            found = np.concatenate(checksums)[newest]
            yield every[newest][found != 0], found[found != 0]
            first = stop

    def blocks(self, wanted: Numbers) -> list[bytes | memoryview]:
        """The verified contents of these blocks, which rise."""
        found: list[bytes | memoryview] = [ZEROES] * len(wanted)
        open_rows = np.arange(len(wanted))
        for number in reversed(self._touching(wanted[0], wanted[-1] + 1) if len(wanted) else []):
            section = self._section(number)
            rows = section.blocks.searchsorted(wanted[open_rows]).clip(max=len(section.blocks) - 1)
            if not (here := section.blocks[rows] == wanted[open_rows]).any():
                continue
            stored = here & (section.checksums[rows] != 0)
            chunks, places = section.find(rows[stored])
            for chunk in np.unique(chunks).tolist():
                data, inside = memoryview(self._chunk(number, section, chunk)), chunks == chunk
                starts = (places[inside] * BLOCK_BYTES).tolist()
                for row, start in zip(open_rows[stored][inside].tolist(), starts, strict=True):
                    found[row] = data[start : start + BLOCK_BYTES]
            if not len(open_rows := open_rows[~here]):
                break
        return found

    def _touching(self, first: int, end: int) -> list[int]:
        return list(((self._firsts < end) & (self._lasts >= first)).nonzero()[0].tolist())

    def _section(self, number: int) -> Section:
        point, index = self._all[number]
        return self._sections.get(number, lambda: point.section(index))

    def _chunk(self, number: int, section: Section, chunk: int) -> bytes:
        point, _ = self._all[number]
        return self._chunks.get((number, chunk), lambda: point.chunks(section, [chunk])[0])

"""A set of bytes, kept as ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

#: An offset and a length.
Range = tuple[int, int]


class Spans:
    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        #: Starts and ends in turn, ascending.
        self._edges: list[int] = []
        for offset, length in sorted(ranges):
            if self._edges and offset <= self._edges[-1]:
                self._edges[-1] = max(self._edges[-1], offset + length)
            elif length:
                self._edges += offset, offset + length

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __iter__(self) -> Iterator[Range]:
        return _ranges(self._edges)

    @property
    def size_bytes(self) -> int:
        return sum(length for _, length in self)

    def touches(self, offset: int, length: int) -> bool:
        edges = self._edges
        at = bisect_right(edges, offset)
        return length > 0 and (at % 2 == 1 or (at < len(edges) and edges[at] < offset + length))

    def within(self, offset: int, length: int) -> list[Range]:
        if not self.touches(offset, length):
            return []
        first, last = self._around(offset, length)
        edges = [offset] * (first % 2) + self._edges[first:last] + [offset + length] * (last % 2)
        return [(start, size) for start, size in _ranges(edges) if size]

    def remove(self, offset: int, length: int) -> list[Range]:
        """Returns those of these bytes that it had."""
        if found := self.within(offset, length):
            first, last = self._around(offset, length)
            self._edges[first:last] = [offset] * (first % 2) + [offset + length] * (last % 2)
        return found

    def _around(self, offset: int, length: int) -> tuple[int, int]:
        return bisect_left(self._edges, offset), bisect_right(self._edges, offset + length)


def _ranges(edges: list[int]) -> Iterator[Range]:
    return ((start, end - start) for start, end in zip(edges[::2], edges[1::2], strict=True))

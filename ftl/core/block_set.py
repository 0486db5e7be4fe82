"""A set of block numbers, a bit for each. Its cost follows its members, and not their range."""

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import NO_NUMBERS, Mask, Numbers, distinct

_PAGE_SHIFT = 14
_PAGE_BLOCKS = 1 << _PAGE_SHIFT
_ONE = np.uint64(1)


class BlockSet:
    def __init__(self) -> None:
        #: By their numbers. None is empty.
        self._pages: dict[int, NDArray[np.uint64]] = {}

    def __bool__(self) -> bool:
        return bool(self._pages)

    def __len__(self) -> int:
        return sum(int(np.bitwise_count(page).sum()) for page in self._pages.values())

    def add(self, blocks: Numbers) -> None:
        for number, _, words, bits in _by_page(blocks):
            if (page := self._pages.get(number)) is None:
                page = self._pages[number] = np.zeros(_PAGE_BLOCKS // 64, "<u8")
            np.bitwise_or.at(page, words, bits)

    def has(self, blocks: Numbers) -> Mask:
        found = np.zeros(len(blocks), bool)
        for number, rows, words, bits in _by_page(blocks):
            if (page := self._pages.get(number)) is not None:
                found[rows] = page[words] & bits != 0
        return found

    def absorb(self, other: "BlockSet") -> None:
        """Leaves the other empty."""
        for number, page in other._pages.items():
            self._pages[number] = page | self._pages.get(number, page)
        other._pages = {}

    def take(self, most: int, first: int = 0) -> Numbers:
        """Remove and return the lowest members from `first` on."""
        taken = [NO_NUMBERS]
        for number in sorted(each for each in self._pages if each >= first >> _PAGE_SHIFT):
            base = number << _PAGE_SHIFT
            flags = np.unpackbits(self._pages[number].view(np.uint8), bitorder="little").view(bool)
            start = max(0, first - base)
            members = flags[start:].nonzero()[0][:most] + start
            flags[members] = False
            self._pages[number] = np.packbits(flags, bitorder="little").view("<u8")
            if not flags.any():
                del self._pages[number]
            taken.append(members + base)
            if not (most := most - len(members)):
                break
        return np.concatenate(taken)


def _by_page(blocks: Numbers) -> list[tuple[int, Numbers, Numbers, NDArray[np.uint64]]]:
    """Each page's number, and for its blocks: their rows, their words and their bits."""
    if not len(blocks):
        return []
    order = blocks.argsort()
    ordered = blocks[order].astype(np.int64)
    words, bits = (ordered % _PAGE_BLOCKS) >> 6, _ONE << (ordered & 63).astype(np.uint64)
    numbers = distinct(ordered >> _PAGE_SHIFT)
    edges = [*ordered.searchsorted(numbers << _PAGE_SHIFT).tolist(), len(blocks)]
    parts = map(slice, edges, edges[1:])
    return [
        (number, order[part], words[part], bits[part])
        for number, part in zip(numbers.tolist(), parts, strict=True)
    ]

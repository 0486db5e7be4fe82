"""The multilevel circular queue that chooses which of a section's extents to evict.

Victims come from the bottom level, oldest first. Once that is empty the ring turns, and every
level sinks by one. A hit only flags its block; the extent moves up when it would be the victim,
and the more of it was read, the higher. So one hot block cannot pin a large extent: it is evicted,
and its next miss packs it with other blocks in demand.
"""

from collections import OrderedDict, deque
from collections.abc import Callable

LEVELS = 4
_NEW_LEVEL = 1
#: Bounds the time that one eviction takes when nearly everything is hot.
_MOST_REPRIEVES = 4096


class EvictionQueue:
    def __init__(self, take_read_share: Callable[[int], float]) -> None:
        """The function gives the share of an extent that was read since it was last asked."""
        self._take_read_share = take_read_share
        self._levels: deque[OrderedDict[int, None]] = deque(OrderedDict() for _ in range(LEVELS))

    def add(self, extent: int) -> None:
        self._levels[_NEW_LEVEL][extent] = None

    def remove(self, extent: int) -> None:
        for level in self._levels:
            level.pop(extent, None)

    def take_victim(self) -> int | None:
        """None if the bottom level has none."""
        bottom, reprieves = self._levels[0], 0
        while bottom:
            extent, _ = bottom.popitem(last=False)
            # An eighth earns the first level, a quarter the second, and a half the top.
            level = min(LEVELS - 1, int(self._take_read_share(extent) * 8).bit_length())
            if not level or reprieves == _MOST_REPRIEVES:
                return extent
            self._levels[level][extent] = None
            reprieves += 1
        return None

    def turn(self) -> None:
        if not self._levels[0]:
            self._levels.rotate(-1)

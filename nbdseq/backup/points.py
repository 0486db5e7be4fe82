"""A point's name says when it was made and what it depends on.

So one listing is enough to choose a point, to prune, and to say whom a damaged object affects.
"""

import enum
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property, lru_cache

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)
NO_PARENT = "0" * 16
#: A sender lists nearly the same names again and again.
_MOST_REMEMBERED = 1 << 13
_POINT = re.compile(
    r"([0-9]{10})-([0-9]{8}T[0-9]{6}\.[0-9]{3}Z)-([a-z]+)-([0-9]+)"
    r"-([0-9a-f]{16})-([0-9a-f]{16})\.point"
)
_PART = re.compile(r"[0-9]{10}-([0-9a-f]{16})-[0-9]+\.part")


class Level(enum.IntEnum):
    """A point's parent is the latest of its own level or a lower one. A full one has none."""

    FULL = 0
    DAILY = 1
    HOURLY = 2
    #: Cuts a long run of ordinary points short.
    BUNDLE = 3
    ORDINARY = 4


@dataclass(frozen=True, order=True)
class Point:
    number: int
    #: Time since the target's first point, by a clock that never jumps.
    age_ms: int
    #: By the machine's clock, which may have been wrong.
    time: datetime
    level: Level
    id: str
    parent: str

    @staticmethod
    @lru_cache(_MOST_REMEMBERED)
    def parse(name: str) -> "Point | None":
        if found := _POINT.fullmatch(name):
            number, time, level, age_ms, own, parent = found.groups()
            with suppress(ValueError, KeyError):
                when = datetime.fromisoformat(time)
                return Point(int(number), int(age_ms), when, Level[level.upper()], own, parent)
        return None

    @cached_property
    def name(self) -> str:
        time, level = re.sub("[-:]", "", self.utc), self.level.name.lower()
        return f"{self.number:010}-{time}-{level}-{self.age_ms}-{self.id}-{self.parent}.point"

    @property
    def utc(self) -> str:
        return self.time.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def __str__(self) -> str:
        return local_text(self.time)


def local_text(time: datetime) -> str:
    """Exact, so that `--at` takes it for that very point."""
    return time.astimezone().isoformat(" ", "milliseconds")[:23]


def part_name(number: int, point_id: str, part: int) -> str:
    return f"{number:010}-{point_id}-{part}.part"


def point_id_of(part: str) -> str | None:
    """None if that is not the name of a part."""
    return found[1] if (found := _PART.fullmatch(part)) else None


class Listing:
    def __init__(self, names: Iterable[str]) -> None:
        self.names = set(names)
        #: Oldest first.
        self.points = sorted(filter(None, map(Point.parse, self.names)))
        self._by_id = {point.id: point for point in self.points}

    def chain(self, point: Point) -> list[Point]:
        """All that it depends on, and then itself. Unless the first is full, one is missing."""
        chain = [point]
        while (parent := self._by_id.get(point.parent)) and parent.number < point.number:
            chain.append(point := parent)
        return chain[::-1]

    def dependents(self, point_ids: Iterable[str]) -> list[Point]:
        """Those points, and all that depend on them."""
        found = set(point_ids)
        for point in self.points:
            if point.parent in found:
                found.add(point.id)
        return [point for point in self.points if point.id in found]

    def in_words(self, some: list[Point]) -> str:
        """Neighbours in the list are given as a range."""
        chosen, spans, previous = set(some), list[list[Point]](), None
        for point in self.points:
            if point in chosen:
                if previous not in chosen:
                    spans.append([])
                spans[-1].append(point)
            previous = point
        words = (f"{span[0]} to {span[-1]}" if span[1:] else str(span[0]) for span in spans)
        count = "the point" if len(chosen) == 1 else f"the {len(chosen)} points"
        return f"{count} of {', '.join(words)}"

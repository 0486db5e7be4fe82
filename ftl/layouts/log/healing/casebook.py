"""What damage a volume has had. It goes into the WAL, so that a dying card is known for one."""

from collections.abc import Callable
from typing import Any

from ftl.core.arrays import Entries
from ftl.engine.base import Counters
from ftl.format.checksums import DAMAGED
from ftl.map.leaf import CHECKSUM, STAMP

#: Each record has all of it, so the oldest cases beyond these are forgotten.
_MOST_SEGMENTS, _MOST_LOSSES = 256, 2048


class Casebook:
    def __init__(self, counters: Counters, on_loss: Callable[[int], None]) -> None:
        """`on_loss` is told the block of each loss, those of earlier runs too."""
        self._counters, self._on_loss = counters, on_loss
        #: By segment: in how many of its fillings it had damage, the generation of the last of
        #: those, and the addresses that have been counted for that one.
        self._segments: dict[int, tuple[int, int, set[int]]] = {}
        #: By block and stamp, the checksum of a version that was lost. `DAMAGED` if two were.
        self._losses: dict[tuple[int, int], int] = {}
        self.has_news = False

    def note_damage(self, segment: int, generation: int, healed: list[int]) -> int:
        """Returns in how many of its fillings it has had damage, or 0 if this is no news."""
        count, last, known = self._segments.get(segment, (0, 0, set()))
        if generation < last or (generation == last and known.issuperset(healed)):
            return 0
        if generation != last:
            count, known = count + 1, set()
        self._counters.healed_blocks += len(set(healed) - known)
        self._segments[segment], self.has_news = (count, generation, known.union(healed)), True
        _trim(self._segments, _MOST_SEGMENTS)
        return count

    def note_lost(self, block: int, entry: Entries) -> None:
        version, checksum = (block, entry.item(STAMP)), entry.item(CHECKSUM)
        if checksum not in (DAMAGED, known := self._losses.get(version)):
            self._losses[version] = checksum if known is None else DAMAGED
            self._counters.lost_blocks += 1
            self._on_loss(block)
            self.has_news = True
            _trim(self._losses, _MOST_LOSSES)

    def checksum_of(self, block: int, entry: Entries) -> int:
        """What the version had, even if it has been given up since. `DAMAGED` if unknown."""
        return entry.item(CHECKSUM) or self._losses.get((block, entry.item(STAMP)), DAMAGED)

    def note_restored(self, block: int, entry: Entries) -> None:
        self._losses.pop((block, entry.item(STAMP)), None)
        self._counters.restored_blocks += 1
        self.has_news = True

    def state(self) -> dict[str, Any]:
        self.has_news = False
        segments = [[at, *case[:2], sorted(case[2])] for at, case in self._segments.items()]
        losses = [[*version, checksum] for version, checksum in self._losses.items()]
        return {"damage": {"segments": segments, "losses": losses}} if segments or losses else {}

    def restore(self, state: dict[str, Any]) -> None:
        found = state.get("damage", {})
        self._segments = {
            row[0]: (row[1], row[2], set(row[3])) for row in found.get("segments", ())
        }
        self._losses = {(row[0], row[1]): row[2] for row in found.get("losses", ())}
        for block, _ in self._losses:
            self._on_loss(block)


def _trim(cases: dict[Any, Any], most: int) -> None:
    if len(cases) > most:
        del cases[next(iter(cases))]

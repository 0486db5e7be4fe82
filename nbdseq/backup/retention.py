"""Which kind of point is due, and which points may go.

Both go by age, which counts only time that is known to have passed. The wall clock has no say, so
however it jumps, a point is at worst kept for longer.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from nbdseq.backup.objects import StoredPoint
from nbdseq.backup.points import EPOCH, MILLISECOND, Level, Listing, Point

HOUR_MS, DAY_MS = 3600_000, 86400_000
#: The most of each level in one chain.
MOST_IN_A_ROW = {Level.DAILY: 30, Level.HOURLY: 24, Level.BUNDLE: 30, Level.ORDINARY: 60}
#: The most that counts when the last point is from another boot, and so maybe another machine.
_UNPROVEN_MS = 600_000
#: A longer step is more likely that of a clock than of time.
_BELIEVED_MS = 180 * DAY_MS


class Reading(NamedTuple):
    """Of the machine's clocks."""

    time: datetime
    boot: str
    uptime_ms: int

    @classmethod
    def now(cls) -> "Reading":
        boot = ""
        with suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        uptime_ms = int(time.clock_gettime(time.CLOCK_BOOTTIME) * 1000)
        return cls(EPOCH + int(time.time() * 1000) * MILLISECOND, boot, uptime_ms)

    def ms_since(self, stored: StoredPoint) -> int:
        return self.ms_after(
            Reading(stored.point.time, stored.header.boot, stored.header.uptime_ms)
        )

    def ms_after(self, earlier: "Reading") -> int:
        """Only the time that is known to have passed."""
        if self.boot and self.boot == earlier.boot:
            step = self.uptime_ms - earlier.uptime_ms
        else:
            step = min(self.uptime_ms, (self.time - earlier.time) // MILLISECOND, _UNPROVEN_MS)
        return step if 0 <= step < _BELIEVED_MS else 0


def level_due(chain: list[StoredPoint], age_ms: int, keep_ms: int) -> Level:
    """For a point that follows this chain."""
    if not chain:
        return Level.FULL
    points, level = [each.point for each in chain], Level.ORDINARY
    for lower, period_ms in (Level.HOURLY, HOUR_MS), (Level.DAILY, DAY_MS):
        period_ms = min(period_ms, keep_ms)
        last = max(point for point in points if point.level <= lower)
        if age_ms // period_ms > last.age_ms // period_ms:
            level = lower
    while level and sum(point.level == level for point in points) >= MOST_IN_A_ROW[level]:
        level = Level(level - 1)
    if level == Level.DAILY:
        full, *dailies = (each.header.stored_bytes for each in chain if each.point.level <= level)
        # Nothing can go while it is the base of a point that stays.
        if sum(dailies) > full or age_ms - points[0].age_ms >= keep_ms:
            return Level.FULL
    return level


def expired(listing: Listing, age_ms: int, keep_ms: int) -> set[Point]:
    """A point stays for as long as the time that it stands for is to be kept: that until the next
    of its kind. So the state before a quiet month is still there after the write that ends it."""
    points = listing.points
    stood_ms = {point: later.age_ms - point.age_ms for point, later in pairwise(points)}
    kept = set[str]()
    for level, period_ms, window_ms in (
        (Level.ORDINARY, 0, HOUR_MS),
        (Level.HOURLY, HOUR_MS, 2 * DAY_MS),
        (Level.DAILY, DAY_MS, keep_ms),
    ):
        kind = [
            each for each in points if each.level <= level or stood_ms.get(each, 0) >= period_ms
        ]
        kept.update(each.id for each in kind[-1:])
        for point, later in pairwise(kind):
            if age_ms - later.age_ms < min(window_ms, keep_ms):
                kept.add(point.id)
    for point in reversed(points):
        if point.id in kept:
            kept.add(point.parent)
    return {point for point in points if point.id not in kept}


def in_safe_order(doomed: set[Point]) -> Iterator[list[Point]]:
    """No point goes before, or together with, one that depends on it."""
    while doomed:
        parents = {point.parent for point in doomed}
        # Only names that have been tampered with could form a circle.
        yield (wave := sorted(each for each in doomed if each.id not in parents) or [max(doomed)])
        doomed = doomed.difference(wave)

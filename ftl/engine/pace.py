"""How much may wait for the disk, by the time that the disk has been seen to take.

A flush waits for every earlier write, whoever made it. So bulk writers and the cleaner may be only
so far ahead of the disk, and a database's small writes pass them.
"""

import math
from collections.abc import Callable

from ftl.core.units import MIB

#: The disk's time that may lie ahead of a flush. Much less would leave the disk idle at times.
_BACKLOG_SECONDS, _LEAST_BACKLOG_BYTES = 0.1, 8 * MIB
#: Unless bulk writers need it, other work goes in pieces that take about so long. A disk with a
#: cache takes a short write several times as fast as it can go on, and a commit pays for the rest.
_PIECE_SECONDS, _LEAST_PIECE_BYTES = 0.002, MIB
#: Until it has been measured, the disk is taken for a slow card.
_FIRST_BYTES, _FIRST_SECONDS = MIB, 0.05
#: Shorter writes tell more of its latency than of its rate.
_LEAST_MEASURED_BYTES = MIB // 2
#: After so many syncs of little that each took less, the next is expected to be as brief.
_BRIEF_SYNCS, _BRIEF_SECONDS, BRIEF_BYTES = 8, 0.002, MIB // 4
#: How long a commit may spend on the map's leaves, which lie all over its file. A flush may have to
#: wait for all of them. A checkpoint begins with few, and at most doubles them each time.
_SAVING_SECONDS, _FEWEST_LEAVES = 0.025, 32
_FADING = 0.75
#: For how long after a small flush another is expected, and likewise for bulk writes.
_COMMITS_SECONDS, _BULK_SECONDS = 60, 1
#: A commit that comes so long after bulk writes, and finds no writer waiting, shows their end.
_LULL_SECONDS = 0.05
_UNLIMITED = 1 << 62


class Pace:
    def __init__(self, now: Callable[[], float], *, is_on: bool) -> None:
        self._now, self.is_on = now, is_on
        self._bytes, self._seconds = float(_FIRST_BYTES), _FIRST_SECONDS
        self._committed_at = self._bulk_at = -math.inf
        self.writers_waiting = 0
        self._brief_count, self.syncs_briefly = 0, False
        #: The most that bulk writes may have on their way to the disk.
        self.most_bytes = _LEAST_BACKLOG_BYTES if is_on else _UNLIMITED

    def measure(self, size_bytes: int, seconds: float) -> None:
        if self.is_on and size_bytes <= BRIEF_BYTES:
            self._brief_count = self._brief_count + 1 if seconds < _BRIEF_SECONDS else 0
            self.syncs_briefly = self._brief_count >= _BRIEF_SYNCS
        elif self.is_on and size_bytes >= _LEAST_MEASURED_BYTES:
            self._bytes = self._bytes * _FADING + size_bytes
            self._seconds = self._seconds * _FADING + seconds
            self.most_bytes = max(_LEAST_BACKLOG_BYTES, self._bytes_in(_BACKLOG_SECONDS))

    def most_leaves(self, saved_count: int, seconds: float) -> int:
        """For the next commit, after one that took so long to save so many."""
        if not self.expects_commits():
            return _UNLIMITED
        growth = _SAVING_SECONDS / max(seconds, _SAVING_SECONDS / 2)
        return max(_FEWEST_LEAVES, int(saved_count * growth))

    def note_commit(self) -> None:
        self._committed_at = now = self._now()
        if now - self._bulk_at > _LULL_SECONDS and not self.writers_waiting:
            self._bulk_at = -math.inf

    def note_bulk(self) -> None:
        self._bulk_at = self._now()

    def expects_commits(self) -> bool:
        return self.is_on and self._now() - self._committed_at < _COMMITS_SECONDS

    def is_gentle(self) -> bool:
        """Whether background work must keep out of a commit's way."""
        return self.expects_commits() or (self.is_on and not self._is_bulk())

    def piece_bytes(self) -> int:
        """The most that background work may ask of the disk at once. Without bulk writes, the next
        write is as likely to be a commit as anything."""
        if self._is_bulk() or not self.is_on:
            return self.most_bytes
        return max(_LEAST_PIECE_BYTES, self._bytes_in(_PIECE_SECONDS) // MIB * MIB)

    def _is_bulk(self) -> bool:
        return self._now() - self._bulk_at < _BULK_SECONDS

    def _bytes_in(self, seconds: float) -> int:
        return int(min(_UNLIMITED, seconds * self._bytes / max(self._seconds, 1e-9)))

"""How long a server's clients should expect to wait: for its start, or for its storage."""

import time

from nbdseq.server import LATENCY_BOUNDS_SECONDS, Stats

#: A card that has been slow will be so again.
_MEMORY_SECONDS = 600
#: The first bucket of answers that took more than half a second.
_FIRST_SLOW = LATENCY_BOUNDS_SECONDS.index(0.5) + 1
_BOUNDS = (*LATENCY_BOUNDS_SECONDS[_FIRST_SLOW:], LATENCY_BOUNDS_SECONDS[-1])


class Promptness:
    def __init__(self) -> None:
        """Just after the imports. No later start can take less time than they have."""
        self._start_seconds = round(time.process_time(), 1)
        self._counts = [0] * len(_BOUNDS)
        #: For each bound, when an answer last took up to so long.
        self._seen_at: dict[float, float] = {}

    def seconds(self, stats: Stats, now: float) -> float:
        slow = (command.latency_buckets[_FIRST_SLOW:] for command in stats.commands.values())
        counts = list(map(sum, zip(*slow, strict=True)))
        for bound, count, earlier in zip(_BOUNDS, counts, self._counts, strict=True):
            if count > earlier:
                self._seen_at[bound] = now
        self._counts = counts
        recent = (bound for bound, at in self._seen_at.items() if now - at < _MEMORY_SECONDS)
        return max([self._start_seconds, *recent])

"""What each sector may hold. It knows nothing of the engine, only of requests and their replies.

A value is outdated in a sector once another write to it, begun after the value's own had finished,
is settled: by its reply for reads and kills, and by a later flush for everything else.
"""

import copy

import numpy as np

from tests.crash.media import SECTOR

_UNFINISHED = 1 << 62
_WEIGHTS = np.random.default_rng(0).integers(1 << 63, size=SECTOR // 8, dtype=np.uint64) * 2 + 1


class BrokenPromiseError(AssertionError):
    pass


class WrongDataError(BrokenPromiseError):
    """The oracle's own verdict: the volume holds what it may not, or lacks what it must hold."""


def fingerprints(data):
    """One for each sector; 0 for zeroes."""
    return np.frombuffer(data, np.uint64).reshape(-1, SECTOR // 8) @ _WEIGHTS


class Oracle:
    def __init__(self, windows):
        """Watches these ranges of the volume, each an offset and a length."""
        self._sectors = np.concatenate(
            [np.arange(offset, offset + length, SECTOR) for offset, length in windows]
        )
        count = len(self._sectors)
        self._now = 1
        #: For each sector, when the latest settled write began.
        self._acknowledged, self._flushed = np.zeros(count, np.int64), np.zeros(count, np.int64)
        #: The candidates, in pieces: sectors, values, and the time at which their write began.
        self._pieces = [(np.arange(count), np.zeros(count, np.uint64), np.zeros(count, np.int64))]
        #: By the time at which a write began, the time at which it finished.
        self._finished = np.ones(1024, np.int64)
        self._reading = 0
        #: For each snapshot that is being taken, the sectors and values that it may have.
        self._taking = []

    def copy(self):
        """As a crash leaves it: requests in flight may or may not have had their effect."""
        self._candidates()
        twin = copy.copy(self)
        twin._acknowledged, twin._flushed = self._acknowledged.copy(), self._flushed.copy()
        twin._pieces, twin._finished = self._pieces.copy(), self._finished.copy()
        twin._reading, twin._taking = 0, []
        twin.abandon_requests()
        return twin

    def abandon_requests(self):
        now = self._tick()
        self._finished[self._finished == _UNFINISHED] = now

    def begin_write(self, offset, length, data=None, *, binding=True):
        """Returns what to call at a good reply. No data is zeroes. A trim is not binding."""
        span = self._span(offset, length)
        count = span.stop - span.start
        values = np.zeros(count, np.uint64) if data is None else fingerprints(data)
        return self._begin(span, values, binding)

    def begin_flush(self):
        covered = self._acknowledged.copy()
        return lambda: np.maximum(self._flushed, covered, out=self._flushed)

    def begin_read(self, offset, length):
        """Returns what to call with the data, or with None after an error."""
        span, settled = self._span(offset, length), self._acknowledged.copy()
        self._reading += 1

        def finish(data):
            if data is not None:
                self._check(span, fingerprints(data), settled)
            self._reading -= 1

        return finish

    def begin_snapshot(self):
        """What it may have, in a list that later writes join; and what to call at the reply."""
        sectors, values, began = self._candidates()
        current = self._finished[began] > self._acknowledged[sectors]
        self._taking.append(pieces := [(sectors[current], values[current])])

        def finish():
            self._taking = [each for each in self._taking if each is not pieces]

        return pieces, finish

    def reset(self, values):
        """With nothing in flight: every sector has this value now, for good."""
        self._begin(slice(0, len(values)), values, True)()
        self.begin_flush()()

    def forgive_unflushed(self):
        self._acknowledged = self._flushed.copy()

    def see(self, offset, data, *, binding=True):
        """With nothing in flight. What a volume has shown binds it, like a write."""
        span, values = self._span(offset, len(data)), fingerprints(data)
        self._check(span, values, self._acknowledged)
        if binding:
            self._begin(span, values, True)()

    def miss(self, offset):
        """Storage that has only been cut holds a value for every sector."""
        raise WrongDataError(f"the block at byte {offset} is gone for good")

    def _tick(self):
        self._now += 1
        if self._now == len(self._finished):
            self._finished = np.concatenate([self._finished, np.ones(self._now, np.int64)])
        return self._now

    def _span(self, offset, length):
        return slice(*self._sectors.searchsorted([offset, offset + length]).tolist())

    def _begin(self, span, values, binding):
        began = self._tick()
        self._finished[began] = _UNFINISHED
        self._pieces.append((np.arange(span.start, span.stop), values, np.full(len(values), began)))
        for pieces in self._taking:
            pieces.append(self._pieces[-1][:2])

        def finish():
            now = self._tick()
            self._finished[began] = now
            if binding:
                np.maximum(self._acknowledged[span], began, out=self._acknowledged[span])

        return finish

    def _candidates(self):
        if len(self._pieces) > 1:
            sectors, values, began = map(np.concatenate, zip(*self._pieces, strict=True))
            if not self._reading:
                kept = self._finished[began] > self._flushed[sectors]
                sectors, values, began = sectors[kept], values[kept], began[kept]
            self._pieces = [(sectors, values, began)]
        return self._pieces[0]

    def _check(self, span, seen, settled):
        assert len(seen) == span.stop - span.start, "a read of the wrong length"
        sectors, values, began = self._candidates()
        found = np.zeros(len(settled), np.uint64)
        found[span] = seen
        matching = found[sectors] == values
        allowed = np.zeros(len(settled), bool)
        allowed[sectors[matching & (self._finished[began] > settled[sectors])]] = True
        if not allowed[span].all():
            wrong = (~allowed[span]).nonzero()[0] + span.start
            what = "other data" if found[wrong[0]] else "zeroes"
            if matching[sectors == wrong[0]].any():
                what = "an outdated value"
            raise WrongDataError(
                f"{len(wrong)} sectors are wrong; the first, at byte {self._sectors[wrong[0]]}, "
                f"holds {what}"
            )

"""Reads of the cache device that must wait, on a lane of their own.

A read that fails or hangs gives None, and its caller goes to the volume.
"""

import logging
from functools import partial

import numpy as np

from ftl.cache.contents import Contents
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_SHIFT
from ftl.engine.read_batches import ReadBatcher, Result

log = logging.getLogger(__name__)

#: The cache is given up after a read this slow, or this many failed reads in a row.
STALL_SECONDS = 10.0
MOST_FAILED_READS = 8

#: Runs of places: the first of each, and how many.
PlaceRuns = list[tuple[int, int]]
_Outcome = Future[bytearray | None]


class Fetcher:
    def __init__(self, contents: Contents, runtime: Runtime) -> None:
        self._contents = contents
        self._runtime = runtime
        #: When each unanswered read began, oldest first.
        self._waiting: dict[_Outcome, float] = {}
        self._batcher = ReadBatcher(contents.device, runtime, Lane.CACHE_READ)
        self._failed_reads = 0

    def read(self, pieces: PlaceRuns) -> _Outcome:
        """The pieces' bytes, one after the other."""
        outcome: _Outcome = Future(self._runtime)
        self._waiting[outcome] = self._runtime.now()
        ranges = [(place << BLOCK_SHIFT, count << BLOCK_SHIFT) for place, count in pieces]
        self._batcher.read(ranges, partial(self._finish, outcome, pieces))
        return outcome

    def tick(self) -> None:
        oldest = next(iter(self._waiting.values()), None)
        if oldest is not None and self._runtime.now() - oldest > STALL_SECONDS:
            self._contents.fail(f"a read has taken more than {STALL_SECONDS:.0f} s")

    def abandon(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for outcome in waiting:
            outcome.resolve(None)

    def _finish(self, outcome: _Outcome, pieces: PlaceRuns, result: Result) -> None:
        if self._waiting.pop(outcome, None) is None:
            return
        if isinstance(result, Exception):
            outcome.resolve(None)
            self._note_failure(pieces, result)
        else:
            self._failed_reads = 0
            outcome.resolve(result)

    def _note_failure(self, pieces: PlaceRuns, error: Exception) -> None:
        contents = self._contents
        self._failed_reads += 1
        if self._failed_reads == MOST_FAILED_READS:
            contents.fail("reads keep failing", error)
            return
        if not contents.errors:
            log.warning("a read of the cache failed, and went to the volume: %s", error)
        contents.errors += 1
        places = np.concatenate([np.arange(place, place + count) for place, count in pieces])
        contents.forget(places[contents.index.tags[places] > 0])

"""Group blocks by the average time between their rewrites.

A block's first few intervals count equally, and later ones form a moving average. The bounds
between streams are in passes, and the last stream also takes the blocks written only once. Most of
a volume is cold and most cleaning is done there, so the bounds lie closest around one pass.

A volume of few segments has little spare in which hot segments could wait to empty, so it has no
streams for the extremes. If its segments are small as well, it has three streams: each costs a
summary in every short round of cleaning.

The cleaner raises a survivor's estimate by its age, but does not store that: the next rewrite
counts the same time. A long sequential write stays in one stream, whatever its blocks' pasts.
"""

import numpy as np

from ftl.core.arrays import Floats, Numbers
from ftl.placement.base import History, Placement, Surroundings

_WIDE_BOUNDS = (1 / 256, 1 / 32, 1 / 8, 1 / 2, 1, 2, 5)
_NARROW_BOUNDS = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
_COARSE_BOUNDS = (1 / 8, 1)
_MANY_SEGMENTS = 1024
_SMALL_SEGMENT_BLOCKS = 64
_LEAST_WEIGHT = 0.15
#: Heat is the estimate's log2 in these steps, or 0 if there is no estimate.
_STEPS = 1024
#: A survivor this many times older than its estimate has turned cold, and goes by its age.
_OVERDUE = 4
#: From this many consecutive blocks on, a write is sequential.
_RUN_BLOCKS = 32


class IntervalPlacement(Placement):
    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__(surroundings)
        segments = surroundings.volume_blocks // surroundings.segment_blocks
        passes: tuple[float, ...]
        if surroundings.segment_blocks <= _SMALL_SEGMENT_BLOCKS and segments < 2 * _MANY_SEGMENTS:
            passes, self.victim = _COARSE_BOUNDS, "root-age"
        elif segments < _MANY_SEGMENTS:
            passes, self.victim = _NARROW_BOUNDS, "root-age"
        else:
            passes, self.victim = _WIDE_BOUNDS, "patient"
        self._bounds = np.array(passes) * surroundings.volume_blocks
        self.streams = len(passes) + 1

    def place_writes(self, history: History, repeats: Numbers, elapsed: int) -> Numbers:
        heat, writes = history.heat, history.writes
        sample = np.where(writes, history.age, elapsed) / repeats
        old = np.exp2(heat / _STEPS)
        estimate = np.where(heat, old + _weight(writes) * (sample - old), sample)
        known = writes + repeats > 1
        history.heat = (np.log2(np.maximum(estimate, 2)) * _STEPS + 0.5).astype(np.int64) * known
        streams = np.where(known, self._bounds.searchsorted(estimate), self.streams - 1)
        if len(streams) >= _RUN_BLOCKS:
            _keep_runs_together(history.blocks, repeats, streams)
        return streams

    def place_survivors(self, history: History, sources: Numbers) -> Numbers:
        age, old = history.age, np.exp2(history.heat / _STEPS)
        estimate = np.where(age > _OVERDUE * old, age, old + _weight(history.writes - 1) * age)
        return np.where(history.writes > 1, self._bounds.searchsorted(estimate), self.streams - 1)


def _weight(samples: Numbers) -> Floats:
    """Of the last of so many samples."""
    return np.maximum(1 / np.maximum(samples, 1), _LEAST_WEIGHT)


def _keep_runs_together(blocks: Numbers, repeats: Numbers, streams: Numbers) -> None:
    """Give each long run its mean stream. `blocks` rise; those just rewritten again stay hot."""
    reach = _RUN_BLOCKS - 1
    if not (blocks[reach:] - blocks[:-reach] == reach).any():
        return
    runs = np.concatenate([[0], (np.diff(blocks) != 1).cumsum()])
    lengths = np.bincount(runs)
    means = np.rint(np.bincount(runs, streams) / lengths)
    joined = (lengths[runs] >= _RUN_BLOCKS) & (repeats == 1)
    streams[joined] = means[runs[joined]]

"""Draws the segment table for people. Large volumes are sampled, so that this stays quick."""

import numpy as np

from ftl.core.units import divide_up
from ftl.engine.base import SegmentPicture
from ftl.layouts.log.segments import SegmentTable, State

_SAMPLES_PER_CELL = 8
_BINS = 10
#: Temperature runs over this many doublings of hotness. One write per volume written is a third.
_DOUBLINGS = 12


def draw(table: SegmentTable, cells: int, now: int, volume_blocks: int) -> SegmentPicture:
    per_cell = divide_up(table.count, cells)
    cells = divide_up(table.count, per_cell)
    offsets = np.unique(np.arange(_SAMPLES_PER_CELL) * per_cell // _SAMPLES_PER_CELL)
    sample = np.minimum(np.arange(cells)[:, None] * per_cell + offsets + 1, table.count)
    facts = table.facts(sample.ravel(), now)
    fill = facts.utilisation.reshape(cells, -1)
    heat = np.log2(facts.hotness * volume_blocks).reshape(cells, -1) / _DOUBLINGS + 1 / 3
    temperature = (heat.clip(0, 1) * fill).sum(axis=1) / np.maximum(fill.sum(axis=1), 1e-9)

    states = table.state[1 : table.fresh]
    in_use = (states != State.FREE) & (states != State.RETIRED)
    used, busy = in_use.nonzero()[0] + 1, in_use & (states != State.CLOSED)
    labels = np.where(fill.any(axis=1), "closed", "free").astype("U8")
    for index in busy.nonzero()[0].tolist():
        if labels[index // per_cell] != "open":
            labels[index // per_cell] = "open" if states[index] == State.OPEN else "cleaning"
    bins = np.minimum(table.used(used) * _BINS // table.capacity, _BINS - 1)
    return SegmentPicture(
        segments_per_cell=per_cell,
        fill=fill.mean(axis=1).round(3).tolist(),
        temperature=temperature.round(3).tolist(),
        state=labels.tolist(),
        free_segments=table.count - int(np.count_nonzero(states)),
        by_stream=np.bincount(table.stream[used]).tolist(),
        by_utilisation=np.bincount(bins, minlength=_BINS).tolist(),
    )

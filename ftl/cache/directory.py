"""The index on the device: each place's tag and stamp, in sheets of one block.

An entry proves nothing, and may be torn, old or missing: the reader checks its stamp and the
place's bytes against the map. So sheets are saved at leisure, and those that have only lost entries
wait for a clean stop.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftl.cache.format import HEAD_BYTES, SHEET_PLACES, Plan
from ftl.cache.index import UNSTAMPED, Index
from ftl.core.arrays import Numbers, runs
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Device
from ftl.engine.staging import Staging
from ftl.map.block_map import BlockMap
from ftl.map.leaf import STAMP, STEP_LEAVES

_LOADED_AT_ONCE = 128
_SAVED_AT_ONCE = 32
_IN_SHEET = np.arange(SHEET_PLACES)
SAVED, SHRUNK, GROWN = range(3)

#: Byte offsets on the cache device, and what to write there.
Writes = list[tuple[int, Buffer]]


class Cached(NamedTuple):
    """What the directory must know of the volume."""

    blocks: int
    block_map: BlockMap
    staging: Staging


class Directory:
    def __init__(self, plan: Plan, index: Index, volume: Cached) -> None:
        self._plan = plan
        self._index = index
        self._in_memory = np.frombuffer(index.in_memory, bool)
        self._volume = volume
        self._states = np.full(plan.sheets, SAVED, np.uint8)

    def load(self, device: Device) -> None:
        """Waits for I/O. Fills the empty index."""
        areas = self._plan.areas
        for sheet in range(0, self._plan.sheets, _LOADED_AT_ONCE):
            buffer = bytearray(min(_LOADED_AT_ONCE, self._plan.sheets - sheet) * BLOCK_BYTES)
            device.read(HEAD_BYTES + sheet * BLOCK_BYTES, [buffer])
            tags, stamps = np.frombuffer(buffer, "<u4").reshape(-1, 2).T
            places = np.arange(len(tags)) + sheet * SHEET_PLACES
            valid = (tags > 0) & (tags <= self._volume.blocks)
            valid &= (places >= areas[0].first_place) & (places < areas[-1].end_place)
            self._adopt(places[valid], tags[valid].astype(np.int64), stamps[valid].astype(np.int64))

    def shrink(self, places: Numbers) -> None:
        sheets = places // SHEET_PLACES
        self._states[sheets] = np.maximum(self._states[sheets], SHRUNK)

    def grow(self, first_place: int, end_place: int) -> None:
        self._states[first_place // SHEET_PLACES : (end_place - 1) // SHEET_PLACES + 1] = GROWN

    def changes(self, least_state: int) -> Iterator[Writes]:
        """One pass over the changed sheets, in steps. The write buffer must be empty at each."""
        changed = np.flatnonzero(self._states >= least_state)
        for start in range(0, len(changed), _SAVED_AT_ONCE):
            yield self._encode(changed[start : start + _SAVED_AT_ONCE])

    def _adopt(self, places: Numbers, tags: Numbers, stamps: Numbers) -> None:
        """Of several places for one block, the one with the highest stamp stays."""
        index = self._index
        order = (tags.astype(np.uint64) << np.uint64(32) | stamps.astype(np.uint64)).argsort()
        order = order[np.diff(tags[order], append=0) != 0]
        rivals = index.places_of(tags[order] - 1)
        wins = stamps[order] >= index.stamps[rivals]
        index.tags[rivals[wins]] = 0
        order = order[wins]
        index.tags[places[order]], index.stamps[places[order]] = tags[order], stamps[order]
        index.tags[index.link(places[order])] = 0
        self.shrink(np.concatenate([rivals[rivals > 0], places[index.tags[places] == 0]]))

    def _encode(self, sheets: Numbers) -> Writes:
        index, staging = self._index, self._volume.staging
        self._states[sheets] = SAVED
        places = (sheets[:, None] * SHEET_PLACES + _IN_SHEET).ravel()
        tags = index.tags[places] * ~self._in_memory[places]
        unstamped = np.flatnonzero((tags > 0) & (index.stamps[places] == UNSTAMPED))
        blocks = tags[unstamped].astype(np.int64) - 1
        # The map does not have the stamp of a staged block yet.
        staged = staging.index.holds(blocks)
        tags[unstamped[staged]] = 0
        self._states[places[unstamped[staged]] // SHEET_PLACES] = GROWN
        due, blocks = places[unstamped[~staged]], blocks[~staged]
        for start in range(0, len(due), STEP_LEAVES):
            step = slice(start, start + STEP_LEAVES)
            index.stamps[due[step]] = self._volume.block_map.get(blocks[step])[:, STAMP]
        entries = np.column_stack([tags, index.stamps[places] * (tags > 0)]).astype("<u4")
        rows = entries.reshape(len(sheets), -1)
        return [
            (HEAD_BYTES + int(sheets[start]) * BLOCK_BYTES, rows[start:end].tobytes())
            for start, end in runs(sheets)
        ]

"""The snapshots' own maps: the versions of blocks that the volume has moved on from.

Every stored version has one owner. When a block that is unchanged since the newest snapshot is
written or zeroed, its entry moves to that snapshot's map. So a snapshot's version of a block is in
the first map from its own on that has the block, or else in the volume's. An entry at the address
`ZERO` says that the block had no data.

These maps share the volume's cache and store. An entry id is a block's number above its map's base.
"""

import errno
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Mask, Numbers, distinct
from ftl.core.units import BLOCK_BYTES
from ftl.format.frames import FORM_MASK, SAVED_BYTES, ZEROES_FORM
from ftl.format.summary import CATALOG, LIVE, Summary
from ftl.map.block_map import BlockMap
from ftl.map.leaf import (
    ADDRESS,
    FRAME,
    HOLE,
    ID_SHIFT,
    LEAF_SHIFT,
    STEP_LEAVES,
    WORDS,
    ZERO,
    digest_of,
)

MAP_IDS = 1 << ID_SHIFT
BLOCK_MASK = MAP_IDS - 1
#: The catalog blocks have a map of their own, between the volume's and the first snapshot's.
CATALOG_BASE, _FIRST_BASE = MAP_IDS, 2 * MAP_IDS
#: The id of a version that no map has.
NOWHERE = -1
#: Up to so many leaves are looked for one by one, which is quicker than NumPy is.
_FEW_LEAVES = 8


def base_of(era: int) -> int:
    return 0 if era == LIVE else _FIRST_BASE + (era << ID_SHIFT)


def owners_of(ids: Numbers) -> Numbers:
    return np.where(ids < MAP_IDS, LIVE, ids - _FIRST_BASE >> ID_SHIFT)


def is_catalog_block(ids: Numbers) -> Mask:
    return (ids >= CATALOG_BASE) & (ids < _FIRST_BASE)


def to_held(entries: Entries) -> Entries:
    """As a snapshot's map has them, where a hole would mean that the block is unchanged."""
    entries = entries.copy()
    entries[entries[:, ADDRESS] <= ZERO] = (ZERO, *[0] * (WORDS - 1))
    return entries


def from_held(entries: Entries) -> Entries:
    entries = entries.copy()
    entries[entries[:, ADDRESS] == ZERO] = HOLE
    return entries


def stored_bytes(entries: Entries) -> int:
    frames = entries[entries[:, ADDRESS] > ZERO, FRAME]
    return len(frames) * BLOCK_BYTES - int(SAVED_BYTES.take(frames & FORM_MASK).sum())


class SnapshotMaps:
    def __init__(self, block_map: BlockMap) -> None:
        self._map = block_map
        #: The era of the writes that are sealed now.
        self.era = 0
        #: Those of the snapshots that have a map, rising, and those of them that are deleted.
        self.eras: list[int] = []
        self.deleted: set[int] = set()
        #: The era that the volume's map is on its way back to.
        self.rolling_back_to: int | None = None
        #: Sums over all their entries.
        self.digest = self.stored_bytes = 0
        #: By era, the id up to which a map has been emptied.
        self._emptied: dict[int, int] = {}
        self._half_changed = False

    def state(self) -> dict[str, Any]:
        return {
            "era": self.era,
            "eras": self.eras.copy(),
            "deleted": sorted(self.deleted),
            "rollback": self.rolling_back_to,
            "digest": self.digest,
            "bytes": self.stored_bytes,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._map.cache.admit_snapshots()
        self.era, self.eras, self.deleted = state["era"], state["eras"], set(state["deleted"])
        self.rolling_back_to = state["rollback"]
        self.digest, self.stored_bytes = state["digest"], state["bytes"]

    def follow(self, standing: list[int], era: int) -> None:
        """The catalog now has the snapshots of these eras."""
        self._map.cache.admit_snapshots()
        self.eras = sorted({*self.eras, *standing})
        self.deleted = set(self.eras).difference(standing)
        self.era = max(self.era, era)

    def standing(self) -> list[int]:
        return [era for era in self.eras if era not in self.deleted] if self.deleted else self.eras

    def put(self, ids: Numbers, entries: Entries) -> Entries:
        """`BlockMap.put`, for ids in any of the maps."""
        old = self._map.put(ids, entries)
        if (held := ids >= _FIRST_BASE).any():
            self._count(entries[held], 1)
            self._count(old[held], -1)
        return old

    # Writing.

    @contextmanager
    def changing(self) -> Iterator[None]:
        """For a change that takes entries out of one map before another has them. If it fails,
        later versions would show through, so no snapshot is read any more."""
        try:
            yield
        except Exception:
            self._half_changed = True
            raise

    def keep(self, blocks: Numbers, old: Entries) -> Entries:
        """The volume has given up these entries. Returns those that no snapshot needs."""
        if not (len(blocks) and (standing := self.standing())):
            return old
        if not (shared := self._are_shared(blocks, standing[-1])).any():
            return old
        kept = to_held(old.compress(shared, axis=0))
        self._map.put(blocks[shared] + base_of(standing[-1]), kept)
        self._count(kept, 1)
        return old.compress(~shared, axis=0)

    def consult(self, blocks: Numbers) -> None:
        """Read what `keep` will."""
        if len(blocks) <= _FEW_LEAVES and self.eras and not self.deleted:
            for block in blocks.tolist():
                self.is_shared(block)
        elif standing := self.standing():
            self._are_shared(blocks, standing[-1])

    def is_shared(self, block: int) -> bool:
        """Whether the newest snapshot has the volume's version. None may be deleted."""
        entry_id, cache = base_of(self.eras[-1]) + block, self._map.cache
        place = cache.place_of_held(entry_id >> LEAF_SHIFT)
        return bool(cache.leaves.item(place, entry_id % (1 << LEAF_SHIFT), ADDRESS) == HOLE)

    # Cleaning.

    def find(
        self, blocks: Numbers, addresses: Any, frames: Any, births: Entries | None = None
    ) -> Numbers:
        """The id of each of these versions, or `NOWHERE`. No map before its birth is searched."""
        if not self.eras:
            return np.where(_are_at(self._map.get(blocks), addresses, frames), blocks, NOWHERE)
        ids, pending = np.full(len(blocks), NOWHERE), np.arange(len(blocks))
        skips = _repeats(blocks, addresses, frames)
        for era in (LIVE, *reversed(self.eras)):
            pending = pending if births is None else pending[births[pending] <= era]
            if not len(pending):
                break
            asked = blocks[pending] + base_of(era)
            same = _are_at(self._map.get(asked), addresses[pending], frames[pending])
            found = same & (skips[pending] == 0)
            skips[pending[same]] -= 1
            ids[pending[found]] = asked[found]
            pending = pending[~found]
        return ids

    def consult_for_moving(self, ids: Numbers) -> None:
        """Read what dating these versions will."""
        if self.eras:
            self.dates_of(ids[~is_catalog_block(ids)])

    def ids_of(self, summaries: list[Summary]) -> Numbers:
        """For each block of these appends, the only id that may still have it, or `NOWHERE`."""
        ids = np.concatenate([NO_NUMBERS, *(summary.blocks for summary in summaries)])
        if not (self.era and summaries):
            return ids
        births, owners = np.concatenate([summary.dates() for summary in summaries]).T
        in_catalog = owners == CATALOG
        ids[in_catalog] += CATALOG_BASE
        if self.eras:
            places = np.concatenate([summary.locate() for summary in summaries], axis=1)[
                :, ~in_catalog
            ]
            # Two versions of zeroes in one append may each be found in the other's map.
            births = np.where(places[1] == ZEROES_FORM, 0, births[~in_catalog])
            ids[~in_catalog] = self.find(ids[~in_catalog], places[0], places[1], births)
        return ids

    def ids_in(self, summaries: list[Summary]) -> Numbers:
        ids = self.ids_of(summaries)
        return ids.compress(ids != NOWHERE) if self.eras else ids

    def dates_of(self, ids: Numbers) -> Entries:
        """For the version at each id: the first era that a snapshot sees it in, and its owner."""
        owners, blocks = owners_of(ids), ids & BLOCK_MASK
        boundaries = np.full(len(ids), -1)
        for era in reversed(self.eras):
            rows = ((boundaries < 0) & (owners > era)).nonzero()[0]
            if len(rows):
                entries = self._map.get(blocks[rows] + base_of(era))
                boundaries[rows[entries[:, ADDRESS] != HOLE]] = era
        seers = np.array([*self.standing(), self.era])
        births = np.minimum(seers[seers.searchsorted(boundaries, "right")], owners)
        return np.column_stack([births, owners]).astype(np.uint32)

    # Reading.

    def entries_at(self, era: int, blocks: Numbers) -> Entries:
        """The entries of these rising blocks, as that era's snapshot has them."""
        self._raise_if_half_changed()
        entries, pending = np.zeros((len(blocks), WORDS), np.uint32), np.arange(len(blocks))
        leaves, place_of = distinct(blocks >> LEAF_SHIFT), self._map.cache.place_of_held
        few = leaves.tolist() if len(leaves) <= _FEW_LEAVES else []
        for base in map(base_of, self._from(era)):
            if few and not any(place_of((base >> LEAF_SHIFT) + leaf) for leaf in few):
                continue
            entries[pending] = found = self._map.get(blocks[pending] + base)
            if not len(pending := pending[found[:, ADDRESS] == HOLE]):
                return entries
        entries[pending] = self._map.get(blocks[pending])
        return entries

    def changed(self, since: int, until: int, first: int, end: int) -> tuple[Numbers, int]:
        """The blocks changed between two eras' snapshots, in one step, and where that ends."""
        return self._listed([era for era in self._from(since) if era < until], first, end)

    def stored_at(self, era: int, first: int, end: int) -> tuple[Numbers, Entries, int]:
        """One step of the blocks that hold data in that era's snapshot, with their entries."""
        blocks, end = self._listed([*self._from(era), LIVE], first, end)
        entries = self.entries_at(era, blocks)
        stored = entries[:, ADDRESS] > ZERO
        return blocks[stored], entries[stored], end

    def own_bytes(self, era: int, first: int) -> tuple[int, int]:
        """For one step of a snapshot's map: what no other snapshot has, and where the step ends."""
        base = base_of(era)
        ids, entries, end = self._map.step(base + first, base + MAP_IDS)
        if index := bisect_left(self.eras, era):
            older = self._map.get(ids - base + base_of(self.eras[index - 1]))
            entries = entries[older[:, ADDRESS] != HOLE]
        return stored_bytes(entries), end - base

    # Deleting and rolling back. Both go in steps, and may begin again after any of them.

    def merge_step(self) -> Entries:
        """Hand part of a deleted snapshot's map to its older neighbour. Returns what is dropped."""
        era = min(self.deleted)
        index = self.eras.index(era)
        blocks, entries, done = self._take_step(era)
        if index and len(blocks):
            ids = blocks + base_of(self.eras[index - 1])
            shared = self._map.get(ids)[:, ADDRESS] == HOLE
            self.put(ids[shared], entries[shared])
            entries = entries[~shared]
        if done:
            self.deleted.remove(era)
            del self.eras[index], self._emptied[era]
        return entries

    def consult_for_merging(self) -> None:
        """Read what the next `merge_step` will."""
        base, index = base_of(era := min(self.deleted)), self.eras.index(era)
        ids, _, _ = self._map.step(self._emptied.get(era, base), base + MAP_IDS)
        if index:
            self._map.get(ids - base + base_of(self.eras[index - 1]))

    def rollback_step(self) -> Entries:
        """Hand part of the newest map that has any back to the volume. Returns what is dropped."""
        for era in reversed(self._from(self.rolling_back_to or 0)):
            if self._emptied.get(era) != base_of(era) + MAP_IDS:
                blocks, entries, _ = self._take_step(era)
                return self._map.put(blocks, from_held(entries))
        self.rolling_back_to, self._emptied = None, {}
        return np.empty((0, WORDS), np.uint32)

    def unsettled_digest(self) -> int:
        """What to take off the digest of all entries, for one that a rebuild can come to.

        A rebuild does not see a deletion or a rollback half done. While one is, the digest is that
        of the volume's own map and the catalog's, as they will be.
        """
        if (era := self.rolling_back_to) is None:
            return self.digest if self.deleted else 0
        undone, first = 0, 0
        while first < MAP_IDS:
            blocks, first = self.changed(era, LIVE, first, MAP_IDS)
            undone += digest_of(self._map.get(blocks)) - digest_of(self.entries_at(era, blocks))
        return self.digest + undone

    def _are_shared(self, blocks: Numbers, newest: int) -> Mask:
        shared = np.ones(len(blocks), bool)
        for era in self._from(newest):
            shared &= self._map.get(blocks + base_of(era))[:, ADDRESS] == HOLE
        return shared

    def _from(self, era: int) -> list[int]:
        return self.eras[bisect_left(self.eras, era) :]

    def _raise_if_half_changed(self) -> None:
        if self._half_changed:
            raise OSError(errno.EIO, "a change to the map has failed; snapshots need a restart")

    def _listed(self, eras: list[int], first: int, end: int) -> tuple[Numbers, int]:
        self._raise_if_half_changed()
        bases = list(map(base_of, eras))
        share = max(_FEW_LEAVES, STEP_LEAVES // max(1, len(bases)))
        for base in bases:
            end = self._map.reach(base + first, base + end, share) - base
        found = [
            ids - base for base in bases for ids, _, _ in self._map.walk(base + first, base + end)
        ]
        return distinct(np.concatenate([NO_NUMBERS, *found])), end

    def _take_step(self, era: int) -> tuple[Numbers, Entries, bool]:
        base = base_of(era)
        first = self._emptied.get(era, base)
        self._emptied[era] = end = self._map.reach(first, base + MAP_IDS, STEP_LEAVES)
        ids, entries = self._map.unmap(first, end)
        self._count(entries, -1)
        return ids - base, entries, end == base + MAP_IDS

    def _count(self, entries: Entries, sign: int) -> None:
        self.digest += sign * digest_of(entries)
        self.stored_bytes += sign * stored_bytes(entries)


def _are_at(entries: Entries, addresses: Any, frames: Any) -> Mask:
    same: Mask = (entries[:, ADDRESS] == addresses) & (entries[:, FRAME] == frames)
    return same


def _repeats(blocks: Numbers, addresses: Any, frames: Any) -> Numbers:
    """How many equal rows come before each. Only blocks of zeroes can share a place."""
    repeats = np.zeros(len(blocks), np.int64)
    seen: dict[tuple[int, int], int] = {}
    for row in (frames == ZEROES_FORM).nonzero()[0].tolist():
        version = blocks.item(row), addresses.item(row)
        repeats[row] = seen[version] = seen.get(version, -1) + 1
    return repeats

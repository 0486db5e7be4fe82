"""What a damaged hole map or catalog block leaves in doubt, once the log has been applied.

The digest cannot tell. It has these blocks as their summaries list them, whatever they hold, and
it stays the same when a version that should be a snapshot's alone is also left in the volume.
"""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftl.core.arrays import Entries, Mask, Numbers
from ftl.engine.recoverable import Doubt
from ftl.format.checksums import DAMAGED, Checksums
from ftl.format.frames import ZEROES_FORM
from ftl.format.summary import LIVE, Summary
from ftl.layouts.log.holes import SPAN_BLOCKS, HoleMaps
from ftl.layouts.log.recovery.versions import Versions
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME
from ftl.map.snapshots import CATALOG_BASE, MAP_IDS, NOWHERE


class _Damaged(NamedTuple):
    block: int
    address: int
    word: int
    #: How many of the appends that are noted came before it.
    place: int


class _Surviving(NamedTuple):
    """A damaged hole map that some map still has: for the eras from `seer` up to `owner`."""

    owner: int
    seer: int
    hole_map: _Damaged


@dataclass(eq=False)
class Doubts:
    _map: BlockMap
    _holes: HoleMaps
    _versions: Versions

    def __post_init__(self) -> None:
        self._maps = self._versions.catalog_blocks.maps
        self.hole_maps: list[_Damaged] = []
        #: Where each append since the first of those starts and ends.
        self._starts, self._ends = array("q"), array("q")

    def note_append(self, summary: Summary) -> None:
        if self.hole_maps:
            self._starts.append(summary.address)
            self._ends.append(summary.address + summary.length)

    def note_damaged(self, summary: Summary, index: int) -> None:
        """A hole map is no loss if the map already gives its checksum."""
        block, birth = summary.blocks.item(index), summary.dates().item(index, 0)
        drawn = self._holes.render_at(self._versions.first_seer(birth), block)
        if Checksums.one(drawn) != summary.checksums[index]:
            address, word = (column.item(index) for column in summary.locate())
            self.hole_maps.append(_Damaged(block, address, word, len(self._starts)))

    def found(self, clock: int, *, has_all: bool) -> list[Doubt]:
        """`has_all` says that the digest has shown the maps to hold just the right versions."""
        doubts, surviving = [], self._surviving()
        if any(len(blocks) for each in surviving for blocks, _ in self._unproved(each, has_all)):
            reason = "a record of zeroed ranges is damaged, so blocks near them may be outdated"
            doubts.append(Doubt(reason, partial(self._drop_blocks, surviving, has_all, clock)))
        if numbers := self._outdated_catalog_blocks():
            doubts.append(
                Doubt(
                    "the list of snapshots is damaged and its last changes are lost, "
                    "so snapshots may be missing and a rollback may be undone"
                )
            )
            doubts += self._ghosts(numbers)
        return doubts

    def _surviving(self) -> list[_Surviving]:
        """The latest first. An outdated hole map is as harmless as one that has been cleaned."""
        surviving = []
        for each in self.hole_maps:
            ids = self._maps.find(*np.array([[each.block], [each.address], [each.word]]))
            if ids[0] != NOWHERE:
                birth, owner = self._maps.dates_of(ids)[0].tolist()
                surviving.append(_Surviving(owner, self._versions.first_seer(birth), each))
        return sorted((each for each in surviving if each.seer <= each.owner), reverse=True)

    def _unproved(self, surviving: _Surviving, has_all: bool) -> Iterator[tuple[Numbers, Entries]]:
        """In steps, the versions that the hole map may have zeroed."""
        maps, standing = self._maps, self._maps.standing()
        start = (surviving.hole_map.block - self._holes.first_block) * SPAN_BLOCKS
        end = min(start + SPAN_BLOCKS, self._holes.first_block)
        earlier = [era for era in standing if era < surviving.seer]
        while start < end and (earlier or not has_all):
            blocks, entries, start = maps.stored_at(surviving.seer, start, end)
            if not len(blocks):
                continue
            doubtful = ~self._came_later(entries, surviving.hole_map.place)
            if has_all:
                # Only a version that an earlier snapshot has can show through unnoticed.
                doubtful &= _are_same(maps.entries_at(earlier[-1], blocks), entries)
            if surviving.owner != LIVE:
                # The next hole map of the span vouches for what it has let through.
                later = self._versions.first_seer(surviving.owner + 1)
                doubtful &= ~_are_same(maps.entries_at(later, blocks), entries)
            yield blocks[doubtful], entries[doubtful]

    def _came_later(self, entries: Entries, place: int) -> Mask:
        starts, ends = (np.sort(bounds[place:]) for bounds in (self._starts, self._ends))
        addresses = entries[:, ADDRESS]
        inside: Mask = starts.searchsorted(addresses, "right") > ends.searchsorted(
            addresses, "right"
        )
        return inside

    def _drop_blocks(self, surviving: list[_Surviving], has_all: bool, clock: int) -> None:
        """They become bad blocks beside the hole map, which mending its segment then records."""
        for each in surviving:
            for blocks, entries in self._unproved(each, has_all):
                bad = each.hole_map.address, DAMAGED, ZEROES_FORM
                entries[:, [ADDRESS, CHECKSUM, FRAME]] = bad
                self._versions.replace(each.seer, blocks, entries, clock)

    def _outdated_catalog_blocks(self) -> list[int]:
        return [
            entry_id - CATALOG_BASE
            for ids, entries, _ in self._map.walk(CATALOG_BASE, CATALOG_BASE + MAP_IDS)
            for entry_id, checksum in zip(ids.tolist(), entries[:, CHECKSUM].tolist(), strict=True)
            if Checksums.one(self._versions.catalog_blocks.encode(entry_id - CATALOG_BASE))
            != checksum
        ]

    def _ghosts(self, numbers: list[int]) -> list[Doubt]:
        """An old catalog block may list deleted snapshots, whose versions have been cleaned
        away. Not so the WAL's copy: nothing that it knows of has been freed."""
        catalog_blocks = self._versions.catalog_blocks
        old = {
            number: block
            for number, block in catalog_blocks.catalog.blocks.items()
            if number in numbers
        }
        listed = {each for block in old.values() for each in block.snapshots}
        names = ", ".join(each.name for each in catalog_blocks.catalog.snapshots if each in listed)
        if not (names and self._versions.from_nothing):
            return []
        emptied = {number: replace(block, snapshots=()) for number, block in old.items()}
        reason = f"the snapshots {names} may be the remains of deleted ones"
        return [Doubt(reason, partial(catalog_blocks.adopt, emptied))]


def _are_same(one: Entries, other: Entries) -> Mask:
    columns = [ADDRESS, CHECKSUM, FRAME]
    same: Mask = (one[:, columns] == other[:, columns]).all(axis=1)
    return same

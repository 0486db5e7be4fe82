"""Applies appends to the maps of a volume that has had snapshots.

A summary dates each of its blocks, which makes a statement: from the era of its birth to that of
its owner, the block was this version. The catalog is read first. Then the statements are applied in
the order of the log, to the snapshots that the catalog still has, so the last one about a snapshot
and a block wins. That is the true one, whichever outdated appends the cleaner has left.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from ftl.core.arrays import Entries, Mask, Numbers, last_of_each
from ftl.format.catalog import CatalogBlock
from ftl.format.summary import CATALOG, LIVE, Summary
from ftl.layouts.log.recovery.scanner import Scanner
from ftl.layouts.log.segments import SegmentTable
from ftl.layouts.log.snapshots.catalog_blocks import CatalogBlocks
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, HOLE, STAMP, WORDS, ZERO
from ftl.map.snapshots import CATALOG_BASE, base_of, to_held

_ANY_STAMP = 0xFFFFFFFF
#: The entries that the maps have lost, and those that they have gained.
_Change = tuple[Entries, Entries]


def has_catalog_blocks(summary: Summary) -> bool:
    return summary.eras is not None and bool((summary.eras[:, 1] == CATALOG).any())


@dataclass(eq=False)
class Versions:
    _map: BlockMap
    _table: SegmentTable
    catalog_blocks: CatalogBlocks
    #: Whether the maps begin empty. Each entry's stamp is then its birth.
    from_nothing: bool

    def __post_init__(self) -> None:
        self._maps = self.catalog_blocks.maps
        #: The era that the log has reached.
        self._era = self._maps.era
        self._needs_births = False

    def read_catalog(self, scanner: Scanner, summaries: list[Summary]) -> None:
        """Take the latest sound copy of each catalog block that these list."""
        found: dict[int, CatalogBlock] = {}
        # Even if no copy is sound, later hole maps go by the births of the earliest blocks.
        self._needs_births = self.from_nothing and bool(summaries)
        for summary in sorted(summaries, key=lambda summary: -summary.sequence):
            addresses, words = summary.locate()
            for index, number in enumerate(summary.blocks.tolist()):
                if number not in found:
                    one = slice(index, index + 1)
                    blocks = scanner.verified(addresses[one], words[one], summary.checksums[one])
                    if blocks and (decoded := CatalogBlock.decode(blocks[0])):
                        found[number] = decoded
        if found:
            self.catalog_blocks.adopt(found)

    def finish_rollback(self, clock: int) -> None:
        while self._maps.rolling_back_to is not None:
            dropped = self._maps.rollback_step()
            self._table.replace(dropped, dropped[:0], clock)

    def are_needed(self, summaries: list[Summary]) -> bool:
        if self._maps.era or self._needs_births:
            return True
        return any(summary.eras is not None for summary in summaries)

    def apply(self, summaries: list[Summary], clock: int) -> None:
        blocks = np.concatenate([summary.blocks for summary in summaries]).astype(np.int64)
        births, owners = np.concatenate(list(map(self._dates, summaries))).astype(np.int64).T
        self._era = max(self._era, int(births.max(initial=0)))
        if self._era > self._maps.era:
            # Without its catalog, the log still tells which eras have been used.
            self._maps.follow(self._maps.standing(), self._era)
        entries = np.zeros((len(blocks), WORDS), np.uint32)
        entries[:, ADDRESS], entries[:, FRAME] = np.concatenate(
            [summary.locate() for summary in summaries], axis=1
        )
        entries[:, CHECKSUM] = np.concatenate([summary.checksums for summary in summaries])
        entries[:, STAMP] = births if self.from_nothing else clock & 0xFFFFFFFF

        in_catalog = (owners == CATALOG).nonzero()[0]
        in_catalog = in_catalog[last_of_each(blocks[in_catalog])[0]]
        self._count(self._put(blocks[in_catalog] + CATALOG_BASE, entries[in_catalog]), clock)

        eras = np.array([*self._maps.eras, LIVE])
        low, high = eras.searchsorted(births), eras.searchsorted(owners, "right") - 1
        rows = ((low <= high) & (births <= owners) & (owners != CATALOG)).nonzero()[0]
        # Of the statements that cover the same snapshots, only the last counts.
        rows = np.sort(rows[last_of_each((blocks << 30 | low << 15 | high)[rows])[0]])
        while len(rows):
            firsts = np.unique(blocks[rows], return_index=True)[1]
            now, rows = rows[firsts], np.delete(rows, firsts)
            self._cover(blocks[now], low[now], high[now], entries[now], clock)

    def zero(self, summary: Summary, index: int, first: int, holes: Mask, clock: int) -> None:
        """Apply a hole map, which says which of the blocks from `first` are holes.

        One that the cleaner has drawn anew for a snapshot says nothing of versions born later. A
        map that comes from the WAL does not know births, but has no need of such a hole map.
        """
        birth, owner = self._dates(summary)[index].tolist()
        seer, youngest = self.first_seer(birth), _ANY_STAMP
        if summary.eras is not None and self.from_nothing:
            youngest = birth
        elif summary.eras is not None and birth < self._era:
            return
        if seer <= owner:
            self._zero(seer, first, first + len(holes), holes, youngest, clock)

    def trim(self, first: int, end: int, after: int, clock: int) -> None:
        """Apply a trim of the era that the log has reached, unless a rollback has undone it."""
        if self._era <= self._ceiling(after + 1):
            self._zero(self.first_seer(self._era), first, end, None, _ANY_STAMP, clock)

    def first_seer(self, birth: int) -> int:
        """The era of the first snapshot that sees what is born then, or else the volume's."""
        return next((era for era in self._maps.standing() if era >= birth), LIVE)

    def _zero(
        self, seer: int, first: int, end: int, holes: Mask | None, youngest: int, clock: int
    ) -> None:
        start = first
        while start < end:
            blocks, entries, start = self._maps.stored_at(seer, start, end)
            doomed = entries[:, STAMP] <= youngest
            if holes is not None:
                doomed &= holes[blocks - first]
            self.replace(seer, blocks[doomed], np.zeros_like(entries[doomed]), clock)

    def replace(self, seer: int, blocks: Numbers, entries: Entries, clock: int) -> None:
        """From that era's snapshot on, each entry reaches as far as the version it replaces."""
        eras = [*self._maps.eras, LIVE]
        low, high = bisect_left(eras, seer), np.full(len(blocks), len(eras) - 1)
        for index in reversed(range(low, len(eras) - 1) if len(blocks) else ()):
            high[self._map.get(blocks + base_of(eras[index]))[:, ADDRESS] != HOLE] = index
        self._cover(blocks, np.full(len(blocks), low), high, entries, clock)

    def _cover(
        self, blocks: Numbers, low: Numbers, high: Numbers, entries: Entries, clock: int
    ) -> None:
        """Give each block a version in a range of snapshots, by their places. The volume's place
        is the last. The other snapshots keep the versions that they had."""
        if not len(blocks):
            return
        eras = [*self._maps.eras, LIVE]
        changes: list[_Change] = []
        before, found = np.zeros_like(entries), np.zeros(len(blocks), bool)
        for index, era in list(enumerate(eras))[low.min() :]:
            rows = ((low <= index) & ((index <= high) | ~found)).nonzero()[0]
            if not len(rows):
                continue
            ids = blocks[rows] + base_of(era)
            old = self._map.get(ids)
            present = (old[:, ADDRESS] != HOLE) | (era == LIVE)
            first = present & ~found[rows]
            before[rows[first]], found[rows[first]] = old[first], True
            inside, last = present & (index < high[rows]), index == high[rows]
            changes += self._put(ids[inside], np.zeros_like(old[inside]))
            new = entries[rows[last]]
            if not self.from_nothing:
                # Summaries carry no hotness, so blocks keep the history they had.
                known = (old[last, ADDRESS] > ZERO) & (new[:, ADDRESS] > ZERO)
                new[known, STAMP:FRAME] = old[last][known, STAMP:FRAME]
            changes += self._put(ids[last], new if era == LIVE else to_held(new))
        # The version before goes to the newest earlier snapshot, if that has shared it.
        rows = np.empty(0, np.int64)
        for index, era in reversed(list(enumerate(eras))[: low.max()]):
            rows = np.append(rows, (low == index + 1).nonzero()[0])
            if len(rows):
                rows = rows[self._map.get(blocks[rows] + base_of(era))[:, ADDRESS] == HOLE]
            if era not in self._maps.deleted and len(rows):
                changes += self._put(blocks[rows] + base_of(era), to_held(before[rows]))
                rows = rows[:0]
        self._count(changes, clock)

    def _put(self, ids: Numbers, entries: Entries) -> list[_Change]:
        return [(self._maps.put(ids, entries), entries)] if len(ids) else []

    def _count(self, changes: list[_Change], clock: int) -> None:
        """All at once, or a segment could seem empty while its last version is between two maps."""
        if changes:
            old, new = map(np.concatenate, zip(*changes, strict=True))
            self._table.replace(old, new, clock)

    def _dates(self, summary: Summary) -> Entries:
        """As later rollbacks leave them: what was born since their snapshot is owned by nobody,
        and what that snapshot had is the volume's again."""
        dates = summary.dates()
        if (ceiling := self._ceiling(summary.sequence)) == LIVE or has_catalog_blocks(summary):
            return dates
        births, owners = dates.T
        owners = np.where(births > ceiling, 0, np.where(owners >= ceiling, LIVE, owners))
        return np.column_stack([births, np.where(dates[:, 1] < births, 0, owners)])

    def _ceiling(self, sequence: int) -> int:
        rollbacks = self.catalog_blocks.catalog.rollbacks
        return min((each.to for each in rollbacks if each.after >= sequence), default=LIVE)

"""The three ways to bring the log's state back: roll forward, rebuild, and salvage."""

from dataclasses import dataclass

from ftl.core.errors import DamageError
from ftl.core.units import BLOCK_BYTES, round_up
from ftl.engine.commit import Commits
from ftl.engine.layout import Progress
from ftl.engine.recoverable import Rebuilt
from ftl.engine.staging import Staging
from ftl.format.summary import Summary
from ftl.format.superblock import EPOCH_SHIFT, Superblock
from ftl.layouts.log.copies import SummaryRing
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.heads import Head
from ftl.layouts.log.healing.examination import finish
from ftl.layouts.log.holes import HoleMaps
from ftl.layouts.log.recovery.rebuild import Rebuild
from ftl.layouts.log.recovery.redo import Redo
from ftl.layouts.log.recovery.roll_forward import find_tail, refuse_missing_append
from ftl.layouts.log.recovery.scanner import Scanner
from ftl.layouts.log.recovery.versions import Versions, has_catalog_blocks
from ftl.layouts.log.snapshots.catalog_blocks import CatalogBlocks
from ftl.placement.grouper import Grouper


@dataclass(eq=False)
class Recovery:
    _scanner: Scanner
    _log: Log
    _holes: HoleMaps
    _catalog_blocks: CatalogBlocks
    _copies: SummaryRing
    _grouper: Grouper
    _staging: Staging
    _commits: Commits

    def __post_init__(self) -> None:
        self._map, self._table = self._log.lagging_map, self._log.table
        self._torn: list[int] = []
        self.looks_closely = False
        self._unfinished: list[tuple[Summary, int]] = []

    def roll_forward(self, *, clean: bool, writable: bool) -> int:
        """Returns the watermark."""
        state, redo = self._log.restored, self._begin(self._scanner)
        if clean:
            self._follow_growth()
            redo.read_catalog([], finish=not writable)
        else:
            self._table.list_free()
            tail, durable = find_tail(
                self._scanner,
                list(redo.heads.values()),
                self._table.next_free(state["window"]),
                state["sequence"],
                commit=self._commits.number,
                synced=self._staging.synced_sequence,
            )
            if writable and not self._map.cache.can_dirty(sum(len(s.blocks) for s in tail)):
                # Now or never: once the tail is applied, the leaves are ahead of the WAL.
                self._map.write_back()
            self._follow_growth()
            redo.read_catalog(list(filter(has_catalog_blocks, tail)), finish=not writable)
            for summary in tail:
                redo.feed(summary, synced=summary.sequence <= durable)
            redo.apply_batch()
            if redo.damaged_hole_maps:
                raise DamageError("the record of a flushed trim at the end of the log is damaged")
            if not self._catalog_blocks.are_current():
                raise DamageError("the list of snapshots at the end of the log is damaged")
        if state.get("last"):
            refuse_missing_append(self._scanner, *state["last"])
        self._finish(redo)
        self._log.rolled_forward(clean=clean)
        return redo.watermark

    def rebuild(
        self, superblock: Superblock, known_sequence: int, *, tolerant: bool, progress: Progress
    ) -> Rebuilt:
        scanner = self._scanner.tolerant() if tolerant else self._scanner
        redo = self._begin(scanner)
        rebuild = Rebuild(self._map, self._table, scanner, redo, superblock, self.looks_closely)
        # An epoch that the superblock lacks has no appends here.
        vouched = (0, known_sequence, self._staging.synced_sequence)
        goal = max(number for number in vouched if number >> EPOCH_SHIFT <= superblock.epoch)
        exact = rebuild.from_chains(goal, progress)
        self._finish(redo)
        exact &= (superblock.stopped or not rebuild.hidden) and self._catalog_blocks.are_current()
        epoch = rebuild.last_sequence >> EPOCH_SHIFT
        return Rebuilt(exact, redo.watermark, epoch, partial=rebuild.partial)

    def salvage(self, superblock: Superblock, *, tolerant: bool, progress: Progress) -> Rebuilt:
        scanner = self._scanner.tolerant() if tolerant else self._scanner
        redo = self._begin(scanner)
        rebuild = Rebuild(self._map, self._table, scanner, redo, superblock, self.looks_closely)
        after, synced = self._log.restored["sequence"], self._staging.synced_sequence
        self._follow_growth()
        exact = rebuild.salvage(self._copies, after, synced, progress)
        exact &= self._catalog_blocks.are_current()
        self._finish(redo)
        epoch = rebuild.last_sequence >> EPOCH_SHIFT
        return Rebuilt(
            exact, redo.watermark, epoch, rebuild.hidden, rebuild.doubts, rebuild.partial
        )

    def tidy(self) -> None:
        """Waits for I/O. The commit that begins the next epoch syncs this."""
        finish(self._scanner.source, self._unfinished)
        if self._unfinished and self._torn:
            # A torn append's parity may be all that has a block of one that counts.
            self._scanner.device.sync()
        self._erase_torn()
        self._unfinished, self._scanner.source.unfinished = [], []

    def _erase_torn(self) -> None:
        scanner = self._scanner.tolerant().quiet()
        while self._torn:
            # Or their parity would bring the summary back.
            headers = scanner.headers(self._torn[-1]) if scanner.mending() else ()
            for address in (*headers, self._torn.pop()):
                scanner.device.write(address * BLOCK_BYTES, [bytes(BLOCK_BYTES)])

    def _follow_growth(self) -> None:
        """The superblock learns of growth before the WAL does."""
        self._holes.move_from(self._log.restored.get("hole_maps"))

    def _begin(self, scanner: Scanner) -> Redo:
        if "placement" in self._log.restored:
            self._grouper.restore(self._log.restored["placement"])
        heads = {fields[0]: Head(*fields) for fields in self._log.restored["heads"]}
        versions = Versions(
            self._map, self._table, self._catalog_blocks, not self._log.restored["sequence"]
        )
        return Redo(
            self._map, self._table, self._holes, scanner, versions, heads, self._grouper.now
        )

    def _finish(self, redo: Redo) -> None:
        self._torn = list(redo.torn.values())
        self._unfinished, source = redo.unfinished, self._scanner.source
        source.unfinished = [
            range(each.address, each.address + each.length) for each, _ in redo.unfinished
        ]
        size = self._scanner.geometry.segment_blocks
        source.unfinished += [range(at, round_up(at + 1, size)) for at in self._torn]
        # Parity may have brought back parts of those that never reached the device.
        reports = [each for each in source.reports if not all(map(source.is_unfinished, each.bad))]
        source.reports.clear()
        source.reports += reports
        self._grouper.now = redo.clock
        self._table.settle(list(redo.heads))
        self._log.space.heads.adopt(list(redo.heads.values()), self._grouper.streams)

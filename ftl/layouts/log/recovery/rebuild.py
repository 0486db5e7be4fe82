"""Rebuilds the map from the device alone, by applying every chain in order.

Appends in freed segments do no harm: everything in them was outdated by later ones before the
segment was freed. A lost summary would, since older versions of its blocks might show through. So
the result must match a digest of the map that was recorded at or after the last known sync.

Where it does not, a salvage starts from the WAL if there is one, and also applies the appends
behind damaged summaries and the copies in staging. The map then has each block's latest checksum,
so a block whose bytes are gone reads as an error.
"""

from array import array
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile

import numpy as np

from ftl.core.units import BLOCK_BYTES, MIB
from ftl.engine.layout import Progress
from ftl.engine.recoverable import Doubt
from ftl.format.summary import Summary
from ftl.format.superblock import EPOCH_SHIFT, Superblock
from ftl.layouts.log.copies import SummaryRing, Trim
from ftl.layouts.log.recovery.redo import Redo
from ftl.layouts.log.recovery.scanner import Scanner
from ftl.layouts.log.recovery.versions import has_catalog_blocks
from ftl.layouts.log.segments import SegmentTable
from ftl.map.block_map import BlockMap

#: A salvage looks so far beyond the last segment that is known to be used.
_SALVAGE_REACH_SEGMENTS = 16


class _Summaries:
    """The summaries found so far. A terabyte has too many to keep in memory."""

    def __init__(self, file: "SpooledTemporaryFile[bytes]", volume_id: bytes) -> None:
        self._file = file
        self._volume_id = volume_id
        self._sequences, self._addresses = array("q"), array("q")
        self._offsets = array("q", [0])
        self.with_catalog_blocks: list[Summary] = []

    def add(self, summary: Summary) -> None:
        used = summary.encode(self._volume_id).rstrip(b"\0")
        self._offsets.append(self._offsets[-1] + self._file.write(used))
        self._sequences.append(summary.sequence)
        self._addresses.append(summary.address)
        if has_catalog_blocks(summary):
            self.with_catalog_blocks.append(summary)

    def in_order(self) -> Iterator[Summary]:
        """Each once, though it may have been found both on the device and in staging."""
        for index in np.unique(self._sequences, return_index=True)[1]:
            start, end = self._offsets[index : index + 2]
            self._file.seek(start)
            block = self._file.read(end - start).ljust(BLOCK_BYTES, b"\0")
            summary = Summary.decode(block, self._volume_id, self._addresses[index])
            if summary is None:
                raise OSError("a temporary file lost its contents")
            yield summary


@dataclass(eq=False)
class Rebuild:
    _map: BlockMap
    _table: SegmentTable
    _scanner: Scanner
    _redo: Redo
    _superblock: Superblock
    #: Whether every chain is held against its parity, which reads all of the device.
    _closely: bool

    def __post_init__(self) -> None:
        self._epoch_start = self._superblock.epoch << EPOCH_SHIFT
        #: By epoch, the last append that something knows to be synced.
        self._synced: dict[int, int] = {}
        #: For each segment that has a chain: where that ends, and its generation.
        self._chains: dict[int, tuple[int, int]] = {}
        self.last_sequence = 0
        #: Whether a chain ends at a block that cannot be read, and so may go on.
        self.hidden = False
        self.doubts: list[Doubt] = []
        #: Whether the proof leaves out the snapshots' maps.
        self.partial = False

    def from_chains(self, vouched: int, progress: Progress) -> bool:
        """Returns whether the map is proved right up to the append `vouched`, or a later one."""
        with SpooledTemporaryFile(64 * MIB) as file:
            summaries = _Summaries(file, self._scanner.volume_id)
            self._survey(summaries, 1, progress)
            return self._apply(summaries, deque(), 0, vouched) and not self.doubts

    def salvage(self, copies: SummaryRing, after: int, synced: int, progress: Progress) -> bool:
        """The map already has the appends up to `after`. Returns whether it is proved right."""
        with SpooledTemporaryFile(64 * MIB) as file:
            summaries = _Summaries(file, self._scanner.volume_id)
            strays = self._survey(summaries, _SALVAGE_REACH_SEGMENTS, progress)
            copied = list(filter(None, map(self._scanner.accept, copies.summaries())))
            for sequence in (after, synced):
                self._note_synced(sequence)
            for summary in copied:
                self._note_synced(summary.durable)
            for summary in self._behind_damage(strays):
                summaries.add(summary)
            for summary in copied:
                if self._is_synced(summary.sequence):
                    summaries.add(summary)
            trims = [t for t in copies.trims() if t.after >= after and self._is_synced(t.after + 1)]
            return self._apply(summaries, deque(trims), after, 0)

    def _behind_damage(self, strays: list[Summary]) -> Iterator[Summary]:
        """Those that no torn write can have cut off. Nothing knows the last flush to be synced,
        but it counts if all before it was, or if it goes on from one that counts."""
        end = None
        for each in strays:
            follows = end == (each.address, each.generation) or each.durable + 1 == each.sequence
            if follows or self._is_synced(each.sequence):
                end = each.address + each.length, each.generation
                yield each

    def _note_synced(self, sequence: int) -> None:
        epoch = sequence >> EPOCH_SHIFT
        self._synced[epoch] = max(self._synced.get(epoch, 0), sequence)

    def _is_synced(self, sequence: int) -> bool:
        return sequence <= self._synced.get(sequence >> EPOCH_SHIFT, 0)

    def _apply(self, summaries: _Summaries, trims: deque[Trim], after: int, vouched: int) -> bool:
        redo, block_map, epoch_start = self._redo, self._map, self._epoch_start
        durable = max([epoch_start, *self._synced.values()])
        goal = max(durable, vouched)

        sound = has_all = after >= goal

        def compare(digest: int | None) -> None:
            nonlocal sound, has_all
            if not has_all:
                redo.apply_batch()
                has_all = digest == (whole := self._table.digest)
                # One that was made during a deletion or a rollback leaves out the snapshots' maps.
                sound |= has_all or digest == (whole - redo.maps.digest) % (1 << 64)

        redo.read_catalog(
            [s for s in summaries.with_catalog_blocks if s.sequence > after], finish=True
        )
        before_epoch = True
        for summary in summaries.in_order():
            self.last_sequence = summary.sequence
            if summary.sequence <= after:
                continue
            if before_epoch and summary.sequence > epoch_start:
                before_epoch = False
                if goal == epoch_start:
                    compare(self._superblock.digest)
            while trims and trims[0].after < summary.sequence:
                redo.trim(*trims.popleft())
            kept = redo.feed(summary, synced=summary.sequence <= durable)
            if kept and summary.sequence >= goal:
                compare(summary.digest)
            if not after:
                # No WAL exists yet for these changes to go to.
                block_map.forget_changes()
                if block_map.cache.is_crowded():
                    block_map.write_back()
        redo.apply_batch()
        for segment, head in list(redo.heads.items()):
            # A later rebuild would not find what is appended behind a gap.
            whole = self._chains.get(segment, (0, 0)) >= (head.position, head.generation)
            if not (whole and self._table.live[segment]):
                del redo.heads[segment]
        if before_epoch and goal == epoch_start:
            compare(self._superblock.digest)
        self.doubts = redo.doubts.found(redo.clock, has_all=has_all)
        self.partial = sound and not has_all
        return sound

    def _survey(self, summaries: _Summaries, reach: int, progress: Progress) -> list[Summary]:
        """Keep the chains. Returns the strays that may belong to them."""
        chains, count = self._chains, self._table.count

        def keep(segment: int, chain: list[Summary]) -> None:
            if chain:
                chains[segment] = sum(summary.length for summary in chain), chain[0].generation
            for summary in chain:
                summaries.add(summary)
                self._note_synced(summary.durable)

        for segment in range(1, count + 1):
            # Most of a new device is blank, and not worth a search for parity yet.
            if self._scanner.summary_at(segment << self._table.shift):
                keep(segment, self._scanner.chain(segment, closely=self._closely))
            progress(segment, 2 * count)
        self.hidden = bool(self._scanner.unreadable)

        # A damaged summary hides the rest of its segment, which may know of a later sync. A bad
        # sector where no chain leads is no reason to give up.
        searcher = self._scanner.tolerant()
        strays: list[Summary] = []
        last_used = max([self._table.fresh - 1, *chains])
        for segment in range(1, count + 1):
            progress(count + segment, 2 * count)
            # Segments are first used in order, but discards leave blank ones among the used.
            doubtful = not searcher.device.wants_discards and segment <= last_used + reach
            if segment not in chains and not doubtful and searcher.begins_blank(segment):
                continue
            if segment not in chains:
                keep(segment, searcher.chain(segment))
                last_used = max(last_used, segment * (segment in chains))
            end, generation = chains.get(segment, (0, 0))
            for summary in searcher.strays(segment, end):
                if summary.generation >= generation:
                    strays.append(summary)
                    self._note_synced(summary.durable)
                    last_used = max(last_used, segment)
        return strays

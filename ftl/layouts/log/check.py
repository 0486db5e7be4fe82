"""Checks a log against its map, served or stopped: segment by segment, in the device's order."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers
from ftl.core.findings import Findings
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices.base import Source
from ftl.engine.check import Check, Step
from ftl.engine.fetch import Fetcher
from ftl.format.checksums import DAMAGED
from ftl.format.frames import FORM_MASK, SAVED_BYTES
from ftl.format.summary import Summary
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.healing.examination import Fault, faults_in
from ftl.layouts.log.recovery.scanner import Scanner
from ftl.layouts.log.segments import State
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, digest_of
from ftl.map.snapshots import BLOCK_MASK, NOWHERE, base_of, is_catalog_block, stored_bytes

_PREFETCHED_BYTES = 4 * MIB
_ANY_SEQUENCE = 1 << 64

#: From one share of the segments to another. Blocks that were given up count in every part.
Part = tuple[float, float]
WHOLE = (0.0, 1.0)


@dataclass(eq=False)
class LogCheck:
    _log: Log
    _fetcher: Fetcher
    _scanner: Scanner
    _step: Step
    _at_rest: bool

    def __post_init__(self) -> None:
        self._table, self._maps = self._log.table, self._log.maps
        #: Afterwards: the segments whose faults cleaning would record or remove.
        self.faulty: list[int] = []
        #: What parity has found, and the ids of all the versions that could not be read.
        self.stripe_faults: list[Fault] = []
        self.lost: list[int] = []
        self._found: list[Fault] = []

    async def run(self, part: Part = WHOLE) -> Findings:
        table, current_map = self._table, self._log.current_map
        current_map()
        faults, counted = self._check_totals() if self._at_rest else ([], table.live)
        segments = counted[1:].nonzero()[0] + 1
        segments = segments[
            (segments > part[0] * table.count) & (segments <= part[1] * table.count)
        ]
        total = int(counted[segments].sum())
        check = Check(self._fetcher, current_map, self._step, total, self._follow)
        check.faults += faults
        unlisted = []
        for segment in segments.tolist():
            ids, fault = await self._list(segment)
            if fault:
                # A glitch passes, and so does the renumbering of hole maps as the volume grows.
                ids, fault = await self._list(segment, closely=True)
            if fault:
                check.faults.append(fault)
                unlisted.append(segment)
            else:
                await check.verify(ids, uncached=False)
            self.stripe_faults += self._found
            await check.step()
        await check.walk(lambda entries: np.isin(entries[:, ADDRESS] >> table.shift, unlisted))
        findings = check.findings()
        entries = current_map().get(np.array(findings.damaged_blocks, np.int64))
        new = entries[entries[:, CHECKSUM] != DAMAGED, ADDRESS] >> table.shift
        self.faulty, self.lost = sorted({*unlisted, *new.tolist()}), findings.damaged_blocks.copy()
        for each in self.stripe_faults:
            findings.mendable += (
                each.mendable if each.bad[0] >> table.shift in self.faulty else each.bad
            )
        self._attribute(findings)
        return findings

    def live_ids(self, chain: list[Summary]) -> Numbers:
        """Of the blocks that a map has where, and as, these summaries list them."""
        if not chain:
            return NO_NUMBERS
        block_map, ids = self._log.current_map(), self._maps.ids_of(chain)
        listed = ids != NOWHERE
        ids, entries = ids[listed], block_map.get(ids[listed])
        addresses, words = np.concatenate([each.locate() for each in chain], axis=1)[:, listed]
        checksums = np.concatenate([summary.checksums for summary in chain])[listed]
        live = (entries[:, ADDRESS] == addresses) & (entries[:, FRAME] == words)
        ids = ids[live & (entries[:, CHECKSUM] == checksums)]
        # Two versions of zeroes share a place in an append, also after their snapshot is gone.
        distinct: Numbers = ids[np.sort(np.unique(ids, return_index=True)[1])]
        return distinct

    def _check_totals(self) -> tuple[list[str], Numbers]:
        """Reads the whole map in one go. Returns any faults, and each segment's live blocks."""
        table, faults = self._table, []
        counted, saved = np.zeros((2, table.count + 1), np.int64)
        digest = held_digest = held_bytes = 0
        for ids, entries, _ in self._log.current_map().walk_all():
            held = entries[ids >= base_of(0)]
            held_digest, held_bytes = held_digest + digest_of(held), held_bytes + stored_bytes(held)
            segments = np.minimum(entries[:, ADDRESS] >> table.shift, table.count)
            np.add.at(counted, segments, 1)
            np.add.at(saved, segments, SAVED_BYTES.take(entries[:, FRAME] & FORM_MASK))
            digest += digest_of(entries)
        differs = ((counted != table.live) | (saved != table.saved))[1:].any()
        if differs or digest % (1 << 64) != table.digest:
            faults.append("the map disagrees with the segment table")
        if (held_digest, held_bytes) != (self._maps.digest, self._maps.stored_bytes):
            faults.append("the snapshots' maps disagree with their totals")
        return faults, counted

    async def _list(self, segment: int, *, closely: bool = False) -> tuple[Numbers, str | None]:
        """The live blocks that the segment's summaries name, and what is wrong with those."""
        table, length, self._found = self._table, 1 << self._table.shift, []
        queued, has_parity = self._log.sequence, self._scanner.source.has_parity()
        is_written = not (has_parity and self._log.is_writing) or await self._fetcher.written()
        if not (table.live[segment] or self._at_rest):
            # It may be reused at any moment.
            return NO_NUMBERS, None
        sequence = self._log.sequence
        ends = {head.segment: head.position for head in self._log.space.heads.all()}
        is_open, first = table.state[segment] == State.OPEN, segment * length
        # Later appends may not have their parity yet. A run that only reads has no sequence.
        last = (queued or _ANY_SEQUENCE) if has_parity and is_written else 0
        job = partial(self._chain, segment, last, closely)
        chain, self._found = await self._fetcher.inspect(first, first + length, job)
        # While a look waits, the segment may be reused, which a first try takes for a fault.
        find = partial(self.live_ids, chain)
        ids = find() if closely else await self._log.lagging_map.look(find)
        if (end := sum(summary.length for summary in chain)) < ends.get(segment, length):
            at = (first + end) * BLOCK_BYTES
            return ids, f"the summary at byte {at} of the data device is damaged"
        may_have_more = is_open and self._log.sequence != sequence
        if not may_have_more and len(ids) != table.live[segment]:
            return ids, f"the map disagrees with the summaries of segment {segment}"
        return ids, None

    def _chain(
        self, segment: int, last: int, closely: bool, source: Source
    ) -> tuple[list[Summary], list[Fault]]:
        """On a worker. From the medium: the page cache may have a good copy of a bad block."""
        size_bytes = BLOCK_BYTES << self._table.shift
        source.evict(segment * size_bytes, size_bytes)
        if not (self._at_rest and source.is_remote(segment * size_bytes, size_bytes)):
            source.prefetch(segment * size_bytes, min(size_bytes, _PREFETCHED_BYTES))
        chain = self._scanner.tolerant(source).quiet().chain(segment, closely=closely)
        written = [summary for summary in chain if summary.sequence <= last]
        return chain, faults_in(self._scanner.source, written)

    def _follow(
        self, ids: Numbers, addresses: Entries | Numbers, words: Entries | Numbers
    ) -> Numbers:
        """A version that has gone to a snapshot's map, or from one to another, has a new id."""
        if not self._maps.eras:
            return ids
        found = self._maps.find(ids & BLOCK_MASK, addresses, words)
        return np.where(found == NOWHERE, ids, found)

    def _attribute(self, findings: Findings) -> None:
        """Sort the damaged ids into the volume's blocks, the snapshots', and the log's own."""
        ids, first_hole_map = np.array(findings.damaged_blocks, np.int64), self._log.first_hole_map
        if is_catalog_block(ids).any():
            findings.faults.append("the list of snapshots is damaged: a rebuild might lose some")
        ids = ids[~is_catalog_block(ids)]
        if (ids & BLOCK_MASK >= first_hole_map).any():
            findings.faults.append("a hole map is damaged: a rebuild might undo some trims")
        ids = ids[ids & BLOCK_MASK < first_hole_map]
        is_new = self._log.current_map().get(ids)[:, CHECKSUM] != DAMAGED
        births, owners = self._maps.dates_of(ids).T
        for name, era, *_ in self._log.catalog.snapshots:
            if (seen := (births <= era) & (era <= owners)).any():
                findings.damaged_snapshots[name] = np.sort(ids[seen] & BLOCK_MASK).tolist()
                findings.newly_damaged_snapshots += [name] * bool(is_new[seen].any())
        for blocks in (findings.damaged_blocks, findings.unreadable_blocks):
            blocks[:] = [block for block in blocks if block < first_hole_map]

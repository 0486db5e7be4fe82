"""Reads every byte of a backup, and proves each point against the digest that its volume had."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ftl.core.arrays import Entries
from ftl.core.units import MIB
from ftl.engine.layout import Progress
from ftl.format import digest
from nbdseq.backup.chains import Recent, lost_parent, section_bytes
from nbdseq.backup.objects import StoredPoint
from nbdseq.backup.points import Level, Listing, Point
from nbdseq.backup.stores import MARKERS, BrokenError
from nbdseq.backup.target import OWNER, Claim, Marker, Target

_CHUNKS_AT_ONCE = 16
_WINDOW_SHIFT = 20


@dataclass
class Verdict:
    listing: Listing
    #: What is wrong, and the points that may not be restorable because of it.
    faults: list[tuple[str, list[Point]]] = field(default_factory=list)
    #: Those that were made while the volume had damaged blocks.
    with_damage: list[Point] = field(default_factory=list)
    read_bytes: int = 0


def verify(target: Target, progress: Progress) -> Verdict:
    listing, faults = target.listing(), dict[str, list[str]]()
    verdict, stored = Verdict(listing), dict[str, StoredPoint]()
    for name in *MARKERS, OWNER:
        try:
            Claim.read(target.store) if name == OWNER else Marker.read(target.store, (name,))
        except BrokenError as error:
            faults[str(error)] = []
    for point in listing.points:
        if point.level != Level.FULL and listing.chain(point) == [point]:
            faults[str(lost_parent(point))] = [point.id]
        try:
            stored[point.id] = StoredPoint(target, point)
        except BrokenError as error:
            faults[str(error)] = [point.id]
    total = sum(each.header.stored_bytes for each in stored.values())
    for each in stored.values():
        for index, (*_, length) in enumerate(each.header.sections):
            verdict.read_bytes += length
            try:
                section = each.section(index)
            except BrokenError as error:
                faults[str(error)] = [each.point.id]
                continue
            for start in range(0, count := len(section.chunks), _CHUNKS_AT_ONCE):
                chunks = list(range(start, min(count, start + _CHUNKS_AT_ONCE)))
                try:
                    each.chunks(section, chunks)
                except BrokenError as error:
                    faults[str(error)] = [each.point.id]
                verdict.read_bytes += int(section.chunks[chunks, 2].sum())
                progress(verdict.read_bytes, total)
    unproven = set(listing.dependents(each for causes in faults.values() for each in causes))
    sound = [each for each in stored.values() if each.point not in unproven]
    # A sender may have pruned meanwhile.
    found = _Digests(sound).mismatches()
    verdict.listing = Listing(listing.names & target.listing().names)
    for fault, causes in faults.items():
        if (affected := verdict.listing.dependents(causes)) or not causes:
            verdict.faults.append((fault, affected))
    if wrong := [point for point in verdict.listing.points if point in found]:
        verdict.faults.append(("the contents do not match the volume's digest", wrong))
    verdict.with_damage = [each.point for each in sound if each.header.damaged]
    return verdict


class _Digests:
    """Goes through the tree of points once for each window of the volume, applying each point's
    changes on the way down and undoing them on the way up."""

    def __init__(self, points: list[StoredPoint]) -> None:
        self._points = points
        self._children = defaultdict[str, list[StoredPoint]](list)
        for each in points:
            self._children[each.point.parent].append(each)
        self._sections = Recent(32 * MIB, section_bytes)
        self._sums = {each.point: 0 for each in points}

    def mismatches(self) -> set[Point]:
        spans = (section[:2] for each in self._points for section in each.header.sections)
        ranges = {(first >> _WINDOW_SHIFT, last >> _WINDOW_SHIFT) for first, last in spans}
        for window in sorted({each for first, last in ranges for each in range(first, last + 1)}):
            for each in self._points:
                if each.point.level == Level.FULL:
                    state = np.zeros(1 << _WINDOW_SHIFT, np.uint32)
                    self._descend(each, window << _WINDOW_SHIFT, state, 0)
        sums = {point: total % digest.MODULUS for point, total in self._sums.items()}
        return {each.point for each in self._points if sums[each.point] != each.header.digest}

    def _descend(self, stored: StoredPoint, first: int, state: Entries, total: int) -> None:
        end, undo = first + len(state), []
        # What cannot be read a second time is left without its sum.
        with suppress(BrokenError):
            for index, (lowest, highest, *_) in enumerate(stored.header.sections):
                if lowest < end and highest >= first:
                    section = self._sections.get((stored, index), partial(stored.section, index))
                    rows = slice(*section.blocks.searchsorted([first, end]))
                    blocks, new = section.blocks[rows], section.checksums[rows]
                    undo.append((blocks, old := state[blocks - first]))
                    state[blocks - first] = new
                    total += digest.digest(blocks, new) - digest.digest(blocks, old)
            damaged = stored.header.damaged_blocks()
            damaged = damaged[(damaged >= first) & (damaged < end)]
            self._sums[stored.point] += total - digest.digest(damaged, state[damaged - first])
            for child in self._children[stored.point.id]:
                self._descend(child, first, state, total)
        for blocks, old in reversed(undo):
            state[blocks - first] = old

"""Keeps an open volume's findings true: adds what reads have met, and drops what is gone.

A block is called lost only once it has failed a second reading, and is read again from time to
time, so that a glitch leaves no mark. That it has been overwritten or trimmed shows in the map.
"""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers, byte_ranges
from ftl.core.errors import VolumeError
from ftl.core.runtime import Lane
from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.engine.stage import Turn
from ftl.engine.translating import TranslatingEngine
from ftl.format.checksums import DAMAGED
from ftl.map.leaf import ADDRESS, CHECKSUM, ZERO
from ftl.volume.checking import Report
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import all_snapshots, log_of
from nbdseq.status import findings
from nbdseq.status.findings import Findings, Ranges

log = logging.getLogger(__name__)

#: More lost blocks than these are not followed one by one. Only a check clears them.
_MOST_BLOCKS = 1 << 16
#: The wait before lost blocks are read again doubles. A bad sector may take seconds.
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 10.0, 86400.0
_RESAVE_SECONDS = 60.0
#: Damage that has only shrunk waits so long, or each overwritten block would cost a record.
_SHRUNK_SECONDS = 3600.0
_SUMMARY_FAULT = re.compile(r"the summary at byte (\d+) ")


class Tracker:
    _kept: ClassVar[dict[OpenVolume, "Tracker"]] = {}

    def __init__(self, volume: OpenVolume) -> None:
        """Waits for I/O."""
        self._volume, self._runtime = volume, volume.engine.runtime
        self._engine, self._log = volume.translating, log_of(volume.engine)
        self._known = self._saved = findings.load(volume.directory, volume.manifest.volume_id)
        #: The lost blocks that are followed, and what the map had for them as they failed.
        self._blocks: Numbers = NO_NUMBERS
        self._entries: Entries | None = None
        self._retry_at, self._retry_seconds = 0.0, _FIRST_RETRY_SECONDS
        self._turn = Turn(self._runtime)
        #: After a failure to save, when the next try is due.
        self._save_at = 0.0
        #: When they were last saved, and whether damage has been added since.
        self._saved_at, self._has_grown = -math.inf, False
        #: The segments whose use keeps damage on the device listed, and for which findings.
        self._segments_of: Findings | None = None
        self._segments = NO_NUMBERS
        if self._log:
            self._log.log.on_commit.append(self._drop_segments)
        mended = Report()
        mended.note_superblocks(volume.mended_superblocks)
        faults = [fault for fault in self._known.faults if fault not in mended.faults]
        self._known = replace(self._known, faults=faults)

    @classmethod
    def of(cls, volume: OpenVolume) -> "Tracker":
        return cls._kept.get(volume) or cls(volume)

    @contextmanager
    def kept(self) -> Iterator["Tracker"]:
        """Meanwhile it is the one that `of` gives."""
        self._kept[self._volume] = self
        try:
            yield self
        finally:
            del self._kept[self._volume]

    def findings(self) -> Findings:
        """As of now, by the map alone."""
        if self._known.has_damage:
            with suppress(OSError):
                self._drop_replaced()
            names = {snapshot.name for snapshot in all_snapshots(self._volume.engine)}
            if not names.issuperset(snapshots := self._known.snapshots):
                self._known = replace(
                    self._known, snapshots=[*filter(names.__contains__, snapshots)]
                )
            self._drop_segments([])
        return self._known

    def has_work(self) -> bool:
        is_due = bool(self._known.lost) and self._runtime.now() >= self._retry_at
        has_suspects = bool(self._engine and self._engine.suspects)
        return self._is_save_due() or is_due or has_suspects

    async def review(self) -> None:
        """For the engine's runtime. Reads what is in doubt, and saves what has changed."""
        async with self._turn:
            if self._engine:
                with suppress(OSError):
                    await self._verify(self._engine)
            if self._is_save_due():
                await self._save()

    async def settle(self) -> None:
        """The same for a volume that is about to close, and so reads only what is news."""
        self._retry_at, self._save_at, self._saved_at = math.inf, -math.inf, -math.inf
        await self.review()

    async def note_check(self, report: Report) -> None:
        """Of a check that has just ended."""
        async with self._turn:
            before, checked = _blocks_of(self.findings().lost), self._known.after(report)
            found = _blocks_of(checked.lost)
            with suppress(OSError):
                if self._engine and before is not None and found is not None:
                    # A read may have met these after the check had passed them.
                    late = await self._engine.find_damaged(np.setdiff1d(before, found))
                    found = np.union1d(found, late)
                    checked = checked.with_lost(byte_ranges(found, self._engine.size_bytes))
                self._follow(found)
            self._known, self._retry_seconds = checked, _FIRST_RETRY_SECONDS
            self._has_grown = True
            self._put_off()
            await self._save()

    async def note_names(self, searched: Ranges, naming: dict[str, Any]) -> None:
        async with self._turn:
            self._known = self.findings().named(searched, naming)
            await self._save()

    def _is_save_due(self) -> bool:
        known, now = self.findings(), self._runtime.now()
        if known == self._saved or now < self._save_at:
            return False
        can_wait = known.has_damage and now < self._saved_at + _SHRUNK_SECONDS
        return not can_wait or self._has_grown

    def _drop_segments(self, freed: list[int]) -> None:
        """Damage on the device ends with the last live block of its segment."""
        known = self._known
        if not (self._log and (known.mendable or known.faults)):
            return
        table = self._log.log.table
        # Each commit comes here, so it must cost little however much damage there is.
        if self._segments_of is known:
            is_freed = freed and np.isin(freed, self._segments).any()
            if not is_freed and table.live[self._segments].all():
                return
        seen = set()

        def is_in_use(offset: int) -> bool:
            segment = offset // BLOCK_BYTES >> table.shift
            if is_used := segment not in freed and any(table.live[segment : segment + 1]):
                seen.add(segment)
            return is_used

        mendable = [
            each for each in known.mendable if any(map(is_in_use, (each[0], sum(each) - 1)))
        ]
        places = ((fault, _SUMMARY_FAULT.match(fault)) for fault in known.faults)
        faults = [fault for fault, at in places if not at or is_in_use(int(at[1]))]
        if (mendable, faults) != (known.mendable, known.faults):
            self._known = replace(known, mendable=mendable, faults=faults)
        self._segments_of, self._segments = self._known, np.array([*seen], np.int64)

    async def _verify(self, engine: TranslatingEngine) -> None:
        is_due = self._runtime.now() >= self._retry_at
        suspects = np.array([*engine.suspects], np.int64)
        engine.suspects.clear()
        if is_due:
            self._put_off()
        if (known := _blocks_of(self.findings().lost)) is None:
            return
        doubtful = np.union1d(suspects, known) if is_due else np.setdiff1d(suspects, known)
        if not len(doubtful := doubtful[doubtful < engine.geometry.blocks]):
            return
        failed = await engine.find_damaged(doubtful)
        others = _blocks_of(self.findings().lost)
        lost = np.union1d(failed, np.setdiff1d(NO_NUMBERS if others is None else others, doubtful))
        if len(np.setdiff1d(failed, known)):
            self._has_grown = True
            self._retry_seconds = _FIRST_RETRY_SECONDS
            self._put_off()
        self._known = self._known.with_lost(byte_ranges(lost, engine.size_bytes))
        self._follow(lost)

    def _put_off(self) -> None:
        self._retry_at = self._runtime.now() + self._retry_seconds
        self._retry_seconds = min(2 * self._retry_seconds, _LAST_RETRY_SECONDS)

    def _follow(self, blocks: Numbers | None) -> None:
        self._entries = None
        if self._engine and blocks is not None and 0 < len(blocks) <= _MOST_BLOCKS:
            self._blocks, self._entries = blocks, self._engine.block_map.get(blocks)

    def _drop_replaced(self) -> None:
        if not (engine := self._engine) or self._entries is None:
            return
        entries = engine.block_map.get(self._blocks)
        # The cleaner and repair move only what they have verified, or else mark it.
        stays = (entries == self._entries).all(axis=1) | (entries[:, CHECKSUM] == DAMAGED)
        stays &= (entries[:, ADDRESS] > ZERO) & ~engine.staging.index.holds(self._blocks)
        if not stays.all():
            self._known = self._known.with_lost(byte_ranges(self._blocks[stays], engine.size_bytes))
            self._follow(self._blocks[stays])

    async def _save(self) -> None:
        if (known := self.findings()) == self._saved:
            return
        engine = self._volume.engine
        save = partial(findings.save, self._volume.directory, known, as_note=engine.read_only)
        if self._saved.has_damage and self._engine:
            # Or a power cut could undo the write that has replaced a lost block.
            with suppress(OSError):
                await engine.flush()
        try:
            await self._runtime.run(Lane.GROW, save)
            self._saved, self._saved_at, self._has_grown = known, self._runtime.now(), False
        except (OSError, VolumeError) as error:
            if known.has_damage and not self._save_at:
                log.warning("cannot record the damage yet, so status may forget it: %s", error)
            self._save_at = self._runtime.now() + _RESAVE_SECONDS


def _blocks_of(ranges: Ranges) -> Numbers | None:
    """None if they are too many."""
    if findings.total_bytes(ranges) > _MOST_BLOCKS * BLOCK_BYTES:
        return None
    spans = (np.arange(at // BLOCK_BYTES, divide_up(at + size, BLOCK_BYTES)) for at, size in ranges)
    return np.concatenate([NO_NUMBERS, *spans])

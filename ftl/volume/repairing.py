"""Mends a volume that is open for writing, served or not, and says what is left."""

from dataclasses import dataclass, field

import numpy as np

from ftl.core.arrays import byte_ranges
from ftl.core.units import BLOCK_BYTES
from ftl.engine.check import Step
from ftl.layouts.log.check import WHOLE, Part
from ftl.layouts.log.healing.repair import Finder
from ftl.volume.checking import Report, check_in_use, damaged_superblocks, note_findings
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of


@dataclass
class Outcome:
    #: As a check would now find it.
    left: Report
    #: Offsets and lengths: on the data device for what is healed, and in the volume for what has
    #: come from the backup.
    healed_ranges: list[tuple[int, int]] = field(default_factory=list)
    restored_ranges: list[tuple[int, int]] = field(default_factory=list)
    #: What has been rewritten to give it parity.
    covered_bytes: int = 0


async def repair_volume(
    volume: OpenVolume, step: Step, find: Finder, part: Part = WHOLE
) -> Outcome:
    """Only the log layout can leave out all but a `part`."""
    if not (engine := log_of(volume.engine)):
        return Outcome(await check_in_use(volume, step))
    # An opening for writing has mended those that it found.
    copies = {*volume.mended_superblocks, *await damaged_superblocks(volume)}
    volume.mended_superblocks = []
    if copies:
        await engine.amend_superblock(lambda now: now)
    repaired, left = await engine.repair(step, find, part), Report()
    left.note_superblocks(still := await damaged_superblocks(volume))
    note_findings(engine, repaired.left, left)
    healed = [*repaired.healed, *(offset // BLOCK_BYTES for offset in copies.difference(still))]
    return Outcome(
        left,
        byte_ranges(np.array(sorted(healed), np.int64), volume.device.size_bytes),
        byte_ranges(np.array(repaired.restored, np.int64), engine.size_bytes),
        repaired.covered_blocks * BLOCK_BYTES,
    )

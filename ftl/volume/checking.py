"""Verifies a volume, at rest or in use, and changes nothing."""

from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ftl.core.arrays import byte_ranges
from ftl.core.errors import DamageError
from ftl.core.findings import Findings
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime, Lane
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Device
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import S3Settings
from ftl.engine.check import Step
from ftl.engine.layout import Progress
from ftl.engine.translating import TranslatingEngine
from ftl.format.superblock import Superblocks
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import all_snapshots, log_of
from wal.lmdb_store import structural_faults
from wal.store import CorruptError


@dataclass
class Report:
    #: Faults in the volume's own records, one line each.
    faults: list[str] = field(default_factory=list)
    #: The offset and length of each range that reads as an error.
    damaged_ranges: list[tuple[int, int]] = field(default_factory=list)
    #: Those of them that the device failed to read, which may come back.
    unreadable_ranges: list[tuple[int, int]] = field(default_factory=list)
    #: By name, the same for each snapshot that has damaged ranges.
    damaged_snapshots: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    #: False if the layout keeps no checksums, or a fault stopped the check early.
    blocks_verified: bool = False

    #: Of the data device: damage that has cost no data, and that `repair` can end.
    mendable_ranges: list[tuple[int, int]] = field(default_factory=list)

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Report":
        """From a server, which may be of another release."""
        return cls(**{key: fields[key] for key in vars(cls()).keys() & fields})

    @property
    def sound(self) -> bool:
        return not (self.has_losses or self.faults or self.mendable_ranges)

    @property
    def has_losses(self) -> bool:
        return bool(self.damaged_ranges or self.damaged_snapshots)

    def note_superblocks(self, damaged: list[int]) -> None:
        self.faults += [
            f"the superblock copy at byte {offset} of the data device is damaged"
            for offset in damaged
        ]


def check_volume(
    path: Path, progress: Progress = lambda done, total: None, key_file: KeyFile | None = None
) -> Report:
    """Raises `VolumeError` or `OSError` if the volume could not be checked."""
    report = Report()
    try:
        _check_map_file(VolumeDirectory(path))
        s3 = S3Settings(key_file=key_file)
        volume = OpenVolume(path, InlineRuntime(), OpenOptions(read_only=True), s3, checking=True)
        with closing(volume):
            report.note_superblocks(volume.superblocks.damaged)
            if engine := volume.translating:
                note_findings(engine, engine.audit(progress), report)
    except DamageError as error:
        report.faults.append(str(error))
    except CorruptError as error:
        report.faults.append(f"the map is damaged: {error.strerror}")
    return report


async def check_in_use(volume: OpenVolume, step: Step) -> Report:
    """Leaves out what can be judged only at rest: the map's file, and the layout's totals."""
    report, runtime = Report(), volume.engine.runtime
    try:
        await runtime.run(Lane.READ, volume.directory.read_manifest)
        report.note_superblocks(await damaged_superblocks(volume))
        if engine := volume.translating:
            note_findings(engine, await engine.check(step), report)
    except DamageError as error:
        report.faults.append(str(error))
    except CorruptError as error:
        report.faults.append(f"the map is damaged: {error.strerror}")
    return report


async def damaged_superblocks(volume: OpenVolume) -> list[int]:
    """The offsets of those copies, as the medium has them now."""
    reread = partial(volume.engine.runtime.run, Lane.READ, partial(_reread, volume.device))
    if (found := await reread()).damaged and (log := log_of(volume.engine)):
        # As the volume grows, the second copy is for a moment on its way to the new end.
        await log.growth.settled()
        found = await reread()
    return found.damaged


def _reread(device: Device) -> Superblocks:
    for offset in Superblocks.offsets(device):
        device.evict(offset, BLOCK_BYTES)
    return Superblocks.read(device)


def _check_map_file(directory: VolumeDirectory) -> None:
    with directory.locked():
        directory.read_manifest()
        if directory.map_path.exists() and (faults := structural_faults(directory.map_path)):
            raise CorruptError(faults[0])


def note_findings(engine: TranslatingEngine, findings: Findings, report: Report) -> None:
    report.faults += dict.fromkeys(findings.faults)
    for ranges, found in (
        (report.damaged_ranges, findings.damaged_blocks),
        (report.unreadable_ranges, findings.unreadable_blocks),
    ):
        # A block that waits in staging has been overwritten.
        blocks = np.unique(np.array(found, np.int64))
        ranges += byte_ranges(blocks[~engine.staging.index.holds(blocks)], engine.size_bytes)
    for snapshot in all_snapshots(engine):
        if damaged := findings.damaged_snapshots.get(snapshot.name):
            ranges = byte_ranges(np.array(damaged, np.int64), snapshot.size_bytes)
            report.damaged_snapshots[snapshot.name] = ranges
    mendable = np.unique(np.array(findings.mendable, np.int64))
    report.mendable_ranges += byte_ranges(mendable, engine.geometry.device_bytes)
    report.blocks_verified = True

"""The damage that a volume is known to have, and its last check.

They are a record in the volume's directory. A check of a stopped volume promises to change and make
no file there, so it leaves a note in an extended attribute of the directory, which counts until the
record is next saved. Only where that cannot be had does it save the record itself. A full disk has
room for neither, but still takes an empty file, whose name says that there is damage.
"""

import json
import os
import time
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from ftl.core.errors import VolumeError
from ftl.core.paths import opened, sync_directory
from ftl.volume.checking import Report
from ftl.volume.directory import DAMAGE_MARK, VolumeDirectory
from nbdseq import records

Ranges = list[tuple[int, int]]

_NOTE = "user.nbdseq.findings"
#: The fields that are parts of the lost ranges.
_OF_LOST = "searched", "metadata", "free"


@dataclass(frozen=True)
class Findings(records.Record):
    FILE = "findings.json"
    REMEDY = "any damage that it listed is forgotten"

    #: Of the volume. They read as errors.
    lost: Ranges = field(default_factory=list)
    #: Of the data device. They have cost no data yet.
    mendable: Ranges = field(default_factory=list)
    #: Faults in the volume's own records, and whether one of them stopped the check.
    faults: list[str] = field(default_factory=list)
    needs_recovery: bool = False
    #: The names of the snapshots that have lost blocks.
    snapshots: list[str] = field(default_factory=list)
    #: Whether more has been found, which the disk had no room to list.
    is_unlisted: bool = False
    #: The lost ranges whose owners have been looked for. By name, those of each file; those of
    #: the file system itself and of its free space; how many files have no name here, and why.
    searched: Ranges = field(default_factory=list)
    files: dict[str, Ranges] = field(default_factory=dict)
    metadata: Ranges = field(default_factory=list)
    free: Ranges = field(default_factory=list)
    more_files: int = 0
    naming_error: str | None = None
    #: In Unix time: since when there has been damage, and when the last check ended.
    found_at: float | None = None
    checked_at: float | None = None
    was_sound: bool = True
    #: Why the record cannot be read.
    error: str | None = None

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        try:
            return super().of(values)
        except OverflowError:
            raise ValueError from None

    def __post_init__(self) -> None:
        """JSON has no tuples, and a card can spoil a file and leave it valid JSON."""
        found_at = (self.found_at or time.time()) if self.has_damage else None
        vars(self).update(
            {name: _ranges(getattr(self, name)) for name in ("lost", "mendable", *_OF_LOST)},
            more_files=int(self.more_files) if self.lost else 0,
            naming_error=str(self.naming_error) if self.lost and self.naming_error else None,
            was_sound=bool(self.was_sound),
            faults=[*map(str, self.faults)],
            snapshots=[*map(str, self.snapshots)],
            files={name: _ranges(ranges) for name, ranges in dict(self.files).items()},
            found_at=found_at and float(found_at),
            checked_at=self.checked_at and float(self.checked_at),
        )

    @property
    def has_damage(self) -> bool:
        return bool(self.lost or self.mendable or self.faults or self.snapshots or self.is_unlisted)

    def covers(self, other: "Findings") -> bool:
        """Whether the other has no damage that this lacks."""
        return (
            total_bytes(overlap(other.lost, self.lost)) == total_bytes(other.lost)
            and {*other.mendable} <= {*self.mendable}
            and {*other.faults} <= {*self.faults}
            and {*other.snapshots} <= {*self.snapshots}
            and other.is_unlisted <= self.is_unlisted
        )

    def with_lost(self, lost: Ranges) -> "Findings":
        """A file keeps its name here only while some of it is lost."""
        files = {name: kept for name, own in self.files.items() if (kept := overlap(own, lost))}
        parts: dict[str, Any] = {name: overlap(getattr(self, name), lost) for name in _OF_LOST}
        return replace(self, lost=lost, files=files, **parts)

    @property
    def is_named(self) -> bool:
        return total_bytes(self.searched) == total_bytes(self.lost)

    def named(self, searched: Ranges, naming: dict[str, Any]) -> "Findings":
        """Given the fields of a `Naming`. A search that has failed takes no name away."""
        files = dict(self.files) if naming.get("reason") else {}
        for file in naming.get("files", ()):
            place = f" on partition {file['partition']}" * bool(file["partition"])
            files[file["path"] + place] = file["ranges"]
        return replace(
            self,
            searched=searched,
            files=files,
            metadata=naming.get("metadata", []),
            free=naming.get("free", []),
            more_files=naming.get("more_files", 0),
            naming_error=naming.get("reason"),
        ).with_lost(self.lost)

    def after(self, report: Report) -> "Findings":
        checked = replace(
            self,
            faults=report.faults,
            needs_recovery=bool(report.faults) and not report.blocks_verified,
            checked_at=time.time(),
            was_sound=report.sound,
            error=None,
        )
        if checked.needs_recovery:
            # It has not come as far as the blocks.
            return checked
        snapshots = [*report.damaged_snapshots]
        mendable = report.mendable_ranges
        checked = replace(checked, mendable=mendable, snapshots=snapshots, is_unlisted=False)
        checked = checked.with_lost(_ranges(report.damaged_ranges))
        return replace(checked, found_at=self.found_at or checked.found_at)


def load(directory: VolumeDirectory, volume_id: bytes) -> Findings:
    """Waits for I/O."""
    known = _load_listed(directory, volume_id)
    with suppress(OSError):
        marked_at = _mark(directory, known).lstat().st_mtime
        return replace(known, is_unlisted=True, found_at=known.found_at or marked_at)
    return known


def save(directory: VolumeDirectory, findings: Findings, *, as_note: bool = False) -> None:
    """For the holder of the volume's lock. A full disk may still have room for a note."""
    ways = [_save_note, _save_record] if as_note else [_save_record, _save_note]
    try:
        try:
            ways[0](directory, findings)
        except OSError:
            ways[1](directory, findings)
    except OSError:
        with suppress(OSError):
            _save_verdict(directory, findings)
        raise
    _remove(_mark(directory, findings))


def overlap(ours: Ranges, theirs: Ranges) -> Ranges:
    """Both rise."""
    shared, rest = [], iter(theirs)
    other = next(rest, None)
    for offset, length in ours:
        while other and other[0] < offset + length:
            start, end = max(offset, other[0]), min(offset + length, sum(other))
            if start < end:
                shared.append((start, end - start))
            if sum(other) > offset + length:
                break
            other = next(rest, None)
    return shared


def total_bytes(ranges: Ranges) -> int:
    return sum(length for _, length in ranges)


def _load_listed(directory: VolumeDirectory, volume_id: bytes) -> Findings:
    with suppress(OSError, ValueError, TypeError, RecursionError, zlib.error):
        noted = Findings.of(json.loads(zlib.decompress(os.getxattr(directory.path, _NOTE))))
        if noted.volume == volume_id.hex():
            return noted
    try:
        return records.load(directory, Findings, volume_id) or Findings(volume_id.hex())
    except VolumeError as error:
        return Findings(volume_id.hex(), error=str(error))


def _save_note(directory: VolumeDirectory, findings: Findings) -> None:
    os.setxattr(directory.path, _NOTE, zlib.compress(json.dumps(asdict(findings)).encode()))
    sync_directory(directory.path)


def _save_record(directory: VolumeDirectory, findings: Findings) -> None:
    records.save(directory, findings)
    with suppress(OSError):
        os.removexattr(directory.path, _NOTE)
        sync_directory(directory.path)


def _save_verdict(directory: VolumeDirectory, findings: Findings) -> None:
    """Only whether there is damage, which takes no block."""
    saved, mark = load(directory, bytes.fromhex(findings.volume)), _mark(directory, findings)
    if not saved.covers(findings):
        directory.provide(mark)
        with opened(mark, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK):
            sync_directory(directory.path)
    elif saved.has_damage and not findings.has_damage:
        _remove(mark)
        _remove(directory.path / Findings.FILE)
        os.removexattr(directory.path, _NOTE)
        sync_directory(directory.path)


def _mark(directory: VolumeDirectory, findings: Findings) -> Path:
    return directory.path / f"{DAMAGE_MARK}{findings.volume}"


def _remove(path: Path) -> None:
    with suppress(FileNotFoundError):
        path.unlink()
        sync_directory(path.parent)


def _ranges(pairs: Any) -> Ranges:
    return [(int(offset), int(length)) for offset, length in pairs]

"""The lines in which `check` and `repair` say what the damaged ranges belong to."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

from ftl.core.units import format_size
from ftl.devices.s3.key_file import KeyFile
from ftl.volume.checking import Report
from nbdseq.files import Naming, name_files
from nbdseq.files.spans import Range, Spans
from nbdseq.status import noting

#: For the volume and all of its snapshots together.
_SEARCH_SECONDS = 600.0


def show(volume: Path, report: Report, key_file: KeyFile | None) -> str | None:
    """Returns why that is not all."""
    # The offsets must not wait for the search.
    sys.stdout.flush()
    deadline, reason = time.monotonic() + _SEARCH_SECONDS, None
    for snapshot, ranges in (None, report.damaged_ranges), *report.damaged_snapshots.items():
        seconds, where = deadline - time.monotonic(), f" in snapshot {snapshot}" * bool(snapshot)
        naming = name_files(volume, ranges, snapshot=snapshot, key_file=key_file, seconds=seconds)
        if ranges and not snapshot:
            noting.note_names(volume, ranges, naming)
        for line in _lines(naming, where):
            print(line, flush=True)
        reason = reason or naming.reason
    return reason


def _lines(naming: Naming, where: str) -> Iterator[str]:
    for file in naming.files:
        kind = "folder" if file.path.endswith("/") else "file"
        partition = f" on partition {file.partition}" if file.partition else ""
        yield f"damaged {kind}{where}{partition}: {file.path}"
    if naming.more_files:
        yield f"other damaged files{where}: {naming.more_files:,}"
    if naming.metadata:
        yield f"file system's records{where}: {_size(naming.metadata)} of the damage"
    if naming.free:
        yield f"free space{where}: {_size(naming.free)} of the damage, which harms no file"


def _size(ranges: list[Range]) -> str:
    return format_size(Spans(ranges).size_bytes)

"""How a command has a volume remember what it has found. A failure to is only a warning."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.volume.checking import Report
from ftl.volume.directory import VolumeDirectory
from nbdseq.control.caller import ask_server
from nbdseq.control.findings import NOTE_NAMES
from nbdseq.files import Naming
from nbdseq.files.spans import Spans
from nbdseq.monitor import channel
from nbdseq.status import findings
from nbdseq.status.findings import Findings, Ranges

log = logging.getLogger(__name__)


def note_check(path: Path, report: Report) -> None:
    """Of a stopped volume."""
    try:
        _change(path, lambda known: known.after(report))
    except (VolumeError, OSError) as error:
        if report.has_losses or report.mendable_ranges:
            log.warning("cannot record the damage, so status may not show it: %r", str(error))


def note_recovery(path: Path, lost: Ranges) -> None:
    def change(known: Findings) -> Findings:
        mended = replace(known, faults=[], needs_recovery=False)
        return mended.with_lost([*Spans([*known.lost, *lost])])

    try:
        _change(path, change)
    except (VolumeError, OSError) as error:
        log.warning("cannot record the recovery for status: %r", str(error))


def note_names(path: Path, searched: Ranges, naming: Naming) -> None:
    """They can be looked for again, so nobody need hear of a failure."""
    fields = asdict(naming)
    with suppress(VolumeError, OSError):
        if server := channel.connect(path):
            ask_server(
                server, NOTE_NAMES, {"searched": searched, "naming": fields}, lambda *_: None
            )
        else:
            _change(path, lambda known: known.named(searched, fields))


def _change(path: Path, change: Callable[[Findings], Findings]) -> None:
    directory = VolumeDirectory(path)
    with directory.locked():
        known = findings.load(directory, directory.read_manifest().volume_id)
        if (changed := change(known)) != known:
            findings.save(directory, changed, as_note=True)

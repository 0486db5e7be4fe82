"""Has a server remember the names that a command has found for its damage."""

from typing import Any

from nbdseq.control.job import Job, Operation
from nbdseq.status.findings import Ranges
from nbdseq.status.tracker import Tracker


async def _note_names(job: Job, searched: Ranges, naming: dict[str, Any]) -> None:
    await Tracker.of(job.volume).note_names(searched, naming)


NOTE_NAMES = Operation("note names", _note_names, writes=False, queue="names")

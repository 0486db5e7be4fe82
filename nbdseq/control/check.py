"""`check` in a server, at a pace that leaves its clients most of the disk."""

import dataclasses
import logging
import time
from itertools import chain
from typing import Any

from ftl.volume.checking import Report, check_in_use
from nbdseq.control.job import Job, Operation
from nbdseq.control.pace import Pace
from nbdseq.status.tracker import Tracker

log = logging.getLogger(__name__)


async def _check(job: Job) -> dict[str, Any]:
    pace = Pace(job, "check_progress")
    try:
        report = await job.unless_interrupted(check_in_use(job.volume, pace.step))
    finally:
        job.figures.pop("check_progress", None)
    await publish(job, report)
    return dataclasses.asdict(report)


async def publish(job: Job, report: Report) -> None:
    ranges = chain(report.damaged_ranges, *report.damaged_snapshots.values())
    damaged_bytes = sum(length for _, length in ranges)
    job.figures.update(
        last_check_timestamp_seconds=time.time(),
        last_check_damaged_bytes=damaged_bytes,
        last_check_faults=len(report.faults) + len(report.mendable_ranges),
    )
    if not report.sound:
        log.warning(
            "a check found %d damaged bytes and %d faults", damaged_bytes, len(report.faults)
        )
    await Tracker.of(job.volume).note_check(report)


CHECK = Operation("check", _check, writes=False, queue="check")

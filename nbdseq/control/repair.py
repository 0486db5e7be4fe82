"""`repair` on an open volume."""

import base64
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ftl.core.errors import VolumeError
from ftl.layouts.log.check import WHOLE, Part
from ftl.layouts.log.healing.repair import Finder
from ftl.volume.directory import VolumeDirectory
from ftl.volume.repairing import Outcome, repair_volume
from nbdseq.backup.agent import Agent
from nbdseq.backup.versions import Found, Wanted
from nbdseq.control.check import publish
from nbdseq.control.job import InterruptedJobError, Job, Operation
from nbdseq.control.pace import Pace
from nbdseq.status.tracker import Tracker

log = logging.getLogger(__name__)


async def _repair(job: Job) -> dict[str, Any]:
    troubles: list[str] = []

    async def find(wanted: Wanted) -> Found:
        found = {}
        for answer in await job.ask([[block, sorted(sums)] for block, sums in wanted.items()]):
            if "failure" in answer:
                troubles.append(answer["failure"])
            else:
                found[answer["block"], answer["checksum"]] = base64.b64decode(answer["data"])
        return found

    outcome = await _mend(job, Pace(job, "check_progress"), find, WHOLE)
    await publish(job, outcome.left)
    return dataclasses.asdict(outcome) | {"backup_failure": troubles[0] if troubles else None}


async def repair_unasked(job: Job, part: Part = WHOLE) -> None:
    """In a server, whose sender reaches the backup in place of a command."""

    async def find(wanted: Wanted) -> Found:
        agent = Agent.of(job.volume)
        try:
            return await job.unless_interrupted(agent.find(wanted)) if agent else {}
        except InterruptedJobError:
            raise
        except VolumeError as error:
            log.warning("the check cannot use the backup: %r", str(error))
            return {}

    left = (await _mend(job, Pace(job, "check_progress", always=True), find, part)).left
    # A report takes the place of all that is known, which that of a part must not.
    is_news = part[1] >= 1 or not left.sound
    if part == WHOLE or (is_news and not Tracker.of(job.volume).findings().has_damage):
        await publish(job, left)


async def _mend(job: Job, pace: Pace, find: Finder, part: Part) -> Outcome:
    try:
        return await job.unless_interrupted(repair_volume(job.volume, pace.step, find, part))
    finally:
        job.figures.pop("check_progress", None)


def _look_in_backup(path: Path, wanted: list[tuple[int, list[int]]]) -> Iterator[dict[str, Any]]:
    from nbdseq.backup.reading import find_versions

    try:
        found = find_versions(VolumeDirectory(path), {block: {*sums} for block, sums in wanted})
    except (VolumeError, OSError) as error:
        yield {"failure": str(error)[:1000]}
        return
    for (block, checksum), data in found.items():
        yield {"block": block, "checksum": checksum, "data": base64.b64encode(data).decode()}


REPAIR = Operation("repair", _repair, queue="check", answer=_look_in_backup)

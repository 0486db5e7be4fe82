"""`repair` on an open volume."""

import base64
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ftl.core.errors import VolumeError
from ftl.volume.directory import VolumeDirectory
from ftl.volume.repairing import repair_volume
from nbdseq.control.check import publish
from nbdseq.control.job import Job, Operation
from nbdseq.control.pace import Pace


async def _repair(job: Job) -> dict[str, Any]:
    volume, pace = job.volume, Pace(job, "check_progress")
    troubles: list[str] = []

    async def find(wanted: dict[int, set[int]]) -> dict[tuple[int, int], bytes]:
        found = {}
        for answer in await job.ask([[block, sorted(sums)] for block, sums in wanted.items()]):
            if "failure" in answer:
                troubles.append(answer["failure"])
            else:
                found[answer["block"], answer["checksum"]] = base64.b64decode(answer["data"])
        return found

    try:
        outcome = await job.unless_interrupted(repair_volume(volume, pace.step, find))
    finally:
        job.figures.pop("check_progress", None)
    await publish(job, outcome.left)
    return dataclasses.asdict(outcome) | {"backup_failure": troubles[0] if troubles else None}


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

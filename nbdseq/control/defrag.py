"""Rewrites what is scattered, at a pace that leaves a server's clients most of the disk."""

import dataclasses

from ftl.core.errors import VolumeError
from ftl.format.geometry import Geometry
from ftl.volume.assembly import LOG
from ftl.volume.snapshots import log_of
from nbdseq.control.job import Job, Operation
from nbdseq.control.pace import Pace


def refuse_layout(geometry: Geometry) -> None:
    if geometry.layout != LOG:
        raise VolumeError(f"only the log layout can be defragmented, not {geometry.layout}")


async def _defrag(job: Job) -> dict[str, int]:
    refuse_layout(job.volume.manifest.geometry)
    log = log_of(job.volume.engine)
    assert log
    pace = Pace(job, "defrag_progress")

    async def step(done: int, total: int) -> None:
        job.volume.raise_if_short()
        await pace.step(done, total)

    job.volume.raise_if_short()
    work = log.defragment(step)
    try:
        return dataclasses.asdict(await job.unless_interrupted(work))
    finally:
        job.figures.pop("defrag_progress", None)


DEFRAG = Operation("defrag", _defrag, queue="defrag")

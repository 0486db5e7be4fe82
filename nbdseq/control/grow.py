"""Enlarges the volume. Its clients go on, and may use the new part at once."""

from ftl.layouts.log.growth import refuse_fixed
from ftl.volume.growing import grow_to
from ftl.volume.snapshots import log_of
from nbdseq.control.job import Job, Operation


async def _grow(job: Job, size_bytes: int) -> dict[str, int]:
    volume = job.volume
    refuse_fixed(before := volume.manifest.geometry)
    log = log_of(volume.engine)
    assert log
    if size_bytes > before.size_bytes:
        volume.raise_if_short()
    await job.unless_interrupted(grow_to(log.growth, size_bytes, job.report))
    return {"old_bytes": before.size_bytes, "device_bytes": volume.manifest.geometry.device_bytes}


GROW = Operation("grow", _grow)

"""Enlarges the volume. Its clients go on, and may use the new part at once."""

from ftl.engine.growth import refuse_fixed
from ftl.volume.growing import grow_to
from nbdseq.control.job import Job, Operation


async def _grow(job: Job, size_bytes: int) -> dict[str, int]:
    volume = job.volume
    refuse_fixed(before := volume.manifest.geometry)
    assert volume.translating
    if size_bytes > before.size_bytes:
        volume.raise_if_short()
    await job.unless_interrupted(grow_to(volume.translating.growth, size_bytes, job.report))
    return {"old_bytes": before.size_bytes, "device_bytes": volume.manifest.geometry.device_bytes}


GROW = Operation("grow", _grow)

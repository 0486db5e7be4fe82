"""Before and after a journal is replayed in an overlay, over a snapshot or the volume itself."""

from ftl.core.errors import VolumeError
from ftl.volume.snapshots import snapshots_of
from nbdseq.control.job import Job, Operation


async def _measure(job: Job, name: str | None) -> int:
    """It also keeps an `overlay_request` from a server that would not know it."""
    engine = job.volume.engine
    if name:
        return snapshots_of(engine).get(name).size_bytes
    if not engine.read_only:
        raise VolumeError("the volume's server takes writes, so it could change under an overlay")
    return engine.size_bytes


async def _seal(job: Job, name: str | None) -> None:
    if not job.server:
        raise VolumeError("the server has ended, and the overlay with it")
    job.server.seal_overlays(name)


SEAL_OVERLAY = Operation("seal overlay", _seal, writes=False, queue="surveying")
MEASURE_OVERLAY = Operation("measure overlay", _measure, writes=False, queue="surveying")

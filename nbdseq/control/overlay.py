"""What a reader asks about a snapshot, or about the volume itself, to lay an overlay over it or to
copy it."""

from contextlib import closing

from ftl.core.errors import VolumeError
from ftl.volume.snapshots import snapshots_of
from nbdseq.control.job import Job, Operation

_RANGES_AT_ONCE = 4096


async def _measure(job: Job, name: str | None) -> int:
    """It also keeps an `unchanging_request` from a server that would not know it."""
    engine = job.volume.engine
    if name:
        return snapshots_of(engine).get(name).size_bytes
    if not engine.read_only:
        raise VolumeError("the volume's server takes writes, so it could change under an overlay")
    return engine.size_bytes


async def _list_stored(job: Job, name: str, offset: int) -> tuple[list[tuple[int, int]], int]:
    """The offset and length of some of the snapshot's next data, and where to go on."""
    ranges: list[tuple[int, int]] = []
    with closing(snapshots_of(job.volume.engine).open(name)) as view:
        while offset < view.size_bytes and len(ranges) < _RANGES_AT_ONCE:
            for length, hole, _ in view.extents(offset, view.size_bytes - offset):
                if not hole:
                    ranges.append((offset, length))
                offset += length
            await job.step(offset, view.size_bytes)
    return ranges, offset


MEASURE_OVERLAY = Operation("measure overlay", _measure, writes=False, queue="surveying")
LIST_STORED = Operation("snapshot stored", _list_stored, writes=False, queue="surveying")

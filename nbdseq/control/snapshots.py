"""The work of `snapshot`, and what a snapshot's keeper asks of a server."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from ftl.core.errors import VolumeError
from ftl.devices.descriptors import NO_ROOM
from ftl.layouts.log.snapshots.commands import Snapshots
from ftl.volume.checking import check_in_use
from ftl.volume.snapshots import snapshots_of
from nbdseq.control.job import InterruptedJobError, Job, Operation
from nbdseq.host import sectors
from nbdseq.status.tracker import Tracker

log = logging.getLogger(__name__)


@contextmanager
def _changing(job: Job) -> Iterator[Snapshots]:
    """A full disk may stop a change between memory and the log, and then it is not refused."""
    snapshots = snapshots_of(job.volume.engine)
    before = snapshots.all()
    try:
        yield snapshots
    except OSError as error:
        if error.errno not in NO_ROOM or snapshots.all() == before:
            raise
        fate = (
            "it takes effect once there is room, unless the server ends first"
            if job.server
            else "free some space, and see with snapshot list whether to try again"
        )
        raise VolumeError(f"the change is not on the disk: {error.strerror}; {fate}") from None


async def _create(job: Job, name: str) -> str | None:
    """Returns where it is exported."""
    with _changing(job) as snapshots:
        await snapshots.create(name)
    if not job.server:
        return None
    log.info("took the snapshot %s", name)
    return job.server.uri_of(name)


async def _delete(job: Job, name: str) -> None:
    with _changing(job) as snapshots:
        await snapshots.delete(name)
    job.volume.note_freed()
    if job.server:
        log.info("deleted the snapshot %s", name)


async def _roll_back(job: Job, name: str, force: bool) -> list[str]:
    snapshots = snapshots_of(job.volume.engine)
    if job.server:
        raise VolumeError("a rollback needs the volume stopped; unmount it, or stop its server")
    destroyed = await snapshots.rollback(name, force=force)
    job.volume.note_freed()
    if name in (tracker := Tracker.of(job.volume)).findings().snapshots:
        # Its damage is now the volume's own, and must stay known once the snapshot is deleted.
        with suppress(InterruptedJobError, OSError):
            await tracker.note_check(await check_in_use(job.volume, job.step))
    return destroyed


async def _list(job: Job) -> list[dict[str, Any]]:
    snapshots = snapshots_of(job.volume.engine)
    freed = await job.unless_interrupted(snapshots.freed_bytes())
    return [
        {
            "name": each.name,
            "created_at": each.created_at,
            "size_bytes": each.size_bytes,
            "freed_bytes": freed.get(each.name, 0),
        }
        for each in snapshots.all()
    ]


async def _survey(job: Job, name: str) -> dict[str, Any]:
    snapshots = snapshots_of(job.volume.engine)
    snapshot = snapshots.get(name)

    async def choose_sectors() -> int:
        with closing(snapshots.open(name)) as view:
            return await sectors.choose(view, sectors.remembered(job.volume))

    return {
        # A copy of the volume may have given the same era to another snapshot.
        "identity": [job.volume.manifest.volume_id.hex(), snapshot.era, snapshot.created_at],
        "size_bytes": snapshot.size_bytes,
        "sector_bytes": await job.unless_interrupted(choose_sectors()),
    }


CREATE = Operation("snapshot create", _create, settles=True)
DELETE = Operation("snapshot delete", _delete, settles=True)
ROLL_BACK = Operation("snapshot rollback", _roll_back, settles=True)
LIST = Operation("snapshot list", _list, writes=False, queue="listing")
SURVEY = Operation("snapshot survey", _survey, writes=False, queue="surveying")

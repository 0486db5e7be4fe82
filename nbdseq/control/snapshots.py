"""The work of `snapshot`, and what a snapshot's keeper asks of a server."""

import logging
from contextlib import closing
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES
from ftl.engine.snapshots import snapshots_of
from nbdseq.control.job import Job, Operation
from nbdseq.host import contents

log = logging.getLogger(__name__)


async def _create(job: Job, name: str) -> str | None:
    """Returns where it is exported."""
    await snapshots_of(job.volume.engine).create(name)
    if not job.server:
        return None
    log.info("took the snapshot %s", name)
    return job.server.uri_of(name)


async def _delete(job: Job, name: str) -> None:
    await snapshots_of(job.volume.engine).delete(name)
    if job.server:
        log.info("deleted the snapshot %s", name)


async def _roll_back(job: Job, name: str, force: bool) -> list[str]:
    snapshots = snapshots_of(job.volume.engine)
    if job.server:
        raise VolumeError("a rollback needs the volume stopped; unmount it, or stop its server")
    return await snapshots.rollback(name, force=force)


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

    async def read_head() -> bytes:
        with closing(snapshots.open(name)) as view:
            return bytes(await view.read(0, 2 * BLOCK_BYTES))

    return {
        # A copy of the volume may have given the same era to another snapshot.
        "identity": [job.volume.manifest.volume_id.hex(), snapshot.era, snapshot.created_at],
        "size_bytes": snapshot.size_bytes,
        "sector_bytes": contents.sector_bytes(await job.unless_interrupted(read_head())),
    }


CREATE = Operation("snapshot create", _create, settles=True)
DELETE = Operation("snapshot delete", _delete, settles=True)
ROLL_BACK = Operation("snapshot rollback", _roll_back, settles=True)
LIST = Operation("snapshot list", _list, writes=False, queue="listing")
SURVEY = Operation("snapshot survey", _survey, writes=False, queue="surveying")

"""Small reads of a volume that may be changing, or of a snapshot, to find the names of files."""

import base64
from collections.abc import Iterator
from contextlib import closing, contextmanager

from ftl.core.errors import VolumeError
from ftl.core.units import KIB
from ftl.engine.base import Engine
from ftl.volume.snapshots import snapshots_of
from nbdseq.control.job import Job, Operation
from nbdseq.host import sectors

#: The answer then fits in the socket, and the call leaves the desk at once.
MOST_BYTES = 64 * KIB


@contextmanager
def _contents(job: Job, name: str | None) -> Iterator[Engine]:
    if name:
        with closing(snapshots_of(job.volume.engine).open(name)) as view:
            yield view
    else:
        yield job.volume.engine


async def _measure(job: Job, name: str | None) -> int:
    with _contents(job, name) as contents:
        return contents.size_bytes


async def _measure_sector(job: Job, name: str | None) -> int:
    with _contents(job, name) as contents:
        choice = sectors.choose(contents, sectors.remembered(job.volume))
        return await job.unless_interrupted(choice)


async def _read(job: Job, name: str | None, offset: int, length: int) -> str:
    async def read() -> str:
        with _contents(job, name) as contents:
            if not (0 < length <= MOST_BYTES and 0 <= offset <= contents.size_bytes - length):
                raise VolumeError(f"cannot read {length} bytes at {offset}")
            return base64.b64encode(await contents.read(offset, length)).decode()

    return await job.unless_interrupted(read())


MEASURE = Operation("measure contents", _measure, writes=False, queue="reading")
MEASURE_SECTOR = Operation("measure sector", _measure_sector, writes=False, queue="reading")
READ = Operation("read contents", _read, writes=False, queue="reading")

"""Has a volume remember the sector size of the device that was just made of it."""

from dataclasses import replace

from ftl.core.errors import VolumeError
from ftl.core.runtime import Lane
from ftl.format.superblock import Superblock
from nbdseq.control.job import Job, Operation
from nbdseq.host import sectors


async def _remember(job: Job, sector_bytes: int, asked_for: bool) -> None:
    volume, last_bytes = job.volume, sectors.remembered(job.volume)
    if sector_bytes not in sectors.SIZES:
        raise VolumeError(f"a sector cannot have {sector_bytes!r} bytes")
    if sector_bytes == last_bytes:
        return
    if not asked_for:
        # A size that was chosen while the volume could not be read must not stick.
        judged = await job.unless_interrupted(sectors.judge(volume.engine, last_bytes))
        if judged != sector_bytes:
            return

    def noted(superblock: Superblock) -> Superblock:
        return replace(superblock, sector_bytes=sector_bytes)

    if volume.translating:
        await volume.translating.amend_superblock(noted)
    else:
        # The superblock's sync must not take an error that is a client's to hear.
        await volume.engine.flush()
        copies = volume.superblocks
        await volume.engine.runtime.run(Lane.WRITE, lambda: copies.write(noted(copies.current)))


REMEMBER_SECTORS = Operation("remember sectors", _remember)

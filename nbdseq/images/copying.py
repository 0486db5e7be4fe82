"""Copies an image into a volume that has just been created, and so has no server."""

from functools import partial

from ftl.core.paths import sync_directory
from ftl.volume.assembly import DIRECT
from nbdseq.control.job import Job, Operation
from nbdseq.images.image import Image


def copying(image: Image) -> Operation:
    """Its result is the number of bytes that were not holes or blocks of zeroes."""
    return Operation("import", partial(_copy, image))


async def _copy(image: Image, job: Job) -> int:
    engine, directory = job.volume.engine, job.volume.directory
    # Half a disk could pass for a whole one, even after a kill or a power cut.
    directory.replace_file(directory.unfinished_path, b"")
    if job.volume.manifest.geometry.layout == DIRECT:
        # It has no map, so what its device held would show through the holes.
        await engine.zero(0, engine.size_bytes)
    total = sum(length for _, length in image.pieces())
    done = copied = 0
    for piece in image.pieces():
        for offset, data in image.data_in(*piece):
            await engine.write(offset, data)
            copied += len(data)
        done += piece[1]
        await job.step(done, total)
    image.refuse_if_changed()
    await engine.flush()
    directory.unfinished_path.unlink()
    sync_directory(directory.path)
    return copied

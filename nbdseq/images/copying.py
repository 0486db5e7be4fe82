"""Copies an image into a volume that has just been created for it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import S3Settings
from ftl.engine.base import TICK_SECONDS
from ftl.engine.layout import Progress
from ftl.volume.assembly import DIRECT
from ftl.volume.creation import finish_import
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from nbdseq.control.job import Job
from nbdseq.control.sectors import REMEMBER_SECTORS


class Original(Protocol):
    #: What the user calls it.
    path: Path
    size_bytes: int
    sector_bytes: int | None

    def pieces(self) -> Iterator[tuple[int, int]]:
        """The offset and length of what may hold data, in order. Each begins on a block."""

    def data_in(self, offset: int, length: int) -> Iterator[tuple[int, memoryview]]:
        """The `data_runs` of a piece."""

    def refuse_if_changed(self) -> None:
        """Called once all has been read."""


def copy_in(image: Original, path: Path, key_file: KeyFile | None, progress: Progress) -> int:
    """Returns the number of bytes that were not holes or blocks of zeroes."""
    directory, options = VolumeDirectory(path, importing=True), OpenOptions(idle_cleaning=False)
    volume = OpenVolume(directory, InlineRuntime(), options, S3Settings(key_file=key_file))
    try:
        copied = _copy(image, volume, progress)
    except BaseException:
        volume.abandon()
        raise
    finish_import(volume)
    return copied


def _copy(image: Original, volume: OpenVolume, progress: Progress) -> int:
    engine, runtime = volume.engine, volume.engine.runtime
    if volume.manifest.geometry.layout == DIRECT:
        # It has no map, so what its device held would show through the holes.
        runtime.wait(engine.zero(0, engine.size_bytes))
    total = sum(length for _, length in image.pieces())
    done = copied = 0
    ticked_at = runtime.now()
    for piece in image.pieces():
        for offset, data in image.data_in(*piece):
            runtime.wait(engine.write(offset, data))
            copied += len(data)
        progress(done := done + piece[1], total)
        if runtime.now() - ticked_at >= TICK_SECONDS:
            ticked_at = runtime.now()
            engine.tick()
    image.refuse_if_changed()
    if image.sector_bytes:
        noted = {"sector_bytes": image.sector_bytes, "asked_for": True}
        runtime.wait(REMEMBER_SECTORS.start(Job(volume, None, progress), noted))
    runtime.wait(engine.flush())
    return copied

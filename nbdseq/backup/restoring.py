"""Copies a point into a volume that has just been created for it, and proves the result.

It goes from the newest section to the oldest, and takes from each what no later one has. So a
chunk is fetched once at most, and not at all if it is wholly outdated.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ftl.core.arrays import Mask, runs
from ftl.core.block_set import BlockSet
from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import ThreadRuntime
from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import S3Settings
from ftl.engine.base import TICK_SECONDS
from ftl.engine.layout import Progress
from ftl.format import digest
from ftl.layouts.log.engine import LogEngine
from ftl.map.leaf import CHECKSUM
from ftl.volume.assembly import DIRECT
from ftl.volume.creation import finish_import
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of
from nbdseq.backup import settings as records
from nbdseq.backup.objects import Section, StoredPoint
from nbdseq.backup.reading import OpenPoint
from nbdseq.backup.settings import Origin
from nbdseq.backup.stores import BrokenError
from nbdseq.backup.target import Claim
from nbdseq.backup.tenure import last_writer

#: One request fetches about so many, and so many requests are under way.
_BATCH_BLOCKS, _BATCHES_AHEAD = 1024, 4


class _Batch(NamedTuple):
    stored: StoredPoint
    section: Section
    #: For each of the section's blocks, whether no later section has it.
    current: Mask
    chunks: list[int]

    def fetch(self, by_block: bool) -> list[tuple[int, memoryview]]:
        """Each run of blocks, with its offset in the volume."""
        found = []
        section = self.section
        contents = self.stored.chunks(section, self.chunks, by_block=by_block)
        for chunk, data in zip(self.chunks, contents, strict=True):
            rows = section.rows_in(chunk)
            places = self.current[rows].nonzero()[0]
            blocks = section.blocks[rows[places]]
            for start, end in runs(blocks):
                at = places.item(start) * BLOCK_BYTES
                view = memoryview(data)[at : at + (end - start) * BLOCK_BYTES]
                found.append((blocks.item(start) * BLOCK_BYTES, view))
        return found


def prove_index(point: OpenPoint) -> int:
    """Before anything is overwritten. Returns how many bytes there are to restore."""
    damaged, total, count = point.header.damaged_blocks(), 0, 0
    with point.explaining():
        for blocks, checksums in point.chain.index(0, divide_up(point.size_bytes, BLOCK_BYTES)):
            sound = ~np.isin(blocks, damaged)
            total += digest.digest(blocks[sound], checksums[sound])
            count += len(blocks)
    _compare(point, total, "its index")
    return count * BLOCK_BYTES


def prove_chunks(point: OpenPoint, total_bytes: int, progress: Progress) -> None:
    """For when it would be too late to find damage on the way."""
    done = 0
    with point.explaining():
        for pieces in _fetched(_batches(point), by_block=True):
            progress(done := done + sum(len(data) for _, data in pieces), total_bytes)


def restore_into(
    path: Path, point: OpenPoint, total_bytes: int, key_file: KeyFile | None, progress: Progress
) -> None:
    """Until this has finished, no command takes the directory or its data for a volume."""
    directory, options = VolumeDirectory(path, importing=True), OpenOptions(idle_cleaning=False)
    volume = OpenVolume(directory, ThreadRuntime(), options, S3Settings(key_file=key_file))
    try:
        with point.explaining():
            _copy(point, volume, total_bytes, progress)
        if log := log_of(volume.engine):
            _compare(point, _digest_of(log, point), "the new volume")
        if volume.translating:
            sector_bytes = point.sector_bytes
            noted = volume.translating.amend_superblock(
                lambda now: replace(now, sector_bytes=sector_bytes)
            )
            volume.engine.runtime.wait(volume.engine.runtime.spawn(noted))
        else:
            volume.superblocks.write(
                replace(volume.superblocks.current, sector_bytes=point.sector_bytes)
            )
        records.replace_settings(directory, None)
        origin = Origin(volume.manifest.volume_id.hex(), point.target.id, _owner_of(point))
        records.save(directory, origin)
    except BaseException:
        volume.abandon()
        raise
    finish_import(volume)


def _copy(point: OpenPoint, volume: OpenVolume, total_bytes: int, progress: Progress) -> None:
    engine, runtime = volume.engine, volume.engine.runtime
    if volume.manifest.geometry.layout == DIRECT:
        # It has no map, so what its device held would show through the holes.
        runtime.wait(engine.zero(0, engine.size_bytes))
    done, ticked_at = 0, runtime.now()
    # A log takes its own checksums, which the digest then proves.
    for pieces in _fetched(_batches(point), by_block=not log_of(engine)):
        for offset, whole in pieces:
            data = whole[: engine.size_bytes - offset]
            if not engine.try_write(offset, data):
                runtime.wait(engine.write(offset, data))
            done += len(data)
        runtime.poll()
        progress(done, total_bytes)
        if runtime.now() - ticked_at >= TICK_SECONDS:
            ticked_at = runtime.now()
            engine.tick()
    runtime.wait(engine.flush())


def _batches(point: OpenPoint) -> Iterator[_Batch]:
    seen = BlockSet()
    for stored in reversed(point.chain.points):
        for index in reversed(range(len(stored.header.sections))):
            section = stored.section(index)
            current = ~seen.has(section.blocks)
            seen.add(section.blocks)
            wanted, _ = section.find((current & (section.checksums != 0)).nonzero()[0])
            chunks, step = np.unique(wanted).tolist(), int(section.chunks[:, 3].max(initial=1))
            for start in range(0, len(chunks), step := divide_up(_BATCH_BLOCKS, step)):
                yield _Batch(stored, section, current, chunks[start : start + step])


def _fetched(
    batches: Iterator[_Batch], *, by_block: bool
) -> Iterator[list[tuple[int, memoryview]]]:
    ahead: deque[Future[list[tuple[int, memoryview]]]] = deque()
    pool = ThreadPoolExecutor(_BATCHES_AHEAD)
    try:
        for batch in batches:
            ahead.append(pool.submit(batch.fetch, by_block))
            if len(ahead) > _BATCHES_AHEAD:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _digest_of(engine: LogEngine, point: OpenPoint) -> int:
    """By the checksums that the new volume has taken of what it was given."""
    damaged, total = point.header.damaged_blocks(), 0
    for blocks, entries, _ in engine.log.current_map().walk(0, engine.geometry.blocks):
        sound = ~np.isin(blocks, damaged)
        total += digest.digest(blocks[sound], entries[sound, CHECKSUM])
    return total


def _compare(point: OpenPoint, total: int, what: str) -> None:
    if total % digest.MODULUS != point.header.digest:
        raise VolumeError(
            f"the point of {point.point} cannot be restored, since {what} does not match the "
            "digest that the volume had; nbdseq backup verify lists the points that are sound"
        )


def _owner_of(point: OpenPoint) -> str:
    try:
        return Claim.read(point.target.store).volume
    except BrokenError:
        return last_writer(point.target) or point.header.volume

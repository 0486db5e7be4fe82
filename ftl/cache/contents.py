"""The sections on their device: placing blocks, writing extents, forgetting, and giving up.

No request ever waits for a write here. When the device falls behind, new blocks are not cached.
After a failed write the cache is left alone until the next start.
"""

import logging
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ftl.cache.directory import GROWN, SHRUNK, Cached, Directory, Writes
from ftl.cache.format import SHEET_PLACES, Plan
from ftl.cache.index import UNSTAMPED, Index
from ftl.cache.mapping import Mapping
from ftl.cache.queue import LEVELS
from ftl.cache.section import Load, Section
from ftl.cache.settings import CacheSettings
from ftl.cache.table import OpenExtent
from ftl.cache.write_buffer import Batch, WriteBuffer
from ftl.core.arrays import Numbers
from ftl.core.runtime import Future, Lane, Runtime, Signal
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices.base import Device

log = logging.getLogger(__name__)

MOST_UNWRITTEN_BYTES = 32 * MIB
#: Between two passes over the directory.
SAVE_SECONDS = 2.0


class Contents:
    def __init__(
        self,
        device: Device,
        settings: CacheSettings,
        volume: Cached,
        runtime: Runtime,
        on_failure: Callable[[], None],
    ) -> None:
        plan = Plan.of(settings, device.erase_block_bytes)
        self.device = device
        self.index = Index(plan.sheets * SHEET_PLACES)
        self.sections = [Section(area, self.index) for area in plan.areas]
        #: Sections start on multiples of the largest extent. This has the section of each.
        self.unit_shift = plan.areas[-1].extent_blocks.bit_length() - 1
        self.sections_by_unit: list[Section] = []
        for section in self.sections:
            units = (section.area.end_place >> self.unit_shift) - len(self.sections_by_unit)
            self.sections_by_unit += [section] * units
        self.write_buffer = WriteBuffer(self._admit)
        self.failure: str | None = None
        self._on_failure = on_failure
        #: Blocks that were not cached: by choice, and for want of room.
        self.bypassed_blocks = self.skipped_blocks = 0
        self.errors = 0
        self._directory = Directory(plan, self.index, volume)
        self._mapping = Mapping(settings)
        self._limit_seconds = settings.limit_seconds
        self._runtime = runtime
        self._unwritten_bytes = 0
        self._progress = Signal(runtime)
        self._saving: Iterator[Writes] = iter(())
        self._saved_at = runtime.now()

    def load(self) -> None:
        """Waits for I/O."""
        self._directory.load(self.device)
        for section in self.sections:
            section.start()
        if self._mapping.bypasses_any:
            places = np.flatnonzero(self.index.tags)
            self.forget(places[self._mapping.bypassed(self.index.tags[places] - np.int64(1))])

    def section_of(self, place: int) -> Section:
        return self.sections_by_unit[place >> self.unit_shift]

    def forget(self, places: Numbers) -> None:
        """Empty places that are in use."""
        if len(places):
            index = self.index
            index.tags[places] = index.touched_array[places] = 0
            index.stamps[places] = UNSTAMPED
            self._directory.shrink(places)
            for section in self.sections:
                own = places[
                    (places >= section.area.first_place) & (places < section.area.end_place)
                ]
                if len(own):
                    section.reclaim(own)

    def tick(self) -> None:
        now = self._runtime.now()
        self.write_buffer.drain()
        self._seal_older(now - self._limit_seconds)
        if self._unwritten_bytes >= MOST_UNWRITTEN_BYTES:
            return
        if now - self._saved_at >= SAVE_SECONDS:
            self._saving = self._directory.changes(GROWN)
            self._saved_at = math.inf
        if not self._save_step() and self._saved_at == math.inf:
            self._saved_at = now

    async def stop(self) -> None:
        """Save everything, once the volume has stopped. Never raises."""
        await self._written()
        self.write_buffer.drain()
        self._seal_older(math.inf)
        await self._written()
        self._saving = self._directory.changes(SHRUNK)
        while not self.failure and self._save_step():
            await self._written()
        if not self.failure:
            try:
                await self._runtime.run(Lane.CACHE_WRITE, self.device.sync)
            except Exception as error:
                self.fail("a sync failed", error)

    def fail(self, what: str, error: Exception | None = None) -> None:
        if self.failure is None:
            self.errors += 1
            self.failure = f"{what}: {error}" if error else what
            log.warning("going on without the cache until the next start; %s", self.failure)
            self._on_failure()
            self._progress.notify()

    def _admit(self, batch: Batch) -> None:
        if self.failure:
            return
        places = self.index.places_of(batch.blocks)
        self.forget(places[places > 0])
        order = batch.rows.argsort()
        order = order[batch.rows[order] >= 0]
        blocks, rows = batch.blocks[order], batch.rows[order]
        if self._unwritten_bytes >= MOST_UNWRITTEN_BYTES:
            self.skipped_blocks += len(blocks)
            return
        numbers = self._mapping.sections_of(blocks, batch.request_blocks[rows])
        self.bypassed_blocks += int(np.count_nonzero(numbers < 0))
        placed = [places[:0]]
        for number in range(len(self.sections)):
            if len(own := np.flatnonzero(numbers == number)):
                ends = np.flatnonzero(np.diff(batch.requests[rows[own]], append=-1)) + 1
                now, room = self._runtime.now(), np.zeros(len(own), np.int64)
                load = Load(blocks[own] + 1, rows[own], batch.payloads, ends.tolist(), now, room)
                self._place(load, number)
                placed.append(load.places[: load.done])
                self.skipped_blocks += load.left
        self.forget(self.index.link(np.concatenate(placed)))
        self._write_sealed()

    def _place(self, load: Load, number: int) -> None:
        """A section borrows before it evicts what is warmer than another section's victims."""
        own, shared = self.sections[number], self._mapping.shared
        lenders = [self.sections[other] for other in shared if other != number and number in shared]
        own.place(load, evict=False)
        for lender in lenders:
            if lender.clean:
                lender.place(load, evict=False)
        for _ in range(LEVELS + 1):
            for section in (own, *lenders):
                section.place(load, evict=True)
            if not load.left:
                return
            for section in (own, *lenders):
                section.queue.turn()

    def _seal_older(self, moment: float) -> None:
        for section in self.sections:
            section.seal_older(moment)
        self._write_sealed()

    def _write_sealed(self) -> None:
        sealed = [(section, extent) for section in self.sections for extent in section.sealed]
        for section in self.sections:
            section.sealed.clear()
        writes: Writes = [
            (extent.first_place * BLOCK_BYTES, extent.payloads.ravel().data) for _, extent in sealed
        ]
        self._write(writes, sealed)

    def _save_step(self) -> bool:
        try:
            writes = next(self._saving, [])
        except OSError as error:
            self.fail("the volume's map could not be read", error)
            return False
        self._write(writes, [])
        return bool(writes)

    def _write(self, writes: Writes, sealed: list[tuple[Section, OpenExtent]]) -> None:
        if writes and not self.failure:
            size_bytes = sum(len(data) for _, data in writes)
            self._unwritten_bytes += size_bytes
            job = self._runtime.run(Lane.CACHE_WRITE, partial(_write_all, self.device, writes))
            job.when_done(partial(self._finish, size_bytes, sealed))

    def _finish(
        self, size_bytes: int, sealed: list[tuple[Section, OpenExtent]], job: Future[Any]
    ) -> None:
        self._unwritten_bytes -= size_bytes
        if job.error is not None:
            self.fail("a write failed", job.error)
            return
        for section, extent in sealed:
            section.written(extent)
            self._directory.grow(extent.first_place, extent.first_place + section.extent_blocks)
        self._progress.notify()

    async def _written(self) -> None:
        while self._unwritten_bytes and not self.failure:
            await self._progress.wait()


def _write_all(device: Device, writes: Writes) -> None:
    """On the worker. Writes that touch are merged."""
    start = 0
    for end in range(1, len(writes) + 1):
        offset, data = writes[end - 1]
        if end == len(writes) or writes[end][0] != offset + len(data):
            device.write(writes[start][0], [data for _, data in writes[start:end]])
            start = end

"""What the engines of all translating layouts share: their common parts, starting and stopping.

A layout's engine adds parts of its own, and gives the write path a `Layout` with `_connect`.
"""

import dataclasses
import errno
import logging
import os
from abc import abstractmethod
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.errors import DamageError
from ftl.core.findings import Findings
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Device, Source
from ftl.engine.base import Counters, Engine, Extent, Picture, SegmentPicture
from ftl.engine.check import Check, Step
from ftl.engine.commit import Commits, Committed, Committer
from ftl.engine.fetch import Fetcher
from ftl.engine.health import Health, is_full
from ftl.engine.layout import Layout, Progress
from ftl.engine.leaves import LeafLoader
from ftl.engine.lineage import refuse_misfit, refuse_mismatch, shape_of
from ftl.engine.pace import Pace
from ftl.engine.read import Reader
from ftl.engine.recoverable import Recoverable
from ftl.engine.seal import Sealer
from ftl.engine.stage import Stager
from ftl.engine.staging import Leftover, Staging
from ftl.engine.waiting import WaitingBlocks
from ftl.engine.write import WriteQueue
from ftl.format.geometry import Geometry
from ftl.format.superblock import EPOCH_SHIFT, Superblock, Superblocks
from ftl.map.block_map import BlockMap
from ftl.map.cache import LEAF_COST_BYTES
from wal.store import CorruptError, Store

log = logging.getLogger(__name__)

#: Writes that nobody flushes are flushed after so long.
FLUSH_SECONDS = 5.0
#: The log describes itself, so a commit only shortens recovery and saves the totals. It is a write
#: to another place, which a card pays for with a merge.
COMMIT_SECONDS = 600.0
IDLE_SECONDS = 1.0


class TranslatingEngine(Engine, Recoverable):
    #: Whether it can store compressed blocks.
    compresses = False

    def __init__(
        self,
        superblocks: Superblocks,
        device: Device,
        store: Store,
        staging: Staging,
        runtime: Runtime,
        options: OpenOptions,
    ) -> None:
        self.geometry = geometry = superblocks.current.geometry
        self.size_bytes, self.read_only = geometry.size_bytes, options.read_only
        self.volume_id, self.checksums = superblocks.current.volume_id, staging.checksums
        self.runtime, self.staging = runtime, staging
        self.counters = counters = Counters()
        #: Told of each larger geometry, at the moment when the map takes it up.
        self.on_growth: list[Callable[[Geometry], None]] = []
        self._superblocks, self._device, self._store = superblocks, device, store
        self._options = options
        self._compression = options.compression or superblocks.current.compression
        map_blocks = self._map_blocks(geometry)
        self.block_map = BlockMap(store, map_blocks, options.map_cache_bytes, runtime)
        self._health = health = Health(runtime, staging.revoke_credits)
        # Where work is done inside the requests, there is nobody to keep waiting.
        pace = Pace(runtime.now, is_on=device.is_host_storage and options.idle_cleaning)
        self._queue = queue = WriteQueue(device, runtime, health, counters, pace)
        self.commits = Commits(self.block_map, runtime, health)
        source = self._source(device)
        self._fetcher = fetcher = Fetcher(
            self._patient_source(device), self.checksums, queue, runtime
        )
        self._reader = Reader(source, fetcher, queue, self.block_map, staging, runtime, counters)
        #: Blocks that may be lost, for whoever follows the damage to take.
        self.suspects = self._reader.suspects
        self._recovery_seconds = 0.0
        self._running = False
        self._seen_operation = self._seen_flushed = 0
        self._written_at = self._flushed_at = self._committed_at = runtime.now()

    def _connect(self, waiting: WaitingBlocks, layout: Layout, committed: Committed) -> None:
        staging, runtime, health, counters = self.staging, self.runtime, self._health, self.counters
        self._waiting = waiting
        self.committer = Committer(
            self.commits, committed, self._store, self.block_map, self._queue, runtime, health,
            counters,
        )  # fmt: skip
        refusal = "the volume is read-only" if self.read_only else None
        loader = LeafLoader(self.block_map, layout, staging, runtime, health.progress)
        self._sealer = Sealer(
            layout, staging, loader, self._queue, health, runtime, counters, refusal
        )
        self._stager = Stager(
            self.size_bytes, staging, self._sealer, self.block_map, self._reader, runtime, counters
        )
        # Each saves a call on the hot path.
        self.try_read = self._reader.try_read  # type: ignore[method-assign]
        self.try_write = self._stager.try_write  # type: ignore[method-assign]

    # What a layout's engine adds.

    @classmethod
    @abstractmethod
    def check_geometry(cls, geometry: Geometry) -> None:
        """Refuse, at creation, a shape that this layout cannot keep writable when full."""

    def _map_blocks(self, geometry: Geometry) -> int:
        """The size of the map, which may have blocks of the layout's own after the client's."""
        return geometry.blocks

    def _source(self, device: Device) -> Source:
        """Where a block is read at its address in the map."""
        return device

    def _patient_source(self, device: Device) -> Source:
        """The same for the reads that may wait, which may also undo damage."""
        return self._source(device)

    def _before_epoch(self, epoch: int) -> None:
        """Called with no write queued, before the commit that records the epoch."""

    def _digest(self) -> int:
        """Goes into the superblock, for `rebuild` to check its result against."""
        return 0

    def _epoch_begun(self) -> None:
        """The superblock has the epoch, and the digest."""

    @abstractmethod
    async def _start_work(self) -> None:
        """Background work may begin."""

    @abstractmethod
    def _tick_work(self, *, idle: bool) -> None: ...

    @abstractmethod
    async def _stop_work(self) -> None: ...

    def _tick_read_only(self) -> None:
        """In place of `_tick_work`, while the volume takes no writes."""

    async def _finish_writing(self) -> None:
        """All is flushed, and no client or background work will write again."""

    @abstractmethod
    def _usage(self) -> dict[str, Any]:
        """The layout's own gauges, with `live_bytes` among them."""

    def _segments(self, cells: int) -> SegmentPicture | None:
        return None

    @abstractmethod
    async def check(self, step: Step, *, at_rest: bool = False) -> Findings:
        """Verify every live block, and the layout's records; `at_rest`, its totals too."""

    async def find_damaged(self, blocks: Numbers) -> Numbers:
        """Those of these blocks that read as errors, by a reading of the medium."""
        check = self._new_check(lambda done, total: self.runtime.pause())
        await check.verify(blocks)
        found = np.array(check.findings().damaged_blocks, np.int64)
        return found[~self.staging.index.holds(found)]

    def _new_check(self, step: Step) -> Check:
        total = self._usage()["live_bytes"] // BLOCK_BYTES
        return Check(self._fetcher, lambda: self.block_map, step, total)

    # Opening.

    async def open(self, mend: Callable[[], Awaitable[None]] | None = None) -> None:
        """Recover: checkpoint, WAL, the layout's tail, then staging.

        `mend` comes before staging, whose writes may need the space that it frees.
        """
        started_at = self.runtime.now()
        try:
            fits = partial(refuse_misfit, self._superblocks.current)
            state = self.committer.replay(write_back=not self.read_only, check=fits)
            refuse_mismatch(state, self.staging.latest_epoch(), self._superblocks.current)
            watermark = max(state["watermark"], self.roll_forward(clean=state["clean"]))
        except CorruptError as error:
            raise DamageError(f"the map is damaged: {error.strerror}") from None
        leftovers = self.staging.claim_leftovers(watermark, self.geometry.blocks)
        self._waiting.keep_unsealed(leftovers)
        if self.read_only:
            await self._sealer.replay(leftovers, writable=False)
        else:
            await self._begin_epoch(clean=False)
            self._note_begun()
            self._running = True
            await self._start_work()
            if mend:
                await mend()
            await self._take_up(leftovers)
        self._recovery_seconds = self.runtime.now() - started_at
        if not state["clean"]:
            log.info(
                "recovered from an unclean stop in %.2f s, with %d operations from staging",
                self._recovery_seconds,
                len(leftovers),
            )

    async def _take_up(self, leftovers: list[Leftover]) -> None:
        if leftovers:
            await self._sealer.replay(leftovers, writable=True)
            await self._stager.flush()

    async def format(self) -> None:
        """Record an empty volume in the empty store."""
        self.roll_forward(clean=True)
        await self._begin_epoch(clean=True)

    async def adopt(self, watermark: int, last_epoch: int) -> None:
        """Record a rebuilt map. The next opening takes up what staging has above the watermark."""
        superblocks = self._superblocks
        if not self.commits.number:
            self.block_map.forget_changes()
            self.block_map.write_back()
        self._waiting.keep_unsealed(self.staging.claim_leftovers(watermark, self.geometry.blocks))
        epoch = max(last_epoch, superblocks.current.epoch)
        superblocks.current = dataclasses.replace(superblocks.current, epoch=epoch)
        await self._begin_epoch(clean=True)

    def audit(self, progress: Progress = lambda done, total: None) -> Findings:
        """Waits for I/O. `check` for a volume without clients, from outside the engine."""
        return self.runtime.wait(self.runtime.spawn(self.check(as_step(progress), at_rest=True)))

    async def amend_superblock(self, change: Callable[[Superblock], Superblock]) -> None:
        """Durably, while clients go on. `change` is called on a worker."""
        superblocks = self._superblocks
        try:
            await self._queue.write_aside(
                lambda sync: superblocks.write(change(superblocks.current), sync)
            )
        except OSError as error:
            if not is_full(error):
                self._health.fail("writing the superblock", error)
            raise
        now = superblocks.current
        self.committer.identity |= {"features": list(now.features), "parity": now.parity}

    # Requests.

    def try_read(self, offset: int, length: int) -> bytearray | None:
        return self._reader.try_read(offset, length)

    def read(self, offset: int, length: int) -> Future[bytearray]:
        return self.runtime.spawn(self._reader.read(offset, length))

    def recycle(self, buffer: bytearray) -> None:
        self._reader.recycle(buffer)

    def try_write(self, offset: int, data: memoryview) -> bool:
        return self._stager.try_write(offset, data)

    def write(self, offset: int, data: Buffer) -> Future[None]:
        return self.runtime.spawn(self._stager.write(offset, data))

    def scatter(self, blocks: Numbers, payload: memoryview) -> Future[None]:
        return self.runtime.spawn(self._stager.scatter(blocks, payload))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        return self.runtime.spawn(self._stager.zero(offset, length, allocate))

    def flush(self) -> Future[None]:
        if self.read_only:
            return self.runtime.yield_now()
        if self.staging.last_operation > self._stager.flushed_operation:
            self._queue.pace.note_commit()
        return self._stager.flush()

    def extents(self, offset: int, length: int) -> list[Extent]:
        try:
            return self._reader.extents(offset, length)
        except OSError:
            # "Allocated" is always a true answer, and a read will report the error.
            return [Extent(length, hole=False, zero=False)]

    def tick(self) -> None:
        now = self.runtime.now()
        if not self._running or self._health.failure:
            self._tick_read_only()
            return
        if self.staging.last_operation != self._seen_operation:
            self._seen_operation, self._written_at = self.staging.last_operation, now
        self.counters.staging_written_bytes += self.staging.take_written()
        if self._health.full:
            self._queue.retry()
            self._health.progress.notify()
            return
        if self.staging.last_operation >> EPOCH_SHIFT - 1 & 1:
            # Numbers must not reach the next epoch's. Half of them last for 2 PiB of writes.
            self._health.fail("numbering writes", OSError(errno.EOVERFLOW, "a restart is due"))
            return
        self._tick_work(idle=self._options.idle_cleaning and now - self._written_at >= IDLE_SECONDS)
        flushed = self._stager.flushed_operation
        if flushed >= self.staging.last_operation or flushed != self._seen_flushed:
            self._seen_flushed, self._flushed_at = flushed, now
        elif now - self._flushed_at >= FLUSH_SECONDS:
            self._flushed_at = now
            self._stager.flush()
        if not self.block_map.change_count:
            self._committed_at = now
        elif now - self._committed_at >= COMMIT_SECONDS:
            self._committed_at = now
            self.commits.request()

    def picture(self, cells: int) -> Picture:
        blocks = [block for batch in self._waiting.latest for block in batch]
        return Picture(
            [block * BLOCK_BYTES for block in blocks],
            list(self._queue.latest),
            self._segments(cells),
        )

    def gauges(self) -> dict[str, Any]:
        cache = self.block_map.cache
        return {
            "failure": self._health.failure,
            "full": bool(self._health.full),
            "compression": self._compression,
            "parity": self._superblocks.current.parity,
            "recovery_seconds": self._recovery_seconds,
            "staged_blocks": self.staging.slot_count - len(self.staging.free),
            "wal_bytes": self.committer.wal_bytes,
            "map_cache_bytes": cache.resident_count * LEAF_COST_BYTES,
            "map_cache_limit_bytes": self._options.map_cache_bytes,
            "map_cache_dirty_leaves": cache.unsaved_count,
            "map_cache_loads": cache.loads,
            "map_cache_evictions": cache.evictions,
            **self._usage(),
        }

    # Stopping.

    def stop(self) -> Future[None]:
        return self.runtime.spawn(self._stop())

    async def wind_down(self) -> None:
        """Wait out the jobs of an engine whose device takes no more writes."""
        for lane in (Lane.WRITE, Lane.CLEAN):
            await self.runtime.run(lane, lambda: None)
        while self.commits.running:
            await self._health.progress.wait()

    def close(self) -> None:
        self.staging.close()

    async def _stop(self) -> None:
        if not self._running:
            return
        self._running = False
        self._sealer.refuse("the volume is closing")
        self.committer.wind_down()
        await self._queue.try_again()
        await self._stager.flush()
        await self._stop_work()
        await self._stager.flush()
        await self._finish_writing()
        self.counters.staging_written_bytes += self.staging.take_written()
        try:
            await self._begin_epoch(clean=True)
            self._note_begun()
        except OSError as error:
            if not is_full(error):
                raise
            log.warning("no space to record a clean stop; all data is flushed, and safe")

    def _note_begun(self) -> None:
        """Let the directory know that the superblock has the epoch, at the cost of no sync."""
        self.committer.identity["begun"] = True
        self.staging.synced_sequence = self._superblocks.current.epoch << EPOCH_SHIFT

    async def _begin_epoch(self, *, clean: bool) -> None:
        """The WAL first, then the superblock: nothing is written in an epoch until both have it."""
        superblock = self._superblocks.current.compressed_with(self._compression)
        epoch = superblock.epoch + 1
        if epoch << EPOCH_SHIFT >= 1 << 62:
            raise OSError(errno.EROFS, "the volume has been opened too many times")
        self._before_epoch(epoch)
        self.staging.last_operation = self._seen_operation = epoch << EPOCH_SHIFT
        self._stager.flushed_operation = self._seen_operation
        self.committer.identity = {
            "volume": superblock.volume_id.hex(),
            "epoch": epoch,
            "clean": clean,
            "compression": self._compression,
            **({"parity": True} if superblock.parity else {}),
            "features": list(superblock.features),
            "shape": shape_of(superblock.geometry),
            "run": (run := os.urandom(8).hex()),
        }
        await self.commits.commit()
        stamped = dataclasses.replace(
            superblock,
            epoch=epoch,
            digest=self._digest(),
            run=run,
            watermark=self._waiting.watermark(),
            stopped=clean and superblock.has_had_parity,
        )
        await self.runtime.run(Lane.WRITE, partial(self._superblocks.write, stamped))
        self._epoch_begun()
        if clean:
            # Nothing else will run what the layout has just sent.
            await self.runtime.run(Lane.WRITE, lambda: None)


def as_step(progress: Progress) -> Step:
    async def step(done: int, total: int) -> None:
        progress(done, total)

    return step

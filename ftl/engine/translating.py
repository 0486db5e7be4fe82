"""The engine of every translating layout: puts the parts together, starts and stops them."""

import dataclasses
import errno
import logging
import mmap
import os
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from ftl.core.arrays import Numbers
from ftl.core.errors import DamageError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Device
from ftl.engine.base import Counters, Engine, Extent, Picture
from ftl.engine.commit import Commits, Committer
from ftl.engine.compress import Compressor
from ftl.engine.growth import Growth
from ftl.engine.health import Health, is_full
from ftl.engine.layout import Defragmented, Layout, Parts
from ftl.engine.lineage import refuse_misfit, refuse_mismatch, shape_of
from ftl.engine.read import Reader
from ftl.engine.scrub import Scrub, Step
from ftl.engine.seal import Sealer
from ftl.engine.snapshots import Services
from ftl.engine.stage import Stager
from ftl.engine.staging import Leftover, Staging
from ftl.engine.verify import Findings, Verifier
from ftl.engine.waiting import WaitingBlocks
from ftl.engine.write import WriteQueue
from ftl.engine.writeback import Writeback
from ftl.format.checksums import Checksums
from ftl.format.codecs import CODECS
from ftl.format.geometry import Geometry
from ftl.format.superblock import (
    COMPRESSION_FEATURE,
    EPOCH_SHIFT,
    SNAPSHOTS_FEATURE,
    Superblock,
    Superblocks,
)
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


class TranslatingEngine(Engine):
    def __init__(
        self,
        layout_type: type[Layout],
        superblocks: Superblocks,
        device: Device,
        store: Store,
        memory: mmap.mmap | bytearray,
        checksums: Checksums,
        runtime: Runtime,
        options: OpenOptions,
        waiting_type: type[WaitingBlocks],
        record_growth: Callable[[Geometry], None],
    ) -> None:
        geometry = superblocks.current.geometry
        self.size_bytes = geometry.size_bytes
        self.read_only = options.read_only
        self.runtime = runtime
        self.counters = counters = Counters()
        self._superblocks = superblocks
        self._options = options
        self.volume_id, self.geometry, self.checksums = (
            superblocks.current.volume_id,
            geometry,
            checksums,
        )
        self.staging = staging = Staging(memory, checksums)
        self.block_map = block_map = BlockMap(
            store, layout_type.map_blocks(geometry), options.map_cache_bytes
        )
        self._health = health = Health(runtime, staging.revoke_credits)
        self._waiting = waiting = waiting_type(staging, block_map, counters)
        self._queue = queue = WriteQueue(device, runtime, health, counters)
        self.commits = commits = Commits(block_map, runtime, health)
        self._compression = options.compression or superblocks.current.compression
        codec = None if options.read_only else CODECS.get(self._compression)
        compressor = Compressor(codec, self.volume_id, staging, waiting, runtime, health.progress)
        self._compressor = compressor
        addressed = layout_type.addressed(device)
        self._reader = reader = Reader(addressed, block_map, staging, checksums, runtime, counters)
        parts = Parts(
            self.volume_id, geometry, options, device, checksums, staging, waiting, compressor,
            block_map, queue, commits, reader, runtime, health, counters,
            lambda count: self.growth.add_segments(count),
        )  # fmt: skip
        self.layout = layout = layout_type(parts)
        self.committer = Committer(
            commits, layout, store, block_map, waiting, queue, runtime, health, counters
        )
        refusal = "the volume is read-only" if options.read_only else None
        self._sealer = Sealer(
            layout,
            staging,
            waiting,
            compressor,
            block_map,
            queue,
            commits,
            health,
            runtime,
            counters,
            refusal,
        )
        self._stager = Stager(
            self.size_bytes, staging, self._sealer, block_map, reader, runtime, counters
        )
        self.growth = Growth(
            superblocks, device, layout, queue, runtime, health, refusal, record_growth,
            [self._follow_growth],
        )  # fmt: skip
        verifier = Verifier(addressed, block_map, checksums)
        self._new_scrub = partial(
            Scrub, verifier, block_map, reader, queue, health, runtime, layout.catch_up
        )
        sealer = self._sealer
        self.snapshots = layout.make_snapshots(
            Services(
                sealer.seal_all, sealer.room_to_zero, sealer.raise_if_refused,
                self._require_snapshots,
            )
        )  # fmt: skip
        self._recovery_seconds = 0.0
        self._running = False
        self._seen_operation = self._seen_flushed = 0
        self._written_at = runtime.now()
        self._flushed_at = self._committed_at = runtime.now()
        self._writeback = Writeback(staging, memory, health, runtime.now())
        # Each saves a call on the hot path.
        self.try_read = self._reader.try_read  # type: ignore[method-assign]
        self.try_write = self._stager.try_write  # type: ignore[method-assign]

    async def open(self, mend: Callable[[Layout], Awaitable[None]] | None = None) -> None:
        """Recover: checkpoint, WAL, the layout's tail, then staging.

        `mend` comes before staging, whose writes may need the space that it frees.
        """
        started_at = self.runtime.now()
        try:
            fits = partial(refuse_misfit, self._superblocks.current)
            state = self.committer.replay(write_back=not self.read_only, check=fits)
            refuse_mismatch(state, self.staging.latest_epoch(), self._superblocks.current)
            watermark = max(state["watermark"], self.layout.roll_forward(clean=state["clean"]))
        except CorruptError as error:
            raise DamageError(f"the map is damaged: {error.strerror}") from None
        leftovers = self.staging.claim_leftovers(watermark, self.geometry.blocks)
        self._waiting.hold(leftovers)
        if self.read_only:
            await self._sealer.replay(leftovers, writable=False)
        else:
            await self._begin_epoch(clean=False)
            self._mark_epoch()
            self._running = True
            if self.snapshots:
                await self.snapshots.resume()
            self.layout.start()
            if mend:
                await mend(self.layout)
            if leftovers:
                await self._take_up(leftovers)
            if self.snapshots:
                self.snapshots.opened()
        self._recovery_seconds = self.runtime.now() - started_at
        if not state["clean"]:
            log.info(
                "recovered from an unclean stop in %.2f s, with %d operations from staging",
                self._recovery_seconds,
                len(leftovers),
            )

    async def _take_up(self, leftovers: list[Leftover]) -> None:
        """With snapshots, they may fit only as small as the last run had made them."""
        packed = COMPRESSION_FEATURE in self._superblocks.current.features
        tight = packed and self.block_map.snapshots.eras
        with self._compressor.doing_its_best() if tight else nullcontext():
            await self._sealer.replay(leftovers, writable=True)
            await self._stager.flush()

    async def format(self) -> None:
        """Record an empty volume in the empty store."""
        self.layout.roll_forward(clean=True)
        await self._begin_epoch(clean=True)

    async def adopt(self, watermark: int, last_epoch: int) -> None:
        """Record a rebuilt map. The next opening takes up what staging has above the watermark."""
        superblocks = self._superblocks
        if not self.commits.number:
            self.block_map.forget_changes()
            self.block_map.write_back()
        self._waiting.hold(self.staging.claim_leftovers(watermark, self.geometry.blocks))
        epoch = max(last_epoch, superblocks.current.epoch)
        superblocks.current = dataclasses.replace(superblocks.current, epoch=epoch)
        if self.block_map.snapshots.era:
            # A stand-in for lost superblocks may not know.
            superblocks.current = superblocks.current.with_feature(SNAPSHOTS_FEATURE)
        await self._begin_epoch(clean=True)

    async def amend_superblock(self, change: Callable[[Superblock], Superblock]) -> None:
        """Durably, while clients go on. `change` is called on a worker."""
        superblocks = self._superblocks

        def write() -> None:
            superblocks.write(change(superblocks.current), self._queue.guarded_sync)

        try:
            await self.runtime.run(Lane.WRITE, write)
        except OSError as error:
            if not is_full(error):
                self._health.fail("writing the superblock", error)
            raise

    def try_read(self, offset: int, length: int) -> bytearray | None:
        return self._reader.try_read(offset, length)

    def read(self, offset: int, length: int) -> Future[bytearray]:
        return self.runtime.spawn(self._reader.read(offset, length))

    def try_write(self, offset: int, data: memoryview) -> bool:
        return self._stager.try_write(offset, data)

    def write(self, offset: int, data: Buffer) -> Future[None]:
        return self.runtime.spawn(self._stager.write(offset, data))

    def scatter(self, blocks: Numbers, payload: memoryview) -> Future[None]:
        return self.runtime.spawn(self._stager.scatter(blocks, payload))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        return self.runtime.spawn(self._stager.zero(offset, length, allocate))

    def flush(self) -> Future[None]:
        return (
            self.runtime.yield_now() if self.read_only else self.runtime.spawn(self._stager.flush())
        )

    def extents(self, offset: int, length: int) -> list[Extent]:
        try:
            return self._reader.extents(offset, length)
        except OSError:
            # "Allocated" is always a true answer, and a read will report the error.
            return [Extent(length, hole=False, zero=False)]

    async def scrub(self, step: Step) -> Findings:
        """Verify every live block, beside the clients' requests."""
        live_blocks = self.layout.gauges()["live_bytes"] // BLOCK_BYTES
        return await self.layout.scrub(self._new_scrub(step, live_blocks))

    async def defragment(self, step: Step) -> Defragmented:
        return await self.layout.defragment(self._sealer.room_to_zero, step)

    def tick(self) -> None:
        now = self.runtime.now()
        if not self._running or self._health.failure:
            return
        if self.staging.last_operation != self._seen_operation:
            self._seen_operation, self._written_at = self.staging.last_operation, now
        self.counters.staging_written_bytes += self._writeback.tick(now)
        if self._health.full:
            self._queue.start()
            self._health.progress.notify()
            return
        if self.staging.last_operation >> EPOCH_SHIFT - 1 & 1:
            # Numbers must not reach the next epoch's. Half of them last for 2 PiB of writes.
            self._health.fail("numbering writes", OSError(errno.EOVERFLOW, "a restart is due"))
            return
        idle = self._options.idle_cleaning and now - self._written_at >= IDLE_SECONDS
        self.layout.tick(idle=idle)
        flushed = self._stager.flushed_operation
        if flushed >= self.staging.last_operation or flushed != self._seen_flushed:
            self._seen_flushed, self._flushed_at = flushed, now
        elif now - self._flushed_at >= FLUSH_SECONDS:
            self._flushed_at = now
            self.flush()
        if not self.block_map.change_count:
            self._committed_at = now
        elif now - self._committed_at >= COMMIT_SECONDS:
            self._committed_at = now
            self.commits.request()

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

    def picture(self, cells: int) -> Picture:
        blocks = [block for batch in self._waiting.latest for block in batch]
        return Picture(
            [block * BLOCK_BYTES for block in blocks],
            list(self._queue.latest),
            self.layout.picture(cells),
        )

    def gauges(self) -> dict[str, Any]:
        cache = self.block_map.cache
        return {
            "failure": self._health.failure,
            "full": bool(self._health.full),
            "compression": self._compression,
            "recovery_seconds": self._recovery_seconds,
            "staged_blocks": self.staging.client_slots - len(self.staging.free),
            "wal_bytes": self.committer.wal_bytes,
            "map_cache_bytes": cache.resident_count * LEAF_COST_BYTES,
            "map_cache_limit_bytes": self._options.map_cache_bytes,
            "map_cache_dirty_leaves": cache.unsaved_count,
            "map_cache_loads": cache.loads,
            "map_cache_evictions": cache.evictions,
            **self.layout.gauges(),
        }

    async def _stop(self) -> None:
        if not self._running:
            return
        self._running = False
        self._sealer.refuse("the volume is closing")
        self.growth.refuse("the volume is closing")
        self.committer.wind_down()
        self._writeback.fill_holes()
        await self._queue.try_again()
        await self._stager.flush()
        if self.snapshots:
            await self.snapshots.stop()
        await self.layout.stop()
        # Only now, since growth may wait for the cleaner, and that for room on the disk.
        await self.growth.settled()
        await self._stager.flush()
        try:
            await self._begin_epoch(clean=True)
            self._mark_epoch()
        except OSError as error:
            if not is_full(error):
                raise
            log.warning("no space to record a clean stop; all data is flushed, and safe")

    def _follow_growth(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.size_bytes = self._stager.size_bytes = geometry.size_bytes
        features = list(self._superblocks.current.features)
        self.committer.identity |= {"shape": shape_of(geometry), "features": features}
        self.commits.request()

    async def _require_snapshots(self) -> None:
        superblocks = self._superblocks
        if SNAPSHOTS_FEATURE not in superblocks.current.features:
            await self.amend_superblock(lambda now: now.with_feature(SNAPSHOTS_FEATURE))
            self.committer.identity["features"] = list(superblocks.current.features)

    def _mark_epoch(self) -> None:
        """Let the directory know that the superblock has the epoch, at the cost of no sync."""
        self.committer.identity["begun"] = True
        self.staging.synced_sequence = self._superblocks.current.epoch << EPOCH_SHIFT

    async def _begin_epoch(self, *, clean: bool) -> None:
        """The WAL first, then the superblock: nothing is written in an epoch until both have it."""
        superblock = self._superblocks.current.compressed_with(self._compression)
        epoch = superblock.epoch + 1
        if epoch << EPOCH_SHIFT >= 1 << 62:
            raise OSError(errno.EROFS, "the volume has been opened too many times")
        self.layout.begin_epoch(epoch)
        self.staging.last_operation = self._seen_operation = epoch << EPOCH_SHIFT
        self._stager.flushed_operation = self._seen_operation
        self.committer.identity = {
            "volume": superblock.volume_id.hex(),
            "epoch": epoch,
            "clean": clean,
            "compression": self._compression,
            "features": list(superblock.features),
            "shape": shape_of(superblock.geometry),
            "run": (run := os.urandom(8).hex()),
        }
        await self.commits.commit()
        stamped = dataclasses.replace(
            superblock,
            epoch=epoch,
            digest=self.layout.digest(),
            run=run,
            watermark=self._waiting.watermark(),
        )
        await self.runtime.run(Lane.WRITE, partial(self._superblocks.write, stamped))
        self.layout.epoch_begun()
        if clean:
            # Nothing else will run what the layout has just sent.
            await self.runtime.run(Lane.WRITE, lambda: None)

"""The log layout's engine: makes its parts, and hands each the few others that it uses."""

import dataclasses
import logging
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ftl.core.arrays import Floats, Numbers
from ftl.core.findings import Findings
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Future, Runtime
from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.devices.base import Device, Source
from ftl.engine.base import SegmentPicture
from ftl.engine.check import Step
from ftl.engine.layout import Progress
from ftl.engine.lineage import shape_of
from ftl.engine.recoverable import Rebuilt
from ftl.engine.stage import Turn
from ftl.engine.staging import Leftover, Staging
from ftl.engine.translating import TranslatingEngine, as_step
from ftl.format.codecs import DELTAS, codec_for
from ftl.format.geometry import Geometry
from ftl.format.superblock import (
    COMPRESSION_FEATURE,
    SNAPSHOTS_FEATURE,
    Superblock,
    Superblocks,
)
from ftl.layouts.log.budget import Budget, check_budget
from ftl.layouts.log.check import WHOLE, LogCheck, Part
from ftl.layouts.log.cleaner.chunks import ChunkReader
from ftl.layouts.log.cleaner.cleaner import Cleaner
from ftl.layouts.log.cleaner.defrag import Defrag, Defragmented
from ftl.layouts.log.cleaner.evacuator import Evacuator
from ftl.layouts.log.cleaner.live_parts import LiveParts
from ftl.layouts.log.cleaner.mover import Mover
from ftl.layouts.log.cleaner.picker import STRETCH_SEGMENTS, Picker
from ftl.layouts.log.cleaner.quarantine import Quarantine
from ftl.layouts.log.cleaner.survivors import SurvivorReader
from ftl.layouts.log.compress import Compressor
from ftl.layouts.log.copies import SummaryRing
from ftl.layouts.log.core.appender import Appender
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.core.mapper import Mapper
from ftl.layouts.log.core.stripes import Stripes
from ftl.layouts.log.deltas import DeltaSearch
from ftl.layouts.log.growth import Growth
from ftl.layouts.log.heads import Heads
from ftl.layouts.log.healing import padding
from ftl.layouts.log.healing.casebook import Casebook
from ftl.layouts.log.healing.healer import Healer
from ftl.layouts.log.healing.repair import Finder, Repair, Repaired
from ftl.layouts.log.healing.source import Mendable
from ftl.layouts.log.holes import HOLE_MAPS_AT_ONCE, HoleMaps, map_blocks
from ftl.layouts.log.layout import LogLayout
from ftl.layouts.log.picture import draw
from ftl.layouts.log.recovery.recovery import Recovery
from ftl.layouts.log.recovery.scanner import Scanner
from ftl.layouts.log.scatter import Scatter
from ftl.layouts.log.sealing import StreamSealer
from ftl.layouts.log.segments import SegmentTable, State
from ftl.layouts.log.snapshots.catalog_blocks import CatalogBlocks
from ftl.layouts.log.snapshots.commands import Snapshots
from ftl.layouts.log.snapshots.expansion import Expansion
from ftl.layouts.log.snapshots.merging import Merger
from ftl.layouts.log.snapshots.view import Views
from ftl.layouts.log.space import Space
from ftl.layouts.log.streams import Streams
from ftl.map.leaf import HOTNESS, STAMP
from ftl.map.snapshots import SnapshotMaps
from ftl.placement import PLACEMENTS
from ftl.placement.base import SegmentFacts, Surroundings
from ftl.placement.grouper import Grouper, ages, write_counts
from ftl.placement.victims import VICTIM_RULES
from wal.store import Store

logger = logging.getLogger(__name__)

T = TypeVar("T")


class LogEngine(TranslatingEngine):
    compresses = True

    def __init__(
        self,
        superblocks: Superblocks,
        device: Device,
        store: Store,
        staging: Staging,
        runtime: Runtime,
        options: OpenOptions,
        record_growth: Callable[[Geometry], None],
        streams_type: type[Streams] = Streams,
    ) -> None:
        super().__init__(superblocks, device, store, staging, runtime, options)
        health = self._health
        self._scattered_share: float | None = None
        self._sampling: Future[float | None] | None = None
        self._streams = streams = streams_type(staging, self.block_map, self.counters)
        searches = self._compression == DELTAS and not self.read_only
        self._search = DeltaSearch(runtime, self.geometry.segment_bytes, self.volume_id, searches)
        self._casebook = Casebook(self.counters, self.suspects.append)
        self.log = log = self._make_log()
        self._stream_sealer = sealer = StreamSealer(log, streams, device.erase_block_bytes)
        self.cleaner = cleaner = self._make_cleaner()
        self._healer = Healer(
            log, self._mendable, cleaner, self._casebook, self.commits, runtime.now
        )
        self.growth = Growth(
            superblocks, device, self._queue, runtime, health, self._follow_growth, record_growth
        )
        if self.read_only:
            self.growth.refuse("the volume is read-only")
        self._expansion = expansion = Expansion(log, self.growth, device, runtime, health)
        codec = None if self.read_only else codec_for(self._compression)
        self._compressor = compressor = Compressor(
            codec, self._search, self.grouper.flush_stream, streams, runtime, health.progress
        )
        self._connect(streams, LogLayout(log, sealer, compressor, cleaner, expansion, staging), log)
        self._merger = Merger(log, cleaner, runtime, health)
        self.snapshots = expansion.snapshots = Snapshots(
            log, Views(log, self._reader, staging, runtime), self._merger, self._sealer, cleaner,
            health, Turn(runtime), self._require_snapshots,
        )  # fmt: skip

    def _make_log(self) -> Log:
        geometry, options = self.geometry, self._options
        budget = Budget(geometry, self._superblocks.current.parity)
        block_map, staging, streams = self.block_map, self.staging, self._streams
        maps, queue, commits = SnapshotMaps(block_map), self._queue, self.commits
        table = SegmentTable(geometry, budget.capacity, self._segment_emptied)
        sizes = geometry.blocks, geometry.segment_blocks
        surroundings = Surroundings(options, *sizes, self._closed_segments, self._neighbourhood)
        placement = PLACEMENTS[options.placement](surroundings)
        self.grouper = grouper = Grouper(options.placement, placement, budget.heads)
        self.victim = placement.victim if options.victim == "auto" else options.victim
        #: Growth does not change how many segments are open.
        self._opened_with_heads = budget.heads
        table.flush_stream = grouper.flush_stream
        # One batch may pass the limit on the tail by all that waits.
        slack = divide_up(len(streams.block) + 2 * HOLE_MAPS_AT_ONCE, budget.capacity // 2)
        heads = Heads(
            geometry, budget, table, maps, budget.tail_segments + slack + 2 * budget.heads
        )
        holes, catalog_blocks = (
            HoleMaps(block_map, maps, geometry),
            CatalogBlocks(block_map, maps, self.checksums),
        )
        notes = staging.notes if self.checksums.payloads else memoryview(b"")
        copies = SummaryRing(notes, self.volume_id)
        space = Space(
            geometry, heads, maps, streams, holes.due_count, copies, commits,
            is_host_storage=self._device.is_host_storage,
        )  # fmt: skip
        mapper = Mapper(block_map, maps, table, grouper, staging)
        stripes = Stripes(self._device, self.volume_id)
        appender = Appender(heads, stripes, mapper, copies, streams, self._search, queue, commits)
        log = Log(mapper, appender, holes, catalog_blocks, streams, space, queue, self._fetcher)
        log.figures["erase_block_bytes"] = self._device.erase_block_bytes
        self._scanner = Scanner(self._mendable, geometry, holes, self.checksums)
        self._recovery = Recovery(
            self._scanner, log, holes, catalog_blocks, copies, grouper, staging, commits
        )
        return log

    def _make_cleaner(self) -> Cleaner:
        log, streams, device, budget = self.log, self._streams, self._device, self.budget
        runtime, health, counters = self.runtime, self._health, self.counters
        self._quarantine = quarantine = Quarantine(
            log.table, runtime.now, self._options.stall_seconds
        )
        parts = LiveParts(self.volume_id, log, quarantine, device)
        source = self._mendable
        chunks = ChunkReader(source, self.staging.pool, parts, quarantine, runtime, counters, log)
        reader = SurvivorReader(
            log, chunks, streams, quarantine, source, runtime, counters, self._casebook
        )
        evacuator = Evacuator(
            log, reader, self._stream_sealer, quarantine, runtime, health, streams.step_blocks
        )
        picker = Picker(log.table, VICTIM_RULES[self.victim], min(budget.round_segments, 8))
        return Cleaner(log, picker, evacuator, quarantine, runtime, health, counters)

    @property
    def budget(self) -> Budget:
        return self.log.space.budget

    @classmethod
    def check_geometry(cls, geometry: Geometry) -> None:
        check_budget(geometry)

    def _map_blocks(self, geometry: Geometry) -> int:
        return map_blocks(geometry)

    def _patient_source(self, device: Device) -> Source:
        superblocks = self._superblocks
        self._mendable = Mendable(
            device,
            self.volume_id,
            self.geometry.segment_blocks,
            lambda: superblocks.current.has_had_parity,
        )
        return self._mendable

    # Recovery.

    def roll_forward(self, *, clean: bool) -> int:
        self._casebook.restore(self.log.restored)
        self._scattered_share = self.log.restored.get("usage", {}).get("scattered_share")
        return self._recovery.roll_forward(clean=clean, writable=not self.read_only)

    def rebuild(
        self, superblock: Superblock, known: dict[str, Any], *, tolerant: bool, progress: Progress
    ) -> Rebuilt:
        sequence = known.get("sequence", 0)
        self._casebook.restore(known)
        self.log.table.bad = set(known.get("table", {}).get("bad", ()))
        return self._recovery.rebuild(superblock, sequence, tolerant=tolerant, progress=progress)

    def look_closely(self) -> None:
        """A rebuild or a salvage then holds every segment against its parity."""
        self._recovery.looks_closely = True

    def salvage(self, superblock: Superblock, *, tolerant: bool, progress: Progress) -> Rebuilt:
        self._casebook.restore(self.log.restored)
        return self._recovery.salvage(superblock, tolerant=tolerant, progress=progress)

    async def mend(self, *, unreadable: bool, progress: Progress) -> None:
        await self.log.sync()
        check = self._log_check(as_step(progress), at_rest=True)
        await check.run()
        self.log.close_open(check.faulty)
        await self.cleaner.mend(check.faulty, unreadable=unreadable)

    async def adopt(self, watermark: int, last_epoch: int) -> None:
        if self.log.maps.era:
            # A stand-in for lost superblocks may not know.
            self._superblocks.current = self._superblocks.current.with_feature(SNAPSHOTS_FEATURE)
        await super().adopt(watermark, last_epoch)

    def _before_epoch(self, epoch: int) -> None:
        if not self.read_only:
            self._recovery.tidy()
        self.log.begin_epoch(epoch)

    def _digest(self) -> int:
        return self.log.digest

    def _epoch_begun(self) -> None:
        self.log.epoch_begun()

    async def _take_up(self, leftovers: list[Leftover]) -> None:
        """With snapshots, they may fit only as small as the last run had made them."""
        tight = COMPRESSION_FEATURE in self._superblocks.current.features and self.log.maps.eras
        with self._compressor.doing_its_best() if tight else nullcontext():
            await super()._take_up(leftovers)
        self.log.space.is_opening = False

    # Background work.

    async def _start_work(self) -> None:
        await self._merger.resume()
        self._expansion.writable = self._healer.is_writable = True
        self.cleaner.start()

    def _tick_work(self, *, idle: bool) -> None:
        self.log.tick()
        self._healer.tick()
        self._expansion.tick()
        self.cleaner.tick(idle=idle)
        if idle:
            self.log.give_back()

    def _tick_read_only(self) -> None:
        self._healer.is_writable = False
        self._healer.tick()

    async def _finish_writing(self) -> None:
        if self._health.full or self._end_stripes():
            return
        # The cleaner has been stopped in the middle of a round, and has borrowed the room.
        with suppress(OSError):
            async with self.cleaner.resting():
                await self.commits.commit()
        if self._health.full or not self._end_stripes():
            logger.warning("there is no room for the latest writes' parity until the next start")

    def _end_stripes(self) -> bool:
        with self._health.guarding("writing parity"):
            return padding.end_stripes(self.log)

    def stop(self) -> Future[None]:
        self.growth.refuse("the volume is closing")
        return super().stop()

    async def _stop_work(self) -> None:
        self._expansion.writable = self._healer.is_writable = False
        await self.snapshots.stop()
        await self.cleaner.stop()
        # For `info` to show while the volume is stopped.
        self.log.figures["scattered_share"] = await self._sample_scatter()
        # Only now, since growth may wait for the cleaner, and that for room on the disk.
        await self.growth.settled()

    # Commands.

    async def check(self, step: Step, *, at_rest: bool = False) -> Findings:
        return await self._log_check(step, at_rest=at_rest).run()

    async def defragment(self, step: Step) -> Defragmented:
        """Rewrite what is scattered."""
        # Segments of its own get no garbage, so the cleaner leaves them in order.
        apart = self._opened_with_heads > 1
        stream = max(self.grouper.streams) + apart
        defrag = Defrag(self.log, self._mover(), self.counters, step)
        try:
            return await defrag.run(stream, self._streams.step_blocks)
        finally:
            if apart:
                self.log.end_stream(stream)

    async def repair(self, step: Step, find: Finder, part: Part = WHOLE) -> Repaired:
        """Check everything, and mend what can be. `find` is asked for what parity cannot."""
        repair = Repair(
            self.log, partial(self._log_check, at_rest=False), self._healer, self.cleaner,
            self._mover(), self._casebook, self.volume_id,
        )  # fmt: skip
        return await repair.run(step, find, part)

    async def set_parity(self, parity: bool) -> None:
        """For new writes. Durable on return."""
        self._sealer.raise_if_refused()
        check_budget(self.geometry, parity)
        if parity != self._superblocks.current.parity:
            self._end_stripes()
            await self.amend_superblock(lambda now: now.with_parity(parity))
            async with self.cleaner.resting():
                await self._sealer.seal_all(partial(self.log.set_parity, parity))
            await self.commits.commit()

    async def set_compression(self, compression: str) -> None:
        """Likewise."""
        self._sealer.raise_if_refused()
        await self.amend_superblock(lambda now: now.compressed_with(compression))
        self.committer.identity["compression"] = self._compression = compression
        self._search.is_on = compression == DELTAS
        self._compressor.codec = codec_for(compression)
        await self.commits.commit()

    async def at_a_flush(self, look: Callable[[], T]) -> T:
        """Call `look` at a moment when the map has every acknowledged write. Returns its result
        once all of those are durable."""
        if self.read_only:
            return look()
        found = await self._sealer.seal_all(look)
        await self.log.sync()
        return found

    async def return_space(self) -> None:
        """For a host that has no room: give it back every segment that holds no live block."""
        await self._merger.finished()
        if self.log.table.emptied or self.log.table.committing:
            await self.log.space.commit()
            await self._health.until(lambda: not self.log.table.committing)
        self.log.give_back(everything=True)
        await self._health.until(lambda: not self.log.is_writing)

    async def _follow_growth(self, geometry: Geometry) -> None:
        """In one step, so that no commit is formed halfway."""
        async with self.cleaner.paused():
            first_hole_map = self.log.first_hole_map
            self.log.grow(geometry)
            self._quarantine.renumber(first_hole_map, self.log.first_hole_map)
            self._scanner = dataclasses.replace(self._scanner, geometry=geometry)
            self.geometry = geometry
            self.size_bytes = self._stager.size_bytes = geometry.size_bytes
            features = list(self._superblocks.current.features)
            self.committer.identity |= {"shape": shape_of(geometry), "features": features}
            self.commits.request()
            for follower in self.on_growth:
                follower(geometry)

    async def _require_snapshots(self) -> None:
        if SNAPSHOTS_FEATURE not in self._superblocks.current.features:
            await self.amend_superblock(lambda now: now.with_feature(SNAPSHOTS_FEATURE))

    def _mover(self) -> Mover:
        return Mover(
            self.log, self._stream_sealer, self.cleaner, self._health, self._sealer.writable
        )

    def _log_check(self, step: Step, *, at_rest: bool) -> LogCheck:
        return LogCheck(self.log, self._fetcher, self._scanner, step, at_rest)

    # Figures.

    def scattered_share(self) -> float | None:
        """An estimate of how much of the data `defragment` would rewrite. Takes milliseconds. While
        the map must be read for it, this is the estimate before."""
        if not self._sampling or self._sampling.done:
            self._sampling = self.runtime.spawn(self._sample_scatter())
        return self._scattered_share

    async def _sample_scatter(self) -> float | None:
        scatter = Scatter(self.block_map, self.budget.capacity)
        self._scattered_share = await scatter.share(self.geometry.blocks)
        return self._scattered_share

    def _segments(self, cells: int) -> SegmentPicture:
        return draw(self.log.table, cells, self.log.clock, self.geometry.blocks)

    def _usage(self) -> dict[str, Any]:
        usage, table = self.log.usage(), self.log.table
        closed_count = table.count - len(table.bad) - self._opened_with_heads - 2
        most_blocks = max(1, closed_count) * table.capacity
        return {
            "full": bool(self._health.full) or self._expansion.has_failed,
            "placement": self.grouper.name,
            "victim": self.victim,
            "quarantined_segments": self._quarantine.failed_count,
            **usage,
            "erase_block_bytes": self._device.erase_block_bytes,
            "snapshots_deleting": len(self.log.maps.deleted),
            "space_used": min(1.0, usage["stored_bytes"] / (most_blocks * BLOCK_BYTES)),
        }

    # What a placement may ask.

    def _segment_emptied(self, stream: int, opened_at: int) -> None:
        self.grouper.placement.segment_reclaimed(stream, self.grouper.now - opened_at)

    def _closed_segments(self) -> SegmentFacts:
        table = self.log.table
        sample = np.arange(1, table.fresh, 1 + table.fresh // STRETCH_SEGMENTS)
        return table.facts(sample[table.state[sample] == State.CLOSED], self.grouper.now)

    def _neighbourhood(self, blocks: Numbers) -> tuple[Numbers, Floats]:
        leaves = self.block_map.leaves_of(blocks)
        writes = write_counts(leaves[:, :, HOTNESS])
        age = np.where(writes, ages(leaves[:, :, STAMP], self.grouper.now), np.inf)
        return writes.sum(axis=1, dtype=np.int64), age.min(axis=1)

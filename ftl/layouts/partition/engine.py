"""The partition layout's engine.

Blocks go to the device bare: no summaries, so no escapes, and no way to rebuild the map from the
data. A flush is a commit to the WAL.

The mark says which WAL record the data goes with. Without it, a directory from earlier in the same
run would serve blocks that have been replaced. It is `2n - 1` from before record `n` is committed,
synced with that record's data, and `2n` once it is. So the data is never behind the WAL by the
first, and never ahead of it by the second.
"""

from typing import Any

from ftl.core.errors import DamageError, VolumeError
from ftl.core.findings import Findings
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Runtime
from ftl.core.units import BLOCK_BYTES, format_size
from ftl.devices.base import Device
from ftl.engine.check import Step
from ftl.engine.layout import Progress
from ftl.engine.recoverable import Rebuilt
from ftl.engine.staging import Staging
from ftl.engine.translating import TranslatingEngine
from ftl.engine.waiting import WaitingBlocks
from ftl.format.geometry import Geometry
from ftl.format.mark import read_mark
from ftl.format.superblock import Superblock, Superblocks
from ftl.layouts.partition.compactor import Compactor, Mover
from ftl.layouts.partition.deferred_frees import DeferredFrees
from ftl.layouts.partition.layout import PartitionLayout
from ftl.layouts.partition.space import Space
from wal.store import Store

MAX_PARTITIONS = 256
_LEAST_SPARE_BLOCKS = 16


class PartitionEngine(TranslatingEngine):
    describes_itself = False

    def __init__(
        self,
        superblocks: Superblocks,
        device: Device,
        store: Store,
        staging: Staging,
        runtime: Runtime,
        options: OpenOptions,
    ) -> None:
        super().__init__(superblocks, device, store, staging, runtime, options)
        waiting = WaitingBlocks(staging, self.block_map, self.counters)
        self.check_geometry(self.geometry)
        self.space = space = Space(self.geometry)
        block_map, queue, commits, health = self.block_map, self._queue, self.commits, self._health
        frees = DeferredFrees(space, staging, queue, commits, self._fetcher, health)
        mover = Mover(space, device, block_map, self.checksums, runtime, self.counters)
        self._compactor = Compactor(space, frees, mover, block_map, queue, commits, runtime, health)
        self._layout = PartitionLayout(
            space, frees, self._compactor, waiting, block_map, queue, commits, self.read_only
        )
        self._connect(waiting, self._layout, self._layout)

    @classmethod
    def check_geometry(cls, geometry: Geometry) -> None:
        count = geometry.partitions
        if not 2 <= count <= MAX_PARTITIONS or geometry.segments % count:
            raise VolumeError(f"{geometry.segments} segments do not make {count} partitions")
        spare_blocks = geometry.data_bytes // BLOCK_BYTES - geometry.blocks
        if spare_blocks < max(_LEAST_SPARE_BLOCKS * count, geometry.blocks // 100):
            raise VolumeError(
                f"{geometry.spare:.0%} spare on {format_size(geometry.size_bytes)} is too little "
                f"for {count} partitions; raise --spare or --size, or lower --partitions"
            )

    def roll_forward(self, *, clean: bool) -> int:
        mark, number = self._read_mark(), self.commits.number
        if mark // 2 > number:
            raise DamageError("the volume directory is older than its data")
        if self._layout.was_marked and 0 < mark < 2 * number - 1:
            raise DamageError("the data is older than the volume directory")
        self.space.load(self.block_map)
        return 0

    def salvage(self, superblock: Superblock, *, tolerant: bool, progress: Progress) -> Rebuilt:
        self.space.load(self.block_map)
        return Rebuilt(exact=self._read_mark() // 2 <= self.commits.number)

    async def check(self, step: Step, *, at_rest: bool = False) -> Findings:
        check = self._new_check(step)
        if at_rest and self.space.occupied_count() != self.space.live.sum():
            check.faults.append("the map has several blocks at one address")
        await check.walk()
        return check.findings()

    async def _start_work(self) -> None:
        self._compactor.enabled = True
        self._compactor.wake()

    def _tick_work(self, *, idle: bool) -> None:
        self._compactor.wake()

    async def _stop_work(self) -> None:
        await self._compactor.stop()

    def _usage(self) -> dict[str, Any]:
        return self._layout.usage()

    def _read_mark(self) -> int:
        try:
            return read_mark(self._device, self.volume_id)
        except OSError:
            # One bad sector must not keep the whole volume shut.
            return 0

"""The nameless layout's engine.

The map holds the names that the device returned. There is no cleaner and no need of spare space:
an overwrite frees the page it replaces. A flush is the waiting blocks, a watermark and one sync.
"""

from typing import Any

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers
from ftl.core.errors import DamageError, VolumeError
from ftl.core.findings import Findings
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Runtime
from ftl.devices.base import Device
from ftl.engine.check import Step
from ftl.engine.layout import Progress
from ftl.engine.recoverable import Rebuilt
from ftl.engine.staging import Staging
from ftl.engine.translating import TranslatingEngine
from ftl.engine.waiting import WaitingBlocks
from ftl.format.geometry import NAMELESS_DEVICE, Geometry
from ftl.format.mark import read_mark
from ftl.format.superblock import Superblock, Superblocks
from ftl.layouts.nameless import recovery
from ftl.layouts.nameless.layout import NamelessLayout
from ftl.layouts.nameless.pages import Pages
from ftl.layouts.nameless.writer import NamelessWriter
from ftl.map.leaf import ADDRESS, CHECKSUM, ZERO
from wal.store import Store


class NamelessEngine(TranslatingEngine):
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
        queue, commits = self._queue, self.commits
        self._pages = Pages(device, self.volume_id)
        self._writer = NamelessWriter(
            self._pages, self.block_map, waiting, queue, commits, self._fetcher, self._health,
            self.counters,
        )  # fmt: skip
        self._layout = NamelessLayout(
            self._writer, waiting, queue, commits, self.geometry.data_bytes
        )
        self._connect(waiting, self._layout, self._layout)
        #: What recovery has found, and leaves to the start of the epoch: addresses and blocks.
        self._leaked = self._lost = NO_NUMBERS

    @classmethod
    def check_geometry(cls, geometry: Geometry) -> None:
        if geometry.device != NAMELESS_DEVICE:
            raise VolumeError(f"the nameless layout needs --device {NAMELESS_DEVICE}")

    def _source(self, device: Device) -> Pages:
        return Pages(device)

    def roll_forward(self, *, clean: bool) -> int:
        # A scan of such a device would pass off old contents as the latest.
        if self._pages.flash.timestamp < self._writer.timestamp:
            raise DamageError("the nameless device has lost pages that it had synced")
        if clean:
            return 0
        recovery.reconcile(self.block_map, *self._survey())
        return read_mark(self._device, self.volume_id)

    def rebuild(
        self, superblock: Superblock, known: dict[str, Any], *, tolerant: bool, progress: Progress
    ) -> Rebuilt:
        recovery.rebuild(self.block_map, *self._survey(), progress)
        exact = self._pages.flash.timestamp >= known.get("timestamp", 0)
        return Rebuilt(exact, read_mark(self._device, self.volume_id))

    def salvage(self, superblock: Superblock, *, tolerant: bool, progress: Progress) -> Rebuilt:
        """The device is behind the WAL, so the map has the later word on each block."""
        blocks, entries = self._survey()
        self._lost = recovery.lost_blocks(self.block_map, blocks, entries)
        kept = self.block_map.get(blocks)[:, ADDRESS] > ZERO
        self._leaked = np.append(self._leaked, entries[~kept, ADDRESS])
        recovery.reconcile(self.block_map, blocks[kept], entries[kept])
        self._writer.live_count = len(np.union1d(blocks[kept], self._lost))
        return Rebuilt(exact=True)

    def _before_epoch(self, epoch: int) -> None:
        if not self.read_only:
            self._pages.free(self._leaked)
            recovery.record_lost(self.block_map, self._pages, self._lost)
        self._leaked = self._lost = NO_NUMBERS

    async def _start_work(self) -> None:
        self._writer.enabled = True
        self._writer.wake()

    def _tick_work(self, *, idle: bool) -> None:
        self._writer.wake()

    async def _stop_work(self) -> None:
        await self._writer.stop()

    async def check(self, step: Step, *, at_rest: bool = False) -> Findings:
        check = self._new_check(step)
        if not at_rest:
            await check.walk()
            # A round frees the old pages before the map learns of the new ones.
            written = self._queue.added
            await self._health.until(lambda: self._queue.written >= written)
            return check.findings()
        missing = self._lost.tolist()
        blocks, entries, _ = recovery.survey(self.block_map, self._pages)
        for mapped, known, _ in self.block_map.walk(0, self.block_map.block_count):
            stored = known[:, ADDRESS] > ZERO
            mapped, known = mapped[stored], known[stored]
            places = blocks.searchsorted(mapped)
            found = places < len(blocks)
            found[found] = blocks[places[found]] == mapped[found]
            if not found.all() or (entries[places, CHECKSUM] != known[:, CHECKSUM]).any():
                check.faults.append("the map disagrees with the device's out-of-band bytes")
            missing += mapped[~found].tolist()
        await check.verify(blocks[entries[:, ADDRESS].argsort()])
        findings = check.findings()
        findings.damaged_blocks += missing
        return findings

    def _usage(self) -> dict[str, Any]:
        return self._layout.usage()

    def _survey(self) -> tuple[Numbers, Entries]:
        blocks, entries, self._leaked = recovery.survey(self.block_map, self._pages)
        self._writer.live_count = len(blocks)
        self._writer.timestamp = self._pages.flash.timestamp
        return blocks, entries

"""Reading snapshots: each as a read-only volume of its own, and what has changed between them."""

import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ftl.core.arrays import Entries, Numbers, runs
from ftl.core.errors import VolumeError
from ftl.core.runtime import Future, Runtime
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, divide_up
from ftl.devices.base import Buffer
from ftl.engine.base import Counters, Engine, Extent
from ftl.engine.read import INLINE_BYTES, Reader
from ftl.engine.staging import Staging
from ftl.format.catalog import Snapshot
from ftl.format.summary import LIVE
from ftl.layouts.log.core.log import Log
from ftl.map.block_map import BlockMap
from ftl.map.snapshots import MAP_IDS, SnapshotMaps


def runs_of_blocks(blocks: Numbers, offset: int, limit: int) -> list[tuple[int, bool]]:
    """The bytes from `offset` to `limit` in runs, and whether each lies in these rising blocks."""
    edges = [
        (edge << BLOCK_SHIFT, inside)
        for start, stop in runs(blocks)
        for edge, inside in ((blocks.item(start), False), (blocks.item(stop - 1) + 1, True))
    ]
    found = []
    for edge, inside in (*edges, (limit, False)):
        if (reach := min(edge, limit)) > offset:
            found.append((reach - offset, inside))
            offset = reach
    return found


class View(Engine):
    read_only = True

    def __init__(
        self,
        snapshot: Snapshot,
        block_map: BlockMap,
        maps: SnapshotMaps,
        reader: Reader,
        runtime: Runtime,
        on_close: Callable[["View"], None],
    ) -> None:
        self.era, self.size_bytes = snapshot.era, snapshot.size_bytes
        self.runtime, self.counters = runtime, Counters()
        self._map, self._maps = block_map, maps
        self._reader = reader
        self._on_close = on_close

    def try_read(self, offset: int, length: int) -> bytearray | None:
        if length > INLINE_BYTES:
            return None
        try:
            entries = self._map.run(partial(self._entries, offset, length), wait=False)
            return self._reader.try_range(offset, length, entries)
        except OSError:
            return None

    def read(self, offset: int, length: int) -> Future[bytearray]:
        return self.runtime.spawn(self._read(offset, length))

    def recycle(self, buffer: bytearray) -> None:
        self._reader.recycle(buffer)

    def extents(self, offset: int, length: int) -> list[Extent]:
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        try:
            blocks, _, end = self._maps.stored_at(self.era, first, end)
        except OSError:
            # "Allocated" is always a true answer, and a read will report the error.
            return [Extent(length, hole=False, zero=False)]
        found = runs_of_blocks(blocks, offset, min(offset + length, end << BLOCK_SHIFT))
        return [Extent(size, hole=not stored, zero=not stored) for size, stored in found]

    def try_write(self, offset: int, data: memoryview) -> bool:
        return False

    def write(self, offset: int, data: Buffer) -> Future[None]:
        return self.zero(offset, len(data))

    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        refusal: Future[None] = Future(self.runtime)
        refusal.fail(OSError(errno.EROFS, "a snapshot is read-only"))
        return refusal

    def flush(self) -> Future[None]:
        return self.runtime.yield_now()

    def tick(self) -> None:
        """The volume's engine does all background work."""

    def stop(self) -> Future[None]:
        return self.runtime.yield_now()

    def close(self) -> None:
        self._on_close(self)

    def gauges(self) -> dict[str, Any]:
        return {"failure": None}

    async def _read(self, offset: int, length: int) -> bytearray:
        entries = await self._map.look(partial(self._entries, offset, length))
        return await self._reader.read(offset, length, entries)

    def _entries(self, offset: int, length: int) -> Entries:
        if self.era not in self._maps.standing():
            raise OSError(errno.EIO, "the snapshot has been deleted")
        blocks = np.arange(offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES))
        return self._maps.entries_at(self.era, blocks)


@dataclass(eq=False)
class Views:
    _log: Log
    _reader: Reader
    _staging: Staging
    _runtime: Runtime

    def __post_init__(self) -> None:
        self._catalog, self._maps = self._log.catalog, self._log.maps
        self._map = self._log.lagging_map
        self._open: list[View] = []
        #: What `own_bytes` has found, by the eras of a snapshot's neighbours and its own.
        self._own: dict[tuple[int, ...], int] = {}

    def all(self) -> list[Snapshot]:
        """Oldest first."""
        return self._catalog.snapshots.copy()

    def get(self, name: str) -> Snapshot:
        for snapshot in self._catalog.snapshots:
            if snapshot.name == name:
                return snapshot
        raise VolumeError(f"there is no snapshot named {name[:80]!r}")

    def open(self, name: str) -> Engine:
        """The snapshot cannot be deleted until its view is closed."""
        view = View(self.get(name), self._map, self._maps, self._reader, self._runtime, self._close)
        self._open.append(view)
        return view

    def is_open(self, snapshot: Snapshot) -> bool:
        return any(view.era == snapshot.era for view in self._open)

    def refuse_open(self, doomed: list[Snapshot]) -> None:
        for snapshot in doomed:
            if self.is_open(snapshot):
                raise VolumeError(f"a client has the snapshot {snapshot.name!r} open")

    def changes(
        self, since: str, until: str | None, offset: int, length: int
    ) -> list[tuple[int, bool]]:
        """Runs of bytes from `offset`, each a length and whether it was written or zeroed between
        two snapshots, or since one. There is at least one, and they cover at most `length`."""
        era, last = self.get(since).era, LIVE if until is None else self.get(until).era
        if last < era:
            raise VolumeError(f"the snapshot {until!r} is older than {since!r}")
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        try:
            blocks, end = self._maps.changed(era, last, first, end)
        except OSError:
            # "Changed" is always a safe answer.
            return [(length, True)]
        if until is None:
            blocks = np.union1d(blocks, self._staging.blocks_in(first, end))
        return runs_of_blocks(blocks, offset, min(offset + length, end << BLOCK_SHIFT))

    async def own_bytes(self) -> dict[str, int]:
        """By name, what each snapshot holds that no other has."""
        self._log.current_map()
        maps, found, known = self._maps, {}, {}
        for snapshot in self.all():
            if snapshot.era not in maps.standing():
                continue
            index = maps.eras.index(snapshot.era)
            around = (len(self._catalog.rollbacks), *maps.eras[max(0, index - 1) : index + 2])
            # The newest still gains versions.
            settled = snapshot.era != maps.eras[-1] and not maps.deleted
            total = self._own.get((snapshot.era, *around)) if settled else None
            first = 0 if total is None else MAP_IDS
            while first < MAP_IDS:
                more, first = await self._map.look(partial(maps.own_bytes, snapshot.era, first))
                total = (total or 0) + more
                await self._runtime.pause()
            found[snapshot.name] = total or 0
            if settled:
                known[snapshot.era, *around] = total or 0
        self._own = known
        return {each.name: found.get(each.name, 0) for each in self._catalog.snapshots}

    def _close(self, view: View) -> None:
        with suppress(ValueError):
            self._open.remove(view)

"""Reads: staging and holes first, then the cache, then the volume's device.

A cached block is served only if its bytes match the checksum in the map, and its stamp, if it has
one, is the map's too. Anything else is a miss. Misses are promoted unless a write overtook them.
Reads of a long sequential run use the cache, but neither enter it nor keep anything in it.
"""

import logging
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ftl.cache.contents import Contents
from ftl.cache.fetcher import Fetcher
from ftl.cache.index import UNSTAMPED
from ftl.cache.streams import SequentialRuns
from ftl.core.arrays import Entries, Numbers, runs
from ftl.core.buffers import aligned_bytes, block_views, cut
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, divide_up
from ftl.engine.read import INLINE_BYTES
from ftl.engine.translating import TranslatingEngine
from ftl.map.leaf import ADDRESS, CHECKSUM, LEAF_BLOCKS, LEAF_SHIFT, STAMP, WORDS, ZERO

log = logging.getLogger(__name__)

_VERSION = slice(CHECKSUM, STAMP + 1)


@dataclass(slots=True)
class _Plan:
    """A read's buffer, and the stored blocks that it lacks. Positions count from its start."""

    first: int
    buffer: bytearray
    entries: Entries
    #: In order, with each one's place, or 0.
    positions: Numbers
    places: Numbers


class CacheReader:
    def __init__(self, inner: TranslatingEngine, contents: Contents, sequential_bytes: int) -> None:
        self._inner = inner
        self._contents = contents
        self._index = contents.index
        self._runtime = inner.runtime
        self.fetcher = Fetcher(contents, inner.runtime)
        self._map = inner.block_map
        self._staging = inner.staging
        self._checksums = inner.checksums
        # Each saves a look-up on the hot path.
        self._is_long = SequentialRuns(sequential_bytes).is_long
        self._place_of = contents.index.place_of
        self._stamps = contents.index.stamps.data
        self._touched, self._in_memory = contents.index.touched, contents.index.in_memory
        self._hints, self._mask = self._staging.index.hints, self._staging.index.mask
        self._arriving = contents.write_buffer.rows
        self._try_device = contents.device.try_read
        self._checksum = self._checksums.one
        self._sections, self._unit_shift = contents.sections_by_unit, contents.unit_shift
        #: By offset, for declined requests that will come again: whether the run is a long one.
        self._declined: dict[int, bool] = {}
        self.misses = self.rejected_blocks = 0

    def try_read(self, offset: int, length: int) -> bytearray | None:
        """A hit of one block is the hot path, and is spelled out here to save calls."""
        long = self._declined.pop(offset, None) if self._declined else None
        if long is None:
            long = self._is_long(offset, length)
        block, data = offset >> BLOCK_SHIFT, None
        try:
            if length != BLOCK_BYTES or offset % BLOCK_BYTES:
                data = self._try_range(offset, length, long) if length <= INLINE_BYTES else None
            elif (
                not (place := self._place_of(block))
                or self._in_memory[place]
                or self._hints[block & self._mask]
                or block in self._arriving
            ):
                data = self._try_block(block, long)
            elif self._try_device(place << BLOCK_SHIFT, (found := bytearray(BLOCK_BYTES),)):
                checksum = self._map.lookup(block)[1]
                # A touched place has passed the check of its stamp.
                if self._touched[place] and self._checksum(found) == checksum:
                    self._sections[place >> self._unit_shift].hits += 1
                    return found
                if self._accept(block, place, found, checksum, long):
                    return found
        except OSError:
            pass
        if data is None:
            self._declined[offset] = long
        return data

    async def read(self, offset: int, length: int) -> bytearray:
        long = self._declined.pop(offset, None)
        if long is None:
            long = self._is_long(offset, length)
        one_block = length == BLOCK_BYTES and not offset % BLOCK_BYTES
        if one_block and (data := await self._read_block(offset >> BLOCK_SHIFT, long)):
            return data
        plan = self._plan(offset, length)
        # One request to the slow device, from the first miss to the last.
        missed = np.flatnonzero(plan.places == 0)
        low, high = (int(missed[0]), int(missed[-1]) + 1) if len(missed) else (0, 0)
        slow = self._runtime.spawn(self._read_slowly(plan, low, high, long))
        hits = np.r_[:low, high : len(plan.positions)]
        lost = await self._fetch(plan, hits, long)
        await slow
        for again in (lost[lost < low], lost[lost >= high]):
            if len(again):
                await self._read_slowly(plan, int(again.min()), int(again.max()) + 1, long)
        return cut(plan.buffer, offset, length)

    # One aligned block, without NumPy.

    def _try_block(self, block: int, long: bool) -> bytearray | None:
        contents = self._contents
        if staged := self._staging.copy_of(block):
            return staged
        address, checksum, _ = self._map.lookup(block)
        if address <= ZERO:
            return bytearray(BLOCK_BYTES)
        if block in self._arriving:
            contents.write_buffer.drain()
        if not (place := self._place_of(block)):
            data = self._inner.try_read(block << BLOCK_SHIFT, BLOCK_BYTES)
            if data is not None:
                self.misses += 1
                if long:
                    contents.bypassed_blocks += 1
                else:
                    contents.write_buffer.add_block(block, data)
            return data
        if self._in_memory[place]:
            data = bytearray(contents.section_of(place).kept_payload(place))
        elif not contents.device.try_read(place << BLOCK_SHIFT, (data := bytearray(BLOCK_BYTES),)):
            return None
        return data if self._accept(block, place, data, checksum, long) else None

    async def _read_block(self, block: int, long: bool) -> bytearray | None:
        """None for anything but a plain hit on the cache device."""
        place = self._place_of(block)
        if not place or self._in_memory[place] or block in self._arriving:
            return None
        if self._staging.index.slot_of(block) is not None:
            return None
        address, checksum, _ = self._map.lookup(block)
        if address <= ZERO:
            return None
        data = await self.fetcher.read([(place, 1)])
        # Looking again also brings back the leaf, where `_accept` reads the stamp.
        if data is None or self._map.lookup(block)[1] != checksum or self._place_of(block) != place:
            return None
        if self._accept(block, place, data, checksum, long):
            return data
        self._reject(np.array([place]))
        return None

    def _accept(self, block: int, place: int, data: bytearray, checksum: int, long: bool) -> bool:
        """The block has just been looked up in the map."""
        if self._checksum(data) != checksum:
            return False
        row = (
            self._map.cache.directory.item(block >> LEAF_SHIFT) * LEAF_BLOCKS + block % LEAF_BLOCKS
        )
        if self._stamps[place] not in (self._map.cache.words[row * WORDS + STAMP], UNSTAMPED):
            return False
        if not long:
            self._touched[place] = 1
        self._sections[place >> self._unit_shift].hits += 1
        return True

    # Any range.

    def _plan(self, offset: int, length: int) -> _Plan:
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        if self._arriving and not self._arriving.keys().isdisjoint(range(first, end)):
            self._contents.write_buffer.drain()
        buffer = aligned_bytes((end - first) * BLOCK_BYTES)
        entries = self._map.get(np.arange(first, end))
        stored = entries[:, ADDRESS] > ZERO
        stored[self._staging.copy_into(buffer, first)] = False
        positions = stored.nonzero()[0]
        places = self._index.places_of(positions + first)
        stamps = self._index.stamps.take(places)
        stale = (stamps != entries[:, STAMP].take(positions)).nonzero()[0]
        if len(stale) and len(stale := stale.compress(stamps.take(stale) != UNSTAMPED)):
            self._reject(places[stale])
            places[stale] = 0
        if self._contents.failure:
            places[:] = 0
        return _Plan(first, buffer, entries, positions, places)

    def _run_of(self, first: int, end: int) -> int:
        """The first place, if the range was hit before and lies in one piece on the device."""
        place, blocks = self._place_of(first), range(first, end)
        end_place = place + end - first
        whole = (
            self._touched.count(1, place, end_place) == end - first
            and self._in_memory.find(1, place, end_place) < 0
            and self._index.tags[place:end_place].tolist() == list(range(first + 1, end + 1))
            and self._contents.section_of(place) is self._contents.section_of(end_place - 1)
            and (not self._arriving or self._arriving.keys().isdisjoint(blocks))
            and not len(self._staging.blocks_in(first, end))
        )
        return place if whole else 0

    def _try_range(self, offset: int, length: int, long: bool) -> bytearray | None:
        first, end = offset >> BLOCK_SHIFT, divide_up(offset + length, BLOCK_BYTES)
        if place := self._run_of(first, end):
            buffer = aligned_bytes((end - first) * BLOCK_BYTES)
            expected = self._map.get(np.arange(first, end))[:, CHECKSUM].tolist()
            if not self._try_device(place << BLOCK_SHIFT, (buffer,)):
                return None
            if list(map(self._checksum, block_views(buffer))) != expected:
                return None
            self._contents.section_of(place).hits += end - first
            return cut(buffer, offset, length)
        plan = self._plan(offset, length)
        if not plan.places.all():
            data = self._inner.try_read(plan.first << BLOCK_SHIFT, len(plan.buffer))
            if data is None:
                return None
            plan.buffer = data
            self.misses += len(plan.positions)
            self._promote(plan, plan.positions[plan.places == 0], long)
            return cut(data, offset, length)
        views, places = block_views(plan.buffer, plan.positions.tolist()), plan.places.tolist()
        for start, end in self._runs_on_device(places, views):
            if not self._contents.device.try_read(places[start] << BLOCK_SHIFT, views[start:end]):
                return None
        if (self._checksums.many(views) != plan.entries[plan.positions, CHECKSUM]).any():
            return None
        del views
        self._count_hits(plan.places, long)
        return cut(plan.buffer, offset, length)

    async def _fetch(self, plan: _Plan, chosen: Numbers, long: bool) -> Numbers:
        """Fill some of a plan's positions from the cache. Returns those of `chosen` that failed."""
        if not len(chosen):
            return chosen
        positions, places = plan.positions[chosen], plan.places[chosen]
        views, numbers = block_views(plan.buffer, positions.tolist()), places.tolist()
        if pieces := self._runs_on_device(numbers, views):
            data = await self.fetcher.read([(numbers[start], end - start) for start, end in pieces])
            if data is None:
                return chosen
            targets = positions[[index for start, end in pieces for index in range(start, end)]]
            _rows(plan.buffer)[targets] = _rows(data)
        # An extent may have been evicted and written again meanwhile.
        kept = self._index.tags[places] == positions + plan.first + 1
        sound = self._checksums.many(views) == plan.entries[positions, CHECKSUM]
        self._reject(places[kept & ~sound])
        self._count_hits(places[kept & sound], long)
        return chosen.compress(~(kept & sound))

    async def _read_slowly(self, plan: _Plan, low: int, high: int, long: bool) -> None:
        """Fill a plan's positions from the `low`th to the `high`th from the volume's device."""
        if low == high:
            return
        positions = plan.positions[low:high]
        start, end = int(positions[0]) << BLOCK_SHIFT, int(positions[-1]) + 1 << BLOCK_SHIFT
        data = await self._inner.read((plan.first << BLOCK_SHIFT) + start, end - start)
        memoryview(plan.buffer)[start:end] = data
        self.misses += len(positions)
        if not long:
            blocks = positions + plan.first
            wanted = (self._map.get(blocks)[:, _VERSION] == plan.entries[positions, _VERSION]).all(
                1
            )
            wanted &= self._index.places_of(blocks) == 0
            if len(staged := self._staging.blocks_in(int(blocks[0]), int(blocks[-1]) + 1)):
                wanted &= ~np.isin(blocks, staged)
            positions = positions[wanted]
        self._promote(plan, positions, long)

    def _promote(self, plan: _Plan, positions: Numbers, long: bool) -> None:
        if long:
            self._contents.bypassed_blocks += len(positions)
            return
        whole, numbers = memoryview(plan.buffer), positions.tolist()
        for start, end in runs(positions):
            data = whole[numbers[start] << BLOCK_SHIFT : numbers[end - 1] + 1 << BLOCK_SHIFT]
            self._contents.write_buffer.add(plan.first + numbers[start], data, len(plan.entries))

    def _runs_on_device(self, places: list[int], views: list[memoryview]) -> list[tuple[int, int]]:
        """Copies what is kept in memory, and cuts the rest into runs of consecutive places."""
        contents, pieces = self._contents, list[tuple[int, int]]()
        start = end = 0
        for index, place in enumerate(places):
            if self._in_memory[place]:
                views[index][:] = contents.section_of(place).kept_payload(place)
            elif index == end > start and place == places[index - 1] + 1:
                end += 1
            else:
                pieces.append((start, end))
                start, end = index, index + 1
        return [*pieces, (start, end)][1:]

    def _count_hits(self, places: Numbers, long: bool) -> None:
        if not long:
            self._index.touched_array[places] = 1
        for unit, count in Counter((places >> self._unit_shift).tolist()).items():
            self._sections[unit].hits += count

    def _reject(self, places: Numbers) -> None:
        if len(places) and not self.rejected_blocks:
            log.warning("the cache holds stale or damaged blocks; reading those from the volume")
        self.rejected_blocks += len(places)
        self._contents.forget(places)


def _rows(buffer: bytearray) -> "np.ndarray[tuple[int, int], np.dtype[np.uint8]]":
    return np.frombuffer(buffer, np.uint8).reshape(-1, BLOCK_BYTES)

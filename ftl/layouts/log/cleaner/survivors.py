"""Finds the blocks in chunks of victims that are live and sound.

A victim's summaries say which blocks to ask the map about. A chunk is taken whole or not at all:
moving part of a segment that must be kept would use up space, and free none.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers, distinct
from ftl.core.buffers import block_views
from ftl.core.runtime import Lane, Runtime
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Source
from ftl.engine.base import Counters
from ftl.engine.fetch import Fetched, Given, fetch
from ftl.format.checksums import DAMAGED
from ftl.format.frames import DELTA, OFFSET_SHIFT, frame_in, span_bytes
from ftl.format.summary import Summary
from ftl.layouts.log.cleaner.chunks import Chunk, ChunkReader
from ftl.layouts.log.cleaner.quarantine import Quarantine
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.healing.casebook import Casebook
from ftl.layouts.log.streams import Streams
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME
from ftl.map.snapshots import BLOCK_MASK, is_catalog_block

log = logging.getLogger(__name__)


class Packed(NamedTuple):
    blocks: Numbers
    entries: Entries
    frames: list[Buffer]


@dataclass
class Survivors:
    slots: Numbers
    blocks: Numbers
    entries: Entries
    #: The compressed ones have no slots yet, since a chunk can hold more than there are.
    packed: Packed
    #: The live hole maps and catalog blocks, drawn anew from memory whatever the device holds.
    hole_maps: tuple[Numbers, Entries]
    catalog_blocks: list[int]
    chunks: list[Chunk]


@dataclass(eq=False)
class SurvivorReader:
    _log: Log
    _chunks: ChunkReader
    _streams: Streams
    _quarantine: Quarantine
    _device: Source
    _runtime: Runtime
    _counters: Counters
    _casebook: Casebook

    def __post_init__(self) -> None:
        self._checksums, self._pool = self._streams.staging.checksums, self._streams.staging.pool

    def prefetch(self, victims: list[int]) -> None:
        self._chunks.prefetch(victims)

    async def read(self, victims: list[int], start: int, size: int, *, trial: bool) -> Survivors:
        """Reads `size` blocks from `start` in each. A `trial` only finds the faults."""
        slots = self._streams.take_for_survivors(len(victims) * size)
        chunks = await self._chunks.read(victims, start, slots)

        look = partial(self._log.lagging_map.look, partial(self._look_up, chunks))
        ids, chunk_of, entries = await look()
        if faulty := [chunk for chunk in chunks if chunk.failed or chunk.unlisted]:
            for chunk in faulty:
                if await self._chunks.mend(chunk):
                    chunk.failed = chunk.unlisted = False
            ids, chunk_of, entries = await look()
        blocks = ids & BLOCK_MASK
        places = entries[:, ADDRESS] - np.array([chunk.address for chunk in chunks]).take(chunk_of)
        live = (places >= 0) & (places < size)
        places += chunk_of * size
        hole_maps = live & (blocks >= self._log.first_hole_map)
        catalog_blocks = live & is_catalog_block(ids)
        live &= ~(hole_maps | catalog_blocks)
        # A block rewritten within a chunk is listed more than once.
        packed = (live & (entries[:, FRAME] != 0)).nonzero()[0]
        packed = packed[np.unique(ids.take(packed), return_index=True)[1]]
        live &= entries[:, FRAME] == 0
        listed_at = np.full(len(slots), -1)
        listed_at[places[live]] = live.nonzero()[0]

        frames: list[Buffer] = []
        lost = []
        if len(rows := np.append(packed, self._raw_suspects(slots, listed_at, entries))):
            job = partial(self._fetch, chunks, slots, places.take(rows), entries.take(rows, axis=0))
            fetched = await self._runtime.run(Lane.CLEAN, job)
            frames = fetched.stored[: len(packed)]
            for index, error in fetched.failed.items():
                row, found = rows.item(index), None if error else fetched.stored[index]
                if self._is_lost(chunks[chunk_of[row]], entries[row], found, fetched.bases):
                    lost.append(row)
        wanted = np.array([not (trial or chunk.failed) for chunk in chunks])
        for row in lost:
            if wanted[chunk_of[row]]:
                self._casebook.note_lost(blocks.item(row), entries[row])
                entries[row, CHECKSUM] = DAMAGED
                self._counters.checksum_failures += 1
                log.warning("the block at byte %d is damaged", blocks[row] * BLOCK_BYTES)

        kept = (listed_at >= 0) & wanted.repeat(size)
        self._streams.release(slots[~kept])
        moving = wanted.take(chunk_of.take(packed))
        chosen, packed = listed_at[kept], packed[moving]
        hole_maps = (hole_maps & wanted.take(chunk_of)).nonzero()[0]
        hole_maps = hole_maps[np.unique(ids[hole_maps], return_index=True)[1]]
        return Survivors(
            slots[kept],
            blocks.take(chosen),
            entries.take(chosen, axis=0),
            Packed(
                blocks.take(packed), entries.take(packed, axis=0), list(compress(frames, moving))
            ),
            (blocks[hole_maps], entries[hole_maps]),
            np.unique(blocks[catalog_blocks & wanted.take(chunk_of)]).tolist(),
            chunks,
        )

    async def search_map(self, segment: int, stopping: Callable[[], bool]) -> None:
        """List a segment's blocks from the whole map, because its summaries do not."""
        log.warning("the summaries of segment %d do not list it all; the map will", segment)
        found, maps = [NO_NUMBERS], self._log.maps
        settled = None if maps.deleted else (maps.era, maps.eras.copy())
        first, block_map = 0, self._log.lagging_map
        end = block_map.end_id
        while first < end:
            blocks, entries, first = await block_map.look(partial(block_map.step, first, end))
            found.append(blocks[entries[:, ADDRESS] >> self._log.table.shift == segment])
            await self._runtime.pause()
            if stopping():
                return
        ids = np.concatenate(found)
        # A deletion moves entries to where the walk has been. An empty list must be a true one.
        if len(ids) or (settled == (maps.era, maps.eras) and not maps.deleted):
            self._quarantine.set_blocks(segment, ids)

    def _look_up(self, chunks: list[Chunk]) -> tuple[Numbers, Numbers, Entries]:
        """The ids that they list, the index of each one's chunk, and their entries."""
        lists = [self._listed(chunk) for chunk in chunks]
        ids = np.concatenate(lists)
        self._log.maps.consult_for_moving(ids)
        chunk_of = np.arange(len(lists)).repeat([len(each) for each in lists])
        return ids, chunk_of, self._log.lagging_map.get(ids)

    def _listed(self, chunk: Chunk) -> Numbers:
        listed: list[Summary] = []
        position, unit, whole = 0, self._log.space.budget.unit_blocks, True
        while position < len(chunk.blocks):
            summary = Summary.decode(
                chunk.blocks[position], self._checksums.volume_id, chunk.address + position
            )
            if summary is None or position in chunk.unreadable:
                position, whole = position + unit - position % unit, False
            else:
                listed.append(summary)
                position, chunk.has_summary = position + summary.length, True
        if (known := self._quarantine.blocks_of(chunk.victim)) is not None:
            return known
        if whole:
            return self._log.ids_in(listed)
        # No search of the map will help while the device gives nothing at all.
        silent = len(chunk.unreadable) == len(chunk.blocks)
        chunk.failed = silent and not self._quarantine.gives_up_unreadable(chunk.victim)
        chunk.unlisted = not chunk.failed
        return NO_NUMBERS

    def _raw_suspects(self, slots: Numbers, listed_at: Numbers, entries: Entries) -> Numbers:
        """The rows of the raw blocks that fail their checksums. The others need no worker."""
        if not self._checksums.payloads:
            return NO_NUMBERS
        places = (listed_at >= 0).nonzero()[0]
        views, rows = self._pool.views_of(slots.take(places)), listed_at.take(places)
        suspects: Numbers = rows[self._checksums.verify(views, entries[rows, CHECKSUM])]
        return suspects

    def _fetch(
        self, chunks: list[Chunk], slots: Numbers, places: Numbers, entries: Entries
    ) -> Fetched:
        """On a worker. Verifies what the chunks have at these places, and reads bad ones again."""
        # A frame may go on in the next block.
        used = distinct(np.minimum(np.append(places, places + 1), len(slots) - 1))
        stored = b"".join(self._pool.views_of(slots[used]))
        starts = (used.searchsorted(places) * BLOCK_BYTES).tolist()
        pieces = zip(slots[places].tolist(), starts, entries[:, FRAME].tolist(), strict=True)
        given = [
            frame_in(stored, start, word) if word else self._pool.views[slot]
            for slot, start, word in pieces
        ]
        around = {
            chunk.address + place: chunk.blocks[place]
            for chunk in (chunks if (entries[:, FRAME] & DELTA).any() else ())
            for place in range(len(chunk.blocks) if chunk.parts is None else 0)
        }
        return fetch(
            self._device, self._checksums, entries, given=Given(given, around), to_move=True
        )

    def _is_lost(
        self, chunk: Chunk, entry: Entries, stored: Buffer | None, bases: list[bytearray]
    ) -> bool:
        """Judge a bad block, by what was read of it. One that may yet come back fails its chunk."""
        if entry[CHECKSUM] == DAMAGED:
            return False
        address, word = int(entry[ADDRESS]), int(entry[FRAME])
        place = address - chunk.address
        span = chunk.blocks[place : place + span_bytes(word) // BLOCK_BYTES]
        if word & DELTA and stored is not None:
            # The fault may lie in any of its bases.
            span += [view for found in bases for view in block_views(found)]
            stored = b"".join([stored, *bases]) if not _is_blank(stored) else stored
        # Every glitch can give these, so to read them twice proves nothing.
        blank = any(map(_is_blank, [*span, stored or b""]))
        position = address * BLOCK_BYTES + (word >> OFFSET_SHIFT)
        found = None if stored is None else self._checksums.one(stored)
        # A copy of a summary says nothing of the blocks around the original.
        works = chunk.has_summary and chunk.parts is None and not blank
        lost = self._quarantine.is_lost(chunk.victim, position, found, device_works=works)
        chunk.failed |= not lost
        return lost


def _is_blank(stored: Buffer) -> bool:
    data = bytes(stored)
    return data[:1] in (b"\0", b"\xff") and data == data[:1] * len(data)

"""Turns a batch into appends: finds their places, writes their summaries, and queues them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import Entries, Numbers
from ftl.core.buffers import block_views, enclosed, picked
from ftl.core.units import BLOCK_BYTES, round_up
from ftl.devices.base import Buffer
from ftl.engine.commit import Commits
from ftl.engine.write import WriteQueue, WriteRequest, Writes
from ftl.format.frames import ZEROES_FORM, locate
from ftl.format.summary import Summary
from ftl.layouts.log.copies import SummaryRing, Trim
from ftl.layouts.log.core.mapper import Mapper
from ftl.layouts.log.deltas import DeltaSearch, Packed
from ftl.layouts.log.heads import Heads, Place
from ftl.layouts.log.holes import HoleMaps
from ftl.layouts.log.streams import Streams

_PADDING = bytes(BLOCK_BYTES)


@dataclass(slots=True)
class Batch:
    #: How many of the blocks, in order, go to which stream.
    counts: dict[int, int]
    blocks: Entries
    checksums: Entries
    payloads: Sequence[Buffer]
    #: None if they stay as they are.
    packed: Packed | None
    #: Points the map at these addresses and frame words. Returns the blocks' dates, if any.
    remap: Callable[[Numbers, Numbers], Entries | None]
    #: Called once the device has them.
    release: Callable[[], None]


@dataclass(eq=False)
class Appender:
    _heads: Heads
    _holes: HoleMaps
    _mapper: Mapper
    _copies: SummaryRing
    _waiting: Streams
    _search: DeltaSearch
    _queue: WriteQueue
    _commits: Commits

    def __post_init__(self) -> None:
        self._grouper, self._staging = self._mapper.grouper, self._waiting.staging
        self._volume_id = self._staging.checksums.volume_id
        #: The sequence numbers of the last append, and of the last one that is durable.
        self.sequence = self.durable = 0
        #: What `last` gave as the previous run ended.
        self.last_before: list[int] | None = None
        self._last: Summary | None = None
        self._prepared_end = 0

    def begin_epoch(self, first_sequence: int) -> None:
        self.sequence = self.durable = first_sequence

    def append(self, batch: Batch) -> None:
        packed = batch.packed
        places, listed = self._place(batch.counts, packed), self._heads.listed_bytes
        found = [locate(place.address, place.data_blocks, place.forms, listed) for place in places]
        dates = batch.remap(*(found[0] if len(found) == 1 else np.concatenate(found, axis=1)))
        writes: Writes = []
        done = length = 0
        for place in places:
            start, done, length = done, done + place.data_blocks, length + place.length
            eras = None if dates is None else dates[start:done]
            lists = batch.blocks[start:done], batch.checksums[start:done], eras
            summary = self._summary(place, *lists)
            if packed is None or place.forms is None:
                first = summary.ljust(BLOCK_BYTES, b"\0")
                padding = _PADDING if place.data_blocks + 1 < place.length else None
                buffers = enclosed(batch.payloads, start, done, first, padding)
            else:
                framed = b"".join([summary, *packed.frames_for(place.forms, start)])
                raw = (place.forms == 0).nonzero()[0] + start
                head = block_views(memoryview(framed + bytes(-len(framed) % BLOCK_BYTES)))
                rest = [_PADDING] * (place.length - len(head) - len(raw))
                buffers = picked(batch.payloads, raw, head, rest)
            writes.append((place.address * BLOCK_BYTES, buffers))
        gain_bytes = 0
        if packed and packed.sketches:
            gain_bytes = self._remember(places, found, batch.payloads, packed)
            self._waiting.unwritten_gain_bytes += gain_bytes
        written = partial(self._written, places, batch.release, gain_bytes)
        synced = partial(self._synced, self.sequence)
        self._queue.add(WriteRequest(writes, length * BLOCK_BYTES, written, synced))

    def note_trim(self, first: int, end: int) -> None:
        self._copies.add_trim(Trim(self.sequence, first, end))

    def prepare_unit(self, unit_blocks: int) -> None:
        """Tell the device, once, that small appends will fill the rest of the last one's unit."""
        end = self._last.address + self._last.length if self._last else 0
        if (unit_end := round_up(end, unit_blocks)) != self._prepared_end:
            self._prepared_end = unit_end
            self._queue.prepare(end * BLOCK_BYTES, (unit_end - end) * BLOCK_BYTES)

    def last(self) -> list[int] | None:
        """The last append's address and sequence number, and one stored block of it."""
        if not (summary := self._last):
            return self.last_before
        addresses, words = summary.locate()
        # The furthest one, since frames in the summary's own block share its fate.
        index = int((addresses * (words != ZEROES_FORM)).argmax())
        block = summary.checksums.item(index), addresses.item(index), words.item(index)
        return [summary.address, summary.sequence, *block]

    def _place(self, counts: dict[int, int], packed: Packed | None) -> list[Place]:
        places, done, now = [], 0, self._grouper.now
        for stream, count in counts.items():
            end = done + count
            while done < end:
                self.sequence += 1
                generation = self._heads.generation_of(stream)
                rest = packed.forms_in(generation, done, end) if packed else None
                places.append(self._heads.advance(stream, end - done, rest, self.sequence, now))
                done += places[-1].data_blocks
        return places

    def _remember(
        self,
        places: list[Place],
        found: list[tuple[Numbers, Numbers]],
        payloads: Sequence[Buffer],
        packed: Packed,
    ) -> int:
        """Offer the blocks as bases. Returns how many bytes their own deltas have saved."""
        done = gain_bytes = 0
        for place, located in zip(places, found, strict=True):
            start, done = done, done + place.data_blocks
            if place.head.stream == self._grouper.flush_stream:
                part = payloads[start:done], packed.sketches[start:done]
                gain_bytes += self._search.remember(place.head.generation, located, *part)
        return gain_bytes

    def _summary(
        self, place: Place, blocks: Entries, checksums: Entries, eras: Entries | None
    ) -> bytes:
        # A kill may stop a batch early, so only its last append speaks for all of it.
        last = place.sequence == self.sequence
        summary = Summary(
            place.address,
            place.sequence,
            place.head.generation,
            self.durable,
            self._waiting.watermark() if last else 0,
            self._commits.number,
            self._grouper.now,
            self._mapper.digest if last else None,
            place.length,
            place.head.stream,
            self._holes.to_log(blocks),
            checksums,
            place.forms,
            self._holes.grown,
            eras,
        )
        used = summary.encode(self._volume_id)[: summary.used_bytes]
        self._copies.add(used)
        self._last = summary
        return used

    def _written(self, places: list[Place], release: Callable[[], None], gain_bytes: int) -> None:
        self._waiting.unwritten_gain_bytes -= gain_bytes
        release()
        for place in places:
            if place.closes:
                self._heads.close(place.head.segment, self._grouper.now)

    def _synced(self, sequence: int) -> None:
        if sequence > self.durable:
            self.durable = self._staging.synced_sequence = sequence

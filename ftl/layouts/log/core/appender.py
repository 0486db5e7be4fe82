"""Turns a batch into appends: finds their places, writes their summaries, and queues them.

Every flush of a database comes through here with a few blocks, so there is no NumPy on its way.
"""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ftl.core.arrays import Entries
from ftl.core.buffers import block_views, enclosed, picked
from ftl.core.units import BLOCK_BYTES, round_up
from ftl.devices.base import Buffer
from ftl.engine.commit import Commits
from ftl.engine.write import WriteQueue, WriteRequest
from ftl.format.frames import ZEROES_FORM, locate
from ftl.format.parity import TRAILER_BLOCKS
from ftl.format.summary import Summary, encode_dates, encode_summary
from ftl.layouts.log.copies import SummaryRing, Trim
from ftl.layouts.log.core.mapper import Mapper
from ftl.layouts.log.core.stripes import Stripes
from ftl.layouts.log.deltas import DeltaSearch, Packed
from ftl.layouts.log.heads import Head, Heads, Place
from ftl.layouts.log.streams import Streams

_PADDING = bytes(BLOCK_BYTES)


@dataclass(slots=True)
class Batch:
    #: How many of the blocks, in order, go to which stream.
    counts: dict[int, int]
    #: As summaries list them.
    blocks: bytes
    checksums: bytes
    payloads: Sequence[Buffer]
    #: None if they stay as they are.
    packed: Packed | None
    #: Points the map at these addresses and frame words. Returns the blocks' dates, if any.
    remap: Callable[[list[int], list[int]], Entries | None]
    #: Called once the device has them.
    release: Callable[[], None]


_EMPTY = Batch({}, b"", b"", (), None, lambda addresses, words: None, lambda: None)


@dataclass(eq=False)
class Appender:
    _heads: Heads
    _stripes: Stripes
    _mapper: Mapper
    _copies: SummaryRing
    _waiting: Streams
    _search: DeltaSearch
    _queue: WriteQueue
    _commits: Commits

    def __post_init__(self) -> None:
        self._grouper, self._staging = self._mapper.grouper, self._waiting.staging
        self._segment_blocks = 1 << self._heads.table.shift
        self._volume_id = self._staging.checksums.volume_id
        #: The sequence numbers of the last append, and of the last one that is durable.
        self.sequence = self.durable = 0
        #: What `last` gave as the previous run ended.
        self.last_before: list[int] | None = None
        #: Whether the volume's size has grown, which every summary says.
        self.grown = False
        #: The summary of the last append with blocks, and the address after that append.
        self._last, self._last_end = b"", 0
        self._prepared_end = 0

    def begin_epoch(self, first_sequence: int) -> None:
        self.sequence = self.durable = first_sequence

    def append(self, batch: Batch) -> None:
        heads, packed, now = self._heads, batch.packed, self._grouper.now
        places: list[Place] = []
        addresses: list[int] = []
        words: list[int] = []
        listed, end = heads.listed_bytes, 0
        for stream, count in batch.counts.items():
            end += count
            while (done := len(words)) < end:
                self.sequence += 1
                rest = packed.forms_in(heads.generation_of(stream), done, end) if packed else None
                places.append(place := heads.advance(stream, end - done, rest, self.sequence, now))
                located = locate(place.address, place.data_blocks, place.forms, listed)
                addresses += located[0]
                words += located[1]
        self._write(batch, places, batch.remap(addresses, words), addresses, words)

    def pad(self, head: Head, *, to_end: bool) -> None:
        """Append nothing but padding and parity, up to the end of the stripe or of the segment."""
        advance = self._heads.advance_over_unit if to_end else self._heads.advance_to_trailer
        while head.position < self._segment_blocks if to_end else head.lacks_trailer:
            self.sequence += 1
            self._write(_EMPTY, [advance(head, self.sequence)], None, [], [])

    def forget_closed_stripes(self) -> None:
        shift = self._heads.table.shift
        heads = self._heads.all()
        self._stripes.keep_only({(each.segment << shift) + (each.stripe or 0) for each in heads})

    def note_trim(self, first: int, end: int) -> None:
        self._copies.add_trim(Trim(self.sequence, first, end))

    def prepare_unit(self, unit_blocks: int) -> None:
        """Tell the device, once, that small appends will fill the rest of the last one's unit."""
        end = self._last_end
        if (unit_end := round_up(end, unit_blocks)) != self._prepared_end:
            self._prepared_end = unit_end
            self._queue.prepare(end * BLOCK_BYTES, (unit_end - end) * BLOCK_BYTES)

    def last_summary(self) -> Summary | None:
        return Summary.decode_copy(self._last, 0, self._volume_id) if self._last else None

    def last(self) -> list[int] | None:
        """The last append's address and sequence number, and one stored block of it."""
        if not (summary := self.last_summary()):
            return self.last_before
        addresses, words = summary.locate()
        # The furthest one, since frames in the summary's own block share its fate.
        index = int((addresses * (words != ZEROES_FORM)).argmax())
        block = summary.checksums.item(index), addresses.item(index), words.item(index)
        return [summary.address, summary.sequence, *block]

    def _write(
        self,
        batch: Batch,
        places: list[Place],
        dates: Entries | None,
        addresses: list[int],
        words: list[int],
    ) -> None:
        packed, request = batch.packed, WriteRequest([], 0)
        done = gain_bytes = 0
        for place in places:
            start, done = done, done + place.data_blocks
            checksums = batch.checksums[4 * start : 4 * done]
            summary = self._summary(
                place,
                batch.blocks[4 * start : 4 * done],
                checksums,
                None if dates is None else encode_dates(dates[start:done]),
            )
            trailer = bytearray(TRAILER_BLOCKS * BLOCK_BYTES) if place.ends_stripe else None
            buffers = _buffers(batch, place, start, summary, trailer)
            request.writes.append((place.address * BLOCK_BYTES, buffers))
            request.size_bytes += place.length * BLOCK_BYTES
            if place.stripe is not None:
                known = b"" if place.forms else checksums
                request.before += (self._stripes.job(place, buffers, known, trailer),)
            if packed and packed.sketches and place.head.stream == self._grouper.flush_stream:
                located = addresses[start:done], words[start:done], batch.payloads[start:done]
                sketches = packed.sketches[start:done]
                gain_bytes += self._search.remember(place.head.generation, *located, sketches)
        self._waiting.unwritten_gain_bytes += gain_bytes
        request.written = partial(self._written, places, batch.release, gain_bytes)
        request.synced = partial(self._synced, self.sequence)
        self._queue.add(request)

    def _summary(self, place: Place, blocks: bytes, checksums: bytes, eras: bytes | None) -> bytes:
        # A kill may stop a batch early, so only its last append speaks for all of it.
        last, head = place.sequence == self.sequence, place.head
        summary = encode_summary(
            self._volume_id,
            (
                place.address,
                place.sequence,
                head.generation,
                self.durable,
                self._waiting.watermark() if last else 0,
                self._commits.number,
                self._grouper.now,
            ),
            self._mapper.digest if last else None,
            (place.length, head.stream),
            (blocks, checksums, array("H", place.forms).tobytes() if place.forms else None, eras),
            (self.grown, place.stripe is not None, place.ends_stripe),
        )
        self._copies.add(summary)
        if blocks:
            self._last, self._last_end = summary, place.address + place.length
        return summary

    def _written(self, places: list[Place], release: Callable[[], None], gain_bytes: int) -> None:
        self._waiting.unwritten_gain_bytes -= gain_bytes
        release()
        while self._stripes.gaps:
            self._heads.table.note_without_parity(self._stripes.gaps.pop() // self._segment_blocks)
        for place in places:
            if not (place.address + place.length) % self._segment_blocks:
                self._heads.close(place.head.segment, self._grouper.now)

    def _synced(self, sequence: int) -> None:
        if sequence > self.durable:
            self.durable = self._staging.synced_sequence = sequence


def _buffers(
    batch: Batch, place: Place, start: int, summary: bytes, trailer: bytearray | None
) -> Sequence[Buffer]:
    """The blocks of one append, whose first is at `start` in the batch."""
    raw: list[int] = []
    if batch.packed and place.forms:
        framed = b"".join([summary, *batch.packed.frames_for(place.forms, start)])
        head = block_views(memoryview(framed + _PADDING[: -len(framed) % BLOCK_BYTES]))
        if 0 in place.forms:
            raw = [index for index, form in enumerate(place.forms, start) if not form]
        padding = place.length - len(head) - len(raw)
    else:
        padding = place.length - 1 - place.data_blocks
    rest: list[Buffer] = [_PADDING] * padding
    if trailer:
        rest[-TRAILER_BLOCKS:] = block_views(trailer)
    if place.forms:
        return picked(batch.payloads, raw, head, rest) if raw else [*head, *rest]
    first = summary.ljust(BLOCK_BYTES, b"\0")
    return enclosed(batch.payloads, start, start + place.data_blocks, first, rest)

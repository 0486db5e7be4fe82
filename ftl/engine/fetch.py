"""The one read that may wait: it fetches stored blocks, verifies them, and tries bad ones again.

Clients, the cleaner, defrag, `check` and recovery all end here. Their quicker ways may only succeed
or decline, so this is the only place that mends a block, or calls it damaged or unreadable.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ftl.core.arrays import Entries, Numbers, runs
from ftl.core.buffers import aligned_bytes, block_views
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT, divide_up
from ftl.devices.base import Buffer, Source, read_through_gaps
from ftl.engine.write import WriteQueue
from ftl.format.checksums import DAMAGED, Checksums
from ftl.format.codecs import decompress_many
from ftl.format.deltas import Decoder, without_bases
from ftl.format.frames import CODEC_SHIFT, DELTA, FORM_MASK, ZEROES_FORM, frame_in, span_bytes
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME

T = TypeVar("T")

#: Reading through a gap this short is cheaper than a second request to a slow disk.
_GAP_BLOCKS = 32
_JOBS_FOR_A_CLIENT = 8
#: These bound the memory that one call takes besides its result.
_READ_AT_ONCE, _DECODED_AT_ONCE = 1024, 512


@dataclass(slots=True)
class Fetched:
    #: For each entry: its block if that is raw, and otherwise its frame.
    stored: list[Buffer]
    #: By index, those that are bad: why the read failed, or None if it gave wrong bytes.
    failed: dict[int, OSError | None]
    read_bytes: int = 0
    #: What the device gave for the bases of deltas that had to be tried again.
    bases: list[bytearray] = field(default_factory=list)


class Given(NamedTuple):
    """What a first reading got."""

    #: As in `Fetched`.
    stored: list[Buffer]
    #: By address, the blocks among which the bases of any deltas may lie.
    around: Mapping[int, Buffer]


def fetch(
    source: Source,
    checksums: Checksums,
    entries: Entries,
    blocks: Sequence[memoryview] | None = None,
    *,
    given: Given | None = None,
    tolerant: bool = True,
    to_move: bool = False,
    quietly: bool = False,
) -> Fetched:
    """Waits for I/O. The addresses rise, unless the caller has `given` a first reading.

    `blocks`, if any, are filled with the blocks themselves. Unless `tolerant`, a read that fails
    twice raises its error. A delta that is `to_move` is returned as it is stored without bases.
    Damage that is mended `quietly` is left as it is.
    """
    attempt = _Attempt(source, checksums, entries, blocks, given, to_move)
    rows = (entries[:, CHECKSUM] != DAMAGED).nonzero()[0]
    unread = attempt.read(rows) if given is None else {}
    bases = _Bases(_Ahead(source, given.around) if given else source, again=False)
    suspects = sorted({*unread, *attempt.wrong(rows, bases)})
    failed: dict[int, OSError | None] = dict.fromkeys(
        (entries[:, CHECKSUM] == DAMAGED).nonzero()[0].tolist()
    )
    # The page cache may have kept what a glitch gave it.
    for offset, length in _spans(entries[sorted(suspects, key=entries[:, ADDRESS].item)]):
        source.evict(offset, length)
    read_bytes, bases = bases.read_bytes, _Bases(source, again=True)
    mended = source.mended(quietly=quietly) if suspects else None
    mended_bases = mended and _Bases(mended, again=False)
    for row in suspects:
        # Alone, since a bad sector may lie in a gap or under a neighbour.
        error = attempt.read(alone := np.array([row])).get(row)
        if error or attempt.wrong(alone, bases):
            error = error or bases.take_error()
            if mended and mended_bases and attempt.mend(row, mended, mended_bases):
                continue
            failed[row] = error
            if error and not tolerant:
                raise error
    return Fetched(attempt.stored, failed, attempt.read_bytes + read_bytes, bases.found)


class _Bases:
    """Reads the bases of deltas. The second time it does so from the medium, and nothing else."""

    def __init__(self, source: Source, *, again: bool) -> None:
        self._source, self._again = source, again
        # A cycle would keep every buffer until the collector comes.
        read = partial(_Bases._read, weakref.proxy(self))
        self.decode = Decoder(read, through_gaps=not again).block
        self.read_bytes = 0
        self.found: list[bytearray] = []
        #: A bad sector may take seconds, and many deltas may need it.
        self._errors: dict[tuple[int, int], OSError] = {}
        self._error: OSError | None = None

    def take_error(self) -> OSError | None:
        """Why the last delta lacked a base, if a read failed."""
        error, self._error = self._error, None
        return error

    def _read(self, offset: int, length: int) -> bytearray | None:
        if (offset, length) not in self._errors:
            if self._again:
                self._source.evict(offset, length)
            try:
                self._source.read(offset, [buffer := aligned_bytes(length)])
            except OSError as error:
                self._errors[offset, length] = error
            else:
                self.read_bytes += length
                self.found += [buffer] * self._again
                return buffer
        self._error = self._errors[offset, length]
        return None


class _Attempt:
    def __init__(
        self,
        source: Source,
        checksums: Checksums,
        entries: Entries,
        blocks: Sequence[memoryview] | None,
        given: Given | None,
        to_move: bool,
    ) -> None:
        self._source, self._checksums, self._to_move = source, checksums, to_move
        self._entries, self._blocks = entries, blocks
        self._addresses, self._words = entries[:, ADDRESS].astype(np.int64), entries[:, FRAME]
        self.stored: list[Any] = given.stored if given else [b""] * len(entries)
        self.read_bytes = 0
        if given is None:
            raw = (self._words == 0).nonzero()[0].tolist()
            views = (
                block_views(aligned_bytes(len(raw) * BLOCK_BYTES))
                if blocks is None
                else map(blocks.__getitem__, raw)
            )
            for row, view in zip(raw, views, strict=True):
                self.stored[row] = view

    def read(self, rows: Numbers) -> dict[int, OSError]:
        """Returns the rows whose request failed."""
        rows = rows[self._words[rows] != ZEROES_FORM]
        unread: dict[int, OSError] = {}
        for start, stop in runs(self._addresses[rows], _GAP_BLOCKS):
            try:
                self._read_run(rows[start:stop], self._source)
            except OSError as error:
                unread |= dict.fromkeys(rows[start:stop].tolist(), error)
        return unread

    def wrong(self, rows: Numbers, bases: _Bases) -> list[int]:
        """Those that fail their checksums."""
        expected = self._entries[:, CHECKSUM]
        codecs = np.minimum(self._words[rows] & FORM_MASK, DELTA) >> CODEC_SHIFT
        raw = rows[codecs == 0]
        views = list(map(self.stored.__getitem__, raw.tolist()))
        wrong = [raw.item(index) for index in self._checksums.verify(views, expected[raw])]
        for codec in sorted(set(codecs.tolist()) - {0}):
            packed = rows[codecs == codec].tolist()
            for start in range(0, len(packed), _DECODED_AT_ONCE):
                part = packed[start : start + _DECODED_AT_ONCE]
                frames = [self.stored[row] for row in part]
                decoded = (
                    list(map(bases.decode, self._addresses[part].tolist(), frames))
                    if codec << CODEC_SHIFT == DELTA
                    else decompress_many(codec, frames)
                )
                for row, block in zip(part, decoded, strict=True):
                    if not block or self._checksums.one(block) != expected.item(row):
                        wrong.append(row)
                    elif self._blocks is not None:
                        self._blocks[row][:] = block
                    elif self._to_move and (word := self._words.item(row)) & DELTA:
                        self.stored[row] = without_bases(block, word, self._checksums.volume_id)
        return wrong

    def mend(self, row: int, source: Source, bases: _Bases) -> bool:
        """Whether that source gives the right bytes."""
        try:
            self._read_run(alone := np.array([row]), source)
        except OSError:
            return False
        return not self.wrong(alone, bases)

    def _read_run(self, rows: Numbers, source: Source) -> None:
        addresses, stored = self._addresses[rows], self.stored
        if not self._words[rows].any():
            read_through_gaps(source, addresses, list(map(stored.__getitem__, rows.tolist())))
            self.read_bytes += addresses.item(-1) + 1 - addresses.item(0) << BLOCK_SHIFT
            return
        while len(rows):
            count = int(addresses.searchsorted(addresses.item(0) + _READ_AT_ONCE))
            offset, length = _span(self._entries[rows[:count]])
            source.read(offset, [buffer := aligned_bytes(length)])
            self.read_bytes += length
            view, starts = memoryview(buffer), (addresses[:count] << BLOCK_SHIFT) - offset
            for row, start in zip(rows[:count].tolist(), starts.tolist(), strict=True):
                if word := self._words.item(row):
                    stored[row] = bytes(frame_in(view, start, word))
                else:
                    stored[row][:] = view[start : start + BLOCK_BYTES]
            rows, addresses = rows[count:], addresses[count:]


def _span(entries: Entries) -> tuple[int, int]:
    """The offset and length of the one request that reads all these."""
    first, last = entries.item(0, ADDRESS), entries.item(-1, ADDRESS)
    rest = max(map(span_bytes, entries[entries[:, ADDRESS] == last, FRAME].tolist()))
    return first << BLOCK_SHIFT, (last - first << BLOCK_SHIFT) + rest


def _spans(entries: Entries) -> list[tuple[int, int]]:
    return [_span(entries[start:stop]) for start, stop in runs(entries[:, ADDRESS], _GAP_BLOCKS)]


class _Ahead(Source):
    """A device with these blocks in their places, as it will be once the queue has written them."""

    def __init__(self, source: Source, at_hand: Mapping[int, Buffer]) -> None:
        self._source, self._at_hand = source, at_hand

    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        first = offset >> BLOCK_SHIFT
        views = [view for buffer in buffers for view in block_views(buffer)]
        if rest := [index for index in range(len(views)) if first + index not in self._at_hand]:
            self._source.read(first + rest[0] << BLOCK_SHIFT, views[rest[0] : rest[-1] + 1])
        for address, view in enumerate(views, first):
            if block := self._at_hand.get(address):
                view[:] = block

    def mended(self, *, quietly: bool = False) -> Source | None:
        mended = self._source.mended(quietly=quietly)
        return mended and _Ahead(mended, self._at_hand)

    def is_remote(self, offset: int, length: int) -> bool:
        return self._source.is_remote(offset, length)

    def prefetch(self, offset: int, length: int) -> None:
        self._source.prefetch(offset, length)

    def evict(self, offset: int, length: int) -> None:
        self._source.evict(offset, length)


class _Pin(Future[None]):
    __slots__ = ("_pins",)

    def __init__(self, runtime: Runtime, pins: dict["_Pin", None]) -> None:
        super().__init__(runtime)
        self._pins = pins

    def __enter__(self) -> None:
        self._pins[self] = None

    def __exit__(self, *exception: object) -> None:
        del self._pins[self]
        self.resolve(None)


class Fetcher:
    """Runs `fetch` for an open volume, whose map is ahead of its device and goes on changing.

    Blocks that still wait in the write queue are taken from there, so a read needs no write to
    succeed. No address is reused while a read that may want it is under way.
    """

    def __init__(
        self, source: Source, checksums: Checksums, queue: WriteQueue, runtime: Runtime
    ) -> None:
        self._source, self._checksums = source, checksums
        self._queue, self._runtime = queue, runtime
        # In order, since a set would make runs differ with the addresses of its members.
        self._pins: dict[_Pin, None] = {}

    def pinned(self) -> _Pin:
        """Meanwhile, no address that the map has now is reused."""
        return _Pin(self._runtime, self._pins)

    async def settled(self) -> None:
        """Wait for the reads under way, which may be using addresses that the map has dropped."""
        for pin in list(self._pins):
            await pin

    def start(
        self,
        entries: Entries,
        blocks: Sequence[memoryview] | None = None,
        *,
        uncached: bool = False,
        to_move: bool = False,
    ) -> Future[Fetched]:
        """For entries of stored blocks, fresh from the map, whose addresses rise.

        With `blocks` a client is waiting: several workers read, and a failed read is raised. Blocks
        that are `to_move` are not pinned. Any others are only being checked, which heals nothing.
        """
        return self._runtime.spawn(self._fetch(entries, blocks, uncached, to_move))

    async def written(self) -> bool:
        """Wait until the device has all that is queued now. False if it takes no more."""
        try:
            await self._queue.drain(waits_out_full=False)
        except OSError:
            return False
        return True

    async def inspect(self, first: int, end: int, job: Callable[[Source], T]) -> T:
        """Run a job that reads what it likes of these addresses."""
        with self.pinned():
            source = self._ahead(np.arange(first, end))
            return await self._runtime.run(Lane.READ, partial(job, source))

    async def _fetch(
        self, entries: Entries, blocks: Sequence[memoryview] | None, uncached: bool, to_move: bool
    ) -> Fetched:
        addresses = entries[:, ADDRESS].astype(np.int64)
        source, groups = self._ahead(addresses), runs(addresses, _GAP_BLOCKS)
        if self._queue.will_write(addresses[entries[:, FRAME] & DELTA > 0]):
            # Its bases may be waiting too.
            source = _Ahead(self._source, self._queue.unwritten())
        share = divide_up(len(groups), 1 if blocks is None else _JOBS_FOR_A_CLIENT)
        jobs = []
        with nullcontext() if to_move else self.pinned():
            for index in range(0, len(groups), share or 1):
                part = groups[index : index + share]
                rows = slice(part[0][0], part[-1][1])
                if blocks is None:
                    job = partial(self._in_background, source, entries[rows], uncached, to_move)
                else:
                    wanted = entries[rows], blocks[rows]
                    job = partial(fetch, source, self._checksums, *wanted, tolerant=False)
                jobs.append(self._runtime.run(self._lane(addresses, part), job))
            whole, failure = Fetched([], {}), None
            # Every job is waited for, since each still needs its addresses.
            for started in jobs:
                try:
                    found = await started
                except Exception as error:
                    failure = error
                    continue
                whole.failed |= {len(whole.stored) + at: why for at, why in found.failed.items()}
                whole.stored += found.stored
                whole.read_bytes += found.read_bytes
        if failure:
            raise failure
        return whole

    def _in_background(
        self, source: Source, entries: Entries, uncached: bool, to_move: bool
    ) -> Fetched:
        """On one worker, with all its requests under way at once."""
        spans = _spans(entries[entries[:, FRAME] != ZEROES_FORM])
        for offset, length in spans if uncached else ():
            source.evict(offset, length)
        for offset, length in spans if len(spans) > 1 else ():
            source.prefetch(offset, length)
        return fetch(source, self._checksums, entries, to_move=to_move, quietly=not to_move)

    def _lane(self, addresses: Numbers, groups: list[tuple[int, int]]) -> Lane:
        for start, stop in groups:
            first, last = addresses.item(start), addresses.item(stop - 1)
            if self._source.is_remote(first << BLOCK_SHIFT, last + 1 - first << BLOCK_SHIFT):
                return Lane.REMOTE_READ
        return Lane.READ

    def _ahead(self, addresses: Numbers) -> Source:
        # A frame may go on in the next block.
        unwritten = self._queue.unwritten(np.append(addresses, addresses + 1))
        return _Ahead(self._source, unwritten) if unwritten else self._source

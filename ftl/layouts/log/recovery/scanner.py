"""Finds summaries on the device.

A segment's chain is its appends from a known position on, each starting where the last ended, all
of one generation and in rising order. A stray is any valid summary beyond the end of the chain:
left by an earlier filling, cut off by a torn write, or cut off by damage.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ftl.core.arrays import Entries, Numbers
from ftl.core.buffers import aligned_bytes, block_views
from ftl.core.units import BLOCK_BYTES, round_up
from ftl.devices.base import Device, Source, read_what_is_readable
from ftl.engine.fetch import fetch
from ftl.format.checksums import DAMAGED, Checksums
from ftl.format.frames import DELTA
from ftl.format.geometry import Geometry
from ftl.format.parity import WIDTH, Header
from ftl.format.summary import UNIT_BLOCKS, Summary
from ftl.layouts.log.healing.source import Mendable
from ftl.layouts.log.holes import HoleMaps
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, WORDS

_BLANK_BLOCKS = 8


@dataclass(frozen=True)
class Scanner:
    source: Mendable
    geometry: Geometry
    _holes: HoleMaps
    _checksums: Checksums
    #: Otherwise a read error is raised: it might hide flushed data.
    _tolerant: bool = False
    #: The addresses that a tolerant one has passed over.
    unreadable: set[int] = field(default_factory=set)
    #: Where it reads, if that is not the source itself.
    _view: Source | None = None
    #: Whether what it mends is left as it is.
    _quietly: bool = False

    @property
    def volume_id(self) -> bytes:
        return self._checksums.volume_id

    @property
    def device(self) -> Device:
        return self.source.device

    @property
    def _source(self) -> Source:
        return self._view or self.source

    def tolerant(self, source: Source | None = None) -> "Scanner":
        return replace(self, _tolerant=True, unreadable=set(), _view=source or self._view)

    def quiet(self) -> "Scanner":
        return replace(self, _quietly=True)

    def mending(self) -> "Scanner | None":
        """One that is slow, and sees what parity says was written."""
        source = self._source.mended(quietly=self._quietly)
        return replace(self, _view=source) if source else None

    def read(self, address: int, count: int) -> list[memoryview]:
        source, views = self._source, block_views(aligned_bytes(count * BLOCK_BYTES))
        try:
            source.read(address * BLOCK_BYTES, views)
        except OSError:
            source = source.mended(quietly=self._quietly) or source
            if self._tolerant:
                failed = read_what_is_readable(source, address * BLOCK_BYTES, views)
                self.unreadable.update(address + place for place in failed)
            else:
                with _explained(address):
                    source.read(address * BLOCK_BYTES, views)
        return views

    def summary_at(self, address: int) -> Summary | None:
        excerpts = self.device.excerpts
        copy = excerpts and excerpts.in_order(address * BLOCK_BYTES)
        return self._decode(memoryview(copy) if copy else self.read(address, 1)[0], address)

    def chain(
        self,
        segment: int,
        position: int = 0,
        generation: int | None = None,
        after: int = 0,
        *,
        closely: bool = False,
    ) -> list[Summary]:
        """Through any damage that parity can mend. That costs a read of the rest of the segment if
        the chain ends early, or to look `closely`: an earlier filling may show through whole."""
        found = self.plain_chain(segment, position, generation, after)
        if (mending := self.mending()) and (closely or not self._is_complete(found)):
            mended = mending.plain_chain(segment, position, generation, after)
            return max(
                found, mended, key=lambda each: (each[-1].sequence, len(each)) if each else ()
            )
        return found

    def plain_chain(
        self, segment: int, position: int = 0, generation: int | None = None, after: int = 0
    ) -> list[Summary]:
        found: list[Summary] = []
        while position < self.geometry.segment_blocks:
            summary = self.summary_at(segment * self.geometry.segment_blocks + position)
            if (
                summary is None
                or summary.sequence <= after
                or generation not in (None, summary.generation)
            ):
                break
            found.append(summary)
            position += summary.length
            generation, after = summary.generation, summary.sequence
        return found

    def strays(self, segment: int, position: int) -> Iterator[Summary]:
        end = (segment + 1) * self.geometry.segment_blocks
        for first in range(segment * self.geometry.segment_blocks + position, end, UNIT_BLOCKS):
            for address, view in enumerate(self.read(first, min(UNIT_BLOCKS, end - first)), first):
                if view[:16] == self.volume_id and (found := self._decode(view, address)):
                    yield found

    def headers(self, address: int) -> Iterator[int]:
        """Where the rest of this segment has headers of parity."""
        end = round_up(address + 1, self.geometry.segment_blocks)
        for first in range(address, end, UNIT_BLOCKS):
            for at, view in enumerate(self.read(first, min(UNIT_BLOCKS, end - first)), first):
                if view[:16] == self.volume_id and Header.decode(view, self.volume_id, at):
                    yield at

    def begins_blank(self, segment: int) -> bool:
        """Several blocks are looked at, since damage may have zeroed the first."""
        count = WIDTH + _BLANK_BLOCKS if self.source.has_parity() else _BLANK_BLOCKS
        data = b"".join(self.read(segment * self.geometry.segment_blocks, count))
        # A discarded range of a card reads as zeroes or as ones.
        return data in (bytes(len(data)), b"\xff" * len(data))

    def is_whole(self, summary: Summary) -> bool:
        """A block is not known to be torn if it is unreadable, or if its bases may be damaged."""
        addresses, words = summary.locate()
        if not (bad := self._fetch(addresses, words, summary.checksums)[1]):
            return True
        if not self.unreadable.isdisjoint(range(summary.address, summary.address + summary.length)):
            return True
        return bool((words[bad] & DELTA).all()) and self._follows_damage(summary)

    def verified(
        self, addresses: Numbers, words: Numbers, checksums: Entries
    ) -> list[memoryview] | None:
        """Blocks of one append, if they have these checksums."""
        views, bad = self._fetch(addresses, words, checksums)
        return None if bad else views

    def accept(self, summary: Summary) -> Summary | None:
        """With the map's numbers for its blocks, if it fits the volume."""
        summary = self._holes.to_map(summary)
        segment, position = divmod(summary.address, self.geometry.segment_blocks)
        fits = (
            1 <= segment <= self.geometry.segments
            and position + summary.length <= self.geometry.segment_blocks
            and summary.blocks.max(initial=0) < self._holes.end_block
        )
        return summary if fits else None

    def _fetch(
        self, addresses: Numbers, words: Numbers, checksums: Entries
    ) -> tuple[list[memoryview], list[int]]:
        """The blocks, and the indices of those that are bad though they were not written so."""
        if not len(addresses):
            return [], []
        order = addresses.argsort(kind="stable")
        entries = np.zeros((len(order), WORDS), np.uint32)
        columns = np.column_stack([addresses, checksums, words])
        entries[:, [ADDRESS, CHECKSUM, FRAME]] = columns[order]
        views = block_views(aligned_bytes(len(order) * BLOCK_BYTES))
        wanted = self._source, self._checksums, entries, [views[at] for at in order]
        with _explained(int(addresses.min())):
            failed = fetch(*wanted, tolerant=self._tolerant, quietly=self._quietly).failed
        self.unreadable.update(entries.item(row, ADDRESS) for row in failed if failed[row])
        return views, [order.item(row) for row in failed if entries[row, CHECKSUM] != DAMAGED]

    def _is_complete(self, chain: list[Summary]) -> bool:
        """Whether it fills its segment, and is not an earlier filling's that shows through."""
        if (
            not chain
            or (end := chain[-1].address + chain[-1].length) % self.geometry.segment_blocks
        ):
            return False
        header = Header.decode(self.tolerant().read(end - 1, 1)[0], self.volume_id, end - 1)
        return not header or header.sequence <= chain[-1].sequence

    def _follows_damage(self, summary: Summary) -> bool:
        """Whether an earlier append of its segment is faulty, though it had been synced."""
        segment, position = divmod(summary.address, self.geometry.segment_blocks)
        earlier = [
            each
            for each in self.chain(segment, generation=summary.generation)
            if each.address < summary.address
        ]
        if sum(each.length for each in earlier) < position:
            return summary.durable + 1 >= summary.sequence
        synced = [each for each in earlier if each.sequence <= summary.durable]
        return any(self._fetch(*each.locate(), each.checksums)[1] for each in synced)

    def _decode(self, view: memoryview, address: int) -> Summary | None:
        summary = Summary.decode(bytes(view), self.volume_id, address)
        return summary and self.accept(summary)


@contextmanager
def _explained(address: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"the log cannot be read at byte {address * BLOCK_BYTES} ({error.strerror}); "
            "if that lasts, nbdseq recover --give-up lists what it costs",
        ) from None

"""Reads a range if the device has all of it without waiting.

Blocks go from the device straight to their places in the result. No Python code runs for a block
unless it is compressed or staged.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from ftl.core.arrays import Entries, Numbers, distinct
from ftl.core.buffers import aligned_bytes, block_views
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT
from ftl.devices.base import Buffer, Source
from ftl.format.checksums import Checksums
from ftl.format.deltas import MOST_FRAMES, Decoder
from ftl.format.frames import DELTA, ZEROES_FORM, block_in, frame_in, spills
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, ZERO

#: More would hold up the event loop.
_MOST_FRAMES = 256
_KEPT_BUFFERS = 8
_ZEROES = bytes(BLOCK_BYTES)


class Blocks:
    """A buffer with a view of each block. Making those costs as much as filling them."""

    def __init__(self, count: int) -> None:
        self.buffer = aligned_bytes(count << BLOCK_SHIFT)
        self.views = block_views(self.buffer)


class ResultBuffers:
    """A buffer that has been handed out is used again only if its caller gives it back."""

    def __init__(self) -> None:
        self._idle: deque[Blocks] = deque(maxlen=_KEPT_BUFFERS)
        self._lent: deque[Blocks] = deque(maxlen=_KEPT_BUFFERS)

    def take(self, count: int) -> Blocks:
        for blocks in self._idle:
            if len(blocks.views) == count:
                self._idle.remove(blocks)
                return blocks
        return Blocks(count)

    def keep(self, blocks: Blocks) -> None:
        self._idle.append(blocks)

    def lend(self, blocks: Blocks) -> None:
        self._lent.append(blocks)

    def take_back(self, buffer: bytearray) -> None:
        for blocks in self._lent:
            if blocks.buffer is buffer:
                self._lent.remove(blocks)
                self.keep(blocks)
                return


class WarmReader:
    def __init__(self, device: Source, checksums: Checksums) -> None:
        self._device = device
        self._checksums = checksums
        self._packed = Blocks(0)

    def try_read(self, entries: Entries, staged: Mapping[int, Buffer], result: Blocks) -> bool:
        """`staged` blocks replace their entries. False if a block is cold or fails its checksum."""
        views, addresses, words = result.views, entries[:, ADDRESS], entries[:, FRAME]
        mapped = addresses > ZERO
        if staged:
            mapped[list(staged)] = False
        places = (mapped & (words == 0)).nonzero()[0]
        if len(places) == len(views):
            if not self._fill(result, places, addresses):
                return False
        else:
            framed = (mapped & (words > ZEROES_FORM)).nonzero()[0]
            if not (
                self._unpack(_chosen(views, framed), addresses.take(framed), words.take(framed))
                and self._fill(result, places, addresses.take(places))
            ):
                return False
            for place in (~mapped | (words == ZEROES_FORM)).nonzero()[0].tolist():
                views[place][:] = staged.get(place, _ZEROES)
        wrong = self._checksums.many(views) != entries[:, CHECKSUM]
        return not np.count_nonzero(wrong & mapped)

    def unpack(self, stored: Buffer, at: int, address: int, word: int) -> Buffer | None:
        """Like `block_in`, and of a delta too if its bases are warm."""
        if word & DELTA:
            return Decoder(self._try_bases).block(address, frame_in(stored, at, word))
        return block_in(stored, at, word)

    def _fill(self, blocks: Blocks, places: Numbers, addresses: Entries | Numbers) -> bool:
        """The places rise."""
        if not len(places):
            return True
        offsets, starts = addresses.astype(np.int64) << BLOCK_SHIFT, places << BLOCK_SHIFT
        edges = np.ones(len(places) + 1, bool)
        edges[1:-1] = offsets[1:] - offsets[:-1] != BLOCK_BYTES
        if places.item(-1) >= len(places):
            edges[1:-1] |= starts[1:] - starts[:-1] != BLOCK_BYTES
        cuts = edges.nonzero()[0]
        firsts = cuts[:-1]
        lengths, buffer = cuts[1:] - firsts << BLOCK_SHIFT, memoryview(blocks.buffer)
        return self._device.try_read_each(
            offsets.take(firsts), lengths, buffer, starts.take(firsts)
        )

    def _unpack(self, views: list[memoryview], addresses: Entries, words: Entries) -> bool:
        delta_count = np.count_nonzero(words & DELTA)
        if not 0 < len(views) + delta_count * (MOST_FRAMES - 1) <= _MOST_FRAMES:
            return not views
        wanted = distinct(np.append(addresses, addresses[spills(words)] + 1).astype(np.int64))
        if len(wanted) > len(self._packed.views):
            self._packed = Blocks(len(wanted))
        if not self._fill(self._packed, np.arange(len(wanted)), wanted):
            return False
        stored, starts = self._packed.buffer, wanted.searchsorted(addresses) << BLOCK_SHIFT
        places = zip(views, starts.tolist(), addresses.tolist(), words.tolist(), strict=True)
        for view, start, address, word in places:
            if (block := self.unpack(stored, start, address, word)) is None:
                return False
            view[:] = block
        return True

    def _try_bases(self, offset: int, length: int) -> bytearray | None:
        return buffer if self._device.try_read(offset, (buffer := bytearray(length),)) else None


def _chosen(views: list[memoryview], places: Numbers) -> list[memoryview]:
    return list(map(views.__getitem__, places.tolist()))

"""Parity: what follows a stripe of a segment's blocks, so that any short run of them can be mended.

A stripe's trailer is `WIDTH` blocks of parity and then a header. Counted from the stripe's start,
every `WIDTH`th block, parity included, is in one column, and a column's XOR is zero. A run of bad
blocks therefore has one in each column at most. The header's checksums say which those are. It
comes last, so that a run which reaches it has spared the stripe itself.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from ftl.core.arrays import Entries
from ftl.core.buffers import block_views
from ftl.core.units import BLOCK_BYTES, KIB
from ftl.devices.base import Buffer
from ftl.format.checksums import Checksums

#: A run of 64 KiB touches so many blocks, if it begins inside one.
WIDTH = 17
TRAILER_BLOCKS = WIDTH + 1
#: No stripe crosses a multiple of this, and one ends at each, and with its segment.
LONGEST_STRIPE_BLOCKS = 1024
#: A smaller segment would be mostly parity.
LEAST_SEGMENT_BYTES = 256 * KIB

#: Blocks in rows, as words.
Words = NDArray[np.uint64]
ROW_WORDS = BLOCK_BYTES // 8

_PREFIX = struct.Struct("<16sQ")
_FIELDS = struct.Struct("<QQQQI")
#: Tells a header from a summary, which begins in the same way.
_SEED = 1
_CHECKSUM_BYTES, _CHECKSUM_MASK = 3, 0xFFFFFF
_ONES = np.uint64((1 << 64) - 1)


def stripe_blocks(segment_blocks: int) -> int:
    """The longest stripe, with its trailer."""
    return min(LONGEST_STRIPE_BLOCKS, segment_blocks)


def as_words(blocks: Buffer) -> Words:
    return np.frombuffer(blocks, np.uint64).reshape(-1, ROW_WORDS)


def checksums_of(rows: Words) -> Entries:
    return Checksums.many(block_views(rows.data.cast("B")))


def fold(columns: Words, rows: Words, position: int) -> None:
    """XOR blocks into their columns. The first is at this position in its stripe."""
    start = position % WIDTH
    head = min(len(rows), -start % WIDTH)
    end = head + (len(rows) - head) // WIDTH * WIDTH
    if head:
        columns[start : start + head] ^= rows[:head]
    if end - head == WIDTH:
        columns ^= rows[head:end]
    elif end > head:
        columns ^= np.bitwise_xor.reduce(rows[head:end].reshape(-1, WIDTH, ROW_WORDS))
    if end < len(rows):
        columns[: len(rows) - end] ^= rows[end:]


def trailer(
    volume_id: bytes,
    first: int,
    ages: tuple[int, int],
    columns: Words,
    checksums: Sequence[Entries],
) -> bytes:
    """For the stripe from this address, whose blocks have these checksums. `ages` are the sequence
    number and the generation of its last append."""
    count = sum(map(len, checksums))
    parity = np.roll(columns, -count % WIDTH, axis=0)
    # Like a client's block, parity must not pass for a summary.
    escaped = parity[:, 0] == int.from_bytes(volume_id[:8], "little")
    parity[escaped, 0] ^= _ONES
    listed = np.concatenate([*checksums, checksums_of(parity)]).astype("<u4")
    mask = sum(1 << index for index in escaped.nonzero()[0].tolist())
    body = _FIELDS.pack(first + len(listed), first, *ages, mask)
    body += listed.view(np.uint8).reshape(-1, 4)[:, :_CHECKSUM_BYTES].tobytes()
    body = body.ljust(BLOCK_BYTES - _PREFIX.size, b"\0")
    return parity.tobytes() + _PREFIX.pack(volume_id, xxh3_64_intdigest(body, _SEED)) + body


@dataclass(frozen=True)
class Header:
    address: int
    #: The stripe's first address.
    first: int
    #: Those of the append which it ends.
    sequence: int
    generation: int
    #: A bit for each parity block whose first eight bytes are stored inverted.
    escaped: int
    checksums: Entries

    @classmethod
    def decode(cls, block: Buffer, volume_id: bytes, address: int) -> "Header | None":
        body = block[_PREFIX.size :]
        if _PREFIX.unpack_from(block) != (volume_id, xxh3_64_intdigest(body, _SEED)):
            return None
        at, first, *ages, escaped = _FIELDS.unpack_from(body)
        count = address - first
        if at != address or not WIDTH < count <= address % LONGEST_STRIPE_BLOCKS:
            return None
        padded = np.zeros((count, 4), np.uint8)
        stored = np.frombuffer(body, np.uint8, count * _CHECKSUM_BYTES, _FIELDS.size)
        padded[:, :_CHECKSUM_BYTES] = stored.reshape(count, -1)
        return cls(address, first, ages[0], ages[1], escaped, padded.view("<u4").ravel())

    def wrong(self, rows: Words) -> list[int]:
        """The positions of those of the stripe's blocks, parity included, that have changed."""
        return np.flatnonzero(checksums_of(rows) & _CHECKSUM_MASK != self.checksums).tolist()

    def mend(self, rows: Words, bad: list[int]) -> dict[int, bytes]:
        """By address, the right bytes for each bad position that is alone in its column."""
        count = len(rows) - WIDTH
        escaped = [count + index for index in range(WIDTH) if self.escaped >> index & 1]
        mended = {}
        for position in bad:
            others = [at for at in range(position % WIDTH, len(rows), WIDTH) if at != position]
            if set(others).isdisjoint(bad):
                block = np.bitwise_xor.reduce(rows[others])
                if any(at % WIDTH == position % WIDTH for at in escaped):
                    block[0] ^= _ONES
                if Checksums.one(block.data) & _CHECKSUM_MASK == self.checksums[position]:
                    mended[self.first + position] = block.tobytes()
        return mended

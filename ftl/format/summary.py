"""The summary: the block that opens every append, and says what follows it."""

import struct
from dataclasses import dataclass

import numpy as np
from xxhash import xxh3_64_intdigest

from ftl.core.arrays import Entries, Numbers
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer
from ftl.format.frames import DATED_BYTES, LISTED_BYTES, Forms, are_valid, locate

#: No append crosses a multiple of this, so each such unit of a segment starts with a summary.
UNIT_BLOCKS = 256

_PREFIX = struct.Struct("<16sQ")
_FIELDS = struct.Struct("<8QHHBB2x")
_ENTRIES_AT = _PREFIX.size + _FIELDS.size
_HAS_DIGEST, _PACKED, _GROWN, _DATED, _HAS_PARITY, _ENDS_STRIPE = 1, 2, 4, 8, 16, 32

#: Owners that are no snapshot's era: the volume itself, and the catalog.
LIVE, CATALOG = 0xFFFFFF, 0xFFFFFE
_ERA_BYTES = 3


def _used_bytes(count: int, flags: int) -> int:
    each = 8 + 2 * bool(flags & _PACKED) + 2 * _ERA_BYTES * bool(flags & _DATED)
    return _ENTRIES_AT + each * count


def excerpts_of(volume_id: bytes, segment: memoryview) -> dict[int, bytes]:
    """A segment's summaries by block, cut short. No other block may start with the volume's id."""
    starts = np.frombuffer(segment, np.uint8).reshape(-1, BLOCK_BYTES)[:, : len(volume_id)]
    blocks = np.flatnonzero((starts == np.frombuffer(volume_id, np.uint8)).all(1)).tolist()
    return {
        block: _without_frames(segment[block * BLOCK_BYTES : (block + 1) * BLOCK_BYTES])
        for block in blocks
    }


def _without_frames(block: Buffer) -> bytes:
    """All that `Summary.decode` needs of a summary's block, but for zeroes at its end."""
    *_, count, _, _, flags = _FIELDS.unpack_from(block, _PREFIX.size)
    end = _used_bytes(count, flags) if flags & _PACKED else BLOCK_BYTES
    return bytes(block[:end]).rstrip(b"\0")


def encode_dates(eras: Entries) -> bytes:
    return eras.astype("<u4").reshape(-1, 1).view(np.uint8)[:, :_ERA_BYTES].tobytes()


def encode_summary(
    volume_id: bytes,
    fields: tuple[int, int, int, int, int, int, int],
    digest: int | None,
    shape: tuple[int, int],
    lists: tuple[bytes, bytes, bytes | None, bytes | None],
    marks: tuple[bool, bool, bool],
) -> bytes:
    """The used bytes of a summary, from the values of `Summary` in their order. The lists come
    encoded, and `marks` are its last three flags."""
    blocks, checksums, forms, eras = lists
    flags = _GROWN * marks[0] | _HAS_PARITY * marks[1] | _ENDS_STRIPE * marks[2]
    flags |= (digest is not None) | _PACKED * (forms is not None) | _DATED * (eras is not None)
    head = _FIELDS.pack(*fields, digest or 0, len(blocks) >> 2, *shape, flags)
    body = b"".join((head, blocks, checksums, forms or b"", eras or b""))
    summed = body.ljust(BLOCK_BYTES - _PREFIX.size, b"\0") if forms is None else body
    return _PREFIX.pack(volume_id, xxh3_64_intdigest(summed)) + body


@dataclass(slots=True)
class Summary:
    #: Its own address, so that a copy elsewhere means nothing.
    address: int
    sequence: int
    #: The sequence number of its segment's first append, which tells it from an earlier filling.
    generation: int
    #: Appends up to this one had been synced when this one was formed.
    durable: int
    #: Staged operations up to this one are in this append or earlier ones.
    watermark: int
    #: The number of the last durable WAL record.
    commit: int
    clock: int
    #: Of the whole map once this append is applied. Only the last append of a batch has one.
    digest: int | None
    #: In blocks: the summary, the data, any padding, and any trailer of parity.
    length: int
    stream: int
    blocks: Entries
    checksums: Entries
    #: Only in a packed append, whose frames share the summary's block.
    forms: Forms | None = None
    #: Whether the volume's size had grown, which changes the numbers of hole maps.
    grown: bool = False
    #: Only in a dated append. For each block: the era of its birth, and that of its owner.
    eras: Entries | None = None
    #: Whether it is part of a stripe, and whether it ends with that stripe's trailer.
    has_parity: bool = False
    ends_stripe: bool = False

    def encode(self, volume_id: bytes) -> bytes:
        ages = self.generation, self.durable, self.watermark, self.commit, self.clock
        forms = None if self.forms is None else self.forms.tobytes()
        eras = None if self.eras is None else encode_dates(self.eras)
        return encode_summary(
            volume_id,
            (self.address, self.sequence, *ages),
            self.digest,
            (self.length, self.stream),
            (self.blocks.tobytes(), self.checksums.tobytes(), forms, eras),
            (self.grown, self.has_parity, self.ends_stripe),
        ).ljust(BLOCK_BYTES, b"\0")

    def locate(self) -> tuple[Numbers, Numbers]:
        """Each block's address and frame word."""
        listed = LISTED_BYTES if self.eras is None else DATED_BYTES
        forms = None if self.forms is None else self.forms.tolist()
        addresses, words = locate(self.address, len(self.blocks), forms, listed)
        return np.array(addresses, np.int64), np.array(words, np.int64)

    def dates(self) -> Entries:
        """An append has none if the volume had no snapshot, so every later one sees its blocks."""
        if self.eras is not None:
            return self.eras
        return np.full((len(self.blocks), 2), (0, LIVE), np.uint32)

    @classmethod
    def decode_copy(cls, buffer: bytes, start: int, volume_id: bytes) -> "Summary | None":
        """`decode` for the used bytes alone, wherever they lie."""
        block = buffer[start : start + BLOCK_BYTES].ljust(BLOCK_BYTES, b"\0")
        address, *_, count, _, _, flags = _FIELDS.unpack_from(block, _PREFIX.size)
        used = block if flags & _PACKED else block[: _used_bytes(count, flags)]
        return cls.decode(used.ljust(BLOCK_BYTES, b"\0"), volume_id, address)

    @classmethod
    def decode(cls, block: Buffer, volume_id: bytes, address: int) -> "Summary | None":
        """None unless this is that volume's summary for that address. Shares the block's memory."""
        if len(block) != BLOCK_BYTES:
            return None
        found_id, checksum = _PREFIX.unpack_from(block)
        at, sequence, generation, durable, watermark, commit, clock, digest, *rest = (
            _FIELDS.unpack_from(block, _PREFIX.size)
        )
        count, length, stream, flags = rest
        end = _used_bytes(count, flags) if flags & _PACKED else BLOCK_BYTES
        if found_id != volume_id or checksum != xxh3_64_intdigest(block[_PREFIX.size : end]):
            return None
        if at != address or length > UNIT_BLOCKS - address % UNIT_BLOCKS or end > BLOCK_BYTES:
            return None
        forms = eras = None
        if flags & _PACKED:
            forms = np.frombuffer(block, "<u2", count, _ENTRIES_AT + 8 * count)
        listed = DATED_BYTES if flags & _DATED else LISTED_BYTES
        if not (count < length if forms is None else count and are_valid(forms, length, listed)):
            return None
        if flags & _DATED:
            start = _used_bytes(count, flags & ~_DATED)
            padded = np.zeros((2 * count, 4), np.uint8)
            stored = np.frombuffer(block, np.uint8, 2 * count * _ERA_BYTES, start)
            padded[:, :_ERA_BYTES] = stored.reshape(-1, _ERA_BYTES)
            eras = padded.view("<u4").reshape(-1, 2)
        words = np.frombuffer(block, "<u4", 2 * count, _ENTRIES_AT)
        return cls(
            address,
            sequence,
            generation,
            durable,
            watermark,
            commit,
            clock,
            digest if flags & _HAS_DIGEST else None,
            length,
            stream,
            words[:count],
            words[count:],
            forms,
            bool(flags & _GROWN),
            eras,
            bool(flags & _HAS_PARITY),
            bool(flags & _ENDS_STRIPE),
        )

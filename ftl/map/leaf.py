"""Map entries and leaves, in memory and in the store.

An entry is five 32-bit words. A leaf is the entries of 64 consecutive blocks. It is stored as a
bitmap of the entries in use followed by those entries, so a scattered write costs few bytes. Their
fifth words come last, and only if a block of the leaf is compressed.
"""

import numpy as np

from ftl.core.arrays import Entries
from wal.store import CorruptError

LEAF_SHIFT = 6
LEAF_BLOCKS = 1 << LEAF_SHIFT
#: Work on the map is done in steps of at most this many leaves.
STEP_LEAVES = 512
#: An entry id's low bits are a block's number, and the rest say whose map it is in.
ID_SHIFT = 32
IDS_END = 1 << 58

#: The block's place on the device, in blocks.
ADDRESS = 0
CHECKSUM = 1
#: The low bits of the write clock at the block's last client write.
STAMP = 2
#: Client writes so far in the low half, the placement's own estimate in the high half.
HOTNESS = 3
#: For a compressed block: its codec, its length, and where it starts. Otherwise 0.
FRAME = 4
WORDS = 5
ENTRY_BYTES = 4 * WORDS
#: An entry as one item, which NumPy scatters several times faster.
PACKED = f"V{ENTRY_BYTES}"

#: Addresses that stand for no stored block: a hole, and zeroes that count as allocated.
HOLE = 0
ZERO = 1

_BITMAP_BYTES = LEAF_BLOCKS // 8
_PLAIN_BYTES, _FRAME_BYTES = 4 * FRAME, 4


def digest_of(entries: Entries) -> int:
    """Sums, so that it can be kept up as entries come and go. Holes and zeroes add nothing."""
    addresses = entries[:, ADDRESS] >> 1
    return int(addresses.sum(dtype=np.int64)) + int(entries[:, CHECKSUM].sum(dtype=np.int64))


def encode_leaves(leaves: Entries) -> list[bytes]:
    """A leaf with no entry in use becomes empty bytes."""
    used = leaves[:, :, ADDRESS] != HOLE
    bitmaps = np.packbits(used, bitorder="little").tobytes()
    entries = leaves.reshape(-1, WORDS).compress(used.ravel(), axis=0)
    plain, frames = entries[:, :FRAME].tobytes(), entries[:, FRAME].tobytes()
    values, start = [], 0
    for index, end in enumerate(used.sum(axis=1).cumsum().tolist()):
        bitmap = bitmaps[index * _BITMAP_BYTES : (index + 1) * _BITMAP_BYTES]
        value = bitmap + plain[start * _PLAIN_BYTES : end * _PLAIN_BYTES] if end > start else b""
        words = frames[start * _FRAME_BYTES : end * _FRAME_BYTES]
        values.append(value if words == bytes(len(words)) else value + words)
        start = end
    return values


def decode_leaves(values: list[bytes]) -> Entries:
    plain, frames = [], []
    for value in values:
        count = int.from_bytes(value[:_BITMAP_BYTES]).bit_count()
        end = _BITMAP_BYTES + count * _PLAIN_BYTES
        if len(value) not in (end, end + count * _FRAME_BYTES):
            raise CorruptError("a leaf's length contradicts its bitmap")
        plain.append(value[_BITMAP_BYTES:end])
        frames.append(value[end:] or bytes(count * _FRAME_BYTES))
    bitmaps = np.frombuffer(b"".join([value[:_BITMAP_BYTES] for value in values]), np.uint8)
    rows = np.unpackbits(bitmaps, bitorder="little").nonzero()[0]
    entries = np.zeros(len(values) * LEAF_BLOCKS, [("plain", "V16"), ("frame", "<u4")])
    entries["plain"][rows] = np.frombuffer(b"".join(plain), "V16")
    entries["frame"][rows] = np.frombuffer(b"".join(frames), "<u4")
    return entries.view(np.uint32).reshape(-1, LEAF_BLOCKS, WORDS)

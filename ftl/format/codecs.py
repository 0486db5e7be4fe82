"""Compresses single blocks into frames, and back.

A frame does not say how long its block is, since that is always 4 KiB. So no stored byte can make
a reader allocate more.
"""

import struct
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress, count
from operator import itemgetter
from typing import Any, NamedTuple

import lz4.block
import numpy as np
import zstandard
from numpy.typing import NDArray

from ftl.core.arrays import Mask
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer

OFF, DELTAS = "off", "delta"
#: A block as it is, and one of zeroes, which has no bytes at all.
RAW, ZEROES = 0, 1

#: What zstd begins every frame of one block with. It is left out.
_ZSTD_HEADER = bytes.fromhex("28b52ffd60000f")
_WITHOUT_HEADER = itemgetter(slice(len(_ZSTD_HEADER), None))
#: The same for a frame of any length up to 8 KiB. Its last byte gives a window that is enough.
_OPEN_HEADER, _MOST_OPEN_BYTES = bytes.fromhex("28b52ffd0018"), 2 * BLOCK_BYTES
#: Of each block, a word from each sector is looked at. Noise repeats 7 of those 64 bytes.
_SAMPLED_WORDS = np.arange(5, BLOCK_BYTES // 8, 71)
_LEAST_REPEATS = 17
_unpack_sample = struct.Struct("40x8s" + "560x8s" * 7).unpack_from
_without_bytes_of = partial(bytes(range(256)).translate, None)
_LEAST_ABSENT = 256 - 64 + _LEAST_REPEATS

#: One block in each row.
Rows = NDArray[np.uint8]


class Codec(NamedTuple):
    #: Its number in summaries and in the map.
    number: int
    compress: Callable[[Sequence[Buffer]], list[bytes]]
    decompress: Callable[[Buffer], bytes]


class _Contexts(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=1)
        self.open_compressor = zstandard.ZstdCompressor(level=1, write_content_size=False)
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def _zstd_compress(blocks: Sequence[Buffer]) -> list[bytes]:
    compressor = _contexts.compressor
    if len(blocks) > 8 and "multi_compress_to_buffer" in zstandard.backend_features:
        # One call gives up the GIL once. Taking it back after each block would starve a worker.
        batch: Any = compressor.multi_compress_to_buffer(list(blocks))
        frames = [frame.tobytes() for frame in batch]
    else:
        frames = list(map(compressor.compress, blocks))
    if not frames[0].startswith(_ZSTD_HEADER):
        raise ValueError("this version of zstd writes another header")
    return list(map(_WITHOUT_HEADER, frames))


CODECS = {
    "zstd": Codec(
        2, _zstd_compress, lambda frame: _contexts.decompressor.decompress(_ZSTD_HEADER + frame)
    ),
    "lz4": Codec(
        3,
        lambda blocks: [lz4.block.compress(block, store_size=False) for block in blocks],
        lambda frame: lz4.block.decompress(frame, BLOCK_BYTES),
    ),
}
COMPRESSIONS = (DELTAS, *CODECS, OFF)
_DECOMPRESSORS = {codec.number: codec.decompress for codec in CODECS.values()}
_DECOMPRESSORS[ZEROES] = lambda frame: bytes(BLOCK_BYTES)
KNOWN_NUMBERS = (RAW, *_DECOMPRESSORS)


def codec_for(compression: str) -> Codec | None:
    """What this setting uses for a block by itself."""
    return CODECS.get("zstd" if compression == DELTAS else compression)


def compress_hard(block: Buffer) -> bytes:
    """A zstd frame that takes many times longer to make."""
    return zstandard.ZstdCompressor(level=19).compress(block)[len(_ZSTD_HEADER) :]


def shrink(data: bytes) -> bytes:
    """zstd for what is no whole block."""
    frame = _contexts.open_compressor.compress(data)
    if not frame.startswith(_OPEN_HEADER[:-1]):
        raise ValueError("this version of zstd writes another header")
    return frame[len(_OPEN_HEADER) :]


def unshrink(frame: Buffer) -> bytes | None:
    try:
        return _contexts.decompressor.decompress(_OPEN_HEADER + frame, _MOST_OPEN_BYTES)
    except zstandard.ZstdError:
        return None


def decompress(number: int, frame: Buffer) -> bytes | None:
    """None if these bytes are no such frame."""
    try:
        block = _DECOMPRESSORS[number](frame)
    except (zstandard.ZstdError, lz4.block.LZ4BlockError, KeyError):
        return None
    return block if len(block) == BLOCK_BYTES else None


def decompress_many(number: int, frames: Sequence[Buffer]) -> Sequence[Buffer | None]:
    """For a worker, which must not take the GIL back after each block."""
    if (
        number == CODECS["zstd"].number
        and "multi_decompress_to_buffer" in zstandard.backend_features
    ):
        with suppress(zstandard.ZstdError):
            batch: Any = _contexts.decompressor.multi_decompress_to_buffer(
                [_ZSTD_HEADER + frame for frame in frames]
            )
            return [memoryview(block) for block in batch]
    return [decompress(number, frame) for frame in frames]


def compressible_among(blocks: Iterable[Buffer]) -> list[int]:
    """The indices of a few blocks that look so. A guess, at a small part of the cost of trying."""
    absent = map(len, map(_without_bytes_of, map(b"".join, map(_unpack_sample, blocks))))
    return list(compress(count(), map(_LEAST_ABSENT.__le__, absent)))


def look_compressible(rows: Rows, chosen: NDArray[np.int64]) -> Mask:
    """The same guess for many chosen rows."""
    words = rows.view(np.uint64).reshape(-1)
    sample = words.take(chosen[:, None] * (BLOCK_BYTES // 8) + _SAMPLED_WORDS).view(np.uint8)
    # NumPy sorts wider numbers twice as fast.
    sample = sample.astype(np.uint32)
    sample.sort()
    repeats: NDArray[np.intp] = np.count_nonzero(sample[:, 1:] == sample[:, :-1], axis=1)
    return repeats >= _LEAST_REPEATS

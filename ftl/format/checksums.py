"""Block checksums, and the escape that keeps client data from posing as a summary.

A checksum is the low 32 bits of XXH3-64, with 0 turned into 1: 0 means a block known to be
damaged, which nothing matches.

Summaries begin with the volume's id. A block that begins with the same eight bytes is stored with
those bytes inverted, so no client data on the device ever looks like a summary. Its checksum is
that of the original, which is how a reader knows to invert them back.
"""

from collections.abc import Sequence

import numpy as np
from xxhash import xxh3_64_intdigest

from ftl.core.arrays import Entries
from ftl.devices.base import Buffer

DAMAGED = 0
_SIGNATURE_BYTES = 8


class Checksums:
    #: False when payloads are left out.
    payloads = True

    def __init__(self, volume_id: bytes) -> None:
        self.volume_id = volume_id
        self._signature = volume_id[:_SIGNATURE_BYTES]
        self._escaped_signature = bytes(byte ^ 0xFF for byte in self._signature)
        self.signature_word = int.from_bytes(self._signature, "little")

    @staticmethod
    def one(block: Buffer) -> int:
        return xxh3_64_intdigest(block) & 0xFFFFFFFF or 1

    @staticmethod
    def many(blocks: Sequence[Buffer]) -> Entries:
        hashes = np.fromiter(map(xxh3_64_intdigest, blocks), np.uint64, len(blocks))
        checksums: Entries = np.maximum(hashes.astype(np.uint32), 1)
        return checksums

    def escape(self, block: Buffer) -> Buffer:
        if block[:_SIGNATURE_BYTES] != self._signature:
            return block
        return self._escaped_signature + bytes(block[_SIGNATURE_BYTES:])

    def verify(self, blocks: Sequence[memoryview], expected: Entries) -> list[int]:
        """Undo any escapes in place. Returns the indexes of the blocks that are damaged."""
        suspects = (self.many(blocks) != expected).nonzero()[0].tolist()
        return [index for index in suspects if not self._unescape(blocks[index], expected[index])]

    def _unescape(self, block: memoryview, expected: int) -> bool:
        if block[:_SIGNATURE_BYTES] != self._escaped_signature:
            return False
        block[:_SIGNATURE_BYTES] = self._signature
        return self.one(block) == expected


class NoChecksums(Checksums):
    """For trace replay, where blocks have no contents."""

    payloads = False

    @staticmethod
    def one(block: Buffer) -> int:
        return 1

    @staticmethod
    def many(blocks: Sequence[Buffer]) -> Entries:
        return np.ones(len(blocks), np.uint32)

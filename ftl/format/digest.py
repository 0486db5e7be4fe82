"""A digest of a volume's contents, wherever they lie: a sum over its blocks, so that it can be
kept up as they change. Backups record it, so it is part of their format."""

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import Entries, Numbers
from ftl.core.units import BLOCK_BYTES
from ftl.format.checksums import Checksums

MODULUS = 1 << 64
_OF_ZEROES = Checksums.one(bytes(BLOCK_BYTES))


def telling(checksums: Entries) -> Entries:
    """With 0 for zeroes, since it must not matter whether those are stored."""
    return np.where(checksums == _OF_ZEROES, 0, checksums)


def terms(blocks: Numbers, checksums: Entries) -> NDArray[np.uint64]:
    """SplitMix64's finaliser of each number and checksum, or 0 for zeroes."""
    mixed = blocks.astype(np.uint64) << np.uint64(32) | checksums
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    mixed[telling(checksums) == 0] = 0
    return mixed


def digest(blocks: Numbers, checksums: Entries) -> int:
    return int(terms(blocks, checksums).sum())

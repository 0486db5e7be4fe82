"""Looks through a target's points for the very versions of blocks that a volume has lost."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.units import BLOCK_BYTES
from nbdseq.backup.objects import Section, StoredPoint
from nbdseq.backup.points import Point
from nbdseq.backup.stores import BrokenError
from nbdseq.backup.target import Target

#: The checksums that are wanted of each block, and contents by block and checksum.
Wanted = dict[int, set[int]]
Found = dict[tuple[int, int], bytes]


def versions_in(target: Target, wanted: Wanted) -> Found:
    """Those that any point has, verified."""
    keys = [block << 32 | checksum for block, checksums in wanted.items() for checksum in checksums]
    found: Found = {}
    blocks, missing = np.array(sorted(wanted)), np.array(keys, np.uint64)
    for point in reversed(target.listing().points):
        for stored, section in _sections_with(target, point, blocks):
            theirs = section.blocks.astype(np.uint64) << np.uint64(32) | section.checksums
            rows = (np.isin(theirs, missing) & (section.checksums != 0)).nonzero()[0]
            chunks, places = section.find(rows)
            for chunk in np.unique(chunks).tolist():
                with suppress(BrokenError):
                    [data], inside = stored.chunks(section, [chunk]), chunks == chunk
                    starts = (places[inside] * BLOCK_BYTES).tolist()
                    for key, at in zip(theirs[rows[inside]].tolist(), starts, strict=True):
                        found[key >> 32, key & 0xFFFFFFFF] = data[at : at + BLOCK_BYTES]
                    missing = np.setdiff1d(missing, theirs[rows[inside]])
            if not len(missing):
                return found
    return found


def _sections_with(
    target: Target, point: Point, blocks: Numbers
) -> Iterator[tuple[StoredPoint, Section]]:
    """Those that can be read, and may have some of these."""
    with suppress(BrokenError):
        stored = StoredPoint(target, point)
        for index, (first, last, *_) in enumerate(stored.header.sections):
            if blocks.searchsorted(first) < blocks.searchsorted(last, "right"):
                with suppress(BrokenError):
                    yield stored, stored.section(index)

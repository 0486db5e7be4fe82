"""Everything a chip remembers apart from its pages' payloads.

A translation layer keeps no stored state of its own: it rebuilds its maps from these tables.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from ftl.devices.nand.settings import Geometry

Numbers = NDArray[np.signedinteger[Any]]
#: One row of bytes for each page.
Rows = NDArray[np.uint8]

# A page's tag is the first field of its out-of-band bytes. From zero up, the page is valid and
# the tag says what it holds. Tags below STALE are invalid pages on which a layer has left a note.
ERASED = -1
STALE = -2

# An erase block's label says what a layer uses it for.
UNLABELLED = -1
BAD = -2

#: The client's associated metadata for each nameless page.
METADATA_BYTES = 24
TIMESTAMP_BYTES = 8


@dataclass
class Counts:
    """Running totals. Their order is part of the stored format."""

    seconds: float = 0.0
    pages_received: int = 0
    pages_read: int = 0
    pages_programmed: int = 0
    pages_moved: int = 0
    pages_wasted: int = 0
    erases: int = 0
    switch_merges: int = 0
    partial_merges: int = 0
    full_merges: int = 0
    migrations: int = 0
    pages_migrated: int = 0
    worn_out: int = 0

    def pack(self) -> bytes:
        return np.array(list(vars(self).values()), "<f8").tobytes()

    def unpack(self, packed: bytes) -> None:
        values = np.frombuffer(packed, "<f8").tolist()
        for (name, old), value in zip(vars(self).items(), values, strict=True):
            setattr(self, name, type(old)(value))


COUNTS_BYTES = len(Counts().pack())
ERASE_BLOCK_FIELDS = 5


def note_bytes(geometry: Geometry) -> int:
    """The out-of-band bytes of a page after its tag."""
    return TIMESTAMP_BYTES + METADATA_BYTES if geometry.nameless else 0


def tables_bytes(geometry: Geometry) -> int:
    pages_bytes = geometry.pages * (4 + note_bytes(geometry))
    return COUNTS_BYTES + geometry.erase_blocks * ERASE_BLOCK_FIELDS * 8 + pages_bytes


class Tables:
    """A chip as it leaves the factory. The arrays are views of `image`."""

    def __init__(self, geometry: Geometry) -> None:
        count, pages = geometry.erase_blocks, geometry.pages
        self.counts = Counts()
        self.image: Rows = np.zeros(tables_bytes(geometry), np.uint8)
        tags_start = COUNTS_BYTES + count * ERASE_BLOCK_FIELDS * 8
        notes_start = tags_start + pages * 4
        self.erase_blocks: Numbers = (
            self.image[COUNTS_BYTES:tags_start].view("<i8").reshape(ERASE_BLOCK_FIELDS, count)
        )
        self.erase_counts: Numbers = self.erase_blocks[0]
        #: The lowest page that can still be programmed.
        self.next_pages: Numbers = self.erase_blocks[1]
        self.labels: Numbers = self.erase_blocks[2]
        #: The chip's count of programmed pages when the erase block got its first.
        self.births: Numbers = self.erase_blocks[3]
        #: Where the backing keeps the erase block's payloads.
        self.places: Numbers = self.erase_blocks[4]
        self.tags: Numbers = self.image[tags_start:notes_start].view("<i4")
        self.notes: Rows = self.image[notes_start:].reshape(pages, note_bytes(geometry))

        self.tags[:] = ERASED
        self.labels[:] = UNLABELLED
        self.places[:] = np.arange(count)
        if bad_count := count - geometry.good_erase_blocks:
            # A hash, since a random generator's stream may change between library versions.
            seed = geometry.settings.seed
            lots = [xxh3_64_intdigest(b"%d" % number, seed) for number in range(count)]
            self.labels[np.argsort(np.array(lots, np.uint64))[:bad_count]] = BAD

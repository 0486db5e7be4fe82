"""Which block each place holds, in flat arrays whose size follows the cache and not the volume.

`tags` is the truth: a place's block plus one, or 0. The hash table only points at places, and a
pointer counts while that place's tag agrees, so nothing is ever removed from it. A block whose
bucket is full is not cached.
"""

import math

import numpy as np

from ftl.core.arrays import Numbers

_WAYS = 8
#: In a full cache. About one block in a thousand then finds no free way.
_BLOCKS_PER_BUCKET = 2
#: A stamp that has not been looked up yet. Such a place was filled by this run, and is current.
UNSTAMPED = 0


class Index:
    def __init__(self, places: int) -> None:
        self.tags = np.zeros(places, np.uint32)
        #: The map's stamp for the version that each place holds.
        self.stamps = np.zeros(places, np.uint32)
        #: 1 if a place has been read since its extent was last judged.
        self.touched = bytearray(places)
        self.touched_array = np.frombuffer(self.touched, np.uint8)
        #: 1 for each place of an extent that is kept in memory.
        self.in_memory = bytearray(places)
        # With a prime, ranges and strides spread evenly.
        self._buckets = _prime_from(places // _BLOCKS_PER_BUCKET)
        self._table = np.zeros((self._buckets, _WAYS), np.uint32)
        self._tag_words, self._table_words = self.tags.data, self._table.ravel().data

    def place_of(self, block: int) -> int:
        """0 if the block is not cached."""
        tag = block + 1
        start, tags = tag % self._buckets * _WAYS, self._tag_words
        place = self._table_words[start]
        if tags[place] == tag:
            return place
        for place in self._table_words[start + 1 : start + _WAYS]:
            if tags[place] == tag:
                return place
        return 0

    def places_of(self, blocks: Numbers) -> Numbers:
        tags = blocks + 1
        ways = self._table.take(tags % self._buckets, axis=0)
        matches = (self.tags.take(ways) == tags.astype(np.uint32)[:, None]).ravel().nonzero()[0]
        places = np.zeros(len(blocks), np.int64)
        places[matches // _WAYS] = ways.take(matches)
        return places

    def places_in(self, first: int, end: int) -> Numbers:
        """The places of a range, for no more than the cost of one pass over the cache."""
        if (end - first) * _WAYS * 8 < len(self.tags):
            places = self.places_of(np.arange(first, end))
            return places[places > 0]
        return np.flatnonzero((self.tags > first) & (self.tags <= end))

    def link(self, places: Numbers) -> Numbers:
        """Make places findable by their tags, which no other place has. Returns those left out."""
        buckets = self.tags.take(places).astype(np.int64) % self._buckets
        table, left_out = self._table.ravel(), [places[:0]]
        while len(places):
            ways = self._table.take(buckets, axis=0)
            tags = self.tags.take(ways)
            free = (tags == 0) | (tags % np.uint32(self._buckets) != buckets[:, None])
            # A pointer left from the place's earlier use would otherwise count twice.
            own = ways == places[:, None]
            positions = buckets * _WAYS + (free + own * np.uint8(2)).argmax(axis=1)
            fits = (free | own).any(axis=1)
            table[positions[fits]] = places[fits]
            left_out.append(places[~fits])
            # Of several that chose the same way, one has it.
            again = fits & (table.take(positions) != places)
            places, buckets = places[again], buckets[again]
        return np.concatenate(left_out)


def _prime_from(number: int) -> int:
    number = max(number, 2)
    while any(number % divisor == 0 for divisor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number

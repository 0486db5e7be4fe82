"""Copies of the latest summaries and trims, in a ring at the end of the staging file.

No flush waits for the WAL, so only the log says which blocks the latest flushes had. If the
device loses those appends, the copies let `recover` name their blocks instead of serving older
versions. Nothing else reads them. Like all of staging they are never synced, and prove themselves.
"""

import re
import struct
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from ftl.format.summary import Summary

_TRIM = struct.Struct("<QQQ")
_CHECKSUM_BYTES = 8


class Trim(NamedTuple):
    #: The sequence number of the last append before it. Its hole maps are in the next.
    after: int
    first: int
    end: int


class SummaryRing:
    def __init__(self, ring: memoryview, volume_id: bytes) -> None:
        self._ring = ring
        self._volume_id = volume_id
        self._trim_tag = volume_id[::-1]
        self._position = 0
        self._uncommitted_bytes = 0

    @property
    def wants_commit(self) -> bool:
        """Whether copies that the WAL does not cover are about to be overwritten."""
        return self._uncommitted_bytes * 4 > len(self._ring) * 3

    def begin_commit(self) -> None:
        self._uncommitted_bytes = 0

    def add(self, record: bytes) -> None:
        """Takes a summary without its padding."""
        if len(record) <= len(self._ring):
            start = self._position if self._position + len(record) <= len(self._ring) else 0
            self._position = start + len(record)
            self._ring[start : self._position] = record
            self._uncommitted_bytes += len(record)

    def add_trim(self, trim: Trim) -> None:
        self.add(self._encode(trim))

    def summaries(self) -> list[Summary]:
        ring = bytes(self._ring)
        found = (
            Summary.decode_copy(ring, at, self._volume_id) for at in _find(self._volume_id, ring)
        )
        return [summary for summary in found if summary]

    def trims(self) -> list[Trim]:
        ring, trims = bytes(self._ring) + bytes(_TRIM.size), []
        for at in _find(self._trim_tag, ring):
            trim = Trim(*_TRIM.unpack_from(ring, at + len(self._trim_tag)))
            if ring.startswith(self._encode(trim), at):
                trims.append(trim)
        return sorted(trims)

    def _encode(self, trim: Trim) -> bytes:
        fields = _TRIM.pack(*trim)
        checksum = xxh3_64_intdigest(fields).to_bytes(_CHECKSUM_BYTES, "little")
        return self._trim_tag + fields + checksum


def _find(tag: bytes, ring: bytes) -> list[int]:
    return [match.start() for match in re.finditer(re.escape(tag), ring)]

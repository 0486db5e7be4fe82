"""Where things lie on the cache device, and the header that identifies it as one volume's cache.

The header is written once. A target is written again only while both copies, and the blank blocks
after the first, are intact: whatever formats a disk changes one of them.
"""

import math
import struct
from dataclasses import dataclass
from typing import NamedTuple, Self

from xxhash import xxh3_64_digest

from ftl.cache.settings import CacheSettings, section_name
from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, KIB, divide_up, format_size, round_up
from ftl.devices.base import Device, read_bytes

MAGIC = b"NBDCACHE"
VERSION = 1
HEAD_BYTES = 128 * KIB
#: Directory entries in one block.
SHEET_PLACES = BLOCK_BYTES // 8
_HEADER = struct.Struct("<8s16sQII")
_SECTION = struct.Struct("<III")
_DIGEST_BYTES = 8
_LEAST_EXTENTS = 2


class Area(NamedTuple):
    """Where a section lies."""

    first_place: int
    extent_blocks: int
    extents: int

    @property
    def end_place(self) -> int:
        return self.first_place + self.extent_blocks * self.extents


@dataclass(frozen=True)
class Plan:
    size_bytes: int
    areas: tuple[Area, ...]

    @classmethod
    def of(cls, settings: CacheSettings, erase_block_bytes: int = BLOCK_BYTES) -> Self:
        """Sections start and end on erase blocks, so no extent straddles one needlessly."""
        largest = settings.sections[-1].extent_bytes
        unit = math.lcm(largest, erase_block_bytes, settings.erase_block_bytes)
        sheets = divide_up(settings.size_bytes // BLOCK_BYTES, SHEET_PLACES)
        start = round_up(HEAD_BYTES + sheets * BLOCK_BYTES, unit)
        units = (settings.size_bytes - BLOCK_BYTES - start) // unit
        counts = [int(units * share + 1e-6) for share in settings.shares()]
        counts[-1] += units - sum(counts)
        areas = []
        for shape, count in zip(settings.sections, counts, strict=True):
            extents = count * unit // shape.extent_bytes
            if extents < _LEAST_EXTENTS:
                raise VolumeError(
                    f"a cache of {format_size(settings.size_bytes)} has no room for its "
                    f"{section_name(shape.extent_bytes)} section; raise --cache-size, "
                    "or change --cache-extents"
                )
            areas.append(Area(start // BLOCK_BYTES, shape.extent_bytes // BLOCK_BYTES, extents))
            start += count * unit
        return cls(settings.size_bytes, tuple(areas))

    @property
    def sheets(self) -> int:
        return divide_up(self.areas[-1].end_place, SHEET_PLACES)

    def header(self, volume_id: bytes) -> bytes:
        body = _HEADER.pack(MAGIC, volume_id, self.size_bytes, VERSION, len(self.areas))
        body += b"".join(_SECTION.pack(*area) for area in self.areas)
        body = body.ljust(BLOCK_BYTES - _DIGEST_BYTES, b"\0")
        return body + xxh3_64_digest(body)


def format_cache(device: Device, plan: Plan, volume_id: bytes) -> None:
    """Waits for I/O. Makes an empty cache, whatever the device had."""
    blank, header = bytes(BLOCK_BYTES), plan.header(volume_id)
    device.write(0, [header, *[blank] * (HEAD_BYTES // BLOCK_BYTES - 1 + plan.sheets)])
    device.write(plan.size_bytes - BLOCK_BYTES, [header])
    device.sync()


def own_header(device: Device, volume_id: bytes) -> bytes | None:
    """Waits for I/O. The header, if the device is still this volume's cache, of whatever shape."""
    if device.size_bytes < HEAD_BYTES:
        return None
    head = read_bytes(device, 0, HEAD_BYTES)
    header = bytes(head[:BLOCK_BYTES])
    magic, owner, size_bytes, _, _ = _HEADER.unpack_from(header)
    if (
        (magic, owner) != (MAGIC, volume_id)
        or xxh3_64_digest(header[:-_DIGEST_BYTES]) != header[-_DIGEST_BYTES:]
        or any(head[BLOCK_BYTES:])
        or size_bytes > device.size_bytes
    ):
        return None
    return header if read_bytes(device, size_bytes - BLOCK_BYTES, BLOCK_BYTES) == header else None

"""Where things are on the backing, and the two small records that lead to the rest.

    header | anchor, twice | two checkpoints of the tables | journal | places for erase blocks

Each format draws a new identity, which seeds every checksum, so old content means nothing.
"""

import json
import secrets
import struct
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from ftl.core.errors import CutShortError, DamageError, VolumeError
from ftl.core.units import BLOCK_BYTES, KIB, MIB, round_up
from ftl.devices.base import Device, read_bytes
from ftl.devices.nand.settings import Geometry, NandSettings
from ftl.devices.nand.tables import tables_bytes

_MAGIC = b"nbdseq NAND chip"
_VERSION = 1
_HEADER = struct.Struct("<16sQ")
_ANCHOR = struct.Struct("<QQQ")
_CHECKSUM_BYTES = 8


class Areas:
    def __init__(self, geometry: Geometry) -> None:
        erase_block_bytes = geometry.settings.erase_block_bytes
        self.checkpoint_bytes = round_up(tables_bytes(geometry), BLOCK_BYTES)
        self.checkpoint_offsets = (3 * BLOCK_BYTES, 3 * BLOCK_BYTES + self.checkpoint_bytes)
        self.journal_offset = self.checkpoint_offsets[1] + self.checkpoint_bytes
        # No smaller than a checkpoint, so that checkpoints at most double the journal's cost.
        wanted_bytes = round_up(min(geometry.size_bytes // 128, 32 * MIB), BLOCK_BYTES)
        self.journal_bytes = max(16 * KIB, wanted_bytes, self.checkpoint_bytes)
        self.places_offset = self.journal_offset + self.journal_bytes
        # Running out of spare places costs two syncs.
        spare_places = max(8, min(geometry.erase_blocks // 2, 128 * MIB // erase_block_bytes))
        self.places = geometry.erase_blocks + spare_places
        self.total_bytes = self.places_offset + self.places * erase_block_bytes


class Anchor(NamedTuple):
    """Fits one sector, so it never tears. Later anchors compare greater."""

    #: Counts checkpoints. Zero stands for the factory's tables, which are not stored.
    epoch: int
    #: How much of the journal was durable before this anchor was written.
    durable_bytes: int
    checkpoint_checksum: int


def write_anchor(backing: Device, identity: int, anchor: Anchor) -> None:
    block = _encode_anchor(anchor, identity).ljust(BLOCK_BYTES, b"\0")
    backing.write(BLOCK_BYTES, [block, block])


def read_anchor(backing: Device, identity: int) -> Anchor:
    anchors = []
    for offset in (BLOCK_BYTES, 2 * BLOCK_BYTES):
        block = read_bytes(backing, offset, BLOCK_BYTES)
        anchor = Anchor(*_ANCHOR.unpack_from(block))
        if block.startswith(_encode_anchor(anchor, identity)):
            anchors.append(anchor)
    if not anchors:
        raise DamageError("both anchors of the NAND device are damaged")
    return max(anchors)


def _encode_anchor(anchor: Anchor, identity: int) -> bytes:
    body = _ANCHOR.pack(*anchor)
    return body + xxh3_64_intdigest(body, identity).to_bytes(_CHECKSUM_BYTES, "little")


def backing_bytes(kind: str, size_bytes: int, settings: NandSettings) -> int:
    """How large the backing must be. Refuses nonsense geometry."""
    return Areas(Geometry(kind, size_bytes, settings)).total_bytes


def format_nand(kind: str, backing: Device, size_bytes: int, settings: NandSettings) -> None:
    """Put a new, empty device on the backing, durably, whatever it had. Leaves it open."""
    if backing.size_bytes < (needed := backing_bytes(kind, size_bytes, settings)):
        raise VolumeError(
            f"this NAND device needs {needed} bytes of storage, but has {backing.size_bytes}"
        )
    identity = secrets.randbits(63)
    fields = {
        "version": _VERSION,
        "identity": identity,
        "kind": kind,
        "size_bytes": size_bytes,
        "settings": settings.to_json(),
    }
    body = json.dumps(fields).encode().ljust(BLOCK_BYTES - _HEADER.size)
    write_anchor(backing, identity, Anchor(0, 0, 0))
    backing.write(0, [_HEADER.pack(_MAGIC, xxh3_64_intdigest(body)) + body])
    backing.sync()


def is_nand(backing: Device) -> bool:
    if backing.size_bytes < BLOCK_BYTES:
        return False
    return read_bytes(backing, 0, BLOCK_BYTES).startswith(_MAGIC)


def read_header(backing: Device) -> tuple[Geometry, int]:
    """The chip's geometry and identity."""
    if not is_nand(backing):
        raise VolumeError("the data holds no emulated NAND device")
    block = bytes(read_bytes(backing, 0, BLOCK_BYTES))
    body = block[_HEADER.size :]
    if _HEADER.unpack_from(block)[1] != xxh3_64_intdigest(body):
        raise DamageError("the header of the NAND device is damaged")
    fields = json.loads(body)
    if fields["version"] != _VERSION:
        raise VolumeError(f"the NAND device has format {fields['version']}: use a newer nbdseq")
    settings = NandSettings.from_json(fields["settings"])
    geometry = Geometry(fields["kind"], fields["size_bytes"], settings)
    if backing.size_bytes < (needed := Areas(geometry).total_bytes):
        raise CutShortError(backing.size_bytes, needed)
    return geometry, fields["identity"]

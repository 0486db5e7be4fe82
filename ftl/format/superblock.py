"""The superblock: what the data device says about itself, in its first and its last block.

The epoch rises at every writable opening and every clean stop, here and in the WAL. That is how a
volume directory that does not match its data is noticed.
"""

import dataclasses
import json
import logging
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest

from ftl.core.errors import CutShortError, DamageError, VolumeError
from ftl.core.units import BLOCK_BYTES, SECTOR_BYTES
from ftl.core.version import FORMAT_VERSION, refuse_newer_format
from ftl.devices.base import Device
from ftl.format.codecs import COMPRESSIONS, DELTAS, OFF
from ftl.format.geometry import Geometry

log = logging.getLogger(__name__)

MAGIC = b"NBDSEQSB"
COMPRESSION_FEATURE = "compression"
DELTAS_FEATURE = "deltas"
GROWTH_FEATURE = "growth"
PARITY_FEATURE = "parity"
SNAPSHOTS_FEATURE = "snapshots"
#: Set only while an image is being copied in: the data is no volume yet.
UNFINISHED_FEATURE = "unfinished-import"
#: Features that a volume may require of its reader. A release refuses those it does not know.
KNOWN_FEATURES: frozenset[str] = frozenset(
    {
        COMPRESSION_FEATURE,
        DELTAS_FEATURE,
        GROWTH_FEATURE,
        PARITY_FEATURE,
        SNAPSHOTS_FEATURE,
        UNFINISHED_FEATURE,
    }
)
#: Sequence and operation numbers start again at `epoch << EPOCH_SHIFT` in each epoch.
EPOCH_SHIFT = 40

_PREFIX = struct.Struct("<8sQ")
_FIELDS = struct.Struct("<II16sQQ")


@dataclass(frozen=True)
class Superblock:
    volume_id: bytes
    geometry: Geometry
    epoch: int = 0
    #: The layout's digest of the map as this epoch began.
    digest: int = 0
    features: tuple[str, ...] = ()
    version: int = FORMAT_VERSION
    #: Drawn for each epoch, to tell apart copies of a volume that have gone their own ways.
    run: str = ""
    #: Staged operations up to this one were settled as the epoch began. None if not recorded.
    watermark: int | None = None
    #: Of the host's storage, as chosen at creation.
    erase_block_bytes: int | None = None
    #: For new writes.
    compression: str = OFF
    #: Of the block device that was last made of the volume. None if there has been none.
    sector_bytes: int | None = None
    #: Whether new writes get any.
    parity: bool = False
    #: Whether the epoch is known to have no appends, so that `digest` proves a rebuild.
    stopped: bool = False

    @property
    def has_had_parity(self) -> bool:
        return PARITY_FEATURE in self.features

    def with_parity(self, parity: bool) -> "Superblock":
        changed = dataclasses.replace(self, parity=parity)
        return changed.with_feature(PARITY_FEATURE) if parity else changed

    def compressed_with(self, compression: str) -> "Superblock":
        """A feature stays once it is set, since the blocks that need it may."""
        features = self.features + (COMPRESSION_FEATURE,) * (compression != OFF)
        features += (DELTAS_FEATURE,) * (compression == DELTAS)
        return dataclasses.replace(
            self, compression=compression, features=tuple(dict.fromkeys(features))
        )

    def with_feature(self, name: str) -> "Superblock":
        return dataclasses.replace(self, features=tuple(dict.fromkeys((*self.features, name))))

    def with_geometry(self, geometry: Geometry) -> "Superblock":
        features = self.features + (GROWTH_FEATURE,) * bool(geometry.created_bytes)
        return dataclasses.replace(self, geometry=geometry, features=tuple(dict.fromkeys(features)))

    @property
    def recency(self) -> tuple[int, int, int]:
        """Of two copies, the later has the higher. A volume grows within an epoch."""
        return self.epoch, self.geometry.segments, self.geometry.size_bytes

    def encode(self) -> bytes:
        described = {
            **self.geometry.encode(),
            "features": self.features,
            "run": self.run,
            "watermark": self.watermark,
            "erase_block": self.erase_block_bytes,
            "compression": self.compression,
            **({"sector_bytes": self.sector_bytes} if self.sector_bytes else {}),
            **({"parity": True} if self.parity else {}),
            **({"stopped": True} if self.stopped else {}),
        }
        text = json.dumps(described, separators=(",", ":")).encode()
        fields = _FIELDS.pack(self.version, len(text), self.volume_id, self.epoch, self.digest)
        body = (fields + text).ljust(BLOCK_BYTES - _PREFIX.size, b"\0")
        return _PREFIX.pack(MAGIC, xxh3_64_intdigest(body)) + body

    @classmethod
    def decode(cls, block: bytes) -> "Superblock | None":
        """None if these bytes are no superblock; an error if they are one from a later release."""
        body = block[_PREFIX.size :]
        if len(block) != BLOCK_BYTES or not block.startswith(
            _PREFIX.pack(MAGIC, xxh3_64_intdigest(body))
        ):
            return None
        version, length, volume_id, epoch, digest = _FIELDS.unpack_from(body)
        refuse_newer_format(version)
        try:
            described = json.loads(body[_FIELDS.size :][:length])
            features = tuple(described["features"])
            if unknown := [name for name in features if name not in KNOWN_FEATURES]:
                raise VolumeError(
                    f"the volume uses the feature {', '.join(map(repr, unknown))}, "
                    "which this release does not know; upgrade nbdseq"
                )
            geometry = Geometry.decode(described)
            run, watermark = described.get("run", ""), described.get("watermark")
            erase, compression = described.get("erase_block"), described.get("compression", OFF)
            sector_bytes = described.get("sector_bytes")
            if compression not in COMPRESSIONS:
                return None
            if not (
                isinstance(run, str) and all(isinstance(n, int | None) for n in (watermark, erase))
            ):
                return None
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            return None
        return cls(
            volume_id,
            geometry,
            epoch,
            digest,
            features,
            version,
            run,
            watermark,
            erase,
            compression,
            int(sector_bytes) if sector_bytes in (SECTOR_BYTES, BLOCK_BYTES) else None,
            described.get("parity") is True,
            described.get("stopped") is True,
        )


class Superblocks:
    """The two copies on one device."""

    def __init__(self, device: Device, current: Superblock) -> None:
        self._device = device
        self.current = current
        #: Offsets of the copies that were unreadable or invalid.
        self.damaged: list[int] = []
        self._offsets = self.offsets(device)

    @staticmethod
    def offsets(device: Device) -> list[int]:
        return [0, (device.size_bytes // BLOCK_BYTES - 1) * BLOCK_BYTES]

    @classmethod
    def read(cls, device: Device) -> "Superblocks":
        if device.size_bytes < 2 * BLOCK_BYTES:
            raise DamageError("the data device is empty")
        copies: dict[int, Superblock] = {}
        failure = None
        for offset in cls.offsets(device):
            try:
                if copy := _read_copy(device, offset):
                    copies[offset] = copy
            except OSError as error:
                failure = error
        if not copies:
            raise failure or DamageError("the data device has no valid nbdseq superblock")
        # A smaller volume copied over a larger one leaves the larger one's last block behind.
        volume_id = next(iter(copies.values())).volume_id
        copies = {offset: copy for offset, copy in copies.items() if copy.volume_id == volume_id}
        found = cls(device, max(copies.values(), key=lambda copy: copy.recency))
        found.damaged = [offset for offset in found._offsets if offset not in copies]
        found._offsets.sort(key=lambda offset: copies[offset].recency if offset in copies else ())
        if 0 in copies and found.damaged and found._is_left_behind():
            found.damaged = []
        return found

    def refuse_short_device(self) -> None:
        needed = self.current.geometry.device_bytes
        if self._device.size_bytes < needed:
            raise CutShortError(self._device.size_bytes, needed)

    def write(self, superblock: Superblock, sync: Callable[[], None] | None = None) -> None:
        """Waits for I/O. The worse copy goes first, so that a power cut leaves a good one.

        While an engine writes to the device too, `sync` must be the one that it uses.
        """
        for offset in self._offsets:
            try:
                self._device.write(offset, [superblock.encode()])
            except OSError as error:
                if offset not in self.damaged:
                    raise
                log.warning("the superblock copy at byte %d cannot be mended: %s", offset, error)
            (sync or self._device.sync)()
        self.current = superblock

    def move_copy(self, sync: Callable[[], None]) -> None:
        """Waits for I/O. The device may have grown: put the copy in its last block, and erase
        the old one, which a search would otherwise find when it has long been outdated."""
        device, geometry = self._device, self.current.geometry
        old, new = max(self._offsets), self.offsets(device)[1]
        if new != old:
            device.write(new, [self.current.encode()])
            sync()
            self._offsets = [new if offset else 0 for offset in self._offsets]
            self.damaged = [offset for offset in self.damaged if offset != old]
        for offset in sorted({old, *self._earlier_ends()} - {new}):
            if self._copy_at(offset):
                device.write(offset, [bytes(BLOCK_BYTES)])
                if device.wants_discards:
                    device.discard(offset, min(geometry.segment_bytes, new - offset))
                sync()

    def _is_left_behind(self) -> bool:
        """Whether the device has been lengthened, and the copy is sound where it used to end."""
        return self.current in map(self._copy_at, self._earlier_ends())

    def _earlier_ends(self) -> list[int]:
        """The last block of a file that just fits the volume, and of such a bucket's device."""
        end = self.current.geometry.device_bytes
        return [offset for offset in (end - BLOCK_BYTES, end) if offset < max(self._offsets)]

    def _copy_at(self, offset: int) -> Superblock | None:
        with suppress(OSError, VolumeError):
            return _read_copy(self._device, offset)
        return None


def _read_copy(device: Device, offset: int) -> Superblock | None:
    device.read(offset, [block := bytearray(BLOCK_BYTES)])
    return Superblock.decode(bytes(block))

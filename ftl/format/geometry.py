"""The shape of a volume. Only its size and its number of segments ever change, and only upwards.

The device holds one header segment, the data area, and a trailer. Addresses count blocks from the
start of the device, so segments of the data area are numbered from 1.
"""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, KIB, MIB, SECTOR_BYTES, TIB, divide_up, format_size

MIN_SEGMENT_BYTES = 64 * KIB
MAX_SEGMENT_BYTES = 256 * MIB
MIN_SIZE_BYTES = 256 * KIB
#: Addresses are 32 bits wide.
MAX_DEVICE_BYTES = 16 * TIB
NAMELESS_DEVICE = "nand-nameless"


@dataclass(frozen=True)
class Geometry:
    size_bytes: int
    segment_bytes: int
    segments: int
    layout: str = "log"
    device: str = "file"
    #: Used by the partition layout alone.
    partitions: int = 0
    #: The size and the number of segments at creation, or 0 until either has grown.
    created_bytes: int = 0
    created_segments: int = 0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            # Only stored bytes get here, and their decoders take this for damage.
            if type(value) is not field.type or (type(value) is int and not 0 <= value < 1 << 256):
                raise ValueError(f"the geometry's {field.name} cannot be {value!r}")
        if self.created_bytes > self.size_bytes or self.created_segments > self.segments:
            raise ValueError("a volume cannot have shrunk")
        if bool(self.created_bytes) != bool(self.created_segments):
            raise ValueError("half of the geometry at creation is missing")
        check_size(self.size_bytes)
        check_segment_size(self.segment_bytes)
        if self.created_bytes:
            self.as_created()
        if self.data_bytes < self.size_bytes:
            raise VolumeError("the data area is smaller than the volume")
        if self.device_bytes > MAX_DEVICE_BYTES:
            raise VolumeError(
                "with its spare space and superblocks the volume needs more than the limit of "
                f"{format_size(MAX_DEVICE_BYTES)}; lower --size"
            )

    def encode(self) -> dict[str, Any]:
        """Fields for a JSON object. Older code takes new `geometry` fields for damage."""
        shape = asdict(self)
        created = [shape.pop("created_bytes"), shape.pop("created_segments")]
        return {"geometry": shape, **({"created": created} if any(created) else {})}

    @classmethod
    def decode(cls, described: dict[str, Any]) -> "Geometry":
        size_bytes, segments = described.get("created", (0, 0))
        return cls(**described["geometry"], created_bytes=size_bytes, created_segments=segments)

    def grown(self, size_bytes: int, segments: int) -> "Geometry":
        if (size_bytes, segments) == (self.size_bytes, self.segments):
            return self
        created = self.as_created()
        return replace(
            self,
            size_bytes=size_bytes,
            segments=segments,
            created_bytes=created.size_bytes,
            created_segments=created.segments,
        )

    def as_created(self) -> "Geometry":
        return replace(
            self,
            size_bytes=self.created_bytes or self.size_bytes,
            segments=self.created_segments or self.segments,
            created_bytes=0,
            created_segments=0,
        )

    def follows(self, earlier: "Geometry") -> bool:
        """Whether it is that geometry, or one that it may have grown into."""
        return (
            self.as_created() == earlier.as_created()
            and self.size_bytes >= earlier.size_bytes
            and self.segments >= earlier.segments
        )

    @property
    def can_grow(self) -> bool:
        return self.layout == "log" and not is_flash(self.device)

    @property
    def size_has_grown(self) -> bool:
        return 0 < self.created_bytes < self.size_bytes

    @property
    def blocks(self) -> int:
        return divide_up(self.size_bytes, BLOCK_BYTES)

    @property
    def segment_blocks(self) -> int:
        return self.segment_bytes // BLOCK_BYTES

    @property
    def data_bytes(self) -> int:
        return self.segments * self.segment_bytes

    @property
    def device_bytes(self) -> int:
        return (self.segments + 2) * self.segment_bytes

    @property
    def spare(self) -> float:
        return 1 - self.size_bytes / self.data_bytes


def is_flash(device: str) -> bool:
    return device.startswith("nand-")


def check_size(size_bytes: int) -> None:
    if size_bytes < MIN_SIZE_BYTES:
        raise VolumeError(
            f"a size of {format_size(size_bytes)} is below the least, {format_size(MIN_SIZE_BYTES)}"
        )
    if size_bytes % SECTOR_BYTES:
        raise VolumeError(f"the size, {size_bytes} bytes, is not a multiple of {SECTOR_BYTES}")


def check_segment_size(segment_bytes: int) -> None:
    if (
        segment_bytes.bit_count() != 1
        or not MIN_SEGMENT_BYTES <= segment_bytes <= MAX_SEGMENT_BYTES
    ):
        raise VolumeError(
            f"the segment size must be a power of two from {format_size(MIN_SEGMENT_BYTES)} "
            f"to {format_size(MAX_SEGMENT_BYTES)}, not {format_size(segment_bytes)}"
        )

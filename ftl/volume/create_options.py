"""What a user asks for at creation, and the geometry that follows from it.

Whatever is wrong with the request is refused here, before anything is touched.
"""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Self

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, KIB, MIB, format_size, round_up
from ftl.devices.medium import ASSUMED_ERASE_BLOCK_BYTES
from ftl.format.codecs import DELTAS, OFF
from ftl.format.geometry import (
    MAX_DEVICE_BYTES,
    MAX_SEGMENT_BYTES,
    MIN_SEGMENT_BYTES,
    NAMELESS_DEVICE,
    Geometry,
    check_segment_size,
    check_size,
    is_flash,
)
from ftl.format.parity import LEAST_SEGMENT_BYTES
from ftl.layouts.log.budget import capacity_of, check_budget
from ftl.layouts.nameless.recovery import LEAST_VIRTUAL_BYTES
from ftl.layouts.partition.engine import MAX_PARTITIONS
from ftl.volume.assembly import DIRECT, LAYOUTS, LOG, NAMELESS, PARTITION, check_compression

if TYPE_CHECKING:
    from ftl.devices.nand import NandSettings

DEFAULT_SPARE = 0.2
DEFAULT_PARTITIONS = 4
#: In a bucket, each base that a delta needs would cost a read one more request.
DEFAULT_COMPRESSION, BUCKET_COMPRESSION = DELTAS, "zstd"
DEVICES = ("file", "nand-page", "nand-fast", NAMELESS_DEVICE)
_SPARE_CHOICES = [DEFAULT_SPARE, 0.25, 0.3, 0.4, 0.5]
#: The cleaner needs a few whole segments, which up to this size may take more than the default.
TINY_BYTES = 8 * MIB
_TINY_SPARE_CHOICES = [*_SPARE_CHOICES, 0.6, 0.7, 0.75, 0.8, 0.9, 0.95]
_SEGMENT_CHOICES = [4 * MIB, 2 * MIB, MIB, 512 * KIB, 256 * KIB, 128 * KIB]
#: Cleaning is cheap only with many more spare segments than open ones.
_WANTED_SPARE_SEGMENTS = 128
#: A delta's bases are in its own segment, so larger ones save more, where there can be enough.
_DELTA_SEGMENT_CHOICES = [16 * MIB, 8 * MIB]
#: Parity takes as much of a small segment as of one of 4 MiB, so a small volume does with few.
_PARITY_SPARE_SEGMENTS = 16
#: With fewer, cleaning costs more than whole erase blocks save.
_LEAST_SPARE_ERASE_BLOCKS = 24


@dataclass(frozen=True)
class CreateOptions:
    size_bytes: int
    spare: float = DEFAULT_SPARE
    #: None picks the largest size, up to 4 MiB, that suits the volume; at least an erase block.
    segment_bytes: int | None = None
    #: Left empty, it becomes the device's own: nameless on `nand-nameless`, and log elsewhere.
    layout: str = ""
    device: str = "file"
    #: The emulated flash of a `nand-` device, as `--nand` takes it.
    nand: str = ""
    #: For the partition layout alone. None is `DEFAULT_PARTITIONS`.
    partitions: int | None = None
    #: Of the host's storage, for the log layout. None leaves it to `on_host`, or to the device.
    erase_block_bytes: int | None = None
    #: None leaves it to `chosen_compression`.
    compression: str | None = None
    #: None leaves it to `on_host`, and is otherwise off.
    parity: bool | None = None
    #: Whether `suited` went beyond the usual spare shares, for a volume too small for them.
    is_tiny: bool = dataclasses.field(default=False, init=False, compare=False)

    def __post_init__(self) -> None:
        check_size(self.size_bytes)
        if self.segment_bytes is not None:
            check_segment_size(self.segment_bytes)
        if not 0 <= self.spare <= 0.95:
            raise VolumeError(f"the spare share must be from 0% to 95%, not {self.spare:.0%}")
        if not self.layout:
            object.__setattr__(self, "layout", NAMELESS if self.device == NAMELESS_DEVICE else LOG)
        self._check_pairing()
        check_compression(self.layout, self.compression)
        if self.parity and self.layout != LOG:
            raise VolumeError(f"only the log layout has parity, not {self.layout}")
        if self.partitions is not None:
            if self.layout != PARTITION:
                raise VolumeError("--partitions needs --layout partition")
            if not 2 <= self.partitions <= MAX_PARTITIONS:
                raise VolumeError(
                    f"--partitions must be from 2 to {MAX_PARTITIONS}, not {self.partitions}"
                )
        if is_flash(self.device):
            self._check_flash()
        if self.erase_block_bytes is not None:
            self._check_erase_block(self.erase_block_bytes)

    @classmethod
    def suited(cls, size_bytes: int, **given: Any) -> Self:
        """Options that, unless told the spare share, take what the layout and the device need."""
        settings = cls(size_bytes, **given)
        if "spare" in given:
            return settings
        if settings.layout == NAMELESS:
            # The device has over-provisioning of its own.
            return dataclasses.replace(settings, spare=0)
        plain = settings.layout != PARTITION and not is_flash(settings.device)
        usual = [DEFAULT_SPARE] if plain else _SPARE_CHOICES
        may_be_tiny = size_bytes <= TINY_BYTES and settings.segment_bytes is None
        for spare in _TINY_SPARE_CHOICES if may_be_tiny else usual:
            with suppress(VolumeError):
                (roomier := dataclasses.replace(settings, spare=spare)).geometry()
                object.__setattr__(roomier, "is_tiny", spare not in usual)
                return roomier
        return settings

    def on_host(self, reported_bytes: int | None) -> Self:
        """For the host's own storage: with parity and deltas, and with segments that suit them."""
        if (self.layout, self.device) != (LOG, "file"):
            return self
        if self.parity is None:
            with suppress(VolumeError):
                return self._with_parity()._aligned(reported_bytes)
        return self._aligned(reported_bytes)

    def _with_parity(self) -> Self:
        """Raises if the shape that was asked for leaves no room for it."""
        changed = dataclasses.replace(self, parity=True)
        may_widen = self.size_bytes <= TINY_BYTES and not self.segment_bytes
        widest = (
            _TINY_SPARE_CHOICES
            if may_widen and (self.is_tiny or self.spare == DEFAULT_SPARE)
            else []
        )
        for spare in filter(self.spare.__lt__, widest):
            with suppress(VolumeError):
                changed.geometry()
                break
            changed = dataclasses.replace(changed, spare=spare)
        changed.geometry()
        return changed

    def _aligned(self, reported_bytes: int | None) -> Self:
        """With segments of whole erase blocks, if the volume has enough spare space for that."""
        if self.erase_block_bytes is not None:
            return self
        erase_bytes = max(MIN_SEGMENT_BYTES, reported_bytes or ASSUMED_ERASE_BLOCK_BYTES)
        while erase_bytes > MIN_SEGMENT_BYTES:
            with suppress(VolumeError):
                aligned = dataclasses.replace(self, erase_block_bytes=erase_bytes)
                geometry = aligned.geometry()
                if (
                    self.segment_bytes
                    or geometry.segments * geometry.spare >= _LEAST_SPARE_ERASE_BLOCKS
                ):
                    return aligned
            if erase_bytes <= ASSUMED_ERASE_BLOCK_BYTES:
                break
            erase_bytes //= 2
        return self

    def chosen_compression(self, *, in_bucket: bool = False) -> str:
        if self.layout != LOG or is_flash(self.device):
            return self.compression or OFF
        return self.compression or (BUCKET_COMPRESSION if in_bucket else DEFAULT_COMPRESSION)

    def flash(self) -> "NandSettings":
        # Imported here, to keep the NAND code off the start-up of plain volumes.
        from ftl.devices.nand import NandSettings

        return NandSettings.parse(self.nand)

    def geometry(self) -> Geometry:
        spare = 0 if self.layout == DIRECT else self.spare
        spare_bytes = self.size_bytes / (1 - Fraction(str(spare))) - self.size_bytes
        least = self._alignment_bytes()
        choices = [self.segment_bytes] if self.segment_bytes else _SEGMENT_CHOICES
        suited = spare_bytes / _WANTED_SPARE_SEGMENTS
        if self.layout == DIRECT:
            suited = Fraction(self.size_bytes, _WANTED_SPARE_SEGMENTS)
        if self.parity and not self.segment_bytes:
            if self.chosen_compression() == DELTAS:
                choices = [*filter(suited.__ge__, _DELTA_SEGMENT_CHOICES), *choices]
            least = max(least, LEAST_SEGMENT_BYTES)
            suited = max(
                suited, min(Fraction(_SEGMENT_CHOICES[0]), spare_bytes / _PARITY_SPARE_SEGMENTS)
            )
        # The suitable sizes from the largest down, then the rest from the smallest up.
        choices = [max(size, least) for size in choices]
        choices.sort(key=lambda size: -size if size <= suited else size)
        errors = []
        for segment_bytes in choices:
            try:
                return self._geometry_with(
                    segment_bytes,
                    segments_for(self.size_bytes, spare, segment_bytes, bool(self.parity)),
                )
            except VolumeError as error:
                errors.append(error)
        raise errors[0]

    def _geometry_with(self, segment_bytes: int, segments: int) -> Geometry:
        partitions = (self.partitions or DEFAULT_PARTITIONS) if self.layout == PARTITION else 0
        segments = round_up(segments, partitions or 1)
        geometry = Geometry(
            self.size_bytes, segment_bytes, segments, self.layout, self.device, partitions
        )
        if self.layout != DIRECT:
            LAYOUTS[self.layout].check_geometry(geometry)
        if self.parity:
            check_budget(geometry, parity=True)
        if is_flash(self.device):
            from ftl.devices.nand import backing_bytes

            # This refuses a chip that cannot be built.
            backing_bytes(self.device, geometry.device_bytes, self.flash())
        return geometry

    def _alignment_bytes(self) -> int:
        """A nameless device places every page itself, so nothing is aligned for it."""
        plain = not is_flash(self.device) or self.device == NAMELESS_DEVICE
        return self.erase_block_bytes or BLOCK_BYTES if plain else self.flash().erase_block_bytes

    def _check_pairing(self) -> None:
        if self.layout != DIRECT and self.layout not in LAYOUTS:
            raise VolumeError(f"there is no layout named {self.layout!r}")
        if self.device not in DEVICES:
            raise VolumeError(f"there is no device named {self.device!r}")
        if self.nand and not is_flash(self.device):
            raise VolumeError("--nand describes emulated flash, and needs a nand --device")
        if self.layout == NAMELESS and self.device != NAMELESS_DEVICE:
            raise VolumeError(f"the nameless layout needs --device {NAMELESS_DEVICE}")
        if self.layout != NAMELESS and self.device == NAMELESS_DEVICE:
            raise VolumeError(
                f"a {NAMELESS_DEVICE} device chooses its own addresses, and cannot take the "
                f"{self.layout} layout; leave --layout out"
            )

    def _check_erase_block(self, erase_bytes: int) -> None:
        if (self.layout, self.device) != (LOG, "file"):
            raise VolumeError("--erase-block is for the log layout on plain storage")
        if erase_bytes.bit_count() != 1 or not BLOCK_BYTES <= erase_bytes <= MAX_SEGMENT_BYTES:
            raise VolumeError(
                f"--erase-block must be a power of two from 4 KiB to "
                f"{format_size(MAX_SEGMENT_BYTES)}, not {format_size(erase_bytes)}"
            )
        self._refuse_small_segments(erase_bytes)

    def _check_flash(self) -> None:
        if self.layout == NAMELESS and self.flash().virtual_bytes < LEAST_VIRTUAL_BYTES:
            raise VolumeError(
                f"a volume needs NAND setting virtual to be {format_size(LEAST_VIRTUAL_BYTES)} "
                "or more"
            )
        erase_bytes = self._alignment_bytes()
        if erase_bytes.bit_count() != 1:
            raise VolumeError(
                "segments are aligned to erase blocks, so NAND setting erase-block must be a "
                f"power of two, not {format_size(erase_bytes)}"
            )
        self._refuse_small_segments(erase_bytes)

    def _refuse_small_segments(self, erase_bytes: int) -> None:
        if self.segment_bytes and self.segment_bytes < erase_bytes:
            raise VolumeError(
                f"a segment of {format_size(self.segment_bytes)} is smaller than the device's "
                f"erase block of {format_size(erase_bytes)}; raise --segment-size or leave it out"
            )


def segments_for(size_bytes: int, spare: float, segment_bytes: int, parity: bool) -> int:
    """Parity comes on top of the spare, or cleaning would pay for it many times over."""
    blocks = segment_bytes // BLOCK_BYTES
    usable = Fraction(max(1, capacity_of(blocks, parity)), capacity_of(blocks, parity=False))
    return math.ceil(size_bytes / (1 - Fraction(str(spare))) / usable / segment_bytes)


def largest_size(device_bytes: int, shaped: Callable[[int], CreateOptions]) -> int:
    """The most whole MiB that a volume can have on a device. `shaped` gives its options."""
    first_error = None
    size_bytes = min(device_bytes, MAX_DEVICE_BYTES) // MIB * MIB
    while size_bytes >= MIB:
        try:
            excess_bytes = shaped(size_bytes).geometry().device_bytes - device_bytes
        except VolumeError as error:
            first_error, excess_bytes = first_error or error, size_bytes // 500
        else:
            if excess_bytes <= 0:
                return size_bytes
            first_error = None
        size_bytes -= max(MIB, excess_bytes // 32 // MIB * MIB)
    raise first_error or VolumeError(f"a device of {format_size(device_bytes)} is too small")

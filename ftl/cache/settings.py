"""What a user asks of a cache. Checked once, here."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, KIB, MIB, TIB, format_size, parse_share, parse_size

DEVICES = ("file", "nand-page", "nand-fast")
BYPASS = "bypass"
MAX_SECTIONS = 8
_EXTENT_LIMITS = 16 * KIB, 8 * MIB
_MAX_ERASE_BYTES = 64 * MIB
_MAX_SIZE_BYTES = TIB


@dataclass(frozen=True)
class SectionShape:
    extent_bytes: int
    #: Of the cache. Sections without one share what is left equally.
    share: float | None = None

    def __post_init__(self) -> None:
        least, most = _EXTENT_LIMITS
        if self.extent_bytes.bit_count() != 1 or not least <= self.extent_bytes <= most:
            raise VolumeError(
                f"a cache extent must be a power of two from {format_size(least)} to "
                f"{format_size(most)}, not {format_size(self.extent_bytes)}"
            )
        if self.share is not None and not 0 < self.share <= 1:
            raise VolumeError("a cache section's share must be above 0% and at most 100%")


@dataclass(frozen=True)
class Rule:
    start_bytes: int
    #: None is the end of the volume.
    end_bytes: int | None
    #: Names a section. None keeps the range out of the cache.
    extent_bytes: int | None

    def __post_init__(self) -> None:
        if (self.start_bytes | (self.end_bytes or 0)) % BLOCK_BYTES:
            raise VolumeError("a cache rule's range must start and end on a multiple of 4K")
        if not 0 <= self.start_bytes < (math.inf if self.end_bytes is None else self.end_bytes):
            raise VolumeError("a cache rule's range must end after it starts")


def parse_sections(text: str) -> tuple[SectionShape, ...]:
    """Read `64K=50%,256K,1M`."""
    items = [item.partition("=") for item in text.split(",")]
    shapes = (
        SectionShape(parse_size(size), parse_share(share) if sign else None)
        for size, sign, share in items
    )
    return tuple(sorted(shapes, key=lambda shape: shape.extent_bytes))


def parse_rules(text: str) -> tuple[Rule, ...]:
    """Read `0-1G=64K,8G-=bypass`, or `none`."""
    rules = []
    for item in [] if text == "none" else text.split(","):
        span, sign, action = (part.strip() for part in item.partition("="))
        start, dash, end = span.partition("-")
        if not (sign and dash):
            raise VolumeError(f"{item!r} is not a cache rule: write 0-1G=64K or 8G-={BYPASS}")
        extent_bytes = None if action == BYPASS else parse_size(action)
        rules.append(Rule(parse_size(start), parse_size(end) if end else None, extent_bytes))
    return tuple(rules)


def section_name(extent_bytes: int) -> str:
    return f"{extent_bytes // MIB}M" if extent_bytes >= MIB else f"{extent_bytes // KIB}K"


@dataclass(frozen=True)
class CacheSettings:
    size_bytes: int
    #: From the smallest extent to the largest.
    sections: tuple[SectionShape, ...] = parse_sections("64K,256K,1M")
    #: Of the flash behind a plain target. Emulated flash tells its own.
    erase_block_bytes: int = BLOCK_BYTES
    device: str = "file"
    nand: str = ""

    # These may change between starts, and the cache keeps its contents.

    #: Where ranges overlap, the last rule wins.
    rules: tuple[Rule, ...] = ()
    #: A sequential run bypasses the cache once it is longer than this. 0 is never.
    sequential_bytes: int = 4 * MIB
    #: How long an extent that is not full waits in memory.
    limit_seconds: float = 10.0

    def __post_init__(self) -> None:
        if self.size_bytes % BLOCK_BYTES or not 0 < self.size_bytes <= _MAX_SIZE_BYTES:
            raise VolumeError(
                f"a cache's size must be a multiple of 4K up to {format_size(_MAX_SIZE_BYTES)}, "
                f"not {self.size_bytes} bytes"
            )
        if self.erase_block_bytes % BLOCK_BYTES or not (
            0 < self.erase_block_bytes <= _MAX_ERASE_BYTES
        ):
            raise VolumeError(
                "a cache's erase block must be a multiple of 4K up to "
                f"{format_size(_MAX_ERASE_BYTES)}, not {self.erase_block_bytes} bytes"
            )
        if self.device not in DEVICES:
            raise VolumeError(f"there is no cache device named {self.device!r}")
        if self.nand and self.device == "file":
            raise VolumeError("--cache-nand describes emulated flash: add a nand --cache-device")
        if not 0 <= self.limit_seconds <= 86400:
            raise VolumeError("the cache's time limit must be from 0 to 86400 seconds")
        if self.sequential_bytes < 0:
            raise VolumeError("the length of a sequential run cannot be negative")
        self._check_sections()

    def shares(self) -> list[float]:
        given = [shape.share for shape in self.sections if shape.share]
        rest = (1 - sum(given)) / max(1, len(self.sections) - len(given))
        return [shape.share or rest for shape in self.sections]

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Raises `TypeError` or `KeyError` for what `to_json` would not have given."""
        for group in (fields, *fields["sections"], *fields["rules"]):
            if any(name.endswith("_bytes") and isinstance(group[name], float) for name in group):
                raise TypeError("a size is not a whole number")
        nested: dict[str, Any] = {
            "sections": tuple(SectionShape(**shape) for shape in fields["sections"]),
            "rules": tuple(Rule(**rule) for rule in fields["rules"]),
        }
        return cls(**fields | nested)

    def _check_sections(self) -> None:
        sizes = [shape.extent_bytes for shape in self.sections]
        if sizes != sorted(set(sizes)) or not 1 <= len(sizes) <= MAX_SECTIONS:
            raise VolumeError(f"a cache takes 1 to {MAX_SECTIONS} extent sizes, each once")
        shares = self.shares()
        if min(shares) < 1e-6 or abs(sum(shares) - 1) > 1e-6:
            raise VolumeError("the shares of the cache's sections must add up to 100%")
        for rule in self.rules:
            if rule.extent_bytes not in (None, *sizes):
                raise VolumeError(
                    f"a cache rule names extents of {format_size(rule.extent_bytes or 0)}, "
                    f"and the sections are {', '.join(map(section_name, sizes))}"
                )

"""The block size, and sizes and shares as people write them."""

import math
import re
from fractions import Fraction

from ftl.core.errors import VolumeError

SECTOR_BYTES = 512
BLOCK_SHIFT = 12
BLOCK_BYTES = 1 << BLOCK_SHIFT
KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40

_FACTORS = {"": 1, "K": KIB, "M": MIB, "G": GIB, "T": TIB}
_SIZE = re.compile(r"([0-9.,]{1,60})\s?(?:([KMGT])I?B?|B|BYTES)?")
_SHARE = re.compile(r"([0-9.,]{1,40})\s?(%?)")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:,[0-9]{3})+")
_DECIMAL = re.compile(r"[0-9]{1,30}|[0-9]{0,30}[.,][0-9]{1,30}")


def parse_size(text: str) -> int:
    """Turn `10G`, `1.953 GiB` or `4096` into bytes. Suffixes are powers of 1024.

    One that comes to no whole number of bytes, as `1.2G` does, is rounded up to whole blocks.
    """
    match = _SIZE.fullmatch(text.strip().upper())
    number, suffix = match.groups("") if match else ("", "")
    if _GROUPED.fullmatch(number):
        plain = number.replace(",", "")
        if suffix and number.count(",") == 1:
            raise VolumeError(
                f"{text!r} may mean {plain}{suffix} or {number.replace(',', '.')}{suffix}; "
                "write one of those"
            )
        number = plain
    if not _DECIMAL.fullmatch(number):
        if text.startswith("+"):
            raise VolumeError(f"{text!r} is not a size: give the total, without a +")
        raise VolumeError(f"{text!r} is not a size: give bytes, or a number with K, M, G or T")
    size = Fraction(number.replace(",", ".")) * _FACTORS[suffix]
    if size.denominator == 1:
        return int(size)
    if not suffix:
        raise VolumeError(f"{text!r} is not a whole number of bytes; add K, M, G or T")
    return round_up(math.ceil(size), BLOCK_BYTES)


def is_shown_as(actual_bytes: int, typed_bytes: int) -> bool:
    """Whether someone who typed that may have copied it from where the size was printed."""
    return typed_bytes in (actual_bytes, parse_size(format_size(actual_bytes)))


def parse_share(text: str) -> float:
    """Turn `20%` or `0.2` into 0.2."""
    match = _SHARE.fullmatch(text.strip())
    if match and _DECIMAL.fullmatch(match[1]):
        share = Fraction(match[1].replace(",", ".")) / (100 if match[2] else 1)
        if share < (10 if match[2] else 1):
            return float(share)
    raise VolumeError(f"{text!r} is not a share: write it like 20% or 0.2")


def format_size(size_bytes: float) -> str:
    for suffix in "TGMK":
        if size_bytes >= _FACTORS[suffix]:
            return f"{size_bytes / _FACTORS[suffix]:.4g} {suffix}iB"
    return f"{size_bytes:.0f} B"


def divide_up(amount: int, unit: int) -> int:
    return -(-amount // unit)


def round_up(amount: int, unit: int) -> int:
    return divide_up(amount, unit) * unit

"""Holds a device on a small machine to its share of the unwritten pages that Linux allows.

Otherwise its writers are held only to a limit for the whole machine, which is slow to fall when a
program has taken most of the memory. They then fill the rest, and Linux kills that program.
"""

from contextlib import suppress
from pathlib import Path

from ftl.core.machine import memory_bytes

_SMALL_BYTES = 1 << 30
#: A share follows past writes, so a quiet device would have none. All devices together cannot be
#: promised more than 100%.
_PROMISED_PERCENTS = (50, 25, 12, 6)


def limit(sysfs: Path) -> None:
    """Linux has had such limits since 6.2."""
    if memory_bytes() <= _SMALL_BYTES and _set(sysfs, "strict_limit", 1):
        any(_set(sysfs, "min_ratio", percent) for percent in _PROMISED_PERCENTS)


def restore(sysfs: Path) -> None:
    if memory_bytes() <= _SMALL_BYTES and _set(sysfs, "strict_limit", 0):
        _set(sysfs, "min_ratio", 0)


def _set(sysfs: Path, name: str, value: int) -> bool:
    with suppress(OSError):
        (sysfs / "bdi" / name).write_text(str(value))
        return True
    return False

"""What nbdseq requires of the machine that it runs on, and what it finds there."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_64_bits() -> None:
    """The map's file is mapped into memory whole, and sizes do not fit a 32-bit word."""
    if sys.maxsize < 1 << 32:
        raise VolumeError(
            "a 64-bit system and a 64-bit Python are required, and this one is 32-bit"
        )


def memory_bytes() -> int:
    """The machine's, or what a control group allows this process."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _limit_files():
        # It reads "max" if there is no limit.
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits)


def available_bytes() -> int:
    """What the machine's programs leave for caches."""
    with suppress(OSError, ValueError, IndexError):
        return int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) << 10
    return memory_bytes()


def share_of_memory(parts: int, least_bytes: int, most_bytes: int) -> int:
    """One of so many parts, in whole MiB."""
    return max(least_bytes, min(memory_bytes() // parts >> 20 << 20, most_bytes))


def boot_id() -> str:
    """Empty if it is hidden."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


def _limit_files() -> Iterator[Path]:
    """Of this process's group and all above it. A container has its own group at the top."""
    with suppress(OSError, ValueError):
        for line in os.fsdecode(_OWN_GROUPS.read_bytes()).splitlines():
            _, controllers, name = line.split(":", 2)
            for group in (own := Path(name.lstrip("/")), *own.parents):
                if not controllers:
                    yield from (_GROUPS / group / file for file in ("memory.max", "memory.high"))
                elif "memory" in controllers.split(","):
                    yield _GROUPS / "memory" / group / "memory.limit_in_bytes"

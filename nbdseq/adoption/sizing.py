"""How large the volume for a folder is, and whether the disk has room for it beside the folder."""

from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import GIB, KIB, MIB, format_size, round_up
from nbdseq.adoption.trees import Survey

#: What the rest of the machine must be left with.
MARGIN_BYTES = 128 * MIB
_USUAL_BYTES, _GROWTH, _STEP_BYTES = 2 * GIB, 4, 16 * MIB
#: A smaller volume is not aligned to a card's erase blocks.
_ALIGNED_BYTES = 400 * MIB
#: mkfs.ext4 makes an inode for each so many bytes, or more.
_BYTES_PER_INODE = 16 * KIB
#: The spare, parity and the map, for each byte of the volume.
_STORAGE_SHARE = 1.3
#: So much of a data file may be written in advance.
_PREWRITTEN_BYTES = GIB


def choose(survey: Survey, asked: int | None, free_bytes: int, freed_bytes: int) -> int:
    """`freed_bytes` come free on the volume's disk when the folder's earlier copy is deleted."""
    # ext4 takes up to a tenth for its tables and journal, and keeps a twentieth for root.
    least = round_up(int(survey.size_bytes * 1.2) + 16 * MIB, MIB)
    if asked is not None and asked < least:
        raise VolumeError(
            f"the folder holds {format_size(survey.size_bytes)}, so --size must be at least "
            f"{least // MIB}M"
        )
    size = asked
    if size is None:
        needed = max(least, int(survey.entries * 1.2) * _BYTES_PER_INODE, _ALIGNED_BYTES)
        half = int((free_bytes + freed_bytes) / 2 / _STORAGE_SHARE)
        wanted = min(max(_USUAL_BYTES, _GROWTH * survey.size_bytes, 2 * needed), half)
        size = max(round_up(needed, _STEP_BYTES), wanted - wanted % _STEP_BYTES)
    storage = int(size * _STORAGE_SHARE)
    while_copying = min(storage, max(least, _PREWRITTEN_BYTES))
    if (taken := max(while_copying, storage - freed_bytes) + MARGIN_BYTES) > free_bytes:
        smaller = ", or give a smaller --size" * (size > least * 1.1)
        raise VolumeError(
            f"a volume of {format_size(size)} needs {format_size(taken)} of room beside the "
            f"folder, and the disk has {format_size(max(0, free_bytes))}; free some{smaller}"
        )
    return size


def promised_bytes(volumes: Path) -> int:
    """What the sparse data files of the volumes in this directory have yet to take."""
    total = 0
    for path in volumes.glob("*/data"):
        with suppress(OSError):
            if (status := path.stat()).st_dev == volumes.stat().st_dev:
                total += max(0, status.st_size - status.st_blocks * 512)
    return total

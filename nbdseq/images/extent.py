"""How long an image should be, by the partition table or the file system at its start."""

import struct

from ftl.core.units import KIB, SECTOR_BYTES

_BTRFS_OFFSET = 64 * KIB
HEAD_BYTES = _BTRFS_OFFSET + SECTOR_BYTES
#: A GPT's protective entry may say so, whatever the disk's size.
_WHOLE_DISK = 0xFFFFFFFF
_EXT4_HAS_64_BITS = 0x80


def least_bytes(head: bytes) -> int:
    """0 if nothing says. A partition table is taken to count in the smallest sectors."""
    head = head.ljust(HEAD_BYTES, b"\0")

    def number(code: str, offset: int) -> int:
        return int(struct.unpack_from(code, head, offset)[0])

    if head.startswith(b"XFSB"):
        return number(">I", 4) * number(">Q", 8)
    if head.startswith(b"\x55\xaa", 510):
        entries = list(struct.iter_unpack("<B3xB3xII", head[446:510]))
        # The boot sectors of FAT and NTFS have code or messages there.
        if any(flags not in (0, 0x80) for flags, *_ in entries):
            return 0
        ends = [first + count for _, kind, first, count in entries if kind and count != _WHOLE_DISK]
        return int(max(ends, default=0)) * SECTOR_BYTES
    if number("<H", 1080) == 0xEF53 and (shift := number("<I", 1048)) <= 6:
        high = number("<I", 1360) if number("<I", 1120) & _EXT4_HAS_64_BITS else 0
        return (high << 32 | number("<I", 1028)) * KIB << shift
    if head.startswith(b"_BHRfS_M", _BTRFS_OFFSET + 64):
        # This device's size, not that of the whole file system.
        return number("<Q", _BTRFS_OFFSET + 209)
    return 0

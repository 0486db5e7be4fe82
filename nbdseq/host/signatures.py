"""What the first bytes of a disk or a partition say. The server has no device to give to blkid."""

import struct
from typing import NamedTuple

from ftl.core.units import BLOCK_BYTES, KIB, SECTOR_BYTES

_BTRFS_AT = 64 * KIB
HEAD_BYTES = _BTRFS_AT + BLOCK_BYTES
_BOOT_MARK = b"\x55\xaa"
_PROTECTS_GPT = 0xEE
#: LUKS, LVM, swap, F2FS and SquashFS.
_OTHERS = (
    (0, b"LUKS\xba\xbe"),
    (512, b"LABELONE"),
    (4086, b"SWAPSPACE2"),
    (1024, b"\x10\x20\xf5\xf2"),
    (0, b"hsqs"),
)


class Found(NamedTuple):
    #: 0 where it is not known.
    size_bytes: int = 0
    #: It does not mount on larger sectors.
    unit_bytes: int = 0
    #: Only of those that `nbdseq.files` reads. ext2 and ext3 count as ext4.
    name: str = ""


class Partition(NamedTuple):
    """In sectors."""

    start: int
    length: int
    number: int


def recognise(head: bytes) -> Found | None:
    """A file system, or the like, that begins with these `HEAD_BYTES`."""

    def number(layout: str, offset: int) -> int:
        return int(struct.unpack_from(layout, head, offset)[0])

    head = head.ljust(HEAD_BYTES, b"\0")
    if head.startswith(b"XFSB"):
        return Found(number(">I", 4) * number(">Q", 8), number(">H", 102), "xfs")
    if head.startswith(b"EXFAT   ", 3):
        return Found(number("<Q", 72) << head[108], 1 << head[108])
    if head.startswith(b"NTFS    ", 3):
        return Found(number("<Q", 40) * number("<H", 11), number("<H", 11))
    if head.startswith(b"FAT1", 54) or head.startswith(b"FAT32", 82):
        return Found((number("<H", 19) or number("<I", 32)) * number("<H", 11), number("<H", 11))
    if number("<H", 1080) == 0xEF53 and (shift := number("<I", 1048)) <= 6:
        is_64_bit = bool(number("<I", 1120) & 0x80)
        blocks = number("<I", 1028) + is_64_bit * (number("<I", 1360) << 32)
        return Found(blocks * KIB << shift, KIB << shift, "ext4")
    if head.startswith(b"_BHRfS_M", _BTRFS_AT + 64):
        # Of this device, which may be one of several.
        return Found(number("<Q", _BTRFS_AT + 0xD1), number("<I", _BTRFS_AT + 0x90), "btrfs")
    return Found() if any(head.startswith(magic, offset) for offset, magic in _OTHERS) else None


def gpt_sector_bytes(head: bytes) -> int | None:
    """A GPT's header is in sector 1."""
    if any(kind == _PROTECTS_GPT for _, kind, _, _ in _dos_entries(head)):
        for sector_bytes in SECTOR_BYTES, BLOCK_BYTES:
            if head.startswith(b"EFI PART", sector_bytes):
                return sector_bytes
    return None


def dos_partitions(head: bytes) -> list[Partition]:
    """The primary ones. Nothing in the table says how large its sectors are."""
    return [
        Partition(start, length, number)
        for number, (_, kind, start, length) in enumerate(_dos_entries(head), 1)
        if kind not in (0, _PROTECTS_GPT) and start and length
    ]


def _dos_entries(head: bytes) -> list[tuple[int, ...]]:
    if not head.startswith(_BOOT_MARK, 510):
        return []
    entries = list(struct.iter_unpack("<B3xB3xII", head[446:510]))
    # A file system's boot sector has the same magic number, and code in this place.
    return entries if all(status in (0, 0x80) for status, *_ in entries) else []

"""Tells whether a target already holds something, before it is overwritten."""

from ftl.core.units import KIB, MIB
from ftl.devices.base import read_bytes
from ftl.devices.file import FileDevice

#: Only to name what was found. Any data at either end of the target is reason to refuse it.
_SIGNATURES = [
    (0, b"NBDSEQ", "an nbdseq volume's data"),
    (0, b"NBDCACHE", "an nbdseq volume's cache"),
    (0, b"XFSB", "an XFS file system"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (54, b"FAT1", "a FAT file system"),
    (82, b"FAT32", "a FAT file system"),
    (512, b"LABELONE", "an LVM physical volume"),
    (512, b"EFI PART", "a partition table"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (4086, b"SWAPSPACE2", "swap space"),
    (64 * KIB + 64, b"_BHRfS_M", "a btrfs file system"),
    (510, b"\x55\xaa", "a partition table"),
]


def _ends(device: FileDevice) -> list[tuple[int, int]]:
    """The offset and length of the two places where formats leave their signatures."""
    length = min(MIB, device.size_bytes)
    return [(0, length), (device.size_bytes - length, length)]


def blank_ends(device: FileDevice) -> None:
    for offset, length in _ends(device):
        device.write(offset, [bytes(length)])


def describe_contents(device: FileDevice) -> str | None:
    """None if both ends of the device are blank."""
    if not device.size_bytes and device.path.stat().st_size:
        return "data"
    head, tail = (read_bytes(device, *end) for end in _ends(device))
    for offset, signature, description in _SIGNATURES:
        if head.startswith(signature, offset):
            return description
    return "data" if head.strip(b"\0") or tail.strip(b"\0") else None

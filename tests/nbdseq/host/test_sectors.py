"""Which sector size a volume gets, by what it holds and what it remembers."""

import errno
import os
from types import SimpleNamespace

import pytest

from ftl.core.runtime import InlineRuntime
from ftl.core.units import MIB
from nbdseq.host import sectors, signatures
from tests.rigs.commands import run
from tests.rigs.disks import sparse_file
from tests.rigs.needs import need_programs

SIZE_BYTES = 320 * MIB


def table(kind, sector_bytes, start="", end=""):
    primary = "\\n" * (kind == "o")
    return (
        f"printf '{kind}\\nn\\n{primary}\\n{start}\\n{end}\\nw\\n' | fdisk -b {sector_bytes} image"
    )


def ext4_at(offset_mib, size_mib):
    return f"; mkfs.ext4 -qF -b 4096 -E offset={offset_mib * MIB} image {size_mib}M"


def mark_at(offset, mark):
    return f"; printf '{mark}' | dd of=image bs=1 seek={offset} conv=notrunc"


def made_by(command, directory):
    need_programs("fdisk", "mkfs.ext4", "mkfs.xfs", "mkfs.btrfs", "mkfs.vfat", "mkfs.exfat")
    sparse_file(directory / "image", SIZE_BYTES)
    run("sh", "-ec", command, cwd=directory)
    file = (directory / "image").open("rb")
    os.unlink(file.name)
    return file


def chosen(read, remembered):
    runtime = InlineRuntime()
    contents = SimpleNamespace(size_bytes=SIZE_BYTES, read=read)
    return runtime.wait(runtime.spawn(sectors.choose(contents, remembered)))


@pytest.mark.parametrize(
    # With nothing remembered, after 512, and after 4096.
    ("command", "expected"),
    [
        ("true", (4096, 512, 4096)),
        ("echo anything else 1<> image", (512, 512, 4096)),
        ("mkfs.ext4 -q -b 4096 image", (4096, 512, 4096)),
        ("mkfs.ext4 -q -b 1024 image", (512, 512, 512)),
        ("mkfs.xfs -q -s size=4096 image", (4096, 512, 4096)),
        ("mkfs.xfs -q -s size=512 image", (512, 512, 512)),
        ("mkfs.btrfs -q image", (4096, 512, 4096)),
        ("mkfs.vfat --mbr=y image", (512, 512, 512)),
        ("mkfs.exfat image", (512, 512, 512)),
        (table("g", 512), (512, 512, 512)),
        (table("g", 4096), (4096, 4096, 4096)),
        (table("o", 512), (512, 512, 512)),
        (table("o", 4096), (4096, 512, 4096)),
        (table("o", 4096, 1024), (4096, 512, 4096)),
        # Nothing but the memory can tell these two apart.
        (table("o", 4096, 1024, 3071), (512, 512, 4096)),
        (table("o", 512, 2048, 4095), (512, 512, 4096)),
        (table("o", 4096, 1024, 3071) + ext4_at(4, 8), (4096, 4096, 4096)),
        (table("o", 4096, 1024, 9215) + ext4_at(4, 8), (4096, 4096, 4096)),
        # A small disk's image in a volume that is eight times as large.
        (table("o", 512, 8192, 81919) + ext4_at(4, 36), (512, 512, 512)),
        (table("o", 512, 2048, 34815) + ext4_at(1, 8), (512, 512, 512)),
        (table("o", 512, 2048, 34815) + mark_at(MIB, "LUKS\\272\\276"), (512, 512, 512)),
        (table("o", 512, 2048, 34815) + mark_at(MIB + 4086, "SWAPSPACE2"), (512, 512, 512)),
        # What an earlier table has left behind moves no partition that holds anything.
        (table("o", 4096, 2048, 34815) + ext4_at(1, 8) + mark_at(8 * MIB, "x"), (512, 512, 4096)),
        (table("o", 4096, 2048, 34815) + ext4_at(1, 16) + ext4_at(8, 64), (512, 512, 4096)),
    ],
)
def test_sectors_suit_what_the_volume_holds_and_remembers(tmp_path, command, expected):
    with made_by(command, tmp_path) as file:

        async def read(offset, length):
            assert length > 0 and offset + length <= SIZE_BYTES
            return os.pread(file.fileno(), length, offset)

        assert tuple(chosen(read, last) for last in (None, 512, 4096)) == expected


def test_a_volume_that_cannot_be_read_keeps_its_sectors():
    async def read(offset, length):
        raise OSError(errno.EIO, "damaged")

    assert [chosen(read, last) for last in (None, 512, 4096)] == [512, 512, 4096]


@pytest.mark.parametrize(
    "mkfs", ["ext4 -q", "ext4 -q -O ^64bit", "xfs -q", "btrfs -q", "vfat", "vfat -F 32", "exfat"]
)
def test_a_file_systems_size_is_read_from_its_head(tmp_path, mkfs):
    with made_by(f"mkfs.{mkfs} image; truncate -s 1G image", tmp_path) as file:
        found = signatures.recognise(file.read(signatures.HEAD_BYTES))
    assert SIZE_BYTES - MIB < found.size_bytes <= SIZE_BYTES

"""Files that hold a disk in some other form than its plain bytes."""

import codecs
import itertools
import os
import re
import shlex
import string
from pathlib import Path
from typing import NamedTuple, NoReturn

from ftl.core.errors import VolumeError

#: Signatures lie within so many bytes of either end.
END_BYTES = 512


class Format(NamedTuple):
    description: str
    #: Makes the file {raw} from {image}, or for an archive, unpacks it. Empty if none does.
    command: str
    signatures: tuple[bytes, ...]
    offset: int = 0
    #: Whether the signature may be in the last sector instead.
    has_footer: bool = False


def _qemu(name: str) -> str:
    return f"qemu-img convert -f {name} -O raw {{image}} {{raw}}"


_SPARSELY = "| dd of={raw} bs=4K iflag=fullblock conv=sparse"


def _unpack(program: str) -> str:
    return f"{program} -dc {{image}} {_SPARSELY}"


FORMATS = (
    Format("a qcow image", _qemu("qcow"), (b"QFI\xfb\0\0\0\1",)),
    Format("a qcow2 image", _qemu("qcow2"), (b"QFI\xfb",)),
    Format("a QED image", _qemu("qed"), (b"QED\0",)),
    Format("a VMDK image", _qemu("vmdk"), (b"KDMV", b"COWD", b"# Disk DescriptorFile")),
    Format("a VHDX image", _qemu("vhdx"), (b"vhdxfile",)),
    Format("a VHD image", _qemu("vpc"), (b"conectix",), has_footer=True),
    Format("a VDI image", _qemu("vdi"), (b"\x7f\x10\xda\xbe",), 64),
    Format("a Parallels image", _qemu("parallels"), (b"WithoutFreeSpace", b"WithouFreSpacExt")),
    Format("a Bochs image", _qemu("bochs"), (b"Bochs Virtual HD Image",)),
    Format("a DMG image", _qemu("dmg"), (b"koly\0\0\0\4",), has_footer=True),
    Format("an Android sparse image", "simg2img {image} {raw}", (b"\x3a\xff\x26\xed",)),
    Format(
        "a Partclone image",
        "partclone.restore --restore_raw_file -s {image} -o {raw}",
        (b"partclone-image",),
    ),
    Format(
        "an EnCase (E01) image",
        # It adds .raw itself.
        "ewfexport -q -u -f raw -t {raw_stem} {image}",
        (b"EVF\t\r\n\xff\0", b"EVF2\r\n\x81\0"),
    ),
    Format("an EnCase archive of files", "", (b"LVF\t\r\n\xff\0", b"LEF2\r\n\x81\0")),
    Format("an AFF image", f"affcat {{image}} {_SPARSELY}", (b"AFF10\r\n\0",)),
    Format("a cloop image", _qemu("cloop"), (b"#!/bin/sh\n#V2.0 Format",)),
    Format(
        "an ntfsclone image",
        "ntfsclone --restore-image --output {raw} {image}",
        (b"\0ntfsclone-image",),
    ),
    Format("an XFS metadump", "xfs_mdrestore {image} {raw}", (b"XFSM", b"XMD2")),
    Format("an e2image file of metadata", "", (b"Ext2 Image 1.0",), 4),
    Format("a Partimage image", "", (b"PaRtImAgE-VoLuMe",)),
    Format("an FSArchiver archive", "", (b"FsA0",)),
    Format("an xfsdump archive", "", (b"xFSdump0",)),
    Format("a btrfs send stream", "", (b"btrfs-stream\0",)),
    Format("a ZFS send stream", "", (b"\xac\xcb\xba\xf5\2\0\0\0",), 8),
    Format("a Proxmox VMA archive", "", (b"VMA\0\0\0\0\1",)),
    Format("a Windows (WIM) image", "", (b"MSWIM\0\0\0", b"WLPWM\0\0\0")),
    Format("an Acronis backup", "", (b"\xce\x24\xb9\xa2\x20\0\0\0",)),
    Format("an Apple sparse image", "", (b"sprs\0\0\0",)),
    Format("an encrypted Apple image", "", (b"encrcdsa",)),
    Format("encrypted with openssl", "", (b"Salted__",)),
    Format("encrypted with age", "", (b"age-encryption.org/", b"-----BEGIN AGE ENCRYPTED")),
    Format("encrypted with PGP", "", (b"-----BEGIN PGP MESSAGE",)),
    Format("compressed with gzip", _unpack("gzip"), (b"\x1f\x8b\x08",)),
    Format("compressed with xz", _unpack("xz"), (b"\xfd7zXZ\0",)),
    Format("compressed with lzma", _unpack("xz"), (b"\x5d\0\0\x80\0" + b"\xff" * 8,)),
    # pzstd begins with a skippable frame.
    Format("compressed with zstd", _unpack("zstd"), (b"\x28\xb5\x2f\xfd", b"P*M\x18\4\0\0\0")),
    Format("compressed with bzip2", _unpack("bzip2"), (b"1AY&SY",), 4),
    Format("compressed with lz4", _unpack("lz4"), (b"\x04\x22\x4d\x18", b"\x02\x21\x4c\x18")),
    Format("compressed with lzip", _unpack("lzip"), (b"LZIP\1",)),
    Format("compressed with lzop", _unpack("lzop"), (b"\x89LZO\0\r\n",)),
    Format("a zip archive", "unzip {image}", (b"PK\3\4",)),
    Format("a 7z archive", "7z x {image}", (b"7z\xbc\xaf\x27\x1c",)),
    Format("a tar archive", "tar -xf {image}", (b"ustar\0", b"ustar  \0"), 257),
    Format("a RAR archive", "unrar x {image}", (b"Rar!\x1a\x07",)),
    Format("a cpio archive", "cpio -id -F {image}", (b"070701", b"070702", b"070707")),
)
#: What a download leaves when it does not reach the image.
_STAND_INS = {
    "a web page": (b"<!doctype html", b"<html", b"<?xml"),
    "a Git LFS pointer": (b"version https://git-lfs.",),
}
#: The ending of the first part that `split` or an imaging program makes.
_FIRST_PART = re.compile(r"(0{2,4}|0{1,3}1|a{2,3})$")


def refuse_unless_raw(path: Path, head: bytes, tail: bytes) -> None:
    if head.startswith(b"NBDSEQ"):
        raise VolumeError(
            f"{path} is a volume's data, not a raw image; nbdseq recover makes a volume of it"
        )
    for each in FORMATS:
        if head.startswith(each.signatures, each.offset) or (
            each.has_footer and tail.startswith(each.signatures)
        ):
            _refuse(path, each.description, each.command, [path])
    for description, beginnings in _STAND_INS.items():
        if head.removeprefix(codecs.BOM_UTF8).lstrip().lower().startswith(beginnings):
            raise VolumeError(f"{path} is {description}, not a raw image; download it again")


def refuse_if_split(path: Path) -> None:
    """For an image that is known to be short: numbered files may also be whole disks."""
    if len(parts := _parts(path)) > 1:
        _refuse(path, f"the first of {len(parts)} parts", f"cat {{image}} {_SPARSELY}", parts)


def _refuse(path: Path, description: str, command: str, files: list[Path]) -> NoReturn:
    # Whole paths, since a program may take a name for an option or a protocol.
    image = shlex.join(str(file.absolute()) for file in files)
    free = _free_name(path).absolute()
    raw, raw_stem = (shlex.quote(str(name)) for name in (free, free.with_suffix("")))
    advice = (
        f"import what this makes: {command.format(image=image, raw=raw, raw_stem=raw_stem)}"
        if command
        else "restore it with the program that made it"
    )
    raise VolumeError(f"{path} is {description}, not a raw image; {advice}")


def _parts(path: Path) -> list[Path]:
    """It and the files that go on from it, such as disk.002 after disk.001."""
    if not (match := _FIRST_PART.search(path.name)):
        return [path]
    stem, first = path.name[: match.start()], match[0]
    letters = string.digits if first.isdigit() else string.ascii_lowercase
    endings = map("".join, itertools.product(letters, repeat=len(first)))
    files = (path.with_name(stem + ending) for ending in endings if ending >= first)
    return list(itertools.takewhile(Path.is_file, files))


def _free_name(path: Path) -> Path:
    names = (f"{path.stem}{f'-{number}' * (number > 1)}.raw" for number in itertools.count(1))
    return Path(next(name for name in names if not os.path.lexists(name)))

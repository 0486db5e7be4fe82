"""Making a file system on a blank device, and mounting and enlarging the one that is there."""

import fcntl
import os
import re
import struct
from contextlib import suppress
from typing import NamedTuple

from ftl.core.errors import VolumeError
from nbdseq.host import options, programs, signatures


class Kind(NamedTuple):
    package: str
    #: None forces, so mkfs too refuses a device on which it finds something.
    mkfs_options: tuple[str, ...]
    #: Without trims, the cleaner goes on copying deleted files.
    trim_option: str
    #: To mount it with its journal as it is.
    no_replay_option: str


class Contents(NamedTuple):
    #: As blkid has it. Empty if nothing fills the device.
    name: str
    is_file_system: bool
    has_partitions: bool


class NeedsWritesError(VolumeError):
    """A read-only mount has failed, as it does when the journal holds changes."""


class TwinError(VolumeError):
    """The kernel refuses it, because a copy of it is mounted."""


KINDS = {
    "ext4": Kind("e2fsprogs", ("-q", "-b", "4096"), "discard", "norecovery"),
    "xfs": Kind("xfsprogs", ("-q", "-s", "size=4096"), "discard", "norecovery"),
    "btrfs": Kind("btrfs-progs", ("-q",), "discard=async", "rescue=nologreplay"),
}
DEFAULT = "ext4"
_JOURNALED = (*KINDS, "ext3", "f2fs")
_NOTHING_FOUND = 2
#: Where a btrfs superblock has its device's number in the file system.
_BTRFS_DEVICE_ID_AT = 0x100C9
#: And how many devices that has. Where an ext4 has the UUID of a journal on another device.
_BTRFS_DEVICES_AT, _EXT4_JOURNAL_UUID_AT = 0x10088, 0x4D0
_NAMING_DEVICES = ("device", "journal_dev", "journal_path", "logdev", "rtdev")
_BTRFS_IOC_FORGET_DEV = 0x50009405


def require_mkfs(name: str) -> None:
    if not programs.find(f"mkfs.{name}"):
        raise VolumeError(f"mkfs.{name} is not installed; it comes with {KINDS[name].package}")


def make(name: str, device: str, *, zeroed: bool) -> None:
    """`zeroed` says that the whole device reads as zeroes."""
    require_mkfs(name)
    options = KINDS[name].mkfs_options
    if name == "ext4" and zeroed and _e2fsprogs_version() >= (1, 47):
        # Or ext4 would write zeroes over a fiftieth of the device.
        options += ("-E", "assume_storage_prezeroed=1")
    programs.run(f"mkfs.{name}", *options, device)


def identify(device: str) -> Contents:
    done = programs.attempt("blkid", "--probe", "--output", "export", device)
    if done.returncode not in (0, _NOTHING_FOUND):
        raise VolumeError(f"blkid cannot tell what {device} holds: {done.stderr.strip()}")
    found = dict(re.findall(r"^(\w+)=(.*)", done.stdout, re.MULTILINE))
    return Contents(found.get("TYPE", ""), found.get("USAGE") == "filesystem", "PTTYPE" in found)


def size_of(device: str) -> int:
    """Of the file system that is on it and not yet mounted. 0 if that is not known."""
    with suppress(OSError), open(device, "rb") as file:
        if found := signatures.recognise(file.read(signatures.HEAD_BYTES)):
            return found.size_bytes
    return 0


def mount(name: str, device: str, point: str, asked: list[str]) -> None:
    trims = [KINDS[name].trim_option] if name in KINDS else []
    try:
        _mount(name, device, point, options.then(trims, asked))
    except VolumeError:
        if name != "xfs":
            raise
        # A copy of it may be mounted, and only the kernel's log would say so.
        _mount(name, device, point, options.then([*trims, "nouuid"], asked))


def mount_read_only(
    name: str, device: str, point: str, asked: list[str], *, replay: bool = True
) -> None:
    """A snapshot, or a volume that takes no writes."""
    # What it is a copy of may be mounted too.
    chosen = ["ro", "nouuid"] if name == "xfs" else ["ro"]
    if not replay:
        chosen.append(KINDS[name].no_replay_option if name in KINDS else "norecovery")
    try:
        _mount(name, device, point, options.then(chosen, asked))
    except VolumeError as error:
        if replay and name in _JOURNALED and not isinstance(error, TwinError):
            raise NeedsWritesError(str(error)) from None
        raise


def _mount(name: str, device: str, point: str, chosen: list[str]) -> None:
    chosen = options.then(["noatime"], chosen)
    # Without -w, mount(8) would make do with a read-only mount.
    access = "-r" if "ro" in chosen else "-w"
    try:
        programs.run("mount", access, "-t", name, "-o", ",".join(chosen), device, point)
    except VolumeError as error:
        if name == "btrfs" and "File exists" in str(error):
            raise TwinError(
                "this kernel mounts only one copy of a btrfs at a time; unmount the other, "
                "or use Linux 6.7 or later"
            ) from None
        raise


def refuse_other_devices(name: str, device: str, asked: list[str]) -> None:
    """For a copy whose changes are thrown away. Linux would make them on its other devices too."""
    if named := [option for option in asked if option.partition("=")[0] in _NAMING_DEVICES]:
        raise VolumeError(f"-o {named[0]} would have a copy write to that device; leave it out")
    with open(device, "rb") as file:
        head = file.read(signatures.HEAD_BYTES)
    if (name == "btrfs" and struct.unpack_from("<Q", head, _BTRFS_DEVICES_AT)[0] != 1) or (
        name in ("ext3", "ext4") and any(head[_EXT4_JOURNAL_UUID_AT:][:16])
    ):
        raise VolumeError(
            f"this {name} has a part on another device, to which a mount of its copy would write"
        )


def forget(device: str) -> None:
    """Before 6.7, btrfs may refuse a volume while it knows of a copy that has got ahead of it."""
    with suppress(OSError), open("/dev/btrfs-control", "rb", buffering=0) as control:
        words = bytearray(struct.pack("q4088s", 0, os.fsencode(device)))
        fcntl.ioctl(control, _BTRFS_IOC_FORGET_DEV, words)


def grow(name: str, device: str, point: str) -> None:
    """Let a mounted one of the `KINDS` fill its device."""
    if os.statvfs(point).f_flag & os.ST_RDONLY:
        raise VolumeError(f"{point} is mounted read-only")
    if name == "ext4":
        try:
            programs.run("resize2fs", device)
        except VolumeError as error:
            if "Permission denied" not in str(error):
                raise
            raise VolumeError(
                "Linux lets a mounted ext4 grow only if it has no errors, and only with "
                "CAP_SYS_RESOURCE; otherwise run resize2fs on the device of nbdseq attach"
            ) from None
    elif name == "xfs":
        programs.run("xfs_growfs", "-d", point)
    else:
        with open(device, "rb") as file:
            number = int.from_bytes(os.pread(file.fileno(), 8, _BTRFS_DEVICE_ID_AT), "little")
        programs.run("btrfs", "filesystem", "resize", f"{number}:max", point)


def _e2fsprogs_version() -> tuple[int, ...]:
    found = re.search(r"(\d+)\.(\d+)", programs.attempt("mkfs.ext4", "-V").stderr)
    return tuple(map(int, found.groups())) if found else ()

"""Which folders can be adopted. The mount comes early in the boot, before any network, and the
machine must be able to boot without it."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.paths import names_on_the_way
from nbdseq.adoption import record
from nbdseq.host import mounts, programs
from nbdseq.host.record import RunDirectory

#: A folder may neither be, hold nor lie in one of these.
_SYSTEM = (
    *("/bin", "/boot", "/dev", "/lib", "/lib64", "/proc", "/run", "/sbin", "/sys"),
    *("/usr/bin", "/usr/lib", "/usr/libexec", "/usr/sbin"),
    *("/etc/alternatives", "/etc/default", "/etc/modprobe.d", "/etc/nbdseq", "/etc/network"),
    *("/etc/NetworkManager", "/etc/pam.d", "/etc/security", "/etc/ssh", "/etc/sudoers.d"),
    *("/etc/systemd", "/etc/udev", "/var/lib/dpkg", "/var/lib/systemd", "/var/log/journal"),
)
#: It may lie in these.
_SHARED = ("/tmp", "/var/tmp", "/usr/share", "/usr/local/lib")
_LOCAL = ("ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "bcachefs", "zfs")


def refuse_unfit(folder: Path, volume: Path) -> None:
    for each in (*_SYSTEM, *_SHARED):
        real = Path(os.path.realpath(each))
        if real.is_relative_to(folder) or (each in _SYSTEM and folder.is_relative_to(real)):
            raise VolumeError(
                f"the system needs {each} even when a volume cannot be mounted, so {folder} "
                "cannot be adopted; name the folder of one service's data"
            )
    for what, path in _needed(volume):
        if any(name.is_relative_to(folder) for name in names_on_the_way(path)):
            raise VolumeError(f"{folder} holds {what} ({path}), so it cannot be adopted")
    if folder.is_relative_to(volume) or any(
        (each / "volume.json").exists() for each in (folder, *folder.parents)
    ):
        raise VolumeError(f"{folder} is part of a volume's own directory")
    for other in record.every():
        if folder.is_relative_to(other.folder):
            raise VolumeError(f"{folder} is adopted already, as part of {other.folder}")
        if other.volume == str(volume):
            raise VolumeError(f"{volume} is the volume of {other.folder}")
    if mount := mounts.at(str(folder)):
        raise VolumeError(f"{mount.source} is mounted on {folder}; name a folder inside it")
    for path in folder, volume:
        _refuse_late(path)


def existing(path: Path) -> Path:
    """Itself, or the nearest folder above it that exists."""
    return next(each for each in (path, *path.parents) if each.exists())


def _needed(volume: Path) -> Iterator[tuple[str, Path]]:
    yield "the place of the volume", volume
    for path in sys.executable, __file__, os.__file__:
        yield "nbdseq's own files", Path(path)
    for other in record.every():
        yield "an adopted folder", Path(other.folder)
        yield "another volume", Path(other.volume)


def _refuse_late(path: Path) -> None:
    columns = "--noheadings", "--raw", "--output", "SOURCE,FSTYPE,OPTIONS"
    found = programs.run("findmnt", *columns, "--target", existing(path))
    source, kind, options = found.splitlines()[-1].split(" ")
    attached = {each.device for place in RunDirectory.all() if (each := place.read())}
    if source in attached:
        raise VolumeError(f"{path} is on a volume already")
    if kind not in _LOCAL or "_netdev" in options.split(","):
        raise VolumeError(
            f"{path} is on {kind} from {source}, and adopt needs a local file system that is "
            "there early in the boot, such as ext4"
        )

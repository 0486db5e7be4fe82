"""Exchanging a folder and its placeholder in one step, so that the name always leads somewhere.

The placeholder is empty and immutable. While no mount covers it, not even root can make a file in
it, or remove it and begin afresh.
"""

import array
import ctypes
import errno
import fcntl
import os
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.paths import opened, sync_descriptor, sync_directory, sync_names
from nbdseq.adoption.record import Adoption, Phase
from nbdseq.host import mounts

IMMUTABLE, APPEND_ONLY, ENCRYPTED = 0x10, 0x20, 0x800
_GET_FLAGS, _SET_FLAGS = 0x80086601, 0x40086602
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_UNSUPPORTED = (errno.ENOTTY, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS)


def make_work(adoption: Adoption) -> None:
    adoption.work.mkdir(0o700, exist_ok=True)
    # What is made in it would inherit these from the folder's parent.
    adoption.work.chmod(0o700)
    if "system.posix_acl_default" in attributes_of(adoption.work):
        os.removexattr(adoption.work, "system.posix_acl_default")


def make_placeholder(adoption: Adoption) -> int:
    """Aside. Returns its inode."""
    make_work(adoption)
    adoption.aside.mkdir(0)
    try:
        _seal(adoption.aside, True)
        _seal(adoption.aside, False)
    except OSError as error:
        raise VolumeError(
            f"the file system of {adoption.folder} cannot make a folder immutable "
            f"({error.strerror}), which is what keeps services out if the mount fails"
        ) from None
    sync_names(adoption.aside)
    return adoption.aside.stat().st_ino


def take_away(adoption: Adoption) -> None:
    """From now on, no path but that through the work folder leads to the contents."""
    _exchange(folder := Path(adoption.folder), adoption.aside)
    _seal(folder, True)


def settle(adoption: Adoption) -> None:
    """Put what counts in the folder's place, after a move that stopped at any point."""
    folder = Path(adoption.folder)
    if adoption.phase in (Phase.COPYING, Phase.RETURNED):
        if adoption.aside.exists() and folder.lstat().st_ino == adoption.placeholder:
            _seal(folder, False)
            _exchange(folder, adoption.aside)
    elif not mounts.at(adoption.folder) and not os.listdir(folder):
        # A copy of the card may have lost the flag.
        _seal(folder, True)


def remove_placeholder(adoption: Adoption) -> bool:
    """With the work folder. Returns False, and leaves both, if it holds anything."""
    for path in adoption.aside, adoption.work:
        if path.exists():
            if os.listdir(path):
                return False
            _seal(path, False)
            path.rmdir()
            sync_directory(path.parent)
    return True


def attributes_of(path: Path | str) -> list[str]:
    try:
        return os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return []


def flags_of(descriptor: int) -> int:
    """Those that chattr sets."""
    flags = array.array("l", [0])
    try:
        fcntl.ioctl(descriptor, _GET_FLAGS, flags)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    return flags[0]


def _seal(path: Path, sealed: bool) -> None:
    with opened(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW) as descriptor:
        flags = flags_of(descriptor)
        if bool(flags & IMMUTABLE) != sealed:
            fcntl.ioctl(descriptor, _SET_FLAGS, array.array("l", [flags ^ IMMUTABLE]))
            sync_descriptor(descriptor)


def _exchange(one: Path, other: Path) -> None:
    rename = ctypes.CDLL(None, use_errno=True).renameat2
    earlier = {other: one.stat(), one: other.stat()}
    if rename(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE):
        reason = os.strerror(ctypes.get_errno())
        raise VolumeError(f"cannot exchange {one} and {other}: {reason}")
    for path, status in earlier.items():
        # XFS counts a new parent as a change of the folder.
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    for path in one, other, one.parent, other.parent:
        sync_directory(path)

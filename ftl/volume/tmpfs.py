"""Where on this machine a file in memory outlives its server, and can be found by the next.

A container's tmpfs ends with it. systemd removes a user's files in /dev/shm when their last session
ends, or a unit of theirs that has RemoveIPC. It spares root's, and leaves our folder in /run alone.
"""

import os
import pwd
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ftl.core import mountinfo
from ftl.core.errors import VolumeError
from ftl.core.paths import opened
from ftl.devices.medium import TMPFS, file_system_of

#: Names a folder on a tmpfs that the owner vouches for, or has the value `IN_DIRECTORY`.
VARIABLE, IN_DIRECTORY = "NBDSEQ_STAGING", "directory"
#: Root makes a folder here for each user. The shipped unit does so too.
PROVIDED, SHARED = Path("/run/nbdseq-staging"), Path("/dev/shm")
_INIT_MOUNTS = Path("/proc/1/mountinfo")
#: Linux gives its first PID namespace a fixed number.
_HOST_PID_NAMESPACE = "pid:[4026531836]"
_SIGNS_OF_LOGIND = ("/run/systemd/system", "/run/elogind.pid")


def places(user: int) -> Iterator[Path]:
    """The folders that can be relied on for this user's files, best first."""
    if chosen := os.environ.get(VARIABLE):
        if chosen != IN_DIRECTORY:
            if not (os.path.isabs(chosen) and _is_tmpfs(Path(chosen))):
                raise VolumeError(
                    f"{VARIABLE} must be the whole path of a folder on a tmpfs, or "
                    f"{IN_DIRECTORY!r}, and is {chosen!r}"
                )
            yield Path(chosen)
        return
    if _in_container():
        return
    provide(user)
    # A hardened unit cannot see the first process, and has root's word for this folder.
    if _is_provided(folder := _folder_of(user), user) and _is_hosts(folder) is not False:
        yield folder
    if not (user and _may_remove_ipc()) and _is_hosts(SHARED):
        yield SHARED


def provide(user: int) -> None:
    """As root, make the user's folder. A server must do so before it gives up root."""
    if os.geteuid() or os.environ.get(VARIABLE) or _in_container():
        return
    with suppress(OSError):
        if _is_hosts(PROVIDED.parent):
            with suppress(FileExistsError):
                PROVIDED.mkdir()
                PROVIDED.chmod(0o755)
            if _is_private(PROVIDED, 0):
                (folder := _folder_of(user)).mkdir(0o700, exist_ok=True)
                os.chown(folder, user, -1, follow_symlinks=False)


def _folder_of(user: int) -> Path:
    try:
        return PROVIDED / pwd.getpwuid(user).pw_name
    except KeyError:
        return PROVIDED / str(user)


def _is_provided(folder: Path, user: int) -> bool:
    return _is_private(PROVIDED, 0) and _is_private(folder, user) and _is_tmpfs(folder)


def _is_private(folder: Path, user: int) -> bool:
    """A link has every permission, so it never is."""
    try:
        status = folder.lstat()
    except OSError:
        return False
    return status.st_uid == user and not status.st_mode & 0o022


def _is_tmpfs(folder: Path) -> bool:
    with suppress(OSError), opened(folder, os.O_PATH | os.O_DIRECTORY) as descriptor:
        return file_system_of(descriptor) == TMPFS
    return False


def _is_hosts(folder: Path) -> bool | None:
    """Whether it is on a tmpfs that the first process has too. None if that is hidden."""
    if not _is_tmpfs(folder):
        return False
    try:
        device, mounts = folder.stat().st_dev, mountinfo.read(_INIT_MOUNTS)
    except OSError:
        return None
    return any(mount.device == device for mount in mounts)


def _in_container() -> bool:
    try:
        is_apart = os.readlink("/proc/self/ns/pid") != _HOST_PID_NAMESPACE
    except OSError:
        return True
    return is_apart or bool(os.environ.get("container"))  # noqa: SIM112


def _may_remove_ipc() -> bool:
    return "INVOCATION_ID" in os.environ or any(map(os.path.exists, _SIGNS_OF_LOGIND))

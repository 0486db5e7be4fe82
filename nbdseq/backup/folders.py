"""What `backup set` makes sure of before it uses a folder."""

import logging
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ftl.core import mountinfo
from ftl.core.errors import VolumeError
from ftl.core.paths import opened, sync_directory
from ftl.volume.directory import VolumeDirectory
from ftl.volume.owner import Owner
from nbdseq.backup.points import Point, point_id_of
from nbdseq.backup.stores import MARKERS
from nbdseq.backup.target import OWNER
from nbdseq.host.record import RunDirectory

log = logging.getLogger(__name__)

FSTAB = Path("/etc/fstab")
_IN_MEMORY = ("/dev/shm", "/run")


def refuse_unfit(folder: Path, directory: VolumeDirectory) -> None:
    real, volume = Path(os.path.realpath(folder)), directory.path.resolve()
    if real.is_relative_to(volume):
        raise VolumeError(
            f"{folder} is inside the volume's directory; name a folder on another disk"
        )
    for point in _listed_mount_points():
        if real.is_relative_to(point) and not os.path.ismount(point):
            raise VolumeError(
                f"{point} is in {FSTAB}, but nothing is mounted there; mount it first"
            )
    if not real.parent.is_dir():
        raise VolumeError(f"cannot make {folder}, since {folder.parent} does not exist")
    device = (real if real.exists() else real.parent).stat().st_dev
    with suppress(OSError):
        record = RunDirectory.of(volume).read()
        if record and record.device and os.stat(record.device).st_rdev == device:
            raise VolumeError(f"{folder} is on the volume itself; name a folder on another disk")


def warn_of_shared_fate(folder: Path, directory: VolumeDirectory) -> None:
    device = folder.stat().st_dev
    if device == directory.path.stat().st_dev:
        log.warning("the target is on the volume's own disk, and will be lost with it")
    elif any(os.path.ismount(each) and os.stat(each).st_dev == device for each in _IN_MEMORY):
        log.warning("the target is in memory, and will be lost at the next reboot")


@contextmanager
def made(folder: Path) -> Iterator[None]:
    """If the block fails, a new folder goes again."""
    with ExitStack() as on_failure:
        if not folder.is_dir():
            try:
                folder.mkdir(0o700)
            except OSError as error:
                reason = "a file is in its place" if folder.exists() else error.strerror
                raise VolumeError(f"cannot make the folder {folder}: {reason}") from None
            on_failure.callback(_remove_if_empty, folder)
            sync_directory(folder.parent)
        yield
        on_failure.pop_all()


@contextmanager
def given(folder: Path, owner: Owner | None) -> Iterator[None]:
    """As root, hand the folder and the backup's files to the user who will write there."""
    with ExitStack() as on_failure:
        if owner:
            _give(folder, owner, on_failure)
        yield
        on_failure.pop_all()
    if owner:
        # And what a sender has written as root meanwhile.
        _give(folder, owner, ExitStack())


@contextmanager
def lent(folder: Path, owner: Owner | None) -> Iterator[None]:
    """As `made` and `given` would leave it, but only for the block."""
    with ExitStack() as undo:
        if not folder.is_dir():
            undo.callback(_remove_if_empty, folder)
        with made(folder):
            if owner:
                _give(folder, owner, undo)
            yield


def _give(folder: Path, owner: Owner, undo: ExitStack) -> None:
    names = [
        name
        for name in os.listdir(folder)
        if name in (*MARKERS, OWNER) or Point.parse(name) or point_id_of(name)
    ]
    for name in ".", *names:
        if earlier := _change_owner(folder, name, owner):
            undo.callback(_change_owner, folder, name, earlier)


def _change_owner(folder: Path, name: str, owner: Owner) -> Owner | None:
    """Returns the one before. Where there are no owners, the sender will say if that matters."""
    with (
        suppress(OSError),
        opened(folder, os.O_PATH) as parent,
        opened(name, os.O_PATH | os.O_NOFOLLOW, parent) as file,
    ):
        status = os.fstat(file)
        is_plain = name == "." or (stat.S_ISREG(status.st_mode) and status.st_nlink == 1)
        if is_plain and status.st_uid != owner.user:
            os.chown(f"/proc/self/fd/{file}", owner.user, owner.group)
            return Owner(status.st_uid, status.st_gid)
    return None


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _listed_mount_points() -> Iterator[Path]:
    with suppress(OSError):
        for line in FSTAB.read_bytes().splitlines():
            words = line.split()
            if len(words) > 1 and not words[0].startswith(b"#") and words[1].startswith(b"/"):
                # Not resolved: another share may hang.
                yield Path(mountinfo.unescaped(words[1]))

"""An adopted folder's volume: making, mounting, setting up and removing it."""

import os
import pwd
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.paths import sync_names
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import Location
from ftl.layouts.log.snapshots.commands import is_scheduled
from ftl.volume.create_options import CreateOptions
from ftl.volume.creation import create_volume
from ftl.volume.directory import VolumeDirectory
from ftl.volume.owner import Owner
from nbdseq import records
from nbdseq.adoption import trees
from nbdseq.backup import folders, setup
from nbdseq.backup import settings as backups
from nbdseq.control.caller import perform
from nbdseq.control.settings import SET
from nbdseq.control.snapshots import LIST
from nbdseq.host import filesystems, mounts, programs
from nbdseq.host.record import RunDirectory
from nbdseq.routine import settings as routines

VOLUMES = Path("/var/lib/nbdseq")
SNAPSHOTS, CHECK_DAYS = "24h,7d", 30
_USER = "nbdseq"
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def refuse_unable() -> None:
    filesystems.require_mkfs(filesystems.DEFAULT)
    if not _can_run(None):
        raise VolumeError(
            f"{sys.executable} finds nbdseq only by this shell's variables or directory, which "
            "a boot does not have; install it with pip"
        )


def refuse_unfit(volume: Path) -> None:
    """One that exists already."""
    directory = VolumeDirectory(volume)
    manifest = directory.read_manifest()
    if Location.parse(manifest.data) or manifest.geometry.layout != "log":
        raise VolumeError(f"adopt needs the log layout on local storage, which {volume} lacks")
    with directory.locked():
        pass


def refuse_unwritable(target: Path, owner: Owner | None) -> None:
    """The folder for the backup of a volume that `create` has yet to make."""
    with folders.lent(target, owner):
        if not _test("-w", target, owner):
            raise VolumeError(
                f"the server's user, {_USER if owner else 'root'}, cannot write to {target}; let "
                "it through the folders above, and mount the disk writable, with -o "
                f"uid={owner.user if owner else 0} if it has no owners"
            )


def create(volume: Path, owner: Owner | None, size_bytes: int, progress: trees.Progress) -> None:
    if not VOLUMES.exists():
        VOLUMES.mkdir()
        VOLUMES.chmod(0o755)
    volume.mkdir(0o700)
    if owner:
        os.chown(volume, *owner)
    create_volume(volume, CreateOptions.suited(size_bytes), progress=progress)
    sync_names(volume)


def give_to_server_user(volume: Path, folder: Path) -> None:
    """A volume that root has restored, so that its server does not run as root."""
    if _is_removable(volume) and not volume.stat().st_uid and (owner := server_user(folder)):
        # The directory last, so that an interrupted run is repeated.
        for path in *volume.iterdir(), volume:
            os.chown(path, *owner, follow_symlinks=False)


def mount(volume: Path, point: Path) -> None:
    _nbdseq("mount", volume, point)


def mount_afresh(point: Path) -> None:
    """So that all is read from the volume, and nothing from what Linux remembers of it."""
    device = mounts.source_at(str(point)) or ""
    mounts.unmount(str(point), device)
    filesystems.mount(filesystems.DEFAULT, device, str(point), [])


def unmount(volume: Path, point: Path) -> None:
    """Unless it is not mounted there."""
    record = RunDirectory.of(volume).read()
    if record and record.mount_point == str(point):
        _nbdseq("umount", point)


def set_routine(volume: Path) -> None:
    """Unless it has one."""
    directory = VolumeDirectory(volume)
    if not records.load(directory, routines.Settings, directory.read_manifest().volume_id):
        perform(volume, SET, {"snapshots": SNAPSHOTS, "check": CHECK_DAYS * 86400.0})


def set_backup(volume: Path, target: str, key_file: KeyFile | None) -> None:
    directory, every, keep = VolumeDirectory(volume), backups.EVERY_SECONDS, backups.KEEP_SECONDS
    if earlier := records.load(directory, backups.Settings, directory.read_manifest().volume_id):
        every, keep = earlier.every_seconds, earlier.keep_seconds
    setup.set_backup(volume, target, every, keep, key_file)


def is_worth_keeping(volume: Path) -> bool:
    """Once its files are back in the folder: whether it is more than what adopt has made."""
    has_named = any(not is_scheduled(each["name"]) for each in perform(volume, LIST, {}))
    return has_named or not _is_removable(volume)


def remove(volume: Path) -> None:
    if volume.exists():
        with VolumeDirectory(volume).locked():
            trees.remove(volume)


def _is_removable(volume: Path) -> bool:
    return volume.parent == VOLUMES.resolve() and not VolumeDirectory(volume).read_manifest().data


def server_user(folder: Path) -> Owner | None:
    """None for root, if there is no such user, or the installation or the folder is out of its
    reach. A server that cannot find the folder would never tell that it is filling up."""
    with suppress(KeyError):
        account = pwd.getpwnam(_USER)
        owner = Owner(account.pw_uid, account.pw_gid)
        # The folder itself may be yet to be made.
        if _test("-x", folder.parent, owner) and _can_run(owner):
            return owner
    return None


def _test(condition: str, path: Path, owner: Owner | None) -> bool:
    return not _run(programs.find("test") or "test", condition, path, owner=owner).returncode


def _can_run(owner: Owner | None) -> bool:
    with suppress(OSError):
        return not _python("-c", "import nbdseq.adoption, xxhash", owner=owner).returncode
    return False


def _nbdseq(*words: str | Path) -> None:
    done = _python("-m", "nbdseq", *words)
    if done.returncode:
        complaint = done.stderr.strip().rpartition("\n")[2].removeprefix("nbdseq: ")
        raise VolumeError(complaint or f"nbdseq {words[0]} was killed")


def _python(*words: str | Path, owner: Owner | None = None) -> subprocess.CompletedProcess[str]:
    return _run(sys.executable, "-P", *words, owner=owner)


def _run(*words: str | Path, owner: Owner | None) -> subprocess.CompletedProcess[str]:
    """With no more of an environment than the unit will have."""
    return subprocess.run(
        words,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        env={"PATH": _PATH},
        cwd="/",
        user=owner.user if owner else None,
        group=owner.group if owner else None,
        extra_groups=[] if owner else None,
    )

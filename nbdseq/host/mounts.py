"""Where a device is mounted, who is using it, and letting go of it."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ftl.core import mountinfo
from ftl.core.errors import VolumeError
from ftl.core.paths import opened
from nbdseq.host import programs

#: udev opens a device for a moment after each change.
_SETTLE_SECONDS = 2
_NAMED_USERS = 5


class BusyError(VolumeError):
    """Nothing is harmed, and a later try may succeed."""


class Mount(NamedTuple):
    point: str
    source: str
    kind: str
    options: list[str]


def table() -> list[Mount]:
    """In the order of mounting."""
    rows = (row.split(b" ") for row in Path("/proc/self/mounts").read_bytes().split(b"\n") if row)
    fields = (map(mountinfo.unescaped, row[:4]) for row in rows)
    return [Mount(point, source, kind, text.split(",")) for source, point, kind, text in fields]


def at(point: str) -> Mount | None:
    return next((mount for mount in reversed(table()) if mount.point == point), None)


def source_at(point: str) -> str | None:
    return mount.source if (mount := at(point)) else None


def points_of(device: str) -> list[str]:
    """Those of its partitions too."""
    return [mount.point for mount in table() if is_on(mount.source, device)]


def has_turned_read_only(path: Path | str) -> bool:
    """Whether the file system there was mounted for writing, and has stopped after an error."""
    with opened(path, os.O_PATH) as descriptor:
        words = Path(f"/proc/self/fdinfo/{descriptor}").read_bytes().split()
    number = int(words[words.index(b"mnt_id:") + 1])
    for mount in mountinfo.read():
        if mount.number == number and "rw" in mount.options:
            # Since Linux 6.15, ext4 has a word of its own for that.
            return not {"ro", "emergency_ro"}.isdisjoint(mount.file_system_options)
    return False


def unmount(point: str, device: str) -> None:
    if not is_on(source_at(point) or "", device):
        raise BusyError(f"{point} is busy: another file system is mounted over it")
    done = programs.attempt("umount", "--no-canonicalize", point)
    if not done.returncode:
        return
    # A shutdown goes on in spite of a refusal, and must find little to lose.
    programs.attempt("sync", "--file-system", point)
    inside = [mount.point for mount in table() if mount.point.startswith(f"{point}/")]
    if inside:
        raise BusyError(f"{point} is busy: {inside[0]} is mounted inside it")
    if users := _users(point):
        raise BusyError(f"{point} is busy: it is in use by {users}")
    raise BusyError(" ".join(done.stderr.split()).removeprefix("umount: "))


def refuse_busy(device: str) -> None:
    if points := points_of(device):
        raise BusyError(f"{device} is busy: it is mounted on {points[0]}")
    if not programs.wait_until(
        lambda: not (_is_claimed(device) or _users(device)), _SETTLE_SECONDS
    ):
        users = _users(device) or "a mount in another namespace, or a device stacked on it"
        raise BusyError(f"{device} is busy: it is in use by {users}")


def flush(device: str) -> None:
    descriptor = os.open(device, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def is_on(path: str, device: str) -> bool:
    return re.fullmatch(rf"{re.escape(device)}(p\d+)?", path) is not None


def _is_claimed(device: str) -> bool:
    try:
        os.close(os.open(device, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def _users(path: str) -> str:
    """The processes that have this open, or something below it. Asks nothing of the path itself."""
    users = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if any(is_on(used, path) or used.startswith(f"{path}/") for used in _used_by(process)):
                name = (process / "comm").read_text(errors="replace").strip()
                users.append(f"{name} (process {process.name})")
    more = f" and {len(users) - _NAMED_USERS} more" if len(users) > _NAMED_USERS else ""
    return ", ".join(users[:_NAMED_USERS]) + more


def _used_by(process: Path) -> Iterator[str]:
    links = [f"fd/{name}" for name in os.listdir(process / "fd")]
    for link in ("cwd", "root", "exe", *links):
        with suppress(OSError):
            yield os.readlink(process / link)

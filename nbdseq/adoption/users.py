"""Who uses a folder, and would go on using the copy that is about to be thrown away."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ftl.core import mountinfo
from nbdseq.adoption import trees
from nbdseq.host import mounts

_NAMED_USERS = 8


class _Mount(NamedTuple):
    device: int
    #: What it shows, from the top of its file system.
    root: Path
    point: Path
    #: Whether an unmount elsewhere reaches it.
    follows: bool


def refuse(folder: Path, moved_to: Path | None = None) -> None:
    """Raises `BusyError`, which names the processes and their units."""
    place = moved_to or folder
    own = _mounts(Path("/proc/self"))
    if other := next(_showing(place, own, own), None):
        raise mounts.BusyError(f"{folder} is also mounted on {other.point}; unmount that first")
    if inside := [each.point for each in own if place in each.point.parents]:
        raise mounts.BusyError(f"{inside[0]} is mounted inside {folder}; unmount that first")
    for device, file in _kernel_files():
        if Path(file).is_relative_to(place):
            raise mounts.BusyError(f"{folder} is in use: {file} holds {device}")
    if not (processes := _processes(folder, place, own)):
        return
    nests = [_units_of(process) for process in processes]
    units = ["".join(nest[-1:]) for nest in nests]
    names = [
        f"{_read(process / 'comm').strip()} (process {process.name}{f', {unit}' * bool(unit)})"
        for process, unit in zip(processes[:_NAMED_USERS], units, strict=False)
    ]
    more = f" and {len(processes) - len(names)} more" * (len(processes) > len(names))
    raise mounts.BusyError(
        f"{folder} is in use by {', '.join(names)}{more}; first {_advice(nests)}"
    )


def _processes(folder: Path, place: Path, own: list[_Mount]) -> list[Path]:
    """Files are known by their inodes, since a container has other paths to them."""
    found: set[Path] = set()
    holders: defaultdict[tuple[int, int], set[Path]] = defaultdict(set)
    sockets, device = set(_sockets_in(folder)), place.stat().st_dev
    for process in Path("/proc").glob("[0-9]*"):
        for link in _links(process):
            with suppress(OSError):
                if (target := os.readlink(link)) in sockets:
                    found.add(process)
                elif target.startswith("/") and (status := link.stat()).st_dev == device:
                    holders[device, status.st_ino].add(process)
                    # It may have been deleted.
                    if target.startswith(f"{place}/"):
                        found.add(process)
        if any(_showing(place, own, _mounts(process))):
            found.add(process)
    for _, status in trees.walk(place):
        found |= holders.get((status.st_dev, status.st_ino), set())
    return sorted(found, key=lambda process: int(process.name))


def _links(process: Path) -> Iterator[Path]:
    yield from (process / name for name in ("cwd", "root", "exe"))
    for name in "fd", "map_files":
        with suppress(OSError):
            yield from (process / name / entry for entry in os.listdir(process / name))


def _sockets_in(folder: Path) -> Iterator[str]:
    """As their descriptors' links read. They keep the paths that they were bound to."""
    for row in _read(Path("/proc/net/unix")).split("\n")[1:]:
        if len(words := row.split(None, 7)) == 8 and words[7].startswith(f"{folder}/"):
            yield f"socket:[{words[6]}]"


def _kernel_files() -> Iterator[tuple[str, str]]:
    for path in Path("/sys/block").glob("loop*/loop/backing_file"):
        yield f"/dev/{path.parts[3]}", _read(path).removesuffix("\n")
    for row in _read(Path("/proc/swaps")).splitlines()[1:]:
        yield "swap space", mountinfo.unescaped(os.fsencode(row.split()[0]))


def _showing(place: Path, own: list[_Mount], table: list[_Mount]) -> Iterator[_Mount]:
    """Bind mounts of the folder or a part of it, as containers and confined services have."""
    around = [each for each in reversed(own) if place.is_relative_to(each.point)]
    home = max(around, key=lambda each: len(each.point.parts))
    root = home.root / place.relative_to(home.point)
    for each in table:
        is_home = each[:3] == home[:3] and (each.follows or each == home)
        if each.device == home.device and each.root.is_relative_to(root) and not is_home:
            yield each


def _mounts(process: Path) -> list[_Mount]:
    """Empty if it has ended."""
    with suppress(OSError):
        table = mountinfo.read(process / "mountinfo")
        return [_Mount(it.device, Path(it.root), Path(it.point), it.follows) for it in table]
    return []


def _units_of(process: Path) -> tuple[str, ...]:
    """From the outermost. Those of a user's own systemd lie within user@UID.service."""
    nests = (
        tuple(re.findall(r"/([^/]+\.(?:service|scope))(?=/|$)", line))
        for line in _read(process / "cgroup").splitlines()
    )
    return next(filter(None, nests), ())


def _advice(nests: list[tuple[str, ...]]) -> str:
    services: defaultdict[str, set[str]] = defaultdict(set)
    # This command's own may be that of the login.
    for nest in set(nests) - {_units_of(Path("/proc/self")), ()}:
        if nest[-1].endswith(".service"):
            user = re.fullmatch(r"user@(\d+)\.service", nest[0]) if len(nest) > 1 else None
            services[user[1] if user else ""].add(nest[-1])
    commands = (
        f"systemctl{' --user' * bool(user)} stop {shlex.join(sorted(names))}"
        + f" as user {user}" * bool(user)
        for user, names in sorted(services.items())
    )
    return ", and ".join(commands) or "end them, or leave the folder"


def _read(path: Path) -> str:
    """Empty if its process has ended."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""

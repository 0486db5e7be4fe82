"""The volumes that this machine has, and those that it should mount at boot."""

import logging
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.volume.directory import VolumeDirectory
from nbdseq.adoption import units
from nbdseq.adoption.record import Adoption, Phase, every
from nbdseq.host.record import Record, RunDirectory

log = logging.getLogger(__name__)

#: Where the units in deploy/systemd have their volumes and their settings.
_STATE, _SETTINGS = Path("/var/lib/nbdseq"), Path("/etc/nbdseq")
_LOCKS = Path("/proc/locks")


def volumes() -> list[Path]:
    """Those that are served, attached, mounted at boot, or in the units' folder."""
    found = {*boot_mounts()}
    found |= {record.volume for record in _attached()}
    for path in (*_STATE.glob("*"), *_open_directories()):
        if os.path.exists(VolumeDirectory(path).manifest_path):
            found.add(os.path.realpath(path))
    return sorted(map(Path, found))


def volume_at(path: Path) -> Path:
    """The volume that is mounted there, or should be, or else the path itself."""
    points = {each["mount_point"]: volume for volume, each in boot_mounts().items()}
    points |= {record.mount_point: record.volume for record in _attached() if record.mount_point}
    return Path(points.get(os.path.realpath(path), path))


def boot_mounts() -> dict[str, dict[str, str]]:
    """By the volume's real path: the `mount_point`, the `command` that brings it up, and which of
    adopt and release is `unfinished`, if one is."""
    found = {}
    for link in units.UNITS.glob("*.wants/nbdseq-mount@*.service"):
        name = link.stem.partition("@")[2]
        point = f"/mnt/{name}"
        with suppress(OSError):
            settings = (_SETTINGS / f"{name}.env").read_text(errors="replace")
            point = [point, *re.findall(r"(?m)^MOUNT_POINT=\"?(.*?)\"?$", settings)][-1]
        command = f"systemctl restart {shlex.quote(link.name)}"
        found[os.path.realpath(_STATE / name)] = {"mount_point": point, "command": command}
    for adoption in _adoptions():
        expected = {"mount_point": adoption.folder}
        if adoption.phase == Phase.ADOPTED:
            expected["command"] = f"systemctl restart {shlex.quote(units.name_of(adoption))}"
        else:
            verb = "adopt" if adoption.phase in (Phase.COPYING, Phase.MOVED) else "release"
            expected |= {
                "unfinished": verb,
                "command": f"nbdseq {verb} {shlex.quote(adoption.folder)}",
            }
        found[adoption.volume] = expected
    return found


def _adoptions() -> list[Adoption]:
    try:
        return every()
    except VolumeError as error:
        log.warning("cannot tell which folders are adopted: %r", str(error))
        return []


def _attached() -> list[Record]:
    with suppress(PermissionError):
        records = (place.read() for place in RunDirectory.all())
        return [record for record in records if record and not record.backup]
    return []


def _open_directories() -> Iterator[Path]:
    """Whoever has a volume open holds a lock, and has its map open."""
    rows = map(str.split, _LOCKS.read_text().splitlines())
    for pid in {row[4] for row in rows if row[1] == "FLOCK"}:
        with suppress(OSError):
            for descriptor in Path("/proc", pid, "fd").iterdir():
                with suppress(OSError):
                    # Its name alone, which asks nothing of a file system that may hang.
                    if (path := descriptor.readlink()).name == "map.lmdb":
                        yield path.parent

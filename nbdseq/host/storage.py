"""Which files on this machine hold a volume's acknowledged writes, and when they last changed."""

import json
import os
import stat
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError

#: For each file, its inode and when it last changed. No program can set the latter back.
Stamp = dict[str, list[int]]
_MANIFEST_BYTES = 1 << 16


def paths(volume: Path) -> dict[str, Path]:
    found = {"staging": volume / "staging", "map": volume / "map.lmdb"}
    with suppress(OSError):
        if data := _settled_data(volume) or vetted_data(volume):
            found["data"] = data
    return found


def vetted_data(volume: Path) -> Path | None:
    """As an opening finds it, and None if that would refuse it. This loads much of the engine."""
    with suppress(VolumeError, OSError, ImportError):
        from ftl.devices.s3.settings import Location
        from ftl.volume.directory import VolumeDirectory

        directory = VolumeDirectory(volume)
        data = directory.read_manifest().data
        return directory.spool_path if Location.parse(data) else directory.data_path(data)
    return None


def take_stamp(volume: Path) -> Stamp:
    stamp = {}
    for name, path in paths(volume).items():
        with suppress(OSError):
            if stat.S_ISREG((status := path.stat()).st_mode):
                stamp[name] = [status.st_ino, status.st_ctime_ns]
    return stamp


def open_to_read(path: Path, *kinds: int) -> int | None:
    """None unless it is of these `kinds`. The owner could have linked it to a device that opening
    sets off, such as a watchdog."""
    found = os.open(path, os.O_PATH)
    try:
        if stat.S_IFMT(os.fstat(found).st_mode) not in kinds:
            return None
        return os.open(f"/proc/self/fd/{found}", os.O_RDONLY | os.O_NONBLOCK)
    finally:
        os.close(found)


def _settled_data(volume: Path) -> Path | None:
    """If the manifest was written where it now is, it can be taken at its word. Any opening for
    writing sees to that, so a keeper seldom needs more."""
    if (descriptor := open_to_read(volume / "volume.json", stat.S_IFREG)) is None:
        return None
    with open(descriptor, "rb") as file:
        text = file.read(_MANIFEST_BYTES)
    with suppress(OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        manifest = json.loads(text)
        inside, data = manifest.get("inside"), manifest["data"]
        if not os.path.samefile(manifest["home"], volume) or "\0" in f"{inside}{data}":
            return None
        if inside or data is None:
            return volume.joinpath(inside or "data")
        return volume / "spool" if data.lower().startswith("s3://") else Path(data)
    return None

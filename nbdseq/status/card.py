"""The disk under a volume, as Linux tells of it: its room, what it was sent, and its wear."""

import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.units import SECTOR_BYTES
from ftl.devices import medium
from ftl.devices.s3.settings import Location
from ftl.volume.directory import Manifest, VolumeDirectory
from ftl.volume.outlook import shortfall
from nbdseq.host import mounts

_DISK_STATS = Path("/proc/diskstats")
#: Their places in a row of that.
_NAME, _SECTORS_WRITTEN = 2, 9
#: By the value of eMMC's PRE_EOL_INFO. At the last two, 80% and 90% of the reserve are used.
_RESERVES = {1: "normal", 2: "warning", 3: "urgent"}
#: eMMC counts its life in tenths from 1, and gives this beyond the end.
_LIFE_EXCEEDED = 11


class Card:
    """The disk with the data, or else with the spool."""

    def __init__(self, directory: VolumeDirectory, manifest: Manifest) -> None:
        """Waits for I/O. Linux asks a card about its wear only at boot, so once is enough."""
        self._directory, self._data = directory, manifest.data
        self._disk = dict.fromkeys(("device", "device_bytes", "life_used_percent", "reserve"))
        with suppress(OSError, VolumeError, ValueError):
            self._disk = read_disk(_entry(self._path()))

    def describe(self) -> dict[str, Any]:
        """What is unknown is None. Waits for I/O."""
        card = self._disk | dict.fromkeys(("size_bytes", "free_bytes", "error"))
        card |= {"read_only": False, "lacking_bytes": 0}
        card["boot_written_bytes"] = self.written_bytes()
        try:
            if not stat.S_ISBLK((status := (path := self._path()).stat()).st_mode):
                room = os.statvfs(path)
                card["read_only"] = mounts.has_turned_read_only(path)
                # A file system that does not count its space reports a total of 0.
                if room.f_blocks:
                    card["size_bytes"] = room.f_blocks * room.f_frsize
                    card["free_bytes"] = room.f_bavail * room.f_frsize
        except OSError as error:
            return card | {"error": f"{error.filename}: {error.strerror}"}
        except VolumeError as error:
            return card | {"error": str(error)}
        if lack := shortfall(self._directory):
            unallocated_bytes = lack.size_bytes - status.st_blocks * SECTOR_BYTES
            card["lacking_bytes"] = max(0, unallocated_bytes - lack.free_bytes)
        return card

    def written_bytes(self) -> int | None:
        """By every program, since the boot."""
        with suppress(OSError):
            for row in map(str.split, _DISK_STATS.read_text().splitlines()):
                if row[_NAME] == self._disk["device"]:
                    return int(row[_SECTORS_WRITTEN]) * SECTOR_BYTES
        return None

    def _path(self) -> Path:
        directory = self._directory
        return directory.path if Location.parse(self._data) else directory.data_path(self._data)


def read_disk(entry: Path) -> dict[str, Any]:
    """Of the whole disk under this entry of sysfs."""
    entry = entry.resolve()
    if (entry / "partition").exists():
        entry = entry.parent
    if len(lower := [*entry.glob("slaves/*")]) == 1:
        return read_disk(lower[0])
    # It gives one estimate for each of its two kinds of cell, and 0 for none.
    life = max(_numbers(entry / "device/life_time"), default=0)
    return {
        "device": entry.name,
        "device_bytes": int((entry / "size").read_text()) * SECTOR_BYTES,
        "life_used_percent": (life - 1) * 10 if 0 < life <= _LIFE_EXCEEDED else None,
        "reserve": _RESERVES.get(max(_numbers(entry / "device/pre_eol_info"), default=0)),
    }


def _entry(path: Path) -> Path:
    status = path.stat()
    number = status.st_rdev if stat.S_ISBLK(status.st_mode) else status.st_dev
    if not os.major(number):
        # btrfs gives each subvolume a number that no disk has.
        real = Path(os.path.realpath(path))
        above = [mount for mount in mounts.table() if real.is_relative_to(mount.point)]
        source = max(reversed(above), key=lambda mount: len(mount.point)).source
        number = os.stat(source).st_rdev if source.startswith("/dev/") else number
    return medium.SYSFS / f"{os.major(number)}:{os.minor(number)}"


def _numbers(path: Path) -> list[int]:
    with suppress(OSError, ValueError):
        return [int(word, 16) for word in path.read_text().split()]
    return []

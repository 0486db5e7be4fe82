"""The kernel's table of a process's mounts."""

import os
import re
from pathlib import Path
from typing import NamedTuple

OWN = Path("/proc/self/mountinfo")


class Mounted(NamedTuple):
    #: As in `st_dev`.
    device: int
    #: The folder of the file system that is mounted, and where.
    root: str
    point: str
    #: Those of this mount.
    options: list[str]
    kind: str
    source: str
    file_system_options: list[str]
    #: Whether an unmount elsewhere reaches it.
    follows: bool
    #: As `mnt_id` in a descriptor's fdinfo.
    number: int


def read(table: Path = OWN) -> list[Mounted]:
    """In the order of mounting."""
    return [_parse(row) for row in table.read_bytes().split(b"\n")[:-1]]


def _parse(row: bytes) -> Mounted:
    number, _, disk, root, point, own, *tags, kind, source, shared = map(unescaped, row.split(b" "))
    device = os.makedev(*map(int, disk.split(":")))
    follows = tags[0].startswith(("shared:", "master:"))
    options, shared_options = own.split(","), shared.split(",")
    return Mounted(device, root, point, options, kind, source, shared_options, follows, int(number))


def unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))

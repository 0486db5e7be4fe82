"""How far the move of a folder has got. It is root's, so it is not in the volume's directory.

    adopt:    COPYING -> MOVED -> ADOPTED
    release:  RELEASING -> RETURNED -> no record

Saving MOVED or RETURNED is the one step that changes which copy counts. Until then the other copy
is unreachable, and from then on the earlier one is.
"""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from enum import StrEnum
from pathlib import Path
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.paths import opened, sync_directory, sync_names

RECORDS = Path("/etc/nbdseq/adopted")
RUN = Path("/run/nbdseq-adopting")


class Phase(StrEnum):
    #: The folder counts, and all else can be thrown away.
    COPYING = "copying"
    #: The volume counts. The work folder may still hold another copy.
    MOVED = "moved"
    ADOPTED = "adopted"
    #: The volume counts, and is being copied to the work folder.
    RELEASING = "releasing"
    #: That copy counts.
    RETURNED = "returned"


class TakenError(VolumeError):
    """Another command has the lock."""


@dataclass(frozen=True)
class Adoption:
    #: Of the record and the unit.
    name: str
    #: Real paths.
    folder: str
    volume: str
    #: In the names of the work folder, so that nothing else is ever taken for it.
    token: str
    phase: str = Phase.COPYING
    #: The inode of the empty folder that the mount covers. It matters only during a move.
    placeholder: int = 0
    #: Whether the volume stays when the adoption is undone.
    keeps_volume: bool = False
    #: A backup that is still to be set.
    backup: str | None = None
    key_file: str | None = None

    @property
    def work(self) -> Path:
        """Beside the folder, since a rename cannot leave a file system. Only root can enter it."""
        return Path(self.folder).with_name(f".nbdseq-{self.token}")

    @property
    def aside(self) -> Path:
        """What is next to be exchanged with the folder, or has been."""
        return self.work / ("old" if self.phase in (Phase.COPYING, Phase.MOVED) else "new")

    @property
    def staging(self) -> Path:
        """Where the volume is mounted for a copy, out of every service's way."""
        return RUN / self.name

    def saved(self, **changes: Any) -> "Adoption":
        changed, path = replace(self, **changes), _path_of(self.name)
        RECORDS.mkdir(0o755, parents=True, exist_ok=True)
        with path.with_suffix(".new").open("w") as file:
            os.fchmod(file.fileno(), 0o644)
            file.write(json.dumps(asdict(changed), indent=2) + "\n")
            file.flush()
            os.fsync(file.fileno())
        path.with_suffix(".new").replace(path)
        sync_names(path)
        return changed

    def forget(self) -> None:
        for path in _path_of(self.name).with_suffix(".new"), _path_of(self.name):
            path.unlink(missing_ok=True)
        sync_directory(RECORDS)
        with suppress(OSError):
            RECORDS.rmdir()


def load(name: str) -> Adoption | None:
    try:
        values = json.loads(_path_of(name).read_bytes())
        # A later release may have added fields.
        known = {each.name: values[each.name] for each in fields(Adoption) if each.name in values}
        return replace(Adoption(**known), phase=Phase(values["phase"]))
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, KeyError):
        raise VolumeError(
            f"{_path_of(name)} is damaged, so nothing is moved or deleted; "
            "nbdseq mount can still mount the volume"
        ) from None


def every() -> list[Adoption]:
    return [found for path in sorted(RECORDS.glob("*.json")) if (found := load(path.stem))]


def of_folder(folder: Path) -> Adoption | None:
    return next((each for each in every() if each.folder == str(folder)), None)


@contextmanager
def locked(*, shared: bool = False) -> Iterator[None]:
    """One move at a time, since each counts on the disk's free room. Units start side by side."""
    RUN.mkdir(0o700, exist_ok=True)
    with opened(RUN, os.O_RDONLY) as descriptor:
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            raise TakenError("another nbdseq adopt or release is running; wait for it") from None
        yield


def _path_of(name: str) -> Path:
    return RECORDS / f"{name}.json"

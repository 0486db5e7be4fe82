"""Whether a new server has the volume exactly as the last one left it.

A file system trusts every write that was acknowledged, flushed or not, and everything that it has
cached. So a device goes on with a new server only if no write failed on its way to the storage, and
nothing but servers that reported here has changed the volume. The keeper does not outlive the
machine's boot, so the page cache has lost nothing.
"""

import errno
import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

from ftl.core.errors import VolumeError
from nbdseq.host import storage
from nbdseq.host.line import Report
from nbdseq.host.shelf import Parcel

_MEDDLED = "the volume was opened, restored or recovered by another program while it had no server"


class BrokenError(VolumeError):
    """The device must not go on."""


class Custody:
    def __init__(
        self, volume: Path, first: Report, files: dict[Path, list[int]] | None = None
    ) -> None:
        self._volume = volume
        self._first = first
        #: The superblock is at this epoch, or at up to `_unreported` more.
        self._epoch = first.epoch
        self._unreported = 0
        self._stamp: storage.Stamp | None = None
        # Linux reports a failed write-back once to each open file. These hear of one that a server
        # was told of and could not pass on. They also keep their inodes from being used again.
        self._files = _open_files(volume) if files is None else files

    def pack(self, parcel: Parcel) -> dict[str, Any]:
        files = {str(path): list(map(parcel.add, handles)) for path, handles in self._files.items()}
        known = {"epoch": self._epoch, "unreported": self._unreported, "stamp": self._stamp}
        return {"first": vars(self._first), "files": files, **known}

    @classmethod
    def unpack(cls, volume: Path, state: dict[str, Any], parcel: Parcel) -> "Custody":
        files = {
            Path(path): [parcel.descriptors[place] for place in places]
            for path, places in state["files"].items()
        }
        custody = cls(volume, Report.of(state["first"]), files)
        custody._epoch, custody._unreported = state["epoch"], state["unreported"]
        custody._stamp = state["stamp"]
        return custody

    def close(self) -> None:
        while self._files:
            for descriptor in self._files.popitem()[1]:
                os.close(descriptor)

    def admit(self, report: Report) -> None:
        """A server has opened the volume, and every earlier one has been seen off."""
        if report.volume_id != self._first.volume_id:
            raise BrokenError("another volume has taken this one's place")
        self._check_files()
        self._check_stamp(report)
        if not 0 <= report.found_epoch - self._epoch <= self._unreported:
            raise BrokenError(_MEDDLED)
        if report.read_only and not self._first.read_only:
            raise BrokenError("the new server is read-only")

    def see_off(self, report: Report) -> None:
        """A server has ended. If it had opened the volume, it was admitted."""
        if report.failure:
            raise BrokenError(f"writes may have been lost in the last server: {report.failure}")
        if report.volume_id:
            self._epoch, self._unreported = report.epoch, 0
        else:
            self._check_stamp(report)
        if report.phase in ("opening", "closing"):
            # It was killed where it might just have begun an epoch.
            self._unreported += 1
        self._check_files()
        if report.phase != "closed":
            self._check_write_back()
        if not report.in_use:
            self._stamp = storage.take_stamp(self._volume)

    def forget_stamp(self) -> None:
        """The next server was already under way when it was taken. The epoch must do."""
        self._stamp = None

    def _check_stamp(self, report: Report) -> None:
        found, left = report.stamp or {}, self._stamp or {}
        # A file that could not be looked at, as in a glitch, is not known to have changed.
        if any(found[name] != left[name] for name in found.keys() & left.keys()):
            raise BrokenError(_MEDDLED)

    def _check_files(self) -> None:
        for path, (descriptor, *_) in self._files.items():
            try:
                if not os.path.samestat(path.stat(), os.fstat(descriptor)):
                    raise BrokenError(f"{path} was replaced")
            except OSError as error:
                raise BrokenError(f"{path} is gone: {error.strerror}") from None

    def _check_write_back(self) -> None:
        for path, handles in self._files.items() if not self._first.read_only else ():
            try:
                for descriptor in handles:
                    os.fdatasync(descriptor)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise BrokenError(
                        f"writes to {path} may have been lost: {error.strerror}"
                    ) from None


def _open_files(volume: Path) -> dict[Path, list[int]]:
    """Each twice: a keeper may be killed just as it is told, and the next must be told again."""
    files = {}
    for path in storage.paths(volume).values():
        with suppress(FileNotFoundError):
            if (first := storage.open_to_read(path, stat.S_IFREG, stat.S_IFBLK)) is not None:
                again = os.open(f"/proc/self/fd/{first}", os.O_RDONLY | os.O_NONBLOCK)
                files[path] = [first, again]
    return files

"""The sockets through which processes find each other by a volume's directory.

Such a door is in the directory. If that cannot take one, being on exFAT, read-only or full, it is
in memory instead, under a name made of the directory's device and inode. Others can make files
there too, so a door counts only if its owner could have made it in the directory.

A socket's path may have only 107 bytes, so both ends reach it through the open directory.
"""

import errno
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ftl.volume.owner import Owner

#: The first is for root. What a user has in the second may be removed when they log out.
ANNEXES = (Path("/run/nbdseq-doors"), Path("/dev/shm"))
_BACKLOG = 128


class Door:
    def __init__(self, volume: Path, name: str, kind: int = socket.SOCK_STREAM) -> None:
        """Listens, for the volume's owner alone. It replaces any door of that name, so the caller
        must know that nobody is behind one. Raises `OSError` if there is no place for it."""
        remove(volume, name)
        with ExitStack() as resources:
            # On FAT, a directory keeps its inode's number only while it is open.
            directory = resources.enter_context(_opened(volume))
            try:
                self.socket, self._path = _listen(resources, directory, name, kind)
            except OSError as error:
                # FUSE may have made a plain file of it.
                _unlink(_through(directory) / name)
                self.socket, self._path = _listen_elsewhere(resources, directory, name, kind, error)
            self._file = self._path.lstat()
            resources.callback(self._remove)
            if owner := Owner.of_volume(volume):
                owner.give(self._path)
            self._resources = resources.pop_all()

    def close(self) -> None:
        self._resources.close()

    def _remove(self) -> None:
        with suppress(OSError):
            if os.path.samestat(self._path.lstat(), self._file):
                self._path.unlink()


def connect(
    volume: Path, name: str, kind: int = socket.SOCK_STREAM, *, seconds: float = 0
) -> socket.socket | None:
    """A blocking socket, or None if nobody listens. `seconds` is for getting in."""
    with suppress(OSError), _opened(volume) as directory:
        for path in _places(directory, name):
            with suppress(OSError), ExitStack() as resources:
                door = resources.enter_context(_opened(path, os.O_NOFOLLOW))
                if _may_lead_astray(os.fstat(door), os.fstat(directory)):
                    continue
                ours = resources.enter_context(socket.socket(socket.AF_UNIX, kind))
                ours.settimeout(seconds)
                ours.connect(str(_through(door)))
                ours.settimeout(None)
                return ours.dup()
    return None


def remove(volume: Path, name: str) -> None:
    """What a killed process has left, as far as this user may."""
    with suppress(OSError), _opened(volume) as directory:
        for path in _places(directory, name):
            _unlink(path)


def _listen(
    resources: ExitStack, directory: int, name: str, kind: int
) -> tuple[socket.socket, Path]:
    path = _through(directory) / name
    with socket.socket(socket.AF_UNIX, kind) as listening:
        # Linux gives the file the socket's mode, so this needs no change of the umask.
        os.fchmod(listening.fileno(), 0o600)
        listening.bind(str(path))
        listening.listen(_BACKLOG)
        return resources.enter_context(listening.dup()), path


def _listen_elsewhere(
    resources: ExitStack, directory: int, name: str, kind: int, refusal: OSError
) -> tuple[socket.socket, Path]:
    # A name that could be foreseen could be taken first.
    name = _prefix(os.fstat(directory), name) + os.urandom(6).hex()
    for annex in ANNEXES:
        with suppress(OSError):
            if not annex.exists():
                annex.mkdir(exist_ok=True)
                annex.chmod(0o755)
            return _listen(resources, resources.enter_context(_opened(annex)), name, kind)
    # The directory's own objection says most. A dead door that cannot be removed says nothing.
    code = errno.EROFS if refusal.errno == errno.EADDRINUSE else refusal.errno or errno.EINVAL
    raise OSError(code, os.strerror(code))


def _places(directory: int, name: str) -> Iterator[Path]:
    yield _through(directory) / name
    volume = os.fstat(directory)
    for annex in ANNEXES:
        for path in annex.glob(f"{_prefix(volume, name)}*"):
            with suppress(OSError):
                if _is_trusted(path.lstat(), volume):
                    yield path


def _may_lead_astray(door: os.stat_result, volume: os.stat_result) -> bool:
    """A link could take root to another user's server. A copy made of links must do no harm."""
    return not stat.S_ISSOCK(door.st_mode) or (door.st_nlink > 1 and door.st_uid != volume.st_uid)


def _is_trusted(door: os.stat_result, volume: os.stat_result) -> bool:
    return (
        stat.S_ISSOCK(door.st_mode)
        and door.st_nlink == 1
        and (
            door.st_uid in (0, os.geteuid(), volume.st_uid)
            or bool(volume.st_mode & stat.S_IWOTH)
            or (bool(volume.st_mode & stat.S_IWGRP) and door.st_gid == volume.st_gid)
        )
    )


def _prefix(volume: os.stat_result, name: str) -> str:
    return f"nbdseq-{volume.st_dev:x}-{volume.st_ino:x}-{name}-"


def _through(descriptor: int) -> Path:
    return Path(f"/proc/self/fd/{descriptor}")


def _unlink(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def _opened(path: Path, flags: int = os.O_DIRECTORY) -> Iterator[int]:
    descriptor = os.open(path, os.O_PATH | flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)

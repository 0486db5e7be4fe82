"""What is remembered of an attached volume. It is under /run, so it costs the storage no write, and
is gone after a boot.

Only the keeper writes the record. It holds the lock on `keeper` for as long as it lives, and its
guard that on `guard`. A command holds that on the directory, so that those for a volume take turns.
"""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

from nbdseq.host.fields import Fields

ROOT = Path("/run/nbdseq-attached")
_LOG_BYTES = 1 << 20


class Record(Fields):
    volume: str
    #: None after `attach`.
    mount_point: str | None = None
    device: str | None = None
    #: Tells this use of the device from a later one.
    token: str = ""
    #: The same where Linux keeps no token. None in the record of an earlier release.
    connector: str | None = None
    keeper_pid: int = 0
    guard_pid: int = 0
    #: Of the last server that the keeper started.
    server_pid: int = 0
    #: Why the device has failed, or was not released cleanly.
    failure: str | None = None
    #: Set if the device shows this, and not the volume itself.
    snapshot: str | None = None
    #: Whether the device's writes go to an overlay, and whether its mount is to make any.
    overlaid: bool = False
    scratch: bool = False
    #: The `target`, `time` and `key_file` of the backup that it shows. `volume` is then a name.
    backup: dict[str, str] | None = None
    #: 0 leaves the choice to the server.
    sector_bytes: int = 0


@lru_cache(16)
def _digest(volume: Path) -> str:
    """This takes OpenSSL. A keeper asks only as it ends, and a server, which asks again and again,
    would have to read that library back whenever memory is short."""
    import hashlib

    return hashlib.sha256(bytes(volume)).hexdigest()[:12]


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.log_path = path / "log"
        #: For the volume's server, which may outlast this directory for a snapshot's sake.
        self.socket_path = path.with_suffix(".socket")
        self.fuse_path = path / "fuse"
        #: Of its device's token, by which a server that is not root finds its mount.
        self.token_prefix = f"nbdseq-{path.name}-"
        self._record_path = path / "record.json"
        self._lock_path, self._guard_path = path / "keeper", path / "guard"

    @classmethod
    def of(cls, volume: Path) -> "RunDirectory":
        return cls(ROOT / _digest(volume))

    @classmethod
    def all(cls) -> list["RunDirectory"]:
        return [cls(path) for path in sorted(ROOT.glob("*")) if not path.suffix]

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Makes the directory, and removes it afterwards unless it has a record."""
        while True:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            with suppress(FileNotFoundError):
                descriptor = os.open(self.path, os.O_RDONLY)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                if os.fstat(descriptor).st_nlink:
                    break
                # The command before this one has removed it.
                os.close(descriptor)
        try:
            yield
        finally:
            if not self._record_path.exists():
                self.clear()
                with suppress(OSError):
                    self.path.rmdir()
            os.close(descriptor)

    def read(self) -> Record | None:
        try:
            fields = json.loads(self._record_path.read_bytes())
        except FileNotFoundError:
            return None
        return Record.of(fields)

    def shares_server(self, record: Record) -> bool:
        """Whether the volume has another device: its own, or a snapshot's."""
        others = (place.read() for place in self.all() if place.path != self.path)
        return any(other and other.volume == record.volume for other in others)

    def write(self, record: Record) -> None:
        temporary = self._record_path.with_suffix(".new")
        temporary.write_text(json.dumps(vars(record), indent=2) + "\n")
        temporary.replace(self._record_path)

    def remember(self, name: str, value: object) -> None:
        """Plain data, for a later keeper."""
        temporary = self.path / f"{name}.new"
        temporary.write_text(json.dumps(value))
        temporary.replace(self.path / name)

    def recall(self, name: str) -> Any:
        try:
            return json.loads((self.path / name).read_bytes())
        except FileNotFoundError:
            return None

    def forget(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    def clear(self) -> None:
        # Not recursive: the volume's contents may still be mounted in here.
        for path in self.path.glob("*"):
            with suppress(OSError):
                path.rmdir() if path == self.fuse_path else path.unlink()

    def clear_unless_in_turn(self) -> None:
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self.clear()
                self.path.rmdir()
        finally:
            os.close(descriptor)

    def is_in_turn(self) -> bool:
        return _is_locked(self.path, fcntl.LOCK_SH)

    def lock_for_keeper(self) -> BinaryIO:
        return _lock(self._lock_path, fcntl.LOCK_EX)

    def try_lock_for_keeper(self) -> bool:
        """Until this process ends."""
        with suppress(BlockingIOError, FileNotFoundError):
            with _lock(self._lock_path, fcntl.LOCK_EX | fcntl.LOCK_NB) as lock:
                os.dup(lock.fileno())
            return True
        return False

    def lock_for_guard(self) -> BinaryIO:
        return _lock(self._guard_path, fcntl.LOCK_SH)

    def has_keeper(self) -> bool:
        return _is_locked(self._lock_path, fcntl.LOCK_SH)

    def has_guard(self) -> bool:
        return _is_locked(self._guard_path, fcntl.LOCK_EX)

    def log_lines(self) -> list[str]:
        try:
            return self.log_path.read_text(errors="replace").splitlines()
        except FileNotFoundError:
            return []

    def trim_log(self) -> None:
        """It takes memory. Its writers append, so it can be cut under them."""
        with suppress(OSError):
            if self.log_path.stat().st_size > _LOG_BYTES:
                tail = self.log_path.read_bytes()[-_LOG_BYTES // 4 :]
                self.log_path.write_bytes(tail.partition(b"\n")[2])


def _lock(path: Path, how: int) -> BinaryIO:
    file = os.fdopen(os.open(path, os.O_RDONLY | os.O_CREAT, 0o600), "rb")
    try:
        fcntl.flock(file, how)
    except BaseException:
        file.close()
        raise
    return file


def _is_locked(path: Path, how: int) -> bool:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return False
    try:
        fcntl.flock(descriptor, how | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False

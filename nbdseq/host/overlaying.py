"""The program that serves an overlay to its device. Its words are a run directory, and a descriptor
on which it tells the keeper how its start went.

It is a process of its own, so it takes neither memory nor threads from a volume's server, and
outlasts that. Its keeper ends it, and it ends by itself once its socket has been cleared away.
"""

import asyncio
import json
import logging
import os
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

import uvloop

from ftl.core.errors import VolumeError
from ftl.core.runtime import Lane, ThreadRuntime
from ftl.core.units import MIB
from ftl.devices.s3.key_file import KeyFile
from nbdseq.control.unchanging import Unchanging
from nbdseq.host import overlays, sectors
from nbdseq.host.record import Record, RunDirectory
from nbdseq.server import Limits, Server
from nbdseq.server.changes import Changes
from nbdseq.server.listener import UnixListener
from nbdseq.server.overlay import Below, Overlay

#: When memory runs out, it goes after the programs that use it and before any volume's server.
_OOM_SCORE = "-800"
_LIMITS = Limits(connection_bytes=8 * MIB)
_TICK_SECONDS = 1.0
#: During a shutdown no server comes back, and systemd waits 90 s.
_LAST_PATIENCE_SECONDS = 20
_MOST_COMPLAINTS = 10


class _Service:
    def __init__(self, place: RunDirectory, record: Record) -> None:
        self._place, self._record = place, record
        self._complaints: set[str] = set()
        self._changes = Changes(_folders(record))
        if record.scratch:
            try:
                self._changes.move_to_disk()
            except OSError as error:
                raise VolumeError(f"{error.strerror}; name another folder in TMPDIR") from None
        self._below, self._sector_bytes = _open_below(record)
        self._runtime = ThreadRuntime()
        self._overlay = Overlay(self._below, self._changes, self._runtime, self._complain)

    def describe(self) -> dict[str, object]:
        """For the keeper. The command is told where the changes go."""
        if folder := self._changes.folder:
            self._place.remember(overlays.ROOM, [str(folder), self._changes.room_bytes()])
        chosen = self._runtime.spawn(sectors.choose(self._overlay, self._sector_bytes))
        return {"size_bytes": self._overlay.size_bytes, "sector_bytes": self._runtime.wait(chosen)}

    async def serve(self, keeper: socket.socket, description: dict[str, object]) -> None:
        loop, runtime, below = asyncio.get_running_loop(), self._runtime, self._below
        loop.add_reader(runtime.fileno(), runtime.poll)
        loop.add_signal_handler(overlays.SEAL, self._seal)
        loop.add_signal_handler(signal.SIGTERM, self._hurry)
        path = overlays.socket_path(self._place)
        await Server(self._overlay, "overlay", UnixListener(path), limits=_LIMITS).start()
        ours, touch = path.stat(), None
        with keeper:
            keeper.send(json.dumps(description).encode())
        with suppress(FileNotFoundError):
            while os.path.samestat(path.stat(), ours):
                self._overlay.tick()
                if isinstance(below, Unchanging) and (not touch or touch.done):
                    touch = runtime.run(Lane.CLEAN, below.keep_in_touch)
                await asyncio.sleep(_TICK_SECONDS)

    def _seal(self) -> None:
        self._overlay.sealed = True
        self._place.remember(overlays.SEALED, True)

    def _hurry(self) -> None:
        """It must go on until the keeper has unmounted."""
        if isinstance(self._below, Unchanging):
            self._below.patience_seconds = _LAST_PATIENCE_SECONDS

    def _complain(self, reason: str) -> None:
        if reason in self._complaints or len(self._complaints) >= _MOST_COMPLAINTS:
            return
        if not self._complaints:
            with suppress(OSError):
                self._place.remember(overlays.COMPLAINT, reason)
        self._complaints.add(reason)
        overlays.announce(f"requests fail on {self._record.mount_point}: {reason}")


def _folders(record: Record) -> list[Path]:
    named = [os.environ.get("TMPDIR"), "/var/tmp", None if record.backup else record.volume]
    return [Path(name) for name in dict.fromkeys(named) if name]


def _open_below(record: Record) -> tuple[Below, int | None]:
    """With the sector size that it remembers."""
    if not (backup := record.backup):
        unchanging = Unchanging(Path(record.volume), record.snapshot)
        return unchanging, unchanging.sector_bytes
    from nbdseq.backup.reading import open_point

    key_file = KeyFile(backup["key_file"]) if backup["key_file"] else None
    opened = open_point(backup["target"], key_file, backup["time"])
    if opened.point.utc != backup["time"]:
        raise VolumeError(f"{record.volume} has just been deleted; choose another")
    return opened, opened.sector_bytes


def main(path: str, descriptor: str) -> int:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    for number in signal.SIGHUP, signal.SIGINT:
        signal.signal(number, signal.SIG_IGN)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(_OOM_SCORE)
    place, keeper = RunDirectory(Path(path)), socket.socket(fileno=int(descriptor))
    try:
        service = _Service(place, Record(**place.recall("plan")["record"]))
        uvloop.run(service.serve(keeper, service.describe()))
    except (VolumeError, OSError) as error:
        reason = (isinstance(error, OSError) and error.strerror) or str(error)
        with suppress(OSError):
            keeper.send(json.dumps({"error": reason}).encode())
        return 1
    return 0


if __name__ == "__main__":
    # A thread may be waiting for what lies below.
    os._exit(main(*sys.argv[1:]))

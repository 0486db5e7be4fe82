"""The servers of an attached volume: those that the keeper starts, and those that dial it."""

import logging
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ftl.core.errors import VolumeError
from nbdseq.host import line
from nbdseq.host.custody import Custody
from nbdseq.host.line import Line, Report
from nbdseq.server.doors import Door

log = logging.getLogger(__name__)

#: As in the systemd unit: the last to go when memory runs out, but for the keeper.
_OOM_SCORE = "-900"


@dataclass(frozen=True)
class Launch:
    """How to start a server."""

    command: Sequence[str]
    environment: Mapping[str, str]


@dataclass(eq=False)
class Run:
    """One server, from its start to its end."""

    line: Line
    report: Report = field(default_factory=Report)
    process: subprocess.Popen[bytes] | None = None


class Servers:
    def __init__(
        self, volume: Path, on_freeze: Callable[[socket.socket], None] = socket.socket.close
    ) -> None:
        """`on_freeze` takes over the connection of a command that asks for that."""
        self._volume = volume
        self._on_freeze = on_freeze
        self._door: Door | None = None
        self._custody: Custody | None = None
        #: Oldest first.
        self.runs: list[Run] = []
        #: The one that has the volume, and may be trusted with the device.
        self.holder: Run | None = None
        #: When the last one ended, on the monotonic clock.
        self.ended_at = 0.0

    def sockets(self) -> list[socket.socket]:
        lines = [run.line.socket for run in self.runs if not run.line.ended]
        return [*lines, self._door.socket] if self._door else lines

    def open_door(self) -> None:
        """Let servers that others start report here."""
        if other := line.dial(self._volume):
            other.socket.close()
            raise VolumeError(f"{self._volume} is already attached under another name")
        self._door = Door(self._volume, line.SOCKET_NAME, socket.SOCK_SEQPACKET)
        self._door.socket.setblocking(False)

    def start(self, launch: Launch) -> subprocess.Popen[bytes]:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            process = subprocess.Popen(
                launch.command,
                env={**launch.environment, line.DESCRIPTOR_VARIABLE: str(theirs.fileno())},
                pass_fds=[theirs.fileno()],
            )
        with suppress(OSError):
            Path(f"/proc/{process.pid}/oom_score_adj").write_text(_OOM_SCORE)
        self.runs.append(Run(Line(ours), process=process))
        return process

    def update(self) -> None:
        """Take in what has been reported. Raises `BrokenError` if the device must not go on."""
        self._accept()
        for run in list(self.runs):
            for message, _ in run.line.receive():
                if message == line.FREEZE and not run.report.phase:
                    self.runs.remove(run)
                    self._on_freeze(run.line.socket)
                    break
                # Whoever owns the volume can send anything.
                with suppress(ValueError, AttributeError):
                    run.report = Report.decode(message)
        while self._step():
            pass

    def close(self, *, leave_running: bool = False) -> bool:
        """Stop the servers that were started here. Returns whether they stopped cleanly."""
        if self._door:
            self._door.close()
        clean = True
        for run in self.runs:
            if run.process and not leave_running:
                run.process.terminate()
                # One that was ended by a signal has lost nothing.
                clean &= run.process.wait() <= 0
            run.line.socket.close()
        if self._custody:
            self._custody.close()
        self.runs, self.holder = [], None
        return clean

    def _accept(self) -> None:
        with suppress(BlockingIOError):
            while self._door:
                self.runs.append(Run(Line(self._door.socket.accept()[0])))

    def _step(self) -> bool:
        """A server is judged only when all that came before it have had their last word."""
        unopened = [run for run in self.runs if not run.report.volume_id]
        if self.holder and self.holder.line.ended:
            self._see_off(self.holder)
        elif ended := next((run for run in unopened if run.line.ended), None):
            self._see_off(ended)
        elif not self.holder and (opened := [run for run in self.runs if run not in unopened]):
            first = min(opened, key=lambda run: run.report.found_epoch)
            if self._custody:
                self._custody.admit(first.report)
            else:
                self._custody = Custody(self._volume, first.report)
            self.holder = first
        else:
            return False
        return True

    def _see_off(self, run: Run) -> None:
        self.runs.remove(run)
        run.line.socket.close()
        if run.process:
            run.process.wait()
        if run is self.holder:
            self.holder = None
            log.info("the server %s", "stopped" if run.report.phase == "closed" else "was killed")
        self.ended_at = time.monotonic()
        # Beside a holder, or before its first report, a server cannot have touched the volume.
        if self._custody and run.report.phase and not self.holder:
            self._custody.see_off(run.report)
            self._accept()
            if self.runs:
                self._custody.forget_stamp()

"""The servers of an attached volume: those that the keeper starts, and those that dial it."""

import logging
import os
import select
import signal
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ftl.core.errors import VolumeError
from nbdseq.host import line
from nbdseq.host.custody import BrokenError, Custody
from nbdseq.host.fields import Fields
from nbdseq.host.leftovers import identify
from nbdseq.host.line import Line, Report
from nbdseq.host.shelf import Parcel
from nbdseq.server import doors

log = logging.getLogger(__name__)

#: As in the systemd unit: the last to go when memory runs out, but for the keeper.
_OOM_SCORE = "-900"
_UNWATCHED = (
    "the keeper, its guard and the server all ended, so writes may have been lost unnoticed"
)


class Launch(NamedTuple):
    """How to start a server."""

    command: Sequence[str]
    environment: Mapping[str, str]


class Run(Fields):
    """One server, from its start to its end."""

    line: Line
    report: Report
    #: Its own for as long as the line is open.
    pid: int = 0
    #: Whether this keeper or an earlier one has started it. Only this one's have a `process`.
    started: bool = False
    process: subprocess.Popen[bytes] | None = None
    #: Whether it waits for an answer to `line.MAKE_WAY`.
    waiting: bool = False

    def terminate(self) -> None:
        if self.pid and not self.line.ended:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGTERM)

    def wait(self) -> bool:
        """Returns whether it has stopped cleanly. One that was ended by a signal lost nothing."""
        if self.process:
            return self.process.wait() <= 0
        poll = select.poll()
        poll.register(self.line.socket, select.POLLIN)
        while not self.line.ended:
            poll.poll()
            for message, _ in self.line.receive():
                with suppress(ValueError, AttributeError):
                    self.report = Report.decode(message)
        return not self.report.failure


class Servers:
    def __init__(
        self,
        volume: Path,
        on_freeze: Callable[[socket.socket], None] = socket.socket.close,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        """`on_freeze` takes over the connection of a command that asks for that. `on_change` is
        called when there is news that a later keeper could not find out again."""
        self._volume = volume
        self._on_freeze, self._on_change = on_freeze, on_change
        self._door: socket.socket | None = None
        self._own_door: doors.Door | None = None
        self._custody: Custody | None = None
        #: After `expect`: the process that alone may be the next holder, and who started it.
        self._expected: dict[str, Any] | None = None
        #: Oldest first.
        self.runs: list[Run] = []
        #: The one that has the volume, and may be trusted with the device.
        self.holder: Run | None = None
        #: When the last holder or the last that was started here ended, on the monotonic clock.
        self.ended_at = 0.0

    def pack(self, parcel: Parcel) -> dict[str, Any]:
        runs = [
            {
                "line": parcel.add(run.line.socket.fileno()),
                "report": vars(run.report),
                "holds": run is self.holder,
                "facts": {"pid": run.pid, "started": run.started, "waiting": run.waiting},
            }
            for run in self.runs
        ]
        return {
            "runs": runs,
            "door": parcel.add(self._door.fileno()) if self._door else None,
            "custody": self._custody and self._custody.pack(parcel),
            "expected": self._expected,
            "ended_at": self.ended_at,
        }

    def unpack(self, state: dict[str, Any], parcel: Parcel) -> None:
        for each in state["runs"]:
            connected = parcel.socket_at(each["line"])
            self.runs.append(Run(Line(connected), Report.of(each["report"]), **each["facts"]))
            if each["holds"]:
                self.holder = self.runs[-1]
        if state["door"] is not None:
            self._door = parcel.socket_at(state["door"])
            self._door.setblocking(False)
        if state["custody"]:
            self._custody = Custody.unpack(self._volume, state["custody"], parcel)
        self._expected, self.ended_at = state["expected"], state["ended_at"]

    def describe_holder(self) -> dict[str, Any]:
        """For `expect`."""
        run = self.holder
        return self._expected or {
            "process": identify(run.pid) if run else "",
            "started": bool(run and run.started),
        }

    def expect(self, holder: dict[str, Any]) -> None:
        """In place of `unpack`. Nobody has listened for a while, so only the very server that had
        the volume then can say what became of its writes."""
        self._expected = holder
        self._check_expected()
        self.open_door()

    @property
    def is_vacant(self) -> bool:
        return not (self.runs or self._expected)

    def sockets(self) -> list[socket.socket]:
        lines = [run.line.socket for run in self.runs if not run.line.ended]
        return [*lines, self._door] if self._door else lines

    def open_door(self) -> None:
        """Let servers that others start report here."""
        if other := line.dial(self._volume):
            other.socket.close()
            raise VolumeError(f"{self._volume} is already attached under another name")
        self._own_door = doors.Door(self._volume, line.SOCKET_NAME, socket.SOCK_SEQPACKET)
        self._door = self._own_door.socket
        self._door.setblocking(False)

    def start(self, launch: Launch) -> subprocess.Popen[bytes]:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            told = {line.DESCRIPTOR_VARIABLE: str(theirs.fileno())}
            process = subprocess.Popen(
                launch.command, env={**launch.environment, **told}, pass_fds=[theirs.fileno()]
            )
        self.runs.append(Run(Line(ours), Report(), pid=process.pid, started=True, process=process))
        self._on_change()
        with suppress(OSError):
            Path(f"/proc/{process.pid}/oom_score_adj").write_text(_OOM_SCORE)
        return process

    def update(self) -> None:
        """Take in what has been reported. Raises `BrokenError` if the device must not go on."""
        self._accept()
        for run in list(self.runs):
            while message := run.line.peek():
                if message == line.FREEZE and not run.report.phase:
                    run.line.drop()
                    self.runs.remove(run)
                    self._on_change()
                    self._on_freeze(run.line.socket)
                    break
                run.waiting = message == line.MAKE_WAY
                # Whoever owns the volume can send anything.
                with suppress(ValueError, AttributeError):
                    run.report = Report.decode(message)
                self._on_change()
                run.line.drop()
        self._check_expected()
        while self._step():
            self._on_change()

    def close(self, *, leave_running: bool = False) -> bool:
        """Stop the servers that were started here. Returns whether they stopped cleanly."""
        if self._own_door:
            self._own_door.close()
        elif self._door:
            doors.remove(self._volume, line.SOCKET_NAME)
            self._door.close()
        clean = True
        for run in self.runs:
            if run.started and not leave_running:
                run.terminate()
                clean &= run.wait()
            run.line.socket.close()
        if self._custody:
            self._custody.close()
        self.runs, self.holder = [], None
        self._door = self._own_door = self._custody = None
        return clean

    def _accept(self) -> None:
        with suppress(BlockingIOError):
            while self._door:
                connected = self._door.accept()[0]
                self.runs.append(Run(Line(connected), Report(), pid=_peer_pid(connected)))
                self._on_change()

    def _check_expected(self) -> None:
        if self._expected:
            process = self._expected["process"]
            if not process or identify(int(process.split()[0])) != process:
                raise BrokenError(_UNWATCHED)

    def _step(self) -> bool:
        """A server is judged only when all that came before it have had their last word."""
        unopened = [run for run in self.runs if not run.report.volume_id]
        if self.holder and self.holder.line.ended:
            self._see_off(self.holder)
        elif ended := next((run for run in unopened if run.line.ended), None):
            self._see_off(ended)
        elif not self.holder and (opened := [run for run in self.runs if run not in unopened]):
            self._admit(min(opened, key=lambda run: run.report.found_epoch))
        else:
            return False
        return True

    def _admit(self, run: Run) -> None:
        if self._expected:
            if identify(run.pid) != self._expected["process"]:
                raise BrokenError(_UNWATCHED)
            run.started, self._expected = self._expected["started"], None
        if self._custody:
            self._custody.admit(run.report)
        else:
            self._custody = Custody(self._volume, run.report)
        self.holder = run

    def _see_off(self, run: Run) -> None:
        if run.process:
            run.process.wait()
        was_holder = run is self.holder
        if was_holder:
            log.info("the server %s", "stopped" if run.report.phase == "closed" else "was killed")
        if was_holder or run.started:
            self.ended_at = time.monotonic()
        # Beside a holder, or before its first report, a server cannot have touched the volume.
        custody = self._custody if run.report.phase and (was_holder or not self.holder) else None
        if custody:
            custody.see_off(run.report)
        self.runs.remove(run)
        run.line.socket.close()
        if was_holder:
            self.holder = None
        if custody:
            self._accept()
            if self.runs:
                custody.forget_stamp()


def _peer_pid(connected: socket.socket) -> int:
    credentials = connected.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return int(struct.unpack_from("i", credentials)[0])

"""When a keeper stands in with a server of its own, when that gives way, and when it gives up."""

import logging
import time
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from nbdseq.host import line, programs
from nbdseq.host.fields import Fields
from nbdseq.host.servers import Servers

log = logging.getLogger(__name__)

#: How long whoever started the server gets to start it again.
_GRACE_SECONDS = 30
_MOST_DELAY_SECONDS = 5
#: Giving way stalls the device, and for nothing if the service cannot start. So this doubles.
_YIELD_SECONDS = 60
#: A stop waits this long for a server, and for this many starts to fail. systemd waits 90 s.
_LAST_SECONDS, _LAST_STARTS = 20, 3


class Standing(Fields):
    """Times are on the monotonic clock, which all of a boot's keepers share."""

    grace_seconds: float = 0
    #: When the device lost its link, and how many servers have been started since.
    lost_at: float = 0
    failed_starts: int = 0
    #: The stand-in that was last told to stop, and when the next may be.
    yielding_pid: int = 0
    next_yield_at: float = 0
    vain_yields: int = 0
    next_look_at: float = 0

    def defer(self) -> None:
        """Someone else starts this volume's servers."""
        self.grace_seconds = _GRACE_SECONDS

    def is_time_to_start(self, ended_at: float, *, stopping: bool) -> bool:
        if self.failed_starts:
            delay: float = min(self.failed_starts - 1, _MOST_DELAY_SECONDS)
        else:
            delay = 0 if stopping else self.grace_seconds
        return time.monotonic() >= ended_at + delay

    def is_hopeless(self, *, stopping: bool, starts_servers: bool) -> bool:
        """While there is no server: whether waiting for one would only hold up a shutdown."""
        now = time.monotonic()
        if starts_servers and self.failed_starts < _LAST_STARTS:
            return False
        if now < max(self.lost_at + _LAST_SECONDS, self.next_look_at):
            return False
        self.next_look_at = now + _MOST_DELAY_SECONDS
        return stopping or _is_shutting_down()

    def answer_waiting(self, servers: Servers, *, may_yield: bool) -> None:
        """A service manager's server gets the volume back from a stand-in."""
        holder = servers.holder
        if holder and not holder.started and holder.report.phase == "serving":
            self.next_yield_at = self.vain_yields = 0
        if not (waiting := [run for run in servers.runs if run.waiting]):
            return
        if holder and holder.started:
            if holder.pid == self.yielding_pid:
                return
            if may_yield and time.monotonic() >= self.next_yield_at:
                log.info("stopping the server, to make way for its service")
                self.defer()
                self.yielding_pid = holder.pid
                self.next_yield_at = time.monotonic() + _YIELD_SECONDS * 2**self.vain_yields
                self.vain_yields += 1
                holder.terminate()
                return
        for run in waiting:
            run.waiting = False
            run.line.send(line.GO_AHEAD)


def _is_shutting_down() -> bool:
    with suppress(VolumeError):
        if Path("/run/systemd/system").exists():
            return programs.attempt("systemctl", "is-system-running").stdout.strip() == "stopping"
    return False

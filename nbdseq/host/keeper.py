"""The process that attaches a device, and gives it a new connection whenever it loses its server.

It never reads or writes the device, which may be waiting for it. It imports nothing once it has
started, so its own files can be replaced.
"""

import logging
import os
import select
import signal
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from nbdseq.host import freezing, kernel, line, loop, mounts
from nbdseq.host.custody import BrokenError
from nbdseq.host.record import Record, RunDirectory
from nbdseq.host.servers import Launch, Run, Servers
from nbdseq.monitor import channel

log = logging.getLogger(__name__)

#: Disconnect now: the sender has seen to it that the device is idle and flushed.
LET_GO = signal.SIGUSR1
#: How long whoever started the server gets to start it again, before the keeper stands in.
_GRACE_SECONDS = 30
_MOST_DELAY_SECONDS = 5
_DIAL_SECONDS = 10
_BUSY_TICK_SECONDS, _IDLE_TICK_SECONDS = 0.25, 60


class Keeper:
    #: The keeper says why the device fails, so it must be the first to give up.
    PATIENCE_MINUTES = kernel.HOLD_SECONDS // 60 - 1

    def __init__(self, place: RunDirectory, record: Record, first: Launch, again: Launch) -> None:
        self._place = place
        self._record = record
        self._first, self._again = first, again
        self._volume = Path(record.volume)
        self._servers = Servers(self._volume, self._freeze)
        self._device: kernel.KernelDevice | loop.LoopDevice | None = None
        self._link: socket.socket | None = None
        self._dead_links: socket.socket | None = None
        self._lost_at = 0.0
        self._grace_seconds = 0.0
        self._failed_starts = 0
        self._stopping = self._letting_go = False
        self._wakeups, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        signal.signal(LET_GO, lambda *_: self._let_go())
        signal.signal(signal.SIGHUP, lambda *_: None)
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, lambda *_: self.stop())

    def attach(self) -> line.Report:
        """Returns the server's report, with its survey of the volume."""
        driver = kernel.Driver.load()
        if not driver:
            loop.find_nbdfuse()
        report, link = self._meet(open_ended=not driver)
        report.sector_bytes = self._record.sector_bytes or report.sector_bytes
        self._link = link
        if driver:
            self._record.token = token = f"nbdseq-{os.urandom(8).hex()}"
            self._dead_links = driver.subscribe()
            self._device = kernel.KernelDevice.connect(driver, link, report.sector_bytes, token)
        else:
            self._device = loop.LoopDevice.connect(link, report, self._place.fuse_path)
        self._record.device = self._device.path
        self._place.write(self._record)
        return report

    def keep(self, command: socket.socket) -> None:
        """Until it is told to let go. If `command` closes without a word, all is undone."""
        waiting = [command]
        while not self._letting_go:
            ready = self._wait(*waiting, *filter(None, [self._dead_links]))
            if command in ready:
                waiting.clear()
                if not _has_spoken(command):
                    self.stop()
            self._servers.update()
            if self._letting_go:
                return
            if self._link in ready and self._link:
                self._link.close()
                self._link, self._lost_at = None, time.monotonic()
            # A passing lack of memory or processes must not cost the device.
            try:
                self._mend(found_dead=self._dead_links in ready)
            except OSError as error:
                log.warning("cannot reconnect yet: %s", error.strerror or error)
                time.sleep(_BUSY_TICK_SECONDS)
            self._place.trim_log()

    def stop(self) -> None:
        """Unmount as soon as that can be done, and then let go. The device works until then."""
        if not self._stopping:
            self._stopping = True
            if self._device:
                threading.Thread(target=self._vacate, args=[self._device], daemon=True).start()
            else:
                self._let_go()

    def close(self, failure: str | None) -> None:
        if failure and self._device:
            self._announce(f"{self._device.path} of {self._volume} has failed: {failure}")
            self._record.failure = failure
            with suppress(OSError):
                self._place.write(self._record)
        try:
            # An idle loop device would be free at once, for its name to mean something else.
            if self._device and not (failure and isinstance(self._device, loop.LoopDevice)):
                self._device.disconnect()
        finally:
            if self._link:
                self._link.close()
            shared = self._place.shares_server(self._record)
            if not self._servers.close(leave_running=shared) and not self._record.failure:
                reason = "".join(self._place.log_lines()[-1:]).removeprefix("nbdseq: ")
                self._record.failure = f"the server did not stop cleanly: {reason}"
                self._place.write(self._record)

    def _meet(self, *, open_ended: bool) -> tuple[line.Report, socket.socket]:
        """Find or start the first server. Returns its report, and a link to it."""
        run = self._find_server()
        run.line.send(line.SURVEY)
        while not run.report.sector_bytes:
            self._wait_at_start()
        report = run.report
        if report.failure:
            raise VolumeError(f"the server must be restarted first: {report.failure}")
        if report.other_clients and not report.read_only:
            raise VolumeError(f"another client is connected to the server of {self._volume}")
        return report, _dial(run, line.CONNECT_OPEN_ENDED if open_ended else line.CONNECT)

    def _find_server(self) -> Run:
        servers = self._servers
        if facts := channel.ask(self._volume):
            self._grace_seconds = 0 if facts["server"].get("background") else _GRACE_SECONDS
            servers.open_door()
            deadline = time.monotonic() + _DIAL_SECONDS
            while not servers.runs:
                if time.monotonic() > deadline:
                    raise VolumeError(
                        f"the server of {self._volume} is of an older release, or serves another "
                        "keeper; restart it"
                    )
                # A server that is asked anything looks for a keeper.
                channel.ask(self._volume)
                self._wait()
                servers.update()
        else:
            self._start(self._first)
        while not (servers.holder and servers.holder.report.phase == "serving"):
            self._wait_at_start()
        if servers.holder.process:
            # The keeper's own servers need no door.
            with suppress(OSError):
                servers.open_door()
        return servers.holder

    def _wait_at_start(self) -> None:
        self._wait()
        self._servers.update()
        if self._letting_go:
            raise VolumeError("interrupted")
        if not self._servers.runs:
            complaints = [text for text in self._place.log_lines() if text.startswith("nbdseq: ")]
            reason = complaints[-1].removeprefix("nbdseq: ") if complaints else None
            raise VolumeError(reason or "the server ended before the device was attached")

    def _wait(self, *others: socket.socket) -> list[socket.socket]:
        """Returns those that are readable, and the link if it has been closed."""
        sockets = {
            each.fileno(): each for each in (self._wakeups, *self._servers.sockets(), *others)
        }
        poll = select.poll()
        for descriptor in sockets:
            poll.register(descriptor, select.POLLIN)
        if self._link:
            # The replies on it are the kernel's to read.
            sockets[self._link.fileno()] = self._link
            poll.register(self._link, select.POLLRDHUP)
        seconds = _IDLE_TICK_SECONDS if self._link else _BUSY_TICK_SECONDS
        ready = [sockets[descriptor] for descriptor, _ in poll.poll(seconds * 1000)]
        for each in self._wakeups, self._dead_links:
            if each and each in ready:
                with suppress(OSError):
                    each.recv(4096)
        return ready

    def _mend(self, *, found_dead: bool) -> None:
        device = self._device
        if not isinstance(device, kernel.KernelDevice):
            if not self._link:
                raise BrokenError("the server ended, and nbdfuse cannot reconnect")
        elif self._link:
            if found_dead:
                # The driver may have noticed the old link's end only after the new one came.
                self._offer(device, self._link)
        elif time.monotonic() > self._lost_at + self.PATIENCE_MINUTES * 60:
            raise BrokenError(f"there was no server for {self.PATIENCE_MINUTES} minutes")
        elif link := self._dial_successor():
            self._offer(device, link)
            self._failed_starts = 0
            log.info("reconnected %s after %.1f s", device.path, time.monotonic() - self._lost_at)

    def _dial_successor(self) -> socket.socket | None:
        """A link that is ready for requests. Without a server, starts one if it is time to."""
        holder = self._servers.holder
        if holder and holder.report.phase == "serving":
            return greeted(_dial(holder))
        if not self._servers.runs and time.monotonic() >= self._next_start():
            self._failed_starts += 1
            log.info("starting the server again")
            self._start(self._again)
        return None

    def _offer(self, device: kernel.KernelDevice, link: socket.socket) -> None:
        self._link = link
        try:
            device.offer(link)
        except OSError:
            # Whatever the driver made of it, the next link starts afresh.
            link.shutdown(socket.SHUT_RDWR)
            raise

    def _next_start(self) -> float:
        if self._failed_starts:
            return self._servers.ended_at + min(self._failed_starts - 1, _MOST_DELAY_SECONDS)
        return self._servers.ended_at + (0 if self._stopping else self._grace_seconds)

    def _start(self, launch: Launch) -> None:
        self._record.server_pid = self._servers.start(launch).pid
        with suppress(OSError):
            self._place.write(self._record)

    def _vacate(self, device: kernel.KernelDevice | loop.LoopDevice) -> None:
        """On a thread, since the device may need a new server meanwhile."""
        said = None
        while device.is_ours():
            try:
                for point in reversed(mounts.points_of(device.path)):
                    mounts.unmount(point, device.path)
                mounts.refuse_busy(device.path)
                with suppress(OSError):
                    mounts.flush(device.path)
                break
            except (VolumeError, OSError) as error:
                if said != (said := str(error)):
                    log.warning("waiting to stop: %s", error)
                time.sleep(0.5)
        self._let_go()

    def _freeze(self, command: socket.socket) -> None:
        # Without a device or a thread, the command is told by the line's end.
        with suppress(RuntimeError):
            if self._device:
                given = command, self._device.path
                threading.Thread(target=freezing.attend, args=given, daemon=True).start()
                return
        command.close()

    def _let_go(self) -> None:
        self._letting_go = True
        with suppress(OSError):
            self._waker.send(b"\0")

    def _announce(self, message: str) -> None:
        """Also in the kernel's log, next to the errors that follow."""
        log.error("%s", message)
        with suppress(OSError), open("/dev/kmsg", "wb", buffering=0) as kernel_log:
            kernel_log.write(f"<3>nbdseq: {ascii(message)[1:-1][:900]}\n".encode())


def greeted(link: socket.socket) -> socket.socket:
    try:
        kernel.shake_hands(link)
    except OSError:
        link.close()
        raise
    return link


def _dial(run: Run, request: bytes = line.CONNECT) -> socket.socket:
    """A connection that can lead only to this very server, whatever it listens on."""
    ours, theirs = socket.socketpair()
    with theirs:
        run.line.send(request, [theirs.fileno()])
    return ours


def _has_spoken(command: socket.socket) -> bool:
    with command, suppress(OSError):
        return bool(command.recv(1))
    return False

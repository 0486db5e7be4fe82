"""The process that attaches a device, and gives it a new connection whenever it loses its server.

It never reads or writes the device, which may be waiting for it. It imports nothing of its own once
it has started, so its files can be replaced. It may be killed at any moment, so it keeps what it
knows on a shelf, where its successor finds it. That one may be of a later release.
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
from typing import Any

from ftl.core.errors import VolumeError
from nbdseq.host import freezing, kernel, leftovers, line, loop, mounts
from nbdseq.host.custody import BrokenError
from nbdseq.host.guard import LET_GO, RELEASED, Guard
from nbdseq.host.netlink import Driver
from nbdseq.host.record import Record, RunDirectory
from nbdseq.host.servers import Launch, Run, Servers
from nbdseq.host.shelf import Parcel, Shelf
from nbdseq.host.standing import Standing
from nbdseq.monitor import channel

log = logging.getLogger(__name__)

_DIAL_SECONDS, _ASKS = 10, 12
_BUSY_TICK_SECONDS, _IDLE_TICK_SECONDS = 0.25, 60


class Keeper:
    #: The keeper says why the device fails, so it must be the first to give up.
    PATIENCE_MINUTES = kernel.HOLD_SECONDS // 60 - 1

    def __init__(
        self, place: RunDirectory, record: Record, first: Launch, again: Launch, shelf: Shelf
    ) -> None:
        self._place = place
        self._record = record
        self._first, self._again = first, again
        self._shelf = shelf
        self._volume = Path(record.volume)
        self._servers = Servers(self._volume, self._freeze, self._shelve)
        self._standing = Standing()
        self._guard: Guard | None = None
        self._device: leftovers.Device | None = None
        self._link: socket.socket | None = None
        self._dead_links: socket.socket | None = None
        self._mount_table: int | None = None
        #: What a snapshot is known by.
        self._identity: Any = None
        self._noted: dict[str, Any] = {}
        self._freezing = threading.Lock()
        self._stopping = self._letting_go = False
        #: Whether the driver has been told that the last link will not answer, and its timer set.
        self._written_off, self._timer_is_set = False, True
        self._wakeups, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        signal.signal(LET_GO, lambda *_: self._let_go())
        signal.signal(signal.SIGHUP, lambda *_: None)
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, lambda *_: self.stop())

    def attach(self) -> line.Report:
        """Returns the server's report, with its survey of the volume."""
        driver = Driver.load()
        if not driver:
            loop.find_nbdfuse()
        report, link = self._meet(open_ended=not driver)
        report.sector_bytes = self._record.sector_bytes or report.sector_bytes
        self._link = link
        if driver:
            self._record.token = token = self._place.token_prefix + os.urandom(8).hex()
            self._dead_links = driver.subscribe()
            self._device = kernel.KernelDevice.connect(driver, link, report.sector_bytes, token)
            self._record.connector = self._device.connector
        else:
            self._device = loop.LoopDevice.connect(link, report, self._place.fuse_path)
        self._record.device = self._device.path
        self._place.write(self._record)
        return report

    def take_over(self) -> None:
        """In place of `attach`."""
        record, parcel = self._record, self._shelf.look()
        self._device = leftovers.device_of(self._place, record)
        if os.getppid() == record.guard_pid:
            with suppress(ProcessLookupError):
                self._guard = Guard(record.guard_pid)
        self._write_record()
        log.info("a new keeper has taken over %s", record.device)
        if record.failure or (parcel and "servers" not in parcel.state):
            self._let_go()
            return
        if record.token:
            self._dead_links = Driver().subscribe()
        if parcel:
            self._unpack(parcel)
        else:
            self._noted = self._place.recall("noted") or {"holder": self._servers.describe_holder()}
            self._identity = self._noted.get("identity")
            self._standing = Standing(self._noted.get("grace_seconds", 0), time.monotonic())
            if not (record.snapshot or record.overlaid):
                self._servers.expect(self._noted["holder"])
        self.post_guard()
        if self._place.recall("freezing") and record.device:
            # Thawing writes, and so may need a new server.
            threading.Thread(target=self._thaw, args=[record.device], daemon=True).start()

    def post_guard(self) -> None:
        """Unless there is one. The device is of use without, so a failure is only tried again."""
        self._shelve()
        if not self._guard:
            try:
                self._guard = Guard.start(self._place, self._shelf)
            except OSError as error:
                log.warning("cannot start the keeper's guard yet: %s", error.strerror or error)
                return
            self._record.guard_pid = self._guard.pid
            self._write_record()

    def dismiss_guard(self, status: int) -> None:
        if self._guard:
            self._guard.dismiss(status)
        self._guard = None

    def keep(self, command: socket.socket | None) -> None:
        """Until it is told to let go. If `command` closes without a word, all is undone."""
        waiting = [command] if command else []
        # An earlier keeper may have been killed before it had offered its link.
        found_dead, ready = not command, []
        with open("/proc/self/mounts", "rb") as table:
            self._mount_table = table.fileno()
            while True:
                if command and command in ready:
                    waiting.clear()
                    if not _has_spoken(command):
                        self.stop()
                if self._letting_go:
                    return
                self._servers.update()
                if self._link in ready and self._link:
                    self._link.close()
                    self._link, self._standing.lost_at = None, time.monotonic()
                # A passing lack of memory or processes must not cost the device.
                try:
                    self._mend(found_dead=found_dead)
                    self._follow_mount()
                except OSError as error:
                    log.warning("cannot reconnect yet: %s", error.strerror or error)
                    time.sleep(_BUSY_TICK_SECONDS)
                self.post_guard()
                self._place.trim_log()
                ready = self._wait(*waiting, *filter(None, [self._dead_links]))
                found_dead = self._dead_links in ready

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
            self.note_failure(failure)
        # A successor will only finish this.
        self._shelf.put(Parcel())
        try:
            # An idle loop device would be free at once, for its name to mean something else.
            if self._device and not (
                self._record.failure and isinstance(self._device, loop.LoopDevice)
            ):
                self._device.disconnect()
        finally:
            if self._link:
                self._link.close()
            shared = self._place.shares_server(self._record)
            if not self._servers.close(leave_running=shared):
                reason = "".join(self._place.log_lines()[-1:]).removeprefix("nbdseq: ")
                self.note_failure(f"the server did not stop cleanly: {reason}")

    def note_failure(self, failure: str) -> None:
        """The first one counts."""
        self._record.failure = self._record.failure or failure
        self._write_record()

    def _write_record(self) -> None:
        with suppress(OSError):
            self._place.write(self._record)

    def _shelve(self) -> None:
        if not self._device:
            return
        parcel = Parcel()
        parcel.state = {
            "servers": self._servers.pack(parcel),
            "link": parcel.add(self._link.fileno()) if self._link else None,
            "standing": vars(self._standing),
            "identity": self._identity,
            "stopping": self._stopping,
        }
        self._shelf.put(parcel)
        # What is of use even without the shelf.
        noted = {"holder": self._servers.describe_holder(), "identity": self._identity}
        noted["grace_seconds"] = self._standing.grace_seconds
        if noted != self._noted:
            with suppress(OSError):
                self._place.remember("noted", noted)
                self._noted = noted

    def _unpack(self, parcel: Parcel) -> None:
        state = parcel.state
        self._servers.unpack(state["servers"], parcel)
        self._link = None if state["link"] is None else parcel.socket_at(state["link"])
        self._standing, self._identity = Standing(**state["standing"]), state["identity"]
        if state["stopping"]:
            self.stop()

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
        if facts := self._ask_patiently():
            if not facts["server"].get("background"):
                self._standing.defer()
            servers.open_door()
            deadline = time.monotonic() + _DIAL_SECONDS
            while not servers.runs:
                is_late = time.monotonic() > deadline
                # A server that is asked anything looks for a keeper.
                self._ask_patiently()
                self._wait()
                servers.update()
                if is_late and not servers.runs:
                    raise VolumeError(
                        f"the server of {self._volume} is of an older release, or serves another "
                        "keeper; restart it"
                    )
        else:
            self._start(self._first)
        while not (servers.holder and servers.holder.report.phase == "serving"):
            self._wait_at_start()
        if servers.holder.started:
            # The keeper's own servers need no door.
            with suppress(OSError):
                servers.open_door()
        elif facts and facts["server"].get("background"):
            # It was started for a snapshot's device, and is a stand-in like any other.
            servers.holder.started = True
        return servers.holder

    def _ask_patiently(self) -> Any:
        """None if there is no server. On a small machine that is booting, one can be slow."""
        for _ in range(_ASKS):
            if not (connection := channel.connect(self._volume)):
                return None
            connection.close()
            if facts := channel.ask(self._volume):
                return facts
            if self._letting_go:
                raise VolumeError("interrupted")
            time.sleep(_BUSY_TICK_SECONDS)
        raise VolumeError(f"the server of {self._volume} does not answer")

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
        if self._mount_table is not None:
            poll.register(self._mount_table, select.POLLPRI)
        if (guard := self._guard.ending if self._guard else None) is not None:
            poll.register(guard, select.POLLIN)
        seconds = _IDLE_TICK_SECONDS if self._link and self._timer_is_set else _BUSY_TICK_SECONDS
        events = dict(poll.poll(seconds * 1000))
        if guard in events:
            self.dismiss_guard(RELEASED)
        ready = [sockets[descriptor] for descriptor in events if descriptor in sockets]
        for each in self._wakeups, self._dead_links:
            if each and each in ready:
                with suppress(OSError):
                    each.recv(4096)
        return ready

    def _mend(self, *, found_dead: bool) -> None:
        device, standing = self._device, self._standing
        can_reconnect = isinstance(device, kernel.KernelDevice)
        standing.answer_waiting(self._servers, may_yield=can_reconnect and not self._stopping)
        if not isinstance(device, kernel.KernelDevice):
            if not self._link:
                raise BrokenError("the server ended, and nbdfuse cannot reconnect")
        elif self._link:
            if found_dead:
                # The driver may have noticed the old link's end only after the new one came.
                self._offer(device, self._link)
            report = self._servers.holder.report if self._servers.holder else line.Report()
            self._timer_is_set = device.timer.follow(report.resend_seconds)
        elif time.monotonic() > standing.lost_at + self.PATIENCE_MINUTES * 60:
            raise BrokenError(f"there was no server for {self.PATIENCE_MINUTES} minutes")
        elif self._servers.is_vacant and standing.is_hopeless(
            stopping=self._stopping, starts_servers=not self._record.snapshot
        ):
            raise BrokenError("there was no server when it was time to stop")
        elif link := self._dial_successor():
            self._offer(device, link)
            standing.failed_starts = 0
            self._written_off = False
            log.info(
                "reconnected %s after %.1f s", device.path, time.monotonic() - standing.lost_at
            )
        elif not self._written_off:
            self._written_off = device.write_off_link()

    def _dial_successor(self) -> socket.socket | None:
        """A link that is ready for requests. Without a server, starts one if it is time to."""
        servers = self._servers
        if servers.holder and servers.holder.report.phase == "serving":
            return greeted(_dial(servers.holder))
        # A server that has lost its line with an earlier keeper dials again when it is asked.
        if servers.holder or channel.ask(self._volume) or not servers.is_vacant:
            return None
        if self._standing.is_time_to_start(servers.ended_at, stopping=self._stopping):
            self._standing.failed_starts += 1
            log.info("starting the server again")
            self._start(self._again)
        return None

    def _offer(self, device: kernel.KernelDevice, link: socket.socket) -> None:
        self._link = link
        self._shelve()
        try:
            device.offer(link)
        except OSError:
            # Whatever the driver made of it, the next link starts afresh.
            link.shutdown(socket.SHUT_RDWR)
            raise

    def _start(self, launch: Launch) -> None:
        self._record.server_pid = self._servers.start(launch).pid
        self._write_record()

    def _follow_mount(self) -> None:
        """A unit must not stay active when the system's own umount has undone its work."""
        record, place = self._record, self._place
        if place.recall("unit") and not (
            mounts.points_of(record.device or "") or place.is_in_turn()
        ):
            self.stop()

    def _vacate(self, device: leftovers.Device) -> None:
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
                threading.Thread(target=self._attend, args=given, daemon=True).start()
                return
        command.close()

    def _attend(self, command: socket.socket, device: str) -> None:
        with self._freezing:
            with suppress(OSError):
                self._place.remember("freezing", True)
            freezing.attend(command, device)
            self._place.forget("freezing")

    def _thaw(self, device: str) -> None:
        with self._freezing:
            freezing.thaw(device)
            self._place.forget("freezing")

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

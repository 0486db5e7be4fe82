"""A keeper with real servers, a clock that can jump, and a stand-in for the kernel's driver."""

import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import pytest

from ftl.core.units import MIB
from nbdseq import Volume
from nbdseq.host import keeper, kernel, servers, standing
from nbdseq.host.custody import BrokenError
from nbdseq.host.record import Record, RunDirectory
from nbdseq.host.servers import Launch
from nbdseq.host.shelf import Shelf
from nbdseq.host.snapshot_keeper import SnapshotKeeper
from tests.nbdseq.cli.running import succeeds
from tests.rigs.client import READ, WRITE, request
from tests.rigs.commands import run, wait_until
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import NBDSEQ, Server

DATA = b"acknowledged, and never flushed!" * 128


class Clock:
    sleep = staticmethod(time.sleep)

    def __init__(self):
        self.seconds = self.looks = 0

    def monotonic(self):
        self.looks += 1
        return self.seconds

    def reach(self, seconds):
        """And let the keeper act on it."""
        self.seconds, goal = seconds, self.looks + 6
        wait_until(lambda: self.looks > goal, "the keeper to look at the clock")


class Device(kernel.KernelDevice):
    def __init__(self):
        self.path, self.connector, self.links = "/no/device", "", []
        self.timer = SimpleNamespace(follow=lambda seconds: True)

    def connect(self, driver, link, *_):
        kernel.shake_hands(link)
        self.offer(link)
        return self

    def offer(self, link):
        self.links.append(link)

    def write_off_link(self):
        return True

    def disconnect(self):
        pass

    def call(self, command, data=b""):
        self.links[-1].sendall(request(command, 0, len(DATA)) + data)
        reply = self.links[-1].recv(16 + len(DATA) - len(data), socket.MSG_WAITALL)
        assert reply[4:8] == bytes(4)
        return reply[16:]


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in keeper, servers, standing:
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture
def keep(tmp_path, monkeypatch, clock):
    @contextmanager
    def keep(volume, snapshot=None):
        """Yields the device, the record, and the future of the keeper's end."""
        device, record = Device(), Record(str(volume), snapshot=snapshot)
        command, events = socket.socketpair()
        driver = SimpleNamespace(subscribe=lambda: events)
        monkeypatch.setattr(keeper.Driver, "load", lambda: driver)
        monkeypatch.setattr(kernel.KernelDevice, "connect", device.connect)
        monkeypatch.setattr(keeper, "_BUSY_TICK_SECONDS", 0.01)
        monkeypatch.setattr(keeper.Keeper, "post_guard", lambda _: None)
        launch = Launch([*NBDSEQ, "serve", str(volume), "--port", "0"], os.environ)
        with monkeypatch.context() as patch:
            for name in ("signal", "set_wakeup_fd"):
                patch.setattr(keeper.signal, name, lambda *_, **__: None)
            kind = SnapshotKeeper if snapshot else keeper.Keeper
            kept = kind(RunDirectory(tmp_path), record, launch, launch, shelf := Shelf())
        sockets = command, events, kept._waker, kept._wakeups
        with ExitStack() as stack, closing(shelf), ThreadPoolExecutor(1) as pool:
            for each in sockets:
                stack.enter_context(each)
            try:
                kept.attach()
                yield device, record, pool.submit(kept.keep, command)
            finally:
                kept._let_go()
                pool.shutdown()
                kept.close(None)

    return keep


@pytest.fixture
def volume(tmp_path):
    Volume.create(tmp_path / "volume", 4 * MIB).close()
    return tmp_path / "volume"


def test_it_stands_in_after_30_seconds_and_gives_up_after_14_minutes(volume, keep, clock, caplog):
    caplog.set_level("INFO")
    with Server(volume) as server, keep(volume) as (device, record, ended):
        device.call(WRITE, DATA)
        server.kill()
        wait_until(lambda: "was killed" in caplog.text, "the keeper to notice")
        clock.reach(29.9)
        assert not record.server_pid
        clock.seconds = 30
        wait_until(lambda: len(device.links) == 2, "a new link")
        assert device.call(READ) == DATA

        caplog.clear()
        (volume / "volume.json").rename(volume / "away")
        os.kill(record.server_pid, 9)
        wait_until(lambda: "was killed" in caplog.text, "the keeper to notice")
        clock.reach(30)
        clock.reach(30 + 14 * 60)
        assert not ended.done() and len(device.links) == 2
        clock.seconds += 1
        with pytest.raises(BrokenError, match="no server for 14 minutes"):
            ended.result(60)


@pytest.mark.slow
def test_a_shutdown_does_not_wait_for_a_server_that_cannot_start(volume, keep, clock, monkeypatch):
    def starts(count):
        clock.seconds += 0.1
        pids.add(record.server_pid)
        return len(pids) > count

    pids = set()
    with keep(volume) as (_, record, ended):
        (volume / "volume.json").rename(volume / "away")
        os.kill(record.server_pid, 9)
        for count in range(5):
            wait_until(lambda count=count: starts(count), "another start")
        clock.reach(clock.seconds + 30)
        assert not ended.done()
        monkeypatch.setattr(standing, "_is_shutting_down", lambda: True)
        clock.seconds += 5
        with pytest.raises(BrokenError, match="time to stop"):
            ended.result(60)


@pytest.mark.slow
def test_a_stand_in_gives_way_to_a_service_but_not_again_and_again(volume, keep, clock, tmp_path):
    service = ("env", f"NOTIFY_SOCKET={tmp_path / 'manager'}", *NBDSEQ, "serve", volume)
    with keep(volume) as (device, record, _):
        device.call(WRITE, DATA)
        first = record.server_pid
        assert "in use" in run(*service[2:], "--port", 0, status=1).stderr
        # This one is let in, and then fails.
        assert "no/socket" in run(*service, "--socket", tmp_path / "no/socket", status=1).stderr
        assert not os.path.exists(f"/proc/{first}")
        clock.reach(30)
        wait_until(lambda: len(device.links) == 2, "another stand-in")
        assert "in use" in run(*service, "--port", 0, status=1).stderr
        clock.seconds = 60
        with Server(volume, prefix=service[:2]):
            wait_until(lambda: len(device.links) == 3, "a link to the service")
            assert device.call(READ) == DATA


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["s3", "nand-page"])
def test_other_storage_is_reconnected_after_a_kill_and_a_stop(tmp_path, keep, kind):
    with ExitStack() as stack:
        shape = ("--data", stack.enter_context(moto_bucket()).data) if kind == "s3" else ()
        succeeds("create", tmp_path / "volume", "--size", "8M", *(shape or ("--device", kind)))
        device, record, ended = stack.enter_context(keep(tmp_path / "volume"))
        for count, number in enumerate((9, 15), 2):
            device.call(WRITE, data := DATA[count:] + bytes(count))
            os.kill(record.server_pid, number)
            wait_until(lambda n=count: len(device.links) == n or ended.done(), "a new link")
            assert not ended.done() or ended.result()
            assert device.call(READ) == data


@pytest.mark.slow
def test_a_snapshots_device_goes_on_only_with_the_same_snapshot(volume, keep):
    with Volume.open(volume) as opened:
        opened.write(0, DATA)
    succeeds("snapshot", "create", volume, "one")
    with Server(volume) as server, keep(volume, "one") as (device, _, ended):
        server.restart()
        wait_until(lambda: len(device.links) == 2, "a new link")
        assert device.call(READ) == DATA
        server.stop()
        for action in ("delete", "create"):
            succeeds("snapshot", action, volume, "one")
        server.start()
        with pytest.raises(BrokenError, match="another snapshot"):
            ended.result(60)


@pytest.mark.parametrize(
    ("shown", "connector", "is_ours"),
    [
        ({"backend": "ours", "pid": "7"}, "", True),
        ({"backend": "theirs", "pid": "7"}, "7", False),
        # By ioctl.
        ({"pid": "8"}, "", False),
        # Before Linux 5.14.
        ({"pid": "7"}, "7", True),
        ({"pid": "8"}, "7", False),
        ({}, "", False),
    ],
)
def test_only_the_device_that_was_connected_is_claimed(tmp_path, shown, connector, is_ours):
    device = kernel.KernelDevice("/dev/nbd0", "ours", connector)
    device._sysfs = tmp_path
    for name, text in shown.items():
        (tmp_path / name).write_text(f"{text}\n")
    assert device.is_ours() == is_ours

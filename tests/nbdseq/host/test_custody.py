"""Which servers a keeper trusts with its device. The servers are real; there is no device."""

import errno
import os
import shutil
import subprocess
from contextlib import closing, contextmanager

import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import MIB
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import snapshots_of
from ftl.volume.staging_file import memory_path
from nbdseq import Volume
from nbdseq.host.custody import BrokenError, Custody
from nbdseq.host.line import Report
from nbdseq.host.servers import Launch, Servers
from nbdseq.host.shelf import Parcel, Shelf
from nbdseq.host.storage import take_stamp
from nbdseq.monitor import channel
from tests.rigs.client import Refused
from tests.rigs.commands import wait_until
from tests.rigs.server import NBDSEQ, Server, nbdseq


@pytest.fixture
def volume(tmp_path):
    Volume.create(tmp_path / "volume", 4 * MIB).close()
    return tmp_path / "volume"


def until(servers, condition):
    return wait_until(lambda: servers.update() or condition(), "the servers' reports")


def start(servers, volume):
    command = [*NBDSEQ, "serve", str(volume), "--port", "0"]
    process = servers.start(Launch(command, os.environ))
    until(servers, lambda: servers.holder and servers.holder.report.phase == "serving")
    return process


def stop(servers, how):
    how()
    until(servers, lambda: not servers.runs)


@contextmanager
def kept(volume):
    servers = Servers(volume)
    try:
        servers.open_door()
        yield servers
    finally:
        servers.close()


def test_servers_follow_one_another_whoever_starts_them(volume):
    with kept(volume) as servers:
        stop(servers, start(servers, volume).kill)
        with Server(volume) as server:
            until(servers, lambda: servers.holder)
            assert "in use" in nbdseq("serve", volume, "--port", 0, status=1).stderr
            # The keeper is slow, and hears of all this only afterwards.
            server.restart()
        until(servers, lambda: not servers.runs)
        Volume.open(volume, read_only=True).close()
        assert start(servers, volume).poll() is None
    assert not (volume / "keeper.sock").exists()


def open_and_close(volume, copy):
    Volume.open(volume).close()


def restore_in_place(volume, copy):
    """Of a copy from the same run: it has the right epoch, and the files keep their inodes."""
    for name in ("data", "map.lmdb", "staging"):
        shutil.copy2(copy / name, volume / name)


def lose_staging(volume, copy):
    (volume / "staging").unlink()


def lose_memory(volume, copy):
    memory_path(volume / "staging").unlink()


def roll_back(volume, copy):
    with closing(OpenVolume(volume, InlineRuntime(), OpenOptions())) as opened:
        runtime, snapshots = opened.engine.runtime, snapshots_of(opened.engine)
        for work in (snapshots.create, snapshots.rollback):
            runtime.wait(runtime.spawn(work("a")))


@pytest.mark.parametrize(
    "meddle", [open_and_close, roll_back, restore_in_place, lose_staging, lose_memory]
)
def test_a_volume_that_was_changed_between_servers_is_refused(volume, tmp_path, meddle):
    with kept(volume) as servers:
        process = start(servers, volume)
        subprocess.run(["cp", "-a", volume, tmp_path / "copy"], check=True)
        stop(servers, process.kill)
        meddle(volume, tmp_path / "copy")
        with pytest.raises(BrokenError, match=r"by another program|staging was replaced"):
            start(servers, volume)


def test_a_server_whose_sync_has_failed_gets_no_successor(volume):
    with kept(volume) as servers, Server(volume) as server, server.connect() as client:
        client.write(0, bytes(4096))
        (volume / "staging").unlink()
        with pytest.raises(Refused):
            client.flush()
        until(servers, lambda: servers.holder and servers.holder.report.failure)
        with pytest.raises(BrokenError, match=r"may have been lost .* deleted while in use"):
            stop(servers, server.kill)


@contextmanager
def between_keepers(servers, volume):
    """In the block, only the shelf is left of `servers`. Yields what has taken over after it."""
    successor, parcel = Servers(volume), Parcel()
    parcel.state = servers.pack(parcel)
    with closing(Shelf()) as shelf:
        shelf.put(Parcel())
        shelf.put(parcel)
        # A kill would close these, and remove nothing.
        with open(os.devnull) as nothing:
            for descriptor in parcel.descriptors:
                os.dup2(nothing.fileno(), descriptor)
        yield successor
        parcel = shelf.look()
    successor.unpack(parcel.state, parcel)


def test_a_successor_hears_of_the_servers_that_came_and_went_before_it(volume):
    with kept(volume) as servers, Server(volume) as server:
        until(servers, lambda: servers.holder)
        first = servers.holder.pid
        with between_keepers(servers, volume) as successor:
            server.kill()
            server.start()
            server.restart()
        with closing(successor):
            until(successor, lambda: len(successor.runs) == 1)
            assert successor.holder.pid == channel.server_pid(volume) != first


def fail_a_sync(volume, server):
    with server.connect() as client:
        client.write(0, bytes(4096))
        (volume / "staging").unlink()
        with pytest.raises(Refused):
            client.flush()
    server.process.terminate()
    server.process.wait()


def change_in_secret(volume, server):
    server.kill()
    Volume.open(volume).close()
    server.start()


@pytest.mark.parametrize(
    ("mishap", "reason"),
    [(fail_a_sync, "lost in the last server"), (change_in_secret, "another program")],
)
def test_a_successor_refuses_what_the_last_keeper_would_have(volume, mishap, reason):
    with kept(volume) as servers, Server(volume) as server:
        until(servers, lambda: servers.holder)
        with between_keepers(servers, volume) as successor:
            mishap(volume, server)
        with closing(successor), pytest.raises(BrokenError, match=reason):
            successor.update()


def test_without_the_shelf_only_the_same_server_will_do(volume):
    with Server(volume) as server:
        with kept(volume) as servers:
            until(servers, lambda: channel.ask(volume) and servers.holder)
            holder = servers.describe_holder()
        with closing(Servers(volume)) as successor:
            successor.expect(holder)
            until(successor, lambda: channel.ask(volume) and successor.holder)
        server.restart()
        with pytest.raises(BrokenError, match="lost unnoticed"):
            Servers(volume).expect(holder)


def report(phase, found_epoch=4, **fields):
    opened = {"volume_id": "one", "found_epoch": found_epoch, "epoch": found_epoch + 1}
    return Report(phase, **opened | fields)


@pytest.fixture
def custody(volume):
    custody = Custody(volume, report("serving"))
    yield custody
    custody.close()


@pytest.mark.parametrize(
    ("ends", "trusted"),
    [
        ([report("serving")], {5}),
        ([report("closed", epoch=6)], {6}),
        # Killed on either side of beginning an epoch.
        ([report("closing")], {5, 6}),
        ([report("serving"), Report("opening")], {5, 6}),
        ([report("serving"), Report("opening"), report("serving", 6)], {7}),
        ([report("serving"), Report("refused", in_use=True)], {5}),
    ],
)
def test_only_reported_epochs_are_trusted(custody, ends, trusted):
    for end in ends:
        custody.see_off(end)
    for epoch in trusted:
        custody.admit(report("open", epoch))
    for epoch in set(range(3, 10)) - trusted:
        with pytest.raises(BrokenError, match="by another program"):
            custody.admit(report("open", epoch))


def test_a_change_is_not_forgotten_when_the_server_that_saw_it_is_killed(custody, volume):
    custody.see_off(report("serving"))
    with VolumeDirectory(volume).map_path.open("ab") as file:
        before = take_stamp(volume)
        wait_until(lambda: os.utime(file.fileno()) or take_stamp(volume) != before, "a tick")
    with pytest.raises(BrokenError, match="by another program"):
        custody.see_off(Report("opening", take_stamp(volume)))


@pytest.mark.parametrize(
    ("change", "reason"), [({"volume_id": "two"}, "another volume"), ({"read_only": True}, "only")]
)
def test_another_volume_or_a_read_only_server_is_refused(custody, change, reason):
    custody.see_off(report("serving"))
    with pytest.raises(BrokenError, match=reason):
        custody.admit(report("open", 5, **change))


def test_a_failed_write_back_counts_though_the_server_never_told_of_it(custody, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fdatasync", fail)
    with pytest.raises(BrokenError, match="may have been lost: Input/output error"):
        custody.see_off(report("serving"))

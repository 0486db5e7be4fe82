"""Freezing, and mounting snapshots, on this machine's kernel through nbdfuse."""

import os
import signal
import socket
import sys
import threading
from contextlib import ExitStack

import pytest

from nbdseq.host import freezing
from nbdseq.monitor import channel
from tests.nbdseq.cli.running import refusal, succeeds
from tests.rigs.commands import background, run, wait_until
from tests.system.test_mount import nbdseq, released
from tests.system.test_mount_media import write_durably

#: Freezes as `snapshot create` does, and then hangs.
HANGING = """
import pathlib, sys, time, nbdseq.host.freezing
with nbdseq.host.freezing.frozen(pathlib.Path(sys.argv[1])):
    pathlib.Path(sys.argv[2]).touch()
    time.sleep(600)
"""


@pytest.fixture
def volume(tmp_path):
    with ExitStack() as stack:
        for name in ("vol@ume", "vol@ume@one"):
            place = stack.enter_context(released(tmp_path / name))
            stack.callback(lambda place=place: (r := place.read()) and freezing.thaw(r.device))
        yield tmp_path / "vol@ume"
    assert not channel.ask(tmp_path / "vol@ume")


def is_frozen(point):
    if run("fsfreeze", "--freeze", point, status=None).returncode:
        return True
    run("fsfreeze", "--unfreeze", point)
    return False


@pytest.mark.parametrize("kind", ["ext4", pytest.param("xfs", marks=pytest.mark.slow)])
def test_a_snapshot_has_unsynced_files_and_outlasts_the_volumes_mount(volume, tmp_path, kind):
    live, old = tmp_path / "live", tmp_path / "old"
    nbdseq("mount", volume, live, "--size", "320M", "--fs", kind)
    (live / "file").write_text("old")
    succeeds("snapshot", "create", volume, "one")
    (live / "file").write_text("new")
    said = nbdseq("mount", f"{volume}@one", old).stderr
    assert "journal" not in said and "no volume" not in said
    assert os.statvfs(old).f_flag & os.ST_RDONLY
    assert "has the snapshot" in refusal("snapshot", "delete", volume, "one")
    nbdseq("umount", live)
    assert (old / "file").read_text() == "old"
    nbdseq("umount", old)


@pytest.mark.slow
def test_an_unfrozen_snapshot_is_mounted_first_and_lends_its_server(volume, tmp_path):
    live, old = tmp_path / "live", tmp_path / "old"
    nbdseq("mount", volume, live, "--size", "64M")
    write_durably(live / "file", "old")
    (volume / "keeper.sock").unlink()
    assert "no keeper to freeze" in nbdseq("snapshot", "create", volume, "one").stderr
    nbdseq("umount", live)
    assert "no snapshot named 'two'" in nbdseq("mount", f"{volume}@two", old, status=1).stderr
    assert not old.exists() and not channel.ask(volume)
    assert "replayed in memory" in nbdseq("mount", f"{volume}@one", old).stderr
    assert (old / "file").read_text() == "old"
    nbdseq("mount", volume, live)
    nbdseq("umount", old)
    assert (live / "file").read_text() == "old"
    run("nbdinfo", channel.ask(volume)["server"]["uri"])
    nbdseq("umount", live)


@pytest.mark.slow
def test_the_file_system_is_thawed_whatever_happens(volume, tmp_path, monkeypatch):
    live, ready = tmp_path / "live", tmp_path / "ready"
    nbdseq("mount", volume, live, "--size", "64M")
    record = freezing.RunDirectory.of(volume).read()

    with background(sys.executable, "-c", HANGING, volume, ready, ready=ready.exists) as command:
        assert is_frozen(live)
        command.kill()
    (live / "file").write_text("this waits for the thaw")

    # One that its user has frozen stays so.
    run("fsfreeze", "--freeze", live)
    succeeds("snapshot", "create", volume, "one")
    run("fsfreeze", "--unfreeze", live)
    assert "already" in refusal("snapshot", "create", volume, "one")
    assert not is_frozen(live)

    monkeypatch.setattr(freezing, "MOST_SECONDS", 0.1)
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    threading.Thread(target=freezing.attend, args=[theirs, record.device]).start()
    with ours:
        assert b"thawed after" in [ours.recv(1000) for _ in range(3)][2]
        assert not is_frozen(live)

    place = freezing.RunDirectory.of(volume)
    # The next keeper, which thaws too, must not come yet.
    os.kill(guard_pid := place.read().guard_pid or pytest.fail("no guard"), signal.SIGSTOP)
    try:
        with freezing.frozen(volume) as troubles:
            os.kill(record.keeper_pid, signal.SIGKILL)
            wait_until(lambda: not place.has_keeper(), "the keeper's end")
            assert is_frozen(live)
        assert not is_frozen(live) and "keeper ended" in troubles[0]
        # As if the command had been killed too.
        run("fsfreeze", "--freeze", live)
    finally:
        os.kill(guard_pid, signal.SIGCONT)
    nbdseq("umount", live)

"""The rigs themselves: the crash tests can fail, and the slow disk stores what it is given."""

import os
import random
import signal

import pytest

from ftl.core.units import MIB
from tests.rigs.client import Client
from tests.rigs.commands import run
from tests.rigs.disks import power_switch, slow_disk, sparse_file
from tests.rigs.forks import Fork
from tests.rigs.ledger import Ledger
from tests.rigs.needs import need_programs, need_root
from tests.rigs.peers import nbdkit
from tests.rigs.server import NBDSEQ, Server, nbdseq

SIZE_BYTES = 4 * MIB


@pytest.mark.parametrize("honest", [True, False], ids=["honest", "ignores-flush"])
def test_power_cut_exposes_a_server_that_ignores_flush(tmp_path, honest):
    need_root()
    need_programs("nbdkit", "losetup", "mkfs.xfs", "xfs_io")
    ledger = Ledger(SIZE_BYTES, seed=1, acknowledged_is_safe=False)
    with power_switch(tmp_path) as switch:
        image = sparse_file(switch.path / "image", SIZE_BYTES)
        with nbdkit("file", image) as server, Client(server.uri) as client:
            ledger.fill(client)
        mode = "fuamode=pass" if honest else "fuamode=discard"
        with nbdkit("--filter=fua", "file", image, mode) as server, Client(server.uri) as client:
            ledger.scatter(client)
            ledger.flush(client)
            ledger.scatter(client)
            switch.cut()
        switch.restore()
        with nbdkit("file", image) as server, Client(server.uri) as client:
            if honest:
                ledger.verify(client)
            else:
                with pytest.raises(AssertionError, match="lost a write"):
                    ledger.verify(client)


def test_ledger_notices_damaged_and_misplaced_sectors():
    need_programs("nbdkit")
    ledger = Ledger(SIZE_BYTES, seed=1, acknowledged_is_safe=True)
    with nbdkit("memory", SIZE_BYTES) as server, Client(server.uri) as client:
        ledger.fill(client)
        ledger.verify(client)
        client.write(700, b"?")
        with pytest.raises(AssertionError, match="1 sectors hold what nobody wrote"):
            ledger.verify(client)
        client.write(512, client.read(0, 512))
        with pytest.raises(AssertionError, match="1 sectors lost a write"):
            ledger.verify(client)


def test_slow_disk_keeps_concurrent_writes_intact(tmp_path):
    need_root()
    need_programs("qemu-storage-daemon", "losetup", "mkfs.ext4")
    data = random.Random(1).randbytes(16 * MIB)
    with slow_disk(tmp_path, 64 * MIB) as disk, disk.throttled():
        with open(disk.path / "file", "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        intact = (disk.path / "file").read_bytes() == data
    assert intact


def test_a_fork_does_what_a_new_process_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NBDSEQ_SIZE", "4M")
    previous = os.umask(0o277)
    try:
        nbdseq("create", "forked")
        run(*NBDSEQ, "create", "started")
    finally:
        os.umask(previous)
    forked, started = (
        {file.name: file.stat().st_mode for file in (tmp_path / name).iterdir()}
        for name in ("forked", "started")
    )
    assert forked == started
    for words in (["--version"], ["info", "missing"], ["nonsense"]):
        forked, started = nbdseq(*words, status=None), run(*NBDSEQ, *words, status=None)
        assert vars(forked) == vars(started)


def test_a_server_is_no_fork_once_the_surroundings_have_changed(tmp_path, monkeypatch):
    with Server(tmp_path / "volume", "--size", "4M") as server:
        assert isinstance(server.process, Fork) and server.process.poll() is None
        server.kill()
        assert server.process.returncode == -signal.SIGKILL
        monkeypatch.setenv("PYTHONHASHSEED", "12345")
        server.start()
        assert not isinstance(server.process, Fork)

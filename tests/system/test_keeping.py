"""The keeper's own processes, and whom its servers run as, on this machine's kernel."""

import os
import re
import signal
from contextlib import ExitStack
from pathlib import Path

import pytest

from ftl.core.units import MIB
from nbdseq.host.leftovers import identify
from nbdseq.monitor import channel
from tests.rigs.commands import background, run, wait_until
from tests.rigs.disks import loop_device, sparse_file
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import NBDSEQ
from tests.system.test_mount import nbdseq, released
from tests.system.test_snapshot_mounts import HANGING, is_frozen

OWNER = 54321


@pytest.fixture
def volume(tmp_path):
    """Behind a directory that only root may enter."""
    tmp_path.chmod(0o700)
    return tmp_path / "volume"


@pytest.fixture(autouse=True)
def place(volume):
    with released(volume) as place:
        yield place


def kill_and_await_next(place, field):
    os.kill(last := getattr(place.read(), field), signal.SIGKILL)
    wait_until(lambda: getattr(place.read(), field) != last, f"a new {field}")


@pytest.mark.slow
def test_keeper_and_guard_replace_each_other_and_leave_nothing_frozen(volume, place, tmp_path):
    point, ready = tmp_path / "mount", tmp_path / "ready"
    nbdseq("mount", volume, point, "--size", "64M")
    for field in ("keeper_pid", "keeper_pid", "guard_pid", "keeper_pid", "guard_pid"):
        kill_and_await_next(place, field)
    with background(NBDSEQ[0], "-c", HANGING, volume, ready, ready=ready.exists) as command:
        assert is_frozen(point)
        command.send_signal(signal.SIGSTOP)
        kill_and_await_next(place, "keeper_pid")
        command.kill()
    wait_until(lambda: not is_frozen(point), "the thaw")
    record = place.read()
    os.kill(record.keeper_pid, signal.SIGSTOP)
    nbdseq("umount", point)
    pids = record.keeper_pid, record.guard_pid, record.server_pid
    wait_until(lambda: not any(map(identify, pids)), "every process to end")


@pytest.mark.parametrize(
    "storage",
    ["file", *(pytest.param(name, marks=pytest.mark.slow) for name in ("device", "bucket"))],
)
def test_a_keepers_server_runs_as_the_volumes_owner(volume, place, tmp_path, storage):
    """Though the owner can reach neither the volume, nor the device or key that root has named."""
    volume.mkdir()
    os.chown(volume, OWNER, OWNER)
    with ExitStack() as stack:
        shape, key = [], []
        if storage == "device":
            card = sparse_file(tmp_path / "card", 32 * MIB)
            shape = ["--data", stack.enter_context(loop_device(card))]
        elif storage == "bucket":
            (tmp_path / "key").write_text("only root can read this")
            shape = ["--data", stack.enter_context(moto_bucket()).data]
            key = ["--key-file", tmp_path / "key"]
        # The bucket is on this namespace's loopback.
        attach = (lambda *words: run(*NBDSEQ, *words)) if key else nbdseq
        for options in (["--size", "8M", *shape], []):
            device = Path(attach("attach", volume, *key, *options).stdout.strip())
            status = Path(f"/proc/{place.read().server_pid}/status").read_text()
            for kind in "UG":
                assert re.search(rf"^{kind}id:(\t{OWNER}){{4}}$", status, re.MULTILINE)
            assert re.search(r"^Groups:\s*$", status, re.MULTILINE)
            assert re.search(r"^CapPrm:\t0+$", status, re.MULTILINE)
            assert volume.name in channel.ask(volume)["server"]["uri"].partition("?")[0]
            with device.open("r+b") as file:
                assert file.read(4) == (bytes(4) if options else b"kept")
                os.pwrite(file.fileno(), b"kept", 0)
            nbdseq("detach", volume)
    assert {path.lstat().st_uid for path in volume.iterdir()} == {OWNER}
    assert not place.socket_path.exists()


def test_the_owner_cannot_lead_a_keepers_server_to_a_file_of_roots(volume, tmp_path):
    volume.mkdir()
    os.chown(volume, OWNER, OWNER)
    nbdseq("create", volume, "--size", "8M")
    (precious := tmp_path / "precious").write_text("root's")
    (volume / "staging").unlink()
    (volume / "staging").symlink_to(precious)
    assert "staging" in nbdseq("attach", volume, status=1).stderr
    assert precious.read_text() == "root's"

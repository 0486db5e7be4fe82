"""check and repair name the files, under damage that is beyond parity."""

import os
import re
import signal
from contextlib import ExitStack

import pytest

from ftl.core.units import BLOCK_BYTES, KIB, MIB
from nbdseq import Volume
from nbdseq.files import Naming, name_files
from tests.nbdseq.files.rig import SIZE_BYTES, marked, put
from tests.rigs.commands import run
from tests.rigs.disks import MKFS, attached, mounted
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server, create, nbdseq
from tests.rigs.tiers import quick_only

VICTIM = os.fsdecode(b"db/ta\xffble\n<b>")
SHOWN = r"db/ta\xffble\x0a<b>"
BLOCKS = 1024


def spoil(volume, tag):
    """256 KiB in the middle of that file, and nothing else."""
    with (volume / "data").open("r+b") as data:
        stored, blocks = data.read(64 * MIB), marked(tag, BLOCKS)
        for at in range(MIB, MIB + 256 * KIB, BLOCK_BYTES):
            place = stored.index(blocks[at : at + BLOCK_BYTES])
            os.pwrite(data.fileno(), bytes(BLOCK_BYTES), place)


def listed(done, where=""):
    return re.findall(rf"^damaged file{where}: (.*)$", done.stdout, re.MULTILINE)


def mount(stack, server, kind):
    need_root()
    need_programs("nbdfuse", "losetup", MKFS[kind][0])
    device = stack.enter_context(attached(server.uri, server.volume.parent))
    run(*MKFS[kind], device)
    point = stack.enter_context(mounted(device, server.volume.with_name("point")))
    put(point / "db/before", "before", 64)
    put(point / VICTIM, "victim", BLOCKS)
    put(point / "db/after", "after", 64)
    run("sync", "--file-system", point)
    return point


@pytest.mark.parametrize("kind", quick_only([*MKFS], "ext4"))
def test_mounted_served_and_stopped(tmp_path, kind):
    with Server(volume := create(tmp_path / "volume", SIZE_BYTES)) as server:
        with ExitStack() as stack:
            point = mount(stack, server, kind)
            spoil(volume, "victim")
            assert listed(nbdseq("check", volume, status=1)) == [SHOWN]
            put(point / "still-writable", "new", sync=True)
        assert listed(nbdseq("repair", volume, status=1)) == [SHOWN]
        server.stop()
    before = {file: file.read_bytes() for file in volume.iterdir() if file.name != "data"}
    stamp = (volume / "data").stat().st_mtime_ns
    done = nbdseq("check", volume, status=1)
    assert listed(done) == [SHOWN]
    assert "damaged: offset" in done.stdout and "may be missing" not in done.stdout
    assert done.stdout.splitlines()[-1].startswith(f"{volume} is damaged;")
    assert before == {file: file.read_bytes() for file in volume.iterdir() if file.name != "data"}
    assert stamp == (volume / "data").stat().st_mtime_ns
    assert listed(nbdseq("repair", volume, status=1)) == [SHOWN]


def test_damage_that_only_a_snapshot_has(tmp_path):
    with Server(volume := create(tmp_path / "volume", SIZE_BYTES)) as server:
        with ExitStack() as stack:
            point = mount(stack, server, "ext4")
            nbdseq("snapshot", "create", volume, "monday")
            (point / VICTIM).unlink()
            run("sync", "--file-system", point)
            run("fstrim", point)
        spoil(volume, "victim")
        served = nbdseq("check", volume, status=1)
        server.stop()
    for done in served, nbdseq("check", volume, status=1):
        assert (listed(done), listed(done, " in snapshot monday")) == ([], [SHOWN])


def test_a_deleted_file_is_free_space(tmp_path):
    with Server(volume := create(tmp_path / "volume", SIZE_BYTES)) as server:
        with ExitStack() as stack:
            (mount(stack, server, "ext4") / VICTIM).unlink()
        spoil(volume, "victim")
        done = nbdseq("check", volume, status=1)
    assert not listed(done)
    assert re.search(r"^free space: \d+ KiB of the damage", done.stdout, re.MULTILINE)


def test_without_a_file_system_the_offsets_are_still_given(tmp_path):
    with Volume.open(volume := create(tmp_path / "volume", 16 * MIB)) as opened:
        opened.write(0, marked("victim", BLOCKS))
    spoil(volume, "victim")
    done = nbdseq("check", volume, status=1)
    assert "damaged: offset" in done.stdout
    assert "because no ext4, XFS or btrfs was found there." in done.stdout


def test_a_failure_is_only_a_reason(tmp_path):
    ranges = [(MIB, BLOCK_BYTES)]
    assert name_files(tmp_path / "absent", ranges).reason
    with Server(volume := create(tmp_path / "volume", 16 * MIB)) as server:
        assert "nosuch" in name_files(volume, ranges, snapshot="nosuch").reason
        server.process.send_signal(signal.SIGSTOP)
        naming = name_files(volume, ranges, seconds=1)
    assert naming == Naming(unknown=ranges, reason="the volume's server does not answer")

"""mount does what it is asked, or refuses and says why."""

import os
import shlex
import shutil
from pathlib import Path

import pytest

from ftl.core.units import MIB
from nbdseq.cli import main
from nbdseq.host import mounts
from tests.rigs.commands import run
from tests.rigs.disks import sparse_file
from tests.rigs.needs import need_programs
from tests.system.test_mount import nbdseq, released


@pytest.fixture
def volume(tmp_path):
    with released(tmp_path / "a volume"), released(tmp_path / "a volume@one"):
        yield tmp_path / "a volume"


@pytest.fixture
def point(tmp_path):
    return tmp_path / "a mount"


@pytest.fixture
def answer(capsys, monkeypatch):
    """For commands that start nothing, which are quicker in this process."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def answer(*words, status=1):
        found = main(list(map(str, words)))
        said = "".join(capsys.readouterr())
        assert found == status, said
        return said

    return answer


def test_every_option_counts_and_a_live_mount_refuses_others(volume, point, answer):
    point.mkdir()
    (point / "thesis").touch()
    asked = ["--size", "16M", "-o", "ro", "-o", "noexec,barrier", "-o", "relatime"]
    done = nbdseq("mount", volume, point, *asked)
    assert "(thesis) is hidden" in done.stderr and "read-only" in done.stdout
    listed = mounts.at(str(point)).options
    assert {"ro", "noexec", "relatime"} < set(listed) and "noatime" not in listed
    for same in asked, ["-o", "ro"], ["--read-only", "--fs", "ext4"]:
        assert "already mounted" in answer("mount", volume, point, *same, status=0)
    for other, why in {
        "": "it is read-only",
        "-o ro,exec,nosuid,commit=9": "without exec,nosuid,commit=9",
        "-o ro --fs xfs": "not xfs",
        "-o ro --size 32M": "not 32 MiB",
        "-o ro --sector-size 512": "sectors of 4096",
        "-o ro --metrics-port 0": "not given --metrics-port 0",
    }.items():
        assert why in answer("mount", volume, point, *other.split())
    run("mount", "-o", "remount,rw", point)
    assert "it is writable" in answer("mount", volume, point, *asked)
    for mistaken in volume, mounts.source_at(str(point)):
        assert f"run nbdseq umount {shlex.quote(str(point))}" in answer("umount", mistaken)
    assert "hide part of the attached volume" in answer("mount", point / "other", volume)
    nbdseq("umount", point)
    assert os.listdir(point) == ["thesis"]


def test_a_mount_hides_nothing_that_its_server_needs(volume, point, tmp_path, answer, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for option in "--data", "--cache", "--socket", "--record", "--tls-key":
        refusal = answer("mount", volume, point, "--size", "16M", option, "a mount/new/file")
        assert f"hide the file of {option}" in refusal
    with monkeypatch.context() as patch:
        patch.setenv("NBDSEQ_DATA", "a mount/file")
        assert "hide the file of --data" in answer("mount", volume, point, "--size", "16M")
    assert not os.listdir(tmp_path)

    # The data lies elsewhere, but the way to it leads through the mount point.
    point.mkdir()
    (point / "out").symlink_to(tmp_path)
    (tmp_path / "in").symlink_to("a mount/out")
    answer("create", volume, "--size", "16M", "--data", "in/disk.img", status=0)
    assert "hide the volume's data" in answer("mount", volume, point)
    answer("snapshot", "create", volume, "one", status=0)
    assert "hide the volume's data" in answer("mount", f"{volume}@one", point)
    assert "hide the volume:" in answer("mount", volume, tmp_path)
    assert "-o rw contradicts" in answer("mount", f"{volume}@one", "other", "-o", "rw")


def partition_offset(device):
    """As the table is read with the device's sectors."""
    start = run("partx", "--noheadings", "--raw", "--output", "START", device).stdout
    return int(start.split()[0]) * 512


def test_a_partition_stays_where_it_was_made(volume, tmp_path, answer):
    need_programs("sfdisk", "partx")
    device = nbdseq("attach", volume, "--size", "32M").stdout.strip()
    run("sfdisk", device, input="label: dos\n4MiB,8MiB\n")
    answer("snapshot", "create", volume, "one", status=0)
    answer("detach", volume, status=0)
    (volume / "data").rename(tmp_path / "data")
    shutil.rmtree(volume)
    answer("recover", volume, "--data", tmp_path / "data", status=0)
    for name in volume, f"{volume}@one":
        assert partition_offset(nbdseq("attach", name).stdout.strip()) == 4 * MIB
    answer("detach", volume, status=0)
    assert "@one, for which it runs" in nbdseq("attach", volume, "--read-only", status=1).stderr
    answer("detach", f"{volume}@one", status=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", ["--layout direct", "--layout partition", "--layout nameless --device nand-nameless"]
)
def test_every_layout_remembers_the_sectors_that_were_asked_for(volume, answer, shape):
    for options in ["--size", "16M", "--sector-size", "512", *shape.split()], []:
        device = nbdseq("attach", volume, *options).stdout.strip()
        assert run("blockdev", "--getss", device).stdout == "512\n"
        answer("detach", volume, status=0)
    answer("check", volume, status=0)


@pytest.mark.slow
def test_a_whole_disk_is_named_as_that_and_its_partitions_mount(volume, point, tmp_path, answer):
    need_programs("sfdisk", "partx", "mkfs.vfat")
    image = sparse_file(tmp_path / "image", 20 * MIB)
    run("sfdisk", image, input="label: dos\n4MiB,8MiB,c\n12MiB,8MiB\n")
    run("mkfs.vfat", "--offset", 8192, image, 8192)
    run("mkfs.ext4", "-qF", "-E", f"offset={12 * MIB}", image, "8M")
    answer("create", volume, "--from", image, "--size", "160M", status=0)
    refusal = nbdseq("mount", volume, point, status=1).stderr
    assert "with partitions" in refusal and "repair" not in refusal
    device = nbdseq("attach", volume).stdout.strip()
    run("partx", "-u", device)
    second = Path(f"{device}p2")
    point.mkdir()
    run("mount", second, point)
    try:
        assert os.listdir(point) == ["lost+found"]
        assert "use the system's umount" in answer("umount", point)
        assert "busy" in answer("detach", volume)
    finally:
        run("umount", point)
    answer("detach", volume, status=0)
    assert not second.exists()


@pytest.mark.slow
def test_a_restored_file_system_is_enlarged_as_mount_advises(volume, point, tmp_path, answer):
    image = sparse_file(tmp_path / "image", 300 * MIB)
    run("mkfs.xfs", "-q", "-l", "size=64m", image)
    answer("create", volume, "--from", image, "--size", "600M", status=0)
    image.unlink()
    advice = nbdseq("mount", volume, point).stderr.rpartition("while it is mounted: nbdseq ")[2]
    nbdseq(*shlex.split(advice))
    assert shutil.disk_usage(point).total > 500 * MIB
    answer("umount", point, status=0)
    assert "fills only" not in nbdseq("mount", volume, point).stderr
    answer("umount", point, status=0)

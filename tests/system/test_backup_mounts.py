"""backup mount, on this machine's kernel through nbdfuse."""

import json
import os
import shutil
from pathlib import Path
from random import Random

import pytest

from ftl.core.units import MIB
from nbdseq.host import overlays
from tests.nbdseq.cli.running import succeeds
from tests.rigs.commands import run
from tests.rigs.disks import sparse_file
from tests.rigs.needs import need_programs
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import NBDSEQ
from tests.system.test_mount import nbdseq, released
from tests.system.test_mount_media import write_durably
from tests.system.test_scratch_mounts import overlay_point, process_at, uncached

slow = pytest.mark.slow
LARGE = Random(0).randbytes(24 * MIB)


@pytest.fixture
def old(tmp_path):
    with overlay_point(tmp_path / "old") as point:
        yield point


def back_up(directory, target, *options, large=b"", formatted=True):
    """One point, with the files `small` and `large`. The volume is gone afterwards."""
    image, volume = sparse_file(directory / "image", 48 * MIB), directory / "volume"
    if formatted:
        (files := directory / "files").mkdir()
        (files / "small").write_text("kept")
        (files / "large").write_bytes(large)
        run("mkfs.ext4", "-q", "-b", "4096", "-d", files, image)
    succeeds("create", volume, "--from", image)
    succeeds("backup", "set", volume, target, *options)
    succeeds("backup", "now", volume)
    shutil.rmtree(volume)


def stamps(folder):
    return {file: file.stat().st_mtime_ns for file in (folder, *folder.rglob("*"))}


@pytest.mark.parametrize("kind", ["ext4", pytest.param("xfs", marks=slow)])
def test_an_earlier_point_has_what_was_only_in_the_journal(tmp_path, old, kind):
    need_programs(f"mkfs.{kind}")
    volume, live, target = tmp_path / "volume", tmp_path / "live", tmp_path / "target"
    with released(volume):
        nbdseq("mount", volume, live, "--size", "320M", "--fs", kind)
        succeeds("backup", "set", volume, target, "--every", "1h")
        for name in "first", "second":
            write_durably(live / name, name)
            succeeds("backup", "now", volume)
        time = json.loads(succeeds("backup", "list", target, "--json"))[-2]["time"]
        said = nbdseq("backup", "mount", target, old, "--at", time)
        assert "Mounted the point of 20" in said.stdout and not said.stderr
        assert (old / "first").read_text() == "first" and not (old / "second").exists()
        assert os.statvfs(old).f_flag & os.ST_RDONLY
        device = overlays.place_at(str(old)).read().device
        with pytest.raises(OSError), open(device, "r+b", 0) as disk:
            disk.write(b"must not be taken, only to be lost")
            os.fsync(disk.fileno())
        assert not nbdseq("umount", old).stderr
        assert uncached(live / "second") == b"second"
        nbdseq("umount", live)


@slow
def test_a_folder_is_read_only_as_needed_and_never_written_and_its_loss_is_named(tmp_path, old):
    back_up(tmp_path, target := tmp_path / "target", large=LARGE)
    before = stamps(target)
    nbdseq("backup", "mount", target, old, "--scratch")
    assert "already" in nbdseq("backup", "mount", target, old, "--scratch").stdout
    assert "something else" in nbdseq("backup", "mount", target, old, status=1).stderr
    assert (old / "small").read_text() == "kept"
    write_durably(old / "small", "changed")
    counts = Path(f"/proc/{process_at(old)}/io").read_text().split()
    assert int(counts[counts.index("rchar:") + 1]) < len(LARGE)
    assert stamps(target) == before

    target.rename(tmp_path / "away")
    with pytest.raises(OSError):
        (old / "large").read_bytes()
    (tmp_path / "away").rename(target)
    assert hash(uncached(old / "large")) == hash(LARGE) and uncached(old / "small") == b"changed"
    assert f"no backup at {target}" in nbdseq("umount", old).stderr


@slow
def test_an_encrypted_bucket_is_mounted_with_a_key_from_a_pipe(tmp_path, old):
    (key := tmp_path / "key").write_text("a long secret")
    key.chmod(0o600)
    with moto_bucket() as bucket:
        back_up(tmp_path, bucket.data, "--key-file", key, large=LARGE[:MIB])
        mount = *NBDSEQ, "backup", "mount", bucket.data, old, "--key-file", "/dev/stdin"
        assert "key" in run(*mount, input="another", status=1).stderr and not old.exists()
        run(*mount, input="a long secret")
        assert hash((old / "large").read_bytes()) == hash(LARGE[:MIB])
        run(*NBDSEQ, "umount", old)


def test_what_cannot_be_mounted_is_refused_and_leaves_nothing(tmp_path, old):
    back_up(tmp_path, target := tmp_path / "target", formatted=False)
    for words, arguments in {
        "no backup at": [tmp_path / "missing", old],
        "no point as old as": [target, old, "--at", "1y ago"],
        "would hide a backup": [target, target],
        "holds no file system": [target, old],
    }.items():
        assert words in nbdseq("backup", "mount", *arguments, status=1).stderr
        assert not old.exists()

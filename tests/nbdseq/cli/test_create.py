import os
import stat

import pytest

from ftl.core.units import MIB
from ftl.volume.api import Volume
from tests.nbdseq.cli.running import command, contents, refusal, succeeds
from tests.rigs.commands import run
from tests.rigs.disks import loop_device, mounted, small_disk, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--size"),
        ("--size ten", "'ten' is not a size"),
        ("--size 0", "below the least"),
        ("--size 1000001", "multiple of 512"),
        ("--size 100T", "limit of 16 TiB"),
        ("--size 16M --spare 0%", "raise --spare"),
        ("--size 16M --spare 20", "is not a share"),
        ("--size 16M --spare 100%", "spare share must be"),
        ("--size 16M --segment-size 3M", "power of two"),
        ("--size 16M --segment-size 64M", "too few segments"),
        ("--size 16M --layout spiral", "spiral"),
        ("--size 16M --device nand-page --nand qlc", "qlc"),
        ("--size 16M --data missing/data", "No such file"),
        ("--size 16M --data .", "neither a regular file nor a block device"),
        ("--size 16M --data volume/staging", "another name"),
    ],
)
def test_an_impossible_volume_gets_one_line_and_leaves_nothing(
    tmp_path, monkeypatch, options, cause
):
    monkeypatch.chdir(tmp_path)
    assert cause in refusal("create", "volume", *options.split())
    assert list(tmp_path.iterdir()) == []


def test_a_volume_is_overwritten_only_by_force_and_never_while_open(tmp_path):
    path = tmp_path / "two\nlines"
    with Volume.create(path, "1M", spare=0.6) as volume:
        volume.write(0, b"kept")
        assert "in use" in refusal("create", path, "--size", "16M", "--force")
    before = contents(path)
    assert "two\\nlines already holds a volume" in refusal("create", path, "--size", "16M")
    other = ("create", tmp_path / "other", "--size", "16M", "--data", path / "data")
    assert "an nbdseq volume's data" in refusal(*other)
    assert contents(path) == before
    succeeds("create", path, "--size", "16M", "--force")
    with Volume.open(path) as volume:
        assert (volume.size_bytes, volume.read(0, 4)) == (16 * MIB, bytes(4))
        assert "in use" in refusal(*other, "--force")


def test_a_directory_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "letter").write_text("dear")
    assert "not empty" in refusal("create", tmp_path, "--size", "16M")
    assert "cannot make the directory" in refusal("create", tmp_path / "letter", "--size", "16M")
    assert contents(tmp_path) == {"letter": b"dear"}


@pytest.fixture
def image(tmp_path):
    need_programs("mkfs.ext4")
    sparse_file(tmp_path / "image", 32 * MIB)
    run("mkfs.ext4", "-q", tmp_path / "image")
    return tmp_path / "image"


def test_a_file_system_is_overwritten_only_by_force(tmp_path, image):
    create, before = (
        ("create", tmp_path / "volume", "--size", "16M", "--data", image),
        image.read_bytes(),
    )
    assert "ext4 file system" in refusal(*create)
    assert contents(tmp_path) == {"image": before}
    succeeds(*create, "--force")
    assert "is sound" in succeeds("check", tmp_path / "volume")


def test_a_mounted_or_short_block_device_is_refused_even_by_force(tmp_path, image):
    need_root()
    need_programs("losetup", "mount", "e2fsck")
    with loop_device(image) as device:
        create = ("create", tmp_path / "volume", "--data", device, "--force", "--size")
        with mounted(device, tmp_path / "point"):
            assert "in use" in refusal(*create, "16M")
        assert "lower --size or --spare" in refusal(*create, "32M")
    run("e2fsck", "-fn", image)


def test_files_are_private_whatever_the_umask(tmp_path):
    umask = os.umask(0)
    try:
        succeeds("create", tmp_path / "volume", "--size", "16M", "--data", tmp_path / "data")
    finally:
        os.umask(umask)
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")} == {0o600, 0o700}


def test_check_tells_sound_from_damaged_from_unknown(tmp_path):
    path = tmp_path / "volume"
    assert command("check", path).returncode == 2
    with Volume.create(path, "16M") as volume:
        volume.write(8192, b"markmark" + os.urandom(4088))
        assert command("check", path).returncode == 2
    assert command("check", path).returncode == 0
    data = (path / "data").read_bytes()
    (path / "data").write_bytes(data.replace(b"markmark", b"markmArk", 1))
    done = command("check", path)
    assert done.returncode == 1 and "nbdseq repair can mend 4 KiB" in done.stdout
    # Its parity has a copy of it.
    (path / "data").write_bytes(data.replace(b"markmark", b"markmArk"))
    done = command("check", path)
    assert done.returncode == 1
    assert "damaged: offset 8192, length 4096" in done.stdout


def test_a_volume_that_can_outgrow_its_disk_gets_a_warning(tmp_path):
    need_root()
    with small_disk(tmp_path, 64 * MIB, "tmpfs") as disk:
        assert command("create", disk / "fits", "--size", "16M").stderr == ""
        done = command("create", tmp_path / "volume", "--size", "1G", "--data", disk / "data")
        assert done.returncode == 0 and "but its disk has only" in done.stderr
        with Server(disk / "served", "--size", "64M") as server:
            assert "but its disk has only" in server.log()

"""The user makes a file, a volume comes to depend on it, and the power fails at once.

Each such file is on a disk of its own, since any sync on XFS would save its names too.
"""

import os
import shutil

import pytest

from ftl.devices.s3 import encryption
from nbdseq import Volume
from tests.nbdseq.cli.running import succeeds
from tests.rigs.disks import power_switch
from tests.rigs.needs import need_programs, need_root

WORDS = b"worth keeping"


@pytest.fixture(scope="module")
def switch(tmp_path_factory):
    need_root()
    need_programs("losetup", "mkfs.xfs", "xfs_io")
    with power_switch(tmp_path_factory.mktemp("power")) as switch:
        yield switch


@pytest.fixture
def place(switch, request):
    """A new directory, not synced, on the disk that loses power."""
    (place := switch.path / request.node.name / "new").mkdir(parents=True)
    return place


@pytest.fixture
def bucket(bucket, monkeypatch):
    monkeypatch.setattr(encryption, "_COST", 4)
    return bucket


def new_key(path):
    path.touch(0o600)
    path.write_bytes(os.urandom(32))
    return path


def write(volume, **options):
    with Volume.open(volume, **options) as opened:
        opened.write(0, WORDS)


def assert_outlasts_a_cut(switch, volume, **options):
    switch.cut()
    switch.restore()
    with Volume.open(volume, **options) as opened:
        assert opened.read(0, len(WORDS)) == WORDS


@pytest.mark.parametrize("way", ["create", "rekey", "linked", "copied"])
def test_a_key_file(tmp_path, switch, place, bucket, way):
    volume, key = tmp_path / "volume", place / "key"
    first = new_key(key if way == "create" else tmp_path / "first")
    succeeds("create", volume, "--size", "1M", "--data", bucket.data, "--key-file", first)
    if way == "copied":
        shutil.move(first, key)
    elif way != "create":
        new_key(key) if way == "rekey" else key.symlink_to(new_key(tmp_path / "second"))
        succeeds("rekey", volume, "--key-file", first, "--new-key-file", key)
    write(volume, key_file=key)
    assert_outlasts_a_cut(switch, volume, key_file=key)


@pytest.mark.parametrize("command", ["create", "recover"])
def test_a_link_on_the_way_to_the_data(tmp_path, switch, place, command):
    volume, link = tmp_path / "volume", place / "link"
    if command == "recover":
        succeeds("create", volume, "--size", "1M", "--data", tmp_path / "data")
    link.symlink_to(tmp_path)
    succeeds(command, volume, "--data", link / "data", *("--size", "1M") * (command == "create"))
    write(volume)
    assert_outlasts_a_cut(switch, volume)


def test_a_link_on_the_way_to_the_cache(tmp_path, switch, place):
    (link := place / "link").symlink_to(tmp_path)
    cache = ("--cache", link / "cache", "--cache-size", "16M")
    succeeds("create", volume := tmp_path / "volume", "--size", "1M", *cache)
    write(volume)
    assert_outlasts_a_cut(switch, volume)
    assert (link / "cache").exists()


def test_data_that_was_copied_and_then_recovered(tmp_path, switch, place):
    succeeds("create", volume := tmp_path / "volume", "--size", "1M", "--layout", "direct")
    write(volume)
    succeeds("recover", volume, "--data", shutil.move(volume / "data", place))
    assert_outlasts_a_cut(switch, volume)


def test_a_directory_that_was_restored_to_its_place(tmp_path, switch, place):
    succeeds("create", volume := place / "volume", "--size", "1M")
    shutil.move(shutil.move(volume, tmp_path), place)
    write(volume)
    assert_outlasts_a_cut(switch, volume)

"""Root's work on a user's volume reaches no file of root's, whatever the volume points to."""

import json
import os
import shutil
import struct

import pytest

from ftl.volume import opening
from ftl.volume.directory import VolumeDirectory
from nbdseq import Volume, VolumeError
from tests.faults.test_files import in_child
from tests.ftl.volume.test_owners import SMALL, USER
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.rigs.commands import run
from tests.rigs.disks import loop_device, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.s3 import moto_bucket

FILES = ["volume.json", "map.lmdb", "map.lmdb-lock", "staging", "data", "cache.json", "cache"]


def users_volume(path, *options):
    need_root()
    succeeds("create", path, *SMALL, *options)
    with Volume.open(path) as volume:
        volume.write(0, b"words")
    run("chown", "-R", f"{USER}:{USER}", path)
    return path


@pytest.fixture
def path(tmp_path):
    cache = ("--cache", tmp_path / "volume/cache", "--cache-size", "16M")
    return users_volume(tmp_path / "volume", *cache)


def moved_out(path, name, user):
    os.chown(elsewhere := (path / name).rename(path.with_name("elsewhere")), user, user)
    # Or the volume's id in it would show that it is the volume's own.
    elsewhere.chmod(0o644 if name in ("data", "cache") else 0o600)
    return elsewhere


def state(file):
    status = file.stat()
    return hash(file.read_bytes()), status.st_uid, status.st_mtime_ns


def edit(file, **fields):
    file.write_text(json.dumps(json.loads(file.read_text()) | fields))


def use(path):
    with Volume.open(path) as volume:
        assert volume.read(0, 5) == b"words"
        volume.write(4096, os.urandom(256 << 10))


def try_everything(path, name):
    if name == "cache":
        # The volume goes on without it.
        use(path)
    else:
        with pytest.raises(VolumeError, match="root will not use"):
            use(path)
    for arguments in (
        ("info", path),
        ("check", path),
        ("grow", path, "--size", "2M"),
        ("recover", path, "--force"),
        ("create", path, *SMALL, "--force", "--cache", path / "cache", "--cache-size", "16M"),
    ):
        command(*arguments)


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("name", FILES)
def test_a_link_to_a_file_of_roots_is_not_followed(path, name, link):
    link(elsewhere := moved_out(path, name, 0), path / name)
    before = state(elsewhere)
    try_everything(path, name)
    assert state(elsewhere) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_a_link_to_nothing_makes_no_file(path, name):
    (path / name).unlink()
    (path / name).symlink_to(path.with_name("elsewhere"))
    try_everything(path, name)
    assert os.listdir(path.parent) == ["volume"]


def test_nor_is_a_link_in_place_of_the_spool(tmp_path):
    with moto_bucket() as bucket:
        path = users_volume(tmp_path / "volume", "--data", bucket.data)
        (path / "spool").symlink_to(elsewhere := moved_out(path, "spool", 0))
        before = state(elsewhere)
        try_everything(path, "spool")
    assert state(elsewhere) == before


def test_a_bucket_of_roots_that_the_volume_names_is_not_taken_over(tmp_path, path):
    with moto_bucket() as bucket:
        succeeds("create", tmp_path / "roots", *SMALL, "--data", bucket.data)
        edit(path / "volume.json", data=bucket.data)
        assert "name it with --data" in refusal("recover", path, "--force")
        succeeds("check", tmp_path / "roots")


@pytest.mark.parametrize("way", ["absolute", "upwards", "linked directory"])
@pytest.mark.parametrize("name", ["data", "cache"])
def test_a_file_of_roots_that_the_volume_names_is_left_alone(path, name, way):
    before = state(elsewhere := moved_out(path, name, 0))
    (path / "up").symlink_to("..")
    place = {"absolute": str(elsewhere), "upwards": "../elsewhere"}.get(way, "up/elsewhere")
    if name == "cache":
        edit(path / "cache.json", path=place)
        options = ("--cache-size", "32M", "--cache-overwrite", "--socket", path / "socket")
        assert "root will not use" in refusal("serve", path, *options)
    else:
        edit(path / "volume.json", **{"data" if way == "absolute" else "inside": place})
    try_everything(path, name)
    assert state(elsewhere) == before


def test_no_cache_is_made_where_only_the_owner_has_asked_for_one(path):
    edit(path / "cache.json", path=str(path.with_name("elsewhere")))
    options = ("--cache-size", "32M", "--socket", path / "socket")
    assert "root will not" in refusal("serve", path, *options)
    assert os.listdir(path.parent) == ["volume"]


@pytest.mark.parametrize("name", ["staging", "map.lmdb-lock"])
def test_a_link_that_appears_after_the_first_look_is_not_followed(path, name, monkeypatch):
    (elsewhere := path.with_name("elsewhere")).write_bytes(b"precious" * 1024)
    before, prepare = state(elsewhere), VolumeDirectory.prepare_map

    def prepare_and_swap(directory):
        prepare(directory)
        (path / name).unlink()
        (path / name).symlink_to(elsewhere)

    monkeypatch.setattr(VolumeDirectory, "prepare_map", prepare_and_swap)
    with pytest.raises((VolumeError, OSError), match=r"root will not use|Permission denied"):
        use(path)
    assert state(elsewhere) == before


def test_a_block_device_of_roots_is_used_only_as_this_volumes_own(tmp_path):
    need_root()
    need_programs("losetup")
    with (
        loop_device(sparse_file(tmp_path / "one", 8 << 20)) as own,
        loop_device(sparse_file(tmp_path / "two", 40 << 20)) as other,
    ):
        cache = ("--cache", tmp_path / "volume/cache", "--cache-size", "16M")
        use(path := users_volume(tmp_path / "volume", "--data", own, *cache))
        succeeds("recover", path)
        succeeds("create", tmp_path / "roots", *SMALL, "--data", other)
        before = hash(other.read_bytes())
        edit(path / "cache.json", path=str(other))
        options = ("--cache-size", "32M", "--cache-overwrite", "--socket", path / "socket")
        assert "root will not" in refusal("serve", path, *options)
        edit(path / "volume.json", data=str(other))
        assert "--data" in refusal("recover", path, "--force")
        (path / "data").symlink_to(other)
        assert "root will not use" in refusal("create", path, *SMALL, "--force")
        assert hash(other.read_bytes()) == before


def with_roots_files(tmp_path, *options):
    data, cache = tmp_path / "disk", tmp_path / "fast"
    options += ("--data", data, "--cache", cache, "--cache-size", "16M")
    return users_volume(tmp_path / "volume", *options), data, cache


@pytest.mark.parametrize(("group", "mode"), [(0, 0o600), (USER + 1, 0o660), (USER, 0o664)])
def test_files_of_roots_that_hold_the_volumes_id_are_used(tmp_path, caplog, group, mode):
    path, *files = with_roots_files(tmp_path)
    for file in files:
        os.chown(file, 0, group)
        file.chmod(mode)
    use(path)
    assert "without the cache" not in caplog.text
    succeeds("recover", path)
    succeeds("check", path)
    assert "root will not use" in refusal("create", path, *SMALL, "--force", "--data", files[0])


@pytest.mark.parametrize(
    ("ours", "group", "mode"),
    [(USER, 0, 0o755), (USER, USER, 0o640), (0, 0, 0o664), (USER, 0, "acl")],
)
def test_an_id_that_the_owner_could_have_read_proves_nothing(tmp_path, ours, group, mode):
    path, data, _ = with_roots_files(tmp_path)
    os.chown(path, USER, ours)
    os.chown(data, 0, group)
    if mode == "acl":
        entries = (1, 6, -1), (2, 4, USER), (4, 6, -1), (16, 6, -1), (32, 0, -1)
        acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
        os.setxattr(data, "system.posix_acl_access", acl)
    else:
        data.chmod(mode)
    with pytest.raises(VolumeError, match=f"may read it but not write.*exFAT.*uid={USER}"):
        use(path)


@pytest.mark.parametrize("way", ["name", "link", "late link"])
def test_another_volumes_files_are_left_alone(tmp_path, path, way, monkeypatch):
    data, cache = tmp_path / "disk", tmp_path / "fast"
    options = ("--data", data, "--cache", cache, "--cache-size", "16M")
    succeeds("create", tmp_path / "roots", *SMALL, *options)
    before = state(data), state(cache)

    def link(name, file):
        (path / name).unlink()
        (path / name).symlink_to(file)

    link("cache", cache)
    options = ("--cache", path / "cache", "--cache-size", "32M", "--cache-overwrite")
    assert "root will not use" in refusal("serve", path, *options, "--socket", path / "socket")
    if way == "name":
        edit(path / "volume.json", data=str(data))
    elif way == "link":
        link("data", data)
    else:
        monkeypatch.setattr(opening, "has_reserve", lambda *_: link("data", data) or True)
    with pytest.raises(VolumeError, match="root will not use"):
        use(path)
    assert "root will not use" in refusal("recover", path, "--force")
    if way != "name":
        assert "root will not use" in refusal("recover", path, "--force", "--data", path / "data")
    assert (state(data), state(cache)) == before


def test_a_copy_of_a_volume_of_roots_does_not_reach_the_original(tmp_path, path):
    shutil.copytree(path, original := tmp_path / "roots")
    edit(path / "volume.json", data=str(original / "data"))
    with pytest.raises(VolumeError, match="belongs to"):
        use(path)


def test_the_id_at_a_files_end_is_not_enough_unless_root_names_it(tmp_path):
    path, data, _ = with_roots_files(tmp_path)
    with data.open("r+b") as file:
        file.write(bytes(4096))
    with pytest.raises(VolumeError, match="root will not use"):
        use(path)
    succeeds("recover", path, "--data", data)
    use(path)


def test_a_link_to_the_volumes_own_block_device_is_followed(tmp_path):
    need_root()
    need_programs("losetup")
    with loop_device(sparse_file(tmp_path / "one", 8 << 20)) as device:
        path = users_volume(tmp_path / "volume", "--data", device)
        (path / "data").symlink_to(device)
        edit(path / "volume.json", data=None)
        use(path)
        succeeds("recover", path)


def use_as_the_owner(home):
    os.chdir(home)
    # The directories above are closed to the user.
    os.chroot(".")
    os.setgid(USER)
    os.setuid(USER)
    with Volume.open("volume") as volume:
        volume.write(8192, b"by the owner")


@pytest.mark.parametrize("name", FILES)
def test_an_owners_link_to_their_own_file_works(path, name):
    moved_out(path, name, USER)
    (path / name).symlink_to("../elsewhere")
    shutil.chown(path.parent, USER, USER)
    use(path)
    assert in_child(use_as_the_owner, path.parent) == 0
    with Volume.open(path) as volume:
        assert volume.read(8192, 12) == b"by the owner"

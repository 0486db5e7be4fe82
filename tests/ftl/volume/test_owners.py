"""Root leaves nothing in a user's volume that the user cannot open."""

import errno
import os
import sys

import pytest

from ftl.volume.directory import VolumeDirectory
from nbdseq import Volume, VolumeError
from tests.faults.test_files import in_child
from tests.nbdseq.cli.running import succeeds
from tests.rigs.commands import run
from tests.rigs.needs import need_root
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import Server

USER = 54321
SMALL = ("--size", "1M", "--spare", "60%", "--segment-size", "64K")


def not_the_users(root):
    return [path for path in (root, *root.rglob("*")) if path.lstat().st_uid != USER]


@pytest.fixture
def path(tmp_path):
    need_root()
    succeeds("create", tmp_path / "volume", *SMALL)
    run("chown", "-R", f"{USER}:{USER}", tmp_path / "volume")
    return tmp_path / "volume"


def open_for_writing(path):
    Volume.open(path).close()


def create_again(path):
    succeeds("create", path, *SMALL, "--force", "--cache", path / "cache", "--cache-size", "16M")


def recover(path):
    succeeds("recover", path, "--force", "--give-up")


def watched(action, path):
    """Looks before each step that could change a file, which is what a kill there would leave."""
    steps, strays = [], set()

    def look(event, arguments):
        if event in ("open", "os.chown", "os.link", "os.rename", "os.remove", "os.truncate"):
            steps.append(event)
            strays.update(not_the_users(path))

    sys.addaudithook(look)
    action(path)
    assert "os.chown" in steps and not strays and not not_the_users(path)


@pytest.mark.parametrize("action", [open_for_writing, create_again, recover])
def test_at_no_moment_is_a_file_roots(path, action):
    for name in ("staging", "map.lmdb-lock"):
        (path / name).unlink()
    assert in_child(watched, action, path.rename(path.with_name("moved"))) == 0


def test_commands_that_only_read_make_no_file(path):
    for name in ("staging", "map.lmdb-lock"):
        (path / name).unlink()
    succeeds("info", path)
    succeeds("check", path)
    assert not not_the_users(path)


def test_a_file_system_without_nameless_files(path, monkeypatch):
    def refusing(name, flags, *more, real=os.open, **options):
        if flags & os.O_TMPFILE == os.O_TMPFILE:
            raise OSError(errno.EOPNOTSUPP, "not supported")
        return real(name, flags, *more, **options)

    monkeypatch.setattr(os, "open", refusing)
    create_again(path)
    assert not not_the_users(path) and not list(path.glob(".*"))


def test_a_cache_that_root_adds_is_the_owners(path):
    cache = path.with_name("cache")
    with Server(path, "--cache", cache, "--cache-size", "16M") as server:
        server.stop()
    assert not not_the_users(path) and cache.stat().st_uid == USER


def test_a_new_spool_is_the_owners(path):
    with moto_bucket() as bucket:
        succeeds("create", path, *SMALL, "--force", "--data", bucket.data)
    assert (path / "spool").exists() and not not_the_users(path)


def test_files_that_root_left_earlier_are_given_back(path):
    for name in ("volume.json", "staging", "map.lmdb", "map.lmdb-lock"):
        os.chown(path / name, 0, 0)
    open_for_writing(path)
    assert not not_the_users(path)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_linked_file_keeps_its_owner(path, link):
    elsewhere = (path / "staging").rename(path.with_name("elsewhere"))
    os.chown(elsewhere, 0, 0)
    link(elsewhere, path / "staging")
    with pytest.raises(VolumeError, match="link"):
        open_for_writing(path)
    assert elsewhere.stat().st_uid == 0


def test_a_new_directory_belongs_to_the_owner_of_the_data(path):
    assert VolumeDirectory(path.with_name("new") / "volume").make(owner_of=path / "data")
    assert not not_the_users(path.with_name("new"))
    assert sorted(os.listdir(path.parent)) == ["new", "volume"]


def test_a_directory_that_recover_makes_belongs_to_the_owner_of_the_data(path):
    data, new = (path / "data").rename(path.with_name("data")), path.with_name("new")
    succeeds("recover", new, "--data", data)
    assert new.stat().st_uid == USER and not not_the_users(new)

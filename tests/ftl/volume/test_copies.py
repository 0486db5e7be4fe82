"""Moved and copied directories use the data inside them, and never share what is outside."""

import json
import shutil

import pytest

from nbdseq import Volume, VolumeError
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.released.releases import FIRST, install
from tests.rigs.commands import run
from tests.rigs.disks import loop_device, mounted, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import Server

SMALL = ("--size", "1M", "--spare", "60%", "--segment-size", "64K")
CACHE_SIZE = ("--cache-size", "16M")


def swap(path, text):
    """Returns the three bytes that were there."""
    with Volume.open(path) as volume:
        old = volume.read(0, 3)
        volume.write(0, text)
    return old


def create(path, *options):
    succeeds("create", path, *SMALL, *options)
    swap(path, b"old")
    return path


def as_first_released(path, data):
    """Make the directory what db21514 would have left."""
    fields = json.loads((path / "volume.json").read_text())
    fields = {key: fields[key] for key in ("format", "id", "geometry")} | {"data": str(data)}
    (path / "volume.json").write_text(json.dumps(fields))
    if (path / "data").is_symlink():
        (path / "data").unlink()


def copy_of(path, name="copy", how="-a"):
    run("cp", how, path, path.with_name(name))
    return path.with_name(name)


def files_in(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def assert_refused(copy, cause="is a copy of"):
    before = files_in(copy.parent)
    with pytest.raises(VolumeError, match=cause):
        Volume.open(copy)
    checked = command("check", copy)
    assert checked.returncode == 2 and cause in checked.stderr
    assert files_in(copy.parent) == before


@pytest.fixture(params=["disk.img", "sub/disk.img", "data/disk.img"])
def name(request):
    return request.param


@pytest.fixture(params=["today", "first released"])
def inside(request, tmp_path, name):
    data = tmp_path / "volume" / name
    data.parent.mkdir(parents=True)
    path = create(tmp_path / "volume", "--data", data)
    if request.param != "today":
        as_first_released(path, data)
    return path


def test_a_copy_uses_the_data_inside_it(inside, name):
    copy, before = copy_of(inside), files_in(inside)
    assert json.loads(succeeds("info", copy, "--json"))["data"] == str(copy / name)
    assert swap(copy, b"new") == b"old"
    succeeds("recover", copy)
    assert swap(copy_of(copy, "second"), b"2nd") == b"new"
    assert files_in(inside) == before
    assert (swap(inside, b"..."), swap(copy, b"...")) == (b"old", b"new")


@pytest.mark.parametrize("place_is_reused", [False, True])
def test_a_moved_directory_uses_the_data_inside_it(inside, name, place_is_reused):
    moved = inside.rename(inside.with_name("moved"))
    if place_is_reused:
        (inside / name).parent.mkdir(parents=True)
        create(inside, "--data", inside / name)
    succeeds("check", moved)
    assert swap(moved, b"new") == b"old"


def test_a_copy_without_its_data_does_not_take_the_originals(inside, name):
    (copy_of(inside) / name).unlink()
    assert_refused(inside.with_name("copy"), "No such file")


def test_the_first_release_finds_the_right_file_in_a_copy(tmp_path):
    (tmp_path / "release").mkdir()
    release = install(FIRST, tmp_path / "release")
    path = create(tmp_path / "volume", "--data", tmp_path / "volume/disk.img", "--compression=off")
    copy, before = copy_of(path), files_in(path)
    with release.server(copy, "--data", copy / "disk.img") as server:
        with server.connect() as client:
            client.write(0, b"new")
        server.stop()
    assert files_in(path) == before
    assert swap(copy, b"...") == b"new"


@pytest.fixture(params=["named", "linked", "named link"])
def outside(request, tmp_path):
    path, data = tmp_path / "volume", tmp_path / "outside"
    if request.param == "named":
        return create(path, "--data", data, "--layout", "partition")
    link = path / ("data" if request.param == "linked" else "link")
    path.mkdir()
    data.touch()
    link.symlink_to(data)
    return create(path, "--data", link)


def test_a_copy_is_refused_outside_data_until_it_has_its_own(outside):
    copy = copy_of(outside)
    assert_refused(copy)
    assert "is a copy of" in refusal("recover", copy)
    succeeds("info", copy)
    (copy / "data").unlink(missing_ok=True)
    shutil.copy(outside.with_name("outside"), copy / "data")
    assert swap(copy, b"new") == b"old"
    assert (swap(outside, b"..."), swap(copy, b"...")) == (b"old", b"new")


def test_a_copy_takes_the_place_of_an_original_that_is_moved_away(outside):
    copy = copy_of(outside)
    outside.rename(outside.with_name("away"))
    assert swap(copy, b"new") == b"old"
    assert_refused(copy_of(copy, "second"))


def test_a_backup_can_be_put_back_in_place(outside):
    backup = copy_of(outside)
    aside = outside.rename(outside.with_name("aside"))
    backup.rename(outside)
    assert_refused(aside)
    assert swap(outside, b"new") == b"old"


def test_a_directory_of_the_first_release_learns_its_place(tmp_path):
    path = create(tmp_path / "volume", "--data", tmp_path / "outside")
    as_first_released(path, tmp_path / "outside")
    assert swap(path, b"new") == b"old"
    assert_refused(copy_of(path))


def test_a_copy_made_of_hard_links_is_refused(tmp_path):
    assert_refused(copy_of(create(tmp_path / "volume"), how="-al"), "links to the same files")


def test_a_copy_is_refused_the_originals_block_device(tmp_path):
    need_root()
    need_programs("losetup")
    with loop_device(sparse_file(tmp_path / "image", 8 << 20)) as device:
        copy = copy_of(create(tmp_path / "volume", "--data", device))
        assert_refused(copy)
        assert "is a copy of" in refusal("serve", copy, "--port", 0)


def test_a_copy_is_refused_the_originals_bucket(tmp_path):
    with moto_bucket() as bucket:
        path = create(tmp_path / "volume", "--data", bucket.data)
        copy, objects = copy_of(path), bucket.sizes()
        assert_refused(copy)
        assert bucket.sizes() == objects
        succeeds("recover", copy)
        assert swap(copy, b"new") == b"old"


def test_other_ways_to_the_same_directory_are_no_copies(tmp_path):
    need_root()
    path = create(tmp_path / "volume", "--data", tmp_path / "outside")
    (tmp_path / "link").symlink_to(path)
    assert swap(tmp_path / "link", b"one") == b"old"
    with mounted(path, tmp_path / "bound", "--bind") as bound:
        assert swap(bound, b"two") == b"one"
        # As in a container, which does not see the directory's other path.
        with mounted("tmpfs", path, "-t", "tmpfs"):
            assert swap(bound, b"3rd") == b"two"
        assert swap(path, b"4th") == b"3rd"


def test_a_copy_on_a_read_only_medium_can_be_read(tmp_path):
    need_root()
    copy = copy_of(create(tmp_path / "volume", "--data", tmp_path / "volume/disk.img"))
    with mounted(copy, tmp_path / "medium", "--bind", "-o", "ro") as medium:
        succeeds("check", medium)
        with Volume.open(medium, read_only=True) as volume:
            assert volume.read(0, 3) == b"old"


@pytest.mark.parametrize("remedy", ["--drop-cache", "recover"])
def test_an_outside_cache_stays_with_the_original(tmp_path, remedy):
    cache = tmp_path / "cache"
    copy = copy_of(create(tmp_path / "volume", "--cache", cache, *CACHE_SIZE))
    before = cache.read_bytes()
    assert_refused(copy, "--drop-cache")
    if remedy == "recover":
        succeeds("recover", copy)
    else:
        with Server(copy, remedy) as server:
            server.stop()
    assert swap(copy, b"new") == b"old"
    assert json.loads(succeeds("info", copy, "--json"))["cache"] is None
    assert cache.read_bytes() == before


@pytest.mark.parametrize("absolute", [False, True])
def test_a_cache_in_a_subfolder_goes_with_the_copy(tmp_path, absolute):
    path, cache = tmp_path / "volume", tmp_path / "volume/fast/cache"
    cache.parent.mkdir(parents=True)
    create(path, "--force", "--cache", cache, *CACHE_SIZE)
    if absolute:
        fields = json.loads((path / "cache.json").read_text())
        (path / "cache.json").write_text(json.dumps(fields | {"path": str(cache)}))
    copy, before = copy_of(path), files_in(path)
    swap(copy, b"new")
    assert json.loads(succeeds("info", copy, "--json"))["cache"]["path"] == str(copy / "fast/cache")
    assert files_in(path) == before

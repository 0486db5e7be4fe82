"""A command that refuses changes nothing, here or in the bucket, and blames the right party."""

import dataclasses
import os
import shutil
from contextlib import contextmanager, suppress

import pytest

from ftl.devices.s3 import root
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.service import ConflictError
from ftl.volume import takeover
from nbdseq import Volume, VolumeError
from tests.faults.test_files import files_limited_to
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.rigs.commands import wait_until
from tests.rigs.server import Server

SMALL = ("--size", "1M", "--spare", "60%", "--segment-size", "64K")


@pytest.fixture
def volume(tmp_path, bucket):
    succeeds("create", tmp_path / "volume", *SMALL, "--data", bucket.data)
    write(tmp_path / "volume", b"old")
    return tmp_path / "volume"


def write(path, words):
    with Volume.open(path) as volume:
        volume.write(0, words)


def read(path):
    with Volume.open(path, read_only=True) as volume:
        return volume.read(0, 3)


def objects(bucket):
    get = bucket.client.get_object
    return {key: get(Bucket=bucket.name, Key=key)["Body"].read() for key in bucket.sizes()}


def settled_objects(bucket):
    with suppress(bucket.client.exceptions.NoSuchKey):
        return objects(bucket)


def put_back(bucket, saved):
    for key in bucket.sizes():
        bucket.client.delete_object(Bucket=bucket.name, Key=key)
    for key, body in saved.items():
        bucket.client.put_object(Bucket=bucket.name, Key=key, Body=body)


@contextmanager
def nothing_changes(top, bucket=None):
    def state():
        # LMDB's lock file holds nothing that outlasts a process.
        paths = (path for path in top.rglob("*") if path.name != "map.lmdb-lock")
        files = {path: path.is_file() and hash(path.read_bytes()) for path in paths}
        return files, bucket and {key: hash(body) for key, body in objects(bucket).items()}

    before = state()
    yield
    assert state() == before


def serve(volume, *options):
    return refusal("serve", volume, "--socket", volume.with_name("socket"), *options)


@pytest.mark.parametrize("end", ["stopped", "killed"])
def test_a_bucket_that_was_put_back(tmp_path, bucket, volume, end):
    if end == "stopped":
        earlier = objects(bucket)
        write(volume, b"new")
    else:
        with Server(volume, "--s3-interval", 0.1, "--spool-size", "1M") as server:
            wait_until(lambda: not server.metrics()["nbdseq_s3_upload_lag_seconds"], "the upload")
            earlier = wait_until(lambda: settled_objects(bucket), "old objects to be deleted")
            with server.connect() as client:
                client.write(0, b"new")
                client.flush()
            wait_until(lambda: not server.metrics()["nbdseq_s3_upload_lag_seconds"], "the upload")
    latest = objects(bucket)
    put_back(bucket, earlier)
    with nothing_changes(tmp_path, bucket):
        assert f"{bucket.data} is out of date" in serve(volume)
        assert "put back to an earlier state" in refusal("check", volume)
        assert "--force" in refusal("recover", volume)
    put_back(bucket, latest)
    assert read(volume) == b"new"
    put_back(bucket, earlier)
    assert "reverted: offset 0, length 4096" in succeeds("recover", volume, "--force")
    assert read(volume) == b"old"


def test_a_directory_that_was_put_back_is_the_one_to_blame(tmp_path, volume):
    shutil.copytree(volume, tmp_path / "backup")
    write(volume, b"new")
    shutil.rmtree(volume)
    with pytest.raises(VolumeError, match="this directory is out of date") as refused:
        read((tmp_path / "backup").rename(volume))
    assert "put back" not in str(refused.value)


def test_stamps_of_an_earlier_release_blame_nobody_wrongly(bucket, volume, monkeypatch):
    def restamped(self, **changes):
        return dataclasses.replace(self, stamp=os.urandom(16).hex(), **changes)

    with monkeypatch.context() as patch:
        patch.setattr(root.Root, "restamped", restamped)
        write(volume, b"mid")
        earlier = objects(bucket)
        write(volume, b"new")
    latest = objects(bucket)
    put_back(bucket, earlier)
    assert f"{bucket.data} is out of date" in refusal("check", volume)
    put_back(bucket, latest)
    write(volume, b"now")
    assert read(volume) == b"now"


def test_lost_objects_and_a_store_that_takes_no_writes(tmp_path, bucket, volume):
    saved, new = objects(bucket), tmp_path / "new/deeper"
    put_back(bucket, {key: body for key, body in saved.items() if "/segment-00000001" not in key})
    with nothing_changes(tmp_path, bucket):
        assert command("recover", new, "--data", bucket.data).returncode == 1
    put_back(bucket, saved)
    bucket.gate.quirk = lambda environ: (
        environ["REQUEST_METHOD"] == "PUT" and ("403 Forbidden", "AccessDenied")
    )
    with nothing_changes(tmp_path, bucket):
        assert "cannot use" in refusal("recover", new, "--data", bucket.data)
        assert "cannot use" in refusal("create", volume, *SMALL, "--data", bucket.data, "--force")
        assert "already holds" in refusal("create", new, *SMALL, "--data", bucket.data)


def test_a_forced_create_that_loses_the_bucket_to_a_server_keeps_the_spool(
    tmp_path, bucket, volume, monkeypatch
):
    def swap(self, key, *more, real=Bucket.swap):
        if key == "root":
            raise ConflictError
        return real(self, key, *more)

    monkeypatch.setattr(Bucket, "swap", swap)
    with nothing_changes(tmp_path, bucket):
        line = refusal("create", volume, *SMALL, "--data", bucket.data, "--force")
    assert "another server" in line


def test_what_the_owner_uploads_while_recover_looks_is_not_lost(
    tmp_path, bucket, volume, monkeypatch
):
    def write_first(*given, real=takeover.try_service):
        write(volume, b"new")
        real(*given)

    monkeypatch.setattr(takeover, "try_service", write_first)
    succeeds("recover", tmp_path / "new", "--data", bucket.data)
    assert read(tmp_path / "new") == b"new"


def test_an_old_or_missing_map_does_not_move_the_bucket_on(tmp_path, bucket, volume):
    old_map = (volume / "map.lmdb").read_bytes()
    write(volume, b"new")
    for contents, complaint in (old_map, "directory is older"), (b"", "map is damaged"):
        (volume / "map.lmdb").write_bytes(contents)
        with nothing_changes(tmp_path, bucket), pytest.raises(VolumeError, match=complaint):
            Volume.open(volume)


def test_nor_does_a_spool_for_which_there_is_no_room(tmp_path, bucket):
    succeeds("create", volume := tmp_path / "volume", "--size", "64M", "--data", bucket.data)
    with nothing_changes(tmp_path, bucket):
        limit = (volume / "spool").stat().st_size + 4096
        with files_limited_to(limit), pytest.raises(VolumeError, match="--spool-size"):
            Volume.open(volume)


def test_the_cache_of_a_volume_that_is_refused_stays(tmp_path):
    volume, cache = tmp_path / "volume", ("--cache", tmp_path / "cache", "--cache-size", "16M")
    succeeds("create", volume, *SMALL, *cache)
    with nothing_changes(tmp_path):
        assert "--nand" in serve(volume, "--drop-cache", "--nand", "slc")
    (volume / "map.lmdb").write_bytes(b"")
    for options in ("--drop-cache",), ("--cache", tmp_path / "another"):
        with nothing_changes(tmp_path):
            assert "map is damaged" in serve(volume, *options)


@pytest.mark.parametrize("directory", ["volume", "empty", "new/deeper"])
def test_a_local_recover_that_refuses(tmp_path, directory):
    volume, data, words = tmp_path / "volume", tmp_path / "data", os.urandom(4096)
    succeeds("create", volume, *SMALL, "--data", data)
    write(volume, words)
    (tmp_path / "empty").mkdir()
    os.truncate(volume / "staging", 4096)
    # A block is spoilt, and the last superblock cut off.
    data.write_bytes(data.read_bytes().replace(words, bytes(4096))[:-4096])
    with nothing_changes(tmp_path):
        assert "--force" in refusal("recover", tmp_path / directory, "--data", data)


def test_an_image_that_is_given_as_data(tmp_path):
    (image := tmp_path / "image").write_bytes(bytes(510) + b"\x55\xaa" + bytes(1 << 20))
    volume = tmp_path / "new/volume"
    with nothing_changes(tmp_path):
        assert "holds a partition table, not" in refusal("recover", volume, "--data", image)
        assert "already holds" in refusal("create", volume, *SMALL, "--data", image)

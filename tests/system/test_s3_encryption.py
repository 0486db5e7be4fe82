"""The real commands on an encrypted volume."""

import errno
import json
import os
import shutil
import sys
from random import Random

import pytest

from ftl.core.units import KIB, MIB
from ftl.devices.s3 import encryption
from nbdseq import Volume, VolumeError
from nbdseq.cli import main
from tests.rigs import server as rig
from tests.rigs.contents import text
from tests.rigs.server import Server

SECRET = b"the-secret-in-the-key-file"
PRIVATE = b"private words. " * 20_000


@pytest.fixture
def keys(tmp_path):
    """The right key file, and another."""
    for name, secret in ("key", SECRET), ("other", SECRET + b"!"):
        (tmp_path / name).touch(0o600)
        (tmp_path / name).write_bytes(secret)
    return tmp_path / "key", tmp_path / "other"


@pytest.fixture
def nbdseq(capsys, monkeypatch):
    """Returns all that the command printed."""
    monkeypatch.setattr(encryption, "_COST", 4)

    def call(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        printed = "".join(capsys.readouterr())
        assert not status or printed.count("\n") == 1
        return printed

    return call


def files(directory):
    return {file.name: file.read_bytes() for file in directory.iterdir() if file.is_file()}


def test_a_volume_is_served_given_a_new_key_and_moved(tmp_path, bucket, keys, nbdseq):
    volume, (key, other) = tmp_path / "volume", keys
    with Server(volume, "--size", "8M", "--data", bucket.data, "--key-file", key) as server:
        with server.connect() as client:
            client.write(4096, PRIVATE)
        shown = nbdseq("info", volume, "--json") + str(server.metrics())
        assert "in use" in nbdseq(
            "rekey", volume, "--key-file", key, "--new-key-file", other, status=1
        )
        server.stop()
        assert SECRET.decode() not in shown + server.log()
    assert not any(SECRET in contents for contents in files(volume).values())
    for name in bucket.sizes():
        body = bucket.client.get_object(Bucket=bucket.name, Key=name)["Body"].read()
        assert b"private" not in body and SECRET not in body

    nbdseq("rekey", volume, "--key-file", key, "--new-key-file", other)
    assert "does not unlock" in nbdseq("check", volume, "--key-file", key, status=2)
    shutil.rmtree(volume)
    nbdseq("recover", volume, "--data", bucket.data, "--key-file", other)
    assert "is sound" in nbdseq("check", volume, "--key-file", other)
    with Volume.open(volume, key_file=other) as opened:
        assert opened.read(4096, len(PRIVATE)) == PRIVATE


def test_python_makes_and_opens_an_encrypted_volume(tmp_path, bucket, keys, nbdseq):
    path, (key, other), (reader, writer) = tmp_path / "volume", keys, os.pipe()
    with open(writer, "wb") as pipe:
        pipe.write(SECRET)
    with (
        open(reader, "rb"),
        Volume.create(path, "1M", data=bucket.data, key_file=f"/dev/fd/{reader}") as volume,
    ):
        volume.write(0, PRIVATE)
    for wrong, complaint in (None, "is encrypted"), (other, "does not unlock"):
        with pytest.raises(VolumeError, match=complaint):
            Volume.open(path, key_file=wrong)
    with pytest.raises(TypeError, match="not its bytes"):
        Volume.open(path, key_file=SECRET)
    with Volume.open(path, read_only=True, key_file=str(key)) as volume:
        assert volume.read(0, len(PRIVATE)) == PRIVATE


@pytest.mark.slow
def test_compressed_data_is_cleaned_grown_and_moved_and_an_altered_object_gives_eio(
    tmp_path, bucket, keys, nbdseq
):
    path, key, random = tmp_path / "volume", keys[0], Random(0)
    nbdseq("create", path, "--size", "24M", "--spare", "30%", "--segment-size", "1M",
           "--data", bucket.data, "--key-file", key)  # fmt: skip
    model = bytearray(24 * MIB)
    # Each opening forgets the spool, so the victims come from the bucket.
    for places in range(384), *(random.sample(range(384), 300) for _ in range(2)):
        with Volume.open(path, key_file=key) as volume:
            for place in places:
                data = text(random, 4) + random.randbytes(48 * KIB)
                model[place * len(data) : (place + 1) * len(data)] = data
                volume.write(place * len(data), data)
    assert json.loads(nbdseq("info", path, "--json"))["cleaned_segments"]
    nbdseq("grow", path, "--size", "32M", "--key-file", key)
    shutil.rmtree(path)
    nbdseq("recover", path, "--data", bucket.data, "--key-file", key)
    with Volume.open(path, key_file=key) as volume:
        assert volume.read(0, volume.size_bytes) == model + bytes(8 * MIB)

    for name, size_bytes in bucket.sizes().items():
        if size_bytes > MIB:
            body = bytearray(bucket.client.get_object(Bucket=bucket.name, Key=name)["Body"].read())
            body[size_bytes // 2] ^= 1
            bucket.client.put_object(Bucket=bucket.name, Key=name, Body=body)
    failures = []
    with Volume.open(path, read_only=True, key_file=key) as volume:
        for at in range(0, len(model), 256 * KIB):
            try:
                assert volume.read(at, 256 * KIB) == model[at : at + 256 * KIB]
            except OSError as error:
                failures.append(error.errno)
    assert set(failures) == {errno.EIO} and len(failures) < 48


def test_a_missing_or_wrong_key_changes_nothing(tmp_path, bucket, keys, nbdseq, monkeypatch):
    volume, new, (key, other) = tmp_path / "volume", tmp_path / "new", keys
    cache = ("--cache", volume / "cache", "--cache-size", "16M")
    nbdseq("create", volume, "--size", "1M", "--data", bucket.data, "--key-file", key, *cache)
    before = files(volume)
    bucket.gate.served.clear()
    for command, status in (
        (("check", volume), 2),
        (("recover", volume, "--force"), 1),
        (("recover", new, "--data", bucket.data), 1),
    ):
        assert "give its key with --key-file" in nbdseq(*command, status=status)
        assert "does not unlock" in nbdseq(*command, "--key-file", other, status=status)
    serve = ("serve", volume, "--socket", tmp_path / "socket")
    for options, complaint in (
        (("--key-file", other), "does not unlock"),
        (("--key-file", other, "--drop-cache"), "does not unlock"),
        (("--cache", new), "give its key"),
    ):
        [line] = rig.nbdseq(*serve, *options, status=1).stderr.splitlines()
        assert complaint in line
    for old, wanted, complaint in (other, key, "does not unlock"), (key, new, "cannot read"):
        line = nbdseq("rekey", volume, "--key-file", old, "--new-key-file", wanted, status=1)
        assert complaint in line
    monkeypatch.setitem(sys.modules, "ftl.devices.s3.encryption", None)
    assert "needs cryptography" in nbdseq("check", volume, "--key-file", key, status=2)
    assert files(volume) == before and not new.exists()
    assert {method for method, _ in bucket.gate.served} == {"GET"}


def test_local_data_is_pointed_to_luks(tmp_path, keys, nbdseq):
    volume, key = tmp_path / "volume", ("--key-file", keys[0])
    assert "LUKS" in nbdseq("create", volume, "--size", "1M", *key, status=1)
    assert not volume.exists()
    nbdseq("create", volume, "--size", "1M")
    with pytest.raises(VolumeError, match="LUKS"):
        Volume.open(volume, key_file=keys[0])
    assert "LUKS" in nbdseq("check", volume, *key, status=2)
    assert "LUKS" in nbdseq("recover", volume, *key, status=1)
    assert "LUKS" in nbdseq("rekey", volume, *key, "--new-key-file", keys[1], status=1)

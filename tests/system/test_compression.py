"""Compression as a user meets it: through commands and servers, old and new."""

import json
import os
import shutil
from random import Random

import numpy as np
import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.format.superblock import COMPRESSION_FEATURE, Superblock
from ftl.volume.create_options import CreateOptions
from ftl.volume.directory import VolumeDirectory
from nbdseq import Volume
from nbdseq.cli import main
from nbdseq.replay.player import Player
from tests.released.releases import FIRST, install
from tests.rigs.contents import text
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import Server

TEXT = text(Random(0), 256)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The last one that knows no compression."""
    return install(FIRST, tmp_path_factory.mktemp("release"))


@pytest.fixture
def nbdseq(capsys):
    def run(*arguments, status=0):
        capsys.readouterr()
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def info(nbdseq):
    return lambda path: json.loads(nbdseq("info", path, "--json").out)


def write(path, offset=0):
    with Volume.open(path) as volume:
        volume.write(offset, TEXT)


def read(path, offset=0):
    with Volume.open(path) as volume:
        return volume.read(offset, len(TEXT))


def test_a_released_volume_takes_it_up_and_remembers(release, nbdseq, info, tmp_path):
    path = tmp_path / "volume"
    with release.server(path, "--size", "8M") as server, server.connect() as client:
        client.write(0, TEXT)
        client.flush()
    write(path, MIB)
    assert (info(path)["compression"], info(path)["compression_ratio"]) == ("off", 1)

    with Server(path, "--compression", "lz4") as server, server.connect() as client:
        client.write(2 * MIB, TEXT)
        client.flush()
        assert 1.3 < server.metrics()["nbdseq_compression_ratio"] < 1.5
    write(path, 3 * MIB)
    facts = info(path)
    assert facts["compression"] == "lz4" and 1.6 < facts["compression_ratio"] < 2
    assert facts["compression_ratio"] == facts["live_bytes"] / facts["stored_bytes"]
    assert f"lz4, {facts['compression_ratio']:.2f} to 1" in nbdseq("info", path).out

    refusal = release.python("-m", "nbdseq", "check", path, status=None)
    assert refusal.returncode and COMPRESSION_FEATURE in refusal.stderr
    nbdseq("check", path)
    assert all(read(path, offset * MIB) == TEXT for offset in range(4))


def test_with_it_off_the_release_opens_a_new_volume(release, nbdseq, tmp_path):
    nbdseq("create", path := tmp_path / "volume", "--size=8M", "--compression=off", "--parity=off")
    write(path)
    with release.server(path) as server, server.connect() as client:
        assert client.read(0, len(TEXT)) == TEXT


def test_check_and_recover_need_only_the_data(nbdseq, info, tmp_path):
    nbdseq("create", path := tmp_path / "volume", "--size", "8M")
    write(path)
    nbdseq("check", path)
    before, data = info(path), shutil.copyfile(path / "data", tmp_path / "copy")
    assert before["compression"] == "delta" and before["compression_ratio"] > 3
    nbdseq("recover", rebuilt := tmp_path / "rebuilt", "--data", data)
    nbdseq("check", rebuilt)
    after = info(rebuilt)
    assert all(after[key] == before[key] for key in ("compression", "compression_ratio"))
    assert read(rebuilt) == TEXT


def test_s3_holds_compressed_blocks(nbdseq, tmp_path):
    with moto_bucket() as bucket:
        options = ("--data", bucket.data, "--segment-size", "64K", "--spare", "40%")
        nbdseq("create", path := tmp_path / "volume", "--size", "1M", *options)
        write(path)
        assert sum(bucket.sizes().values()) < len(TEXT) / 3
        shutil.rmtree(path)
        nbdseq("recover", rebuilt := tmp_path / "rebuilt", "--data", bucket.data)
        assert read(rebuilt) == TEXT


def test_another_layout_refuses_it_and_creates_nothing(nbdseq, tmp_path):
    options = ("--size", "8M", "--layout", "direct", "--compression", "zstd")
    refusal = nbdseq("create", tmp_path / "volume", *options, status=1)
    assert "only the log layout compresses" in refusal.err and not list(tmp_path.iterdir())


def test_replay_does_not_compress():
    """Its blocks have no contents, and would all pass for zeroes."""
    player = Player(CreateOptions(8 * MIB), OpenOptions())
    player.write_blocks(np.arange(100))
    player.flush()
    gauges = player.engine.gauges()
    player.close()
    assert (gauges["compression"], gauges["stored_bytes"]) == ("off", 100 * BLOCK_BYTES)


@pytest.mark.parametrize("compression", ["lz4", "off"])
@pytest.mark.parametrize("map_lost", [False, True])
def test_new_superblocks_still_keep_old_readers_out(nbdseq, tmp_path, compression, map_lost):
    nbdseq("create", path := tmp_path / "volume", "--size", "8M", "--compression", compression)
    write(path)
    with (path / "data").open("r+b") as data:
        for place in ((0, os.SEEK_SET), (-BLOCK_BYTES, os.SEEK_END)):
            data.seek(*place)
            data.write(bytes(BLOCK_BYTES))
    if map_lost:
        VolumeDirectory(path).map_path.unlink()
    nbdseq("recover", path, "--force")
    assert read(path) == TEXT
    superblock = Superblock.decode((path / "data").read_bytes()[:BLOCK_BYTES])
    # Without the map, nothing short of the whole log says that no block is compressed.
    assert (COMPRESSION_FEATURE in superblock.features) == (map_lost or compression != "off")
    assert superblock.compression == ("off" if map_lost else compression)

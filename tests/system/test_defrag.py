"""The defrag command, and what info says before and after it."""

import json
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from ftl.core.units import BLOCK_BYTES, MIB
from nbdseq import Volume
from tests.nbdseq.cli.running import refusal, succeeds
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import Server

SIZE = 4 * MIB
DATA = Random(0).randbytes(SIZE)


def scattered(path, *options):
    succeeds("create", path, "--size", 2 * SIZE, "--spare", "75%", "--segment-size", "1M", *options)
    offsets = Random(0).sample(range(0, SIZE, BLOCK_BYTES), SIZE // BLOCK_BYTES)
    with Volume.open(path) as volume:
        for count, offset in enumerate(offsets):
            volume.write(offset, DATA[offset : offset + BLOCK_BYTES])
            if count % 60 == 0:
                volume.flush()
    assert share(path) == 1
    return path


def share(path):
    return json.loads(succeeds("info", path, "--json"))["scattered_share"]


def assert_is_put_in_order(path):
    assert "Rewrote 4 MiB" in succeeds("defrag", path) and share(path) == 0
    assert "already" in succeeds("defrag", path)
    with Volume.open(path) as volume:
        assert volume.read(0, SIZE) == DATA


def test_stopped(tmp_path):
    path = scattered(tmp_path / "volume")
    assert "Scattered           100%" in succeeds("info", path)
    assert_is_put_in_order(path)


@pytest.mark.slow
def test_in_a_bucket(tmp_path):
    with moto_bucket() as bucket:
        assert_is_put_in_order(scattered(tmp_path / "volume", "--data", bucket.data))


def test_served_with_a_cache(tmp_path):
    path = scattered(tmp_path / "volume", "--cache", tmp_path / "cache", "--cache-size", "16M")
    with Server(path) as server, server.connect() as client, ThreadPoolExecutor(1) as pool:
        assert share(path) == 1
        defragmenting = pool.submit(succeeds, "defrag", path)
        while not defragmenting.done():
            assert client.read(MIB, MIB // 8) == DATA[MIB : MIB + MIB // 8]
        assert "Rewrote 4 MiB" in defragmenting.result()
        assert server.metrics()["nbdseq_scattered_share"] == 0
        assert client.read(0, SIZE) == DATA
        server.stop()


def test_damage_and_other_layouts_are_named(tmp_path):
    path = scattered(tmp_path / "volume", "--parity=off")
    stored = (path / "data").read_bytes()
    (path / "data").write_bytes(stored.replace(DATA[:16], bytes(16)))
    assert "4 KiB could not be read or failed" in refusal("defrag", path)
    succeeds("create", tmp_path / "direct", "--size", "1M", "--layout", "direct")
    assert "not direct" in refusal("defrag", tmp_path / "direct")

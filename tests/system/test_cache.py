"""A cache as its user meets it: through the commands, a real server and real targets."""

import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from ftl.core.units import KIB, MIB
from nbdseq import Volume
from nbdseq.cli import main
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import FSCK, MKFS, filled_up, loop_device, small_disk, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import Server, nbdseq

DATA = os.urandom(16 * MIB)
HOT = range(0, len(DATA), 128 * KIB)


@pytest.fixture
def volume(tmp_path):
    with Volume.create(tmp_path / "volume", len(DATA)) as opened:
        opened.write(0, DATA)
    return tmp_path / "volume"


def cache(path):
    return "--cache", path, "--cache-size", "16M"


@contextmanager
def served(volume, *options):
    with Server(volume, *options) as server:
        yield server
        server.stop()


def hits_on(server):
    before = server.metrics().get("nbdseq_cache_hits_total", 0)
    with server.connect() as client:
        for offset in HOT:
            assert client.read(offset, 4 * KIB) == DATA[offset : offset + 4 * KIB]
    return server.metrics().get("nbdseq_cache_hits_total", 0) - before


def test_a_cache_is_added_remembered_kept_warm_and_dropped(volume, tmp_path):
    with served(volume, *cache(tmp_path / "fast")) as server:
        assert [hits_on(server), hits_on(server)] == [0, len(HOT)]
    with served(volume) as server:
        assert hits_on(server) == len(HOT)
        facts = json.loads(nbdseq("info", volume, "--json").stdout)["cache"]
        names = [name for name in server.metrics() if name.startswith("nbdseq_cache_")]
        manual = (Path(__file__).parents[2] / "docs/reference/metrics.md").read_text()
        assert [name for name in names if f"`{name[len('nbdseq_cache_') :]}`" not in manual] == []
        assert facts["path"] == str(tmp_path / "fast")
        assert facts["sections"]["64K"]["hits"] == facts["hits"] == len(HOT)
    with served(volume, "--drop-cache") as server:
        assert hits_on(server) == 0
    assert not (tmp_path / "fast").exists() and not (volume / "cache.json").exists()


def test_a_missing_cache_is_a_warning_and_a_metric(volume, tmp_path):
    (tmp_path / "ssd").mkdir()
    with Server(volume, *cache(tmp_path / "ssd" / "fast")) as server:
        server.stop()
        shutil.rmtree(tmp_path / "ssd")
        server.start()
        assert hits_on(server) == 0
        assert server.metrics()["nbdseq_cache_failed"] == 1
        assert "going on without the cache" in server.log()


def test_a_block_device_that_got_a_file_system_is_left_alone(volume, tmp_path):
    need_root()
    need_programs("losetup", "mkfs.ext4", "e2fsck")
    with (
        loop_device(sparse_file(tmp_path / "image", 32 * MIB)) as device,
        Server(volume, *cache(device)) as server,
    ):
        assert [hits_on(server), hits_on(server)] == [0, len(HOT)]
        server.stop()
        run(*MKFS["ext4"], device)
        image = device.read_bytes()
        server.start()
        assert [hits_on(server), hits_on(server)] == [0, 0]
        server.stop()
        assert device.read_bytes() == image
        run(*FSCK["ext4"], device)


def test_a_cache_whose_disk_fills_up_costs_only_speed(volume, tmp_path):
    need_root()
    with (
        small_disk(tmp_path, 8 * MIB, "tmpfs") as disk,
        served(volume, *cache(disk / "fast")) as server,
        filled_up(disk),
    ):
        hits_on(server)
        wait_until(lambda: server.metrics()["nbdseq_cache_failed"], "the cache to fail")
        with server.connect() as client:
            client.write(0, DATA[: 4 * KIB])
            client.flush()
        assert hits_on(server) == 0
        assert server.metrics()["nbdseq_failed"] == 0
        assert "No space left" in server.log()


def test_a_volume_in_object_storage_can_have_one(tmp_path):
    volume = tmp_path / "volume"
    with moto_bucket() as bucket:
        options = ("--size", "8M", "--data", bucket.data, *cache(volume / "cache"))
        assert main(["create", str(volume), *map(str, options)]) == 0
        with Volume.open(volume) as opened:
            opened.write(0, DATA[:MIB])
        with served(volume) as server, server.connect() as client:
            assert client.read(0, MIB) == DATA[:MIB]
            assert server.metrics()["nbdseq_cache_hits_total"] == 256

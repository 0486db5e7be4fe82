"""The grow command on real files, devices, buckets and servers."""

import json
import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from ftl.core.units import MIB
from ftl.engine.staging import staging_bytes
from nbdseq import Volume
from tests.nbdseq.cli.running import command, contents, refusal, succeeds
from tests.rigs.client import Refused
from tests.rigs.commands import run, words
from tests.rigs.disks import filled_up, loop_device, small_disk, sparse_file
from tests.rigs.ledger import Ledger
from tests.rigs.needs import need_root
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import NBDSEQ, Server, nbdseq


def filled(path, first_bytes=b""):
    """Writes all that follows `first_bytes`, and returns the whole."""
    with Volume.open(path) as volume:
        rest = volume.size_bytes - len(first_bytes)
        assert volume.read(0, volume.size_bytes) == first_bytes + bytes(rest)
        volume.write(len(first_bytes), data := Random(rest).randbytes(rest))
    return first_bytes + data


def test_a_served_volume_grows_under_its_clients(tmp_path):
    path, options = tmp_path / "volume", ("--cache", tmp_path / "cache", "--cache-size", "16M")
    ledger, tail = Ledger(8 * MIB, 0, acknowledged_is_safe=True), Random(0).randbytes(16 * MIB)
    with Server(path, "--size", "8M", "--spare", "30%", *options) as server:
        with server.connect() as client, ThreadPoolExecutor(1) as pool:
            ledger.fill(client)
            growing = pool.submit(succeeds, "grow", path, "--size", "24M")
            while not growing.done():
                ledger.scatter(client)
            assert "from 8 MiB to 24 MiB" in growing.result()
            client.write(8 * MIB, tail)
            with pytest.raises(Refused):
                client.write(24 * MIB, b"x")
        assert server.metrics()["nbdseq_size_bytes"] == 24 * MIB
        with server.connect() as client:
            assert client.size_bytes == 24 * MIB and client.read(8 * MIB, 16 * MIB) == tail
        server.kill()
        assert json.loads(succeeds("info", path, "--json"))["size_bytes"] == 24 * MIB
        # With the options that created it.
        server.start()
        with server.connect() as client:
            ledger.verify(client)
            assert client.read(8 * MIB, 16 * MIB) == tail
        server.stop()
    assert (path / "staging").stat().st_size == staging_bytes(24 * MIB // 4096)
    succeeds("check", path)


@pytest.mark.parametrize(
    ("options", "size", "reason"),
    [
        ("", "4M", "cannot shrink"),
        ("", "9000001", "multiple of 512"),
        ("", "15T", "limit of 16 TiB"),
        ("--layout direct", "16M", "direct layout cannot grow"),
        ("--layout partition", "16M", "partition layout cannot grow"),
        ("--device nand-page", "16M", "emulated flash cannot grow"),
    ],
)
def test_a_refusal_changes_nothing(tmp_path, options, size, reason):
    succeeds("create", path := tmp_path / "volume", "--size", "8M", *options.split())
    before = contents(path)
    assert reason in refusal("grow", path, "--size", size)
    assert contents(path) == before


def test_the_same_size_sets_no_feature(tmp_path):
    succeeds("create", path := tmp_path / "volume", "--size", "8M")
    assert "already" in succeeds("grow", path, "--size", "8M")
    assert b"growth" not in (path / "data").read_bytes()


def test_the_size_as_it_is_printed_is_the_same_size(tmp_path):
    succeeds("create", path := tmp_path / "volume", "--size", "2000M")
    assert "already" in succeeds("grow", path, "--size", "1.953 GiB")


def test_a_device_grows_as_far_as_it_has_room(tmp_path):
    need_root()
    path, image = tmp_path / "volume", sparse_file(tmp_path / "image", 24 * MIB)
    with loop_device(image) as device:
        succeeds("create", path, "--size", "10M", "--data", device, "--parity=off")
        data = filled(path)
        for device_bytes in (24 * MIB, 40 * MIB):
            run("truncate", "--size", device_bytes, image)
            run("losetup", "--set-capacity", device)
            most = int(re.search(r"--size (\d+)M", refusal("grow", path, "--size", "1G"))[1])
            assert "enlarge the device" in refusal("grow", path, "--size", f"{most + 1}M")
            succeeds("grow", path, "--size", f"{most}M")
            data = filled(path, data)
        shutil.rmtree(path)
        succeeds("recover", path, "--data", device)
        assert filled(path, data) == data and len(data) > 30 * MIB


@pytest.mark.parametrize("kind", ["ext4", pytest.param("xfs", marks=pytest.mark.slow)])
def test_the_new_part_is_written_in_advance_and_a_full_disk_does_no_harm(tmp_path, kind):
    need_root()
    with small_disk(tmp_path, (440 if kind == "xfs" else 200) * MIB, kind) as disk:
        succeeds("create", path := disk / "volume", "--size", "16M", "--erase-block", "256K")
        data = filled(path)
        succeeds("grow", path, "--size", "32M")
        assert (status := (path / "data").stat()).st_blocks * 512 >= status.st_size >= 40 * MIB
        data = filled(path, data)
        with filled_up(disk):
            refused = command("grow", path, "--size", "48M")
            warning, reason = refused.stderr.splitlines()
            assert refused.returncode == 1 and "has only" in warning and "space" in reason
        assert filled(path, data) == data
        succeeds("check", path)
        assert "its disk has only" in command("grow", path, "--size", "1G").stderr


def test_room_that_snapshots_once_took_is_grown_into(tmp_path):
    need_root()
    path, random = tmp_path / "volume", Random(0)
    with loop_device(sparse_file(tmp_path / "image", 64 * MIB)) as device:
        succeeds("create", path, "--size", "16M", "--data", device, "--parity=off")
        for name in "abc":
            with Volume.open(path) as volume:
                volume.write(0, data := random.randbytes(16 * MIB))
            succeeds("snapshot", "create", path, name)
        for name in "abc":
            succeeds("snapshot", "delete", path, name)
        assert json.loads(succeeds("info", path, "--json"))["device_bytes"] > 48 * MIB
        succeeds("grow", path, "--size", "32M")
        data = filled(path, data)
        assert "give --size 51M" in refusal("grow", path, "--size", "64M")
        succeeds("grow", path, "--size", "51M")
        filled(path, data)
        succeeds("check", path)


def at_a_terminal(answer, *arguments):
    """The exit status, and what the terminal showed."""
    ours, theirs = os.openpty()
    with open(ours, "r+b", buffering=0) as terminal, open(theirs, "r+b", buffering=0) as line:
        terminal.write(answer)
        done = subprocess.run(words((*NBDSEQ, *arguments)), stdin=line, stderr=line, timeout=60)
        os.set_blocking(ours, False)
        return done.returncode, terminal.read(1 << 16).decode()


def test_growing_beyond_the_disk_warns_first_and_asks_at_a_terminal(tmp_path):
    need_root()
    with small_disk(tmp_path, 64 * MIB, "tmpfs") as disk:
        succeeds("create", path := disk / "volume", "--size", "8M")
        assert command("grow", path, "--size", "16M").stderr == ""
        before = contents(path)
        status, shown = at_a_terminal(b"\n", "grow", path, "--size", "2G")
        assert status == 1 and "its disk has only" in shown and "[y/N]" in shown
        assert contents(path) == before
        assert at_a_terminal(b"y\n", "grow", path, "--size", "2G")[0] == 0
        # Nothing is asked when only a file system is to follow, nor of a script.
        assert at_a_terminal(b"n\n", "grow", path, "--size", "2G")[0] == 0
        assert nbdseq("grow", path, "--size", "3G").stderr.count("its disk has only") == 1
        assert "3 GiB" in (text := succeeds("info", path)) and "its disk has only" in text


def test_a_volume_that_snapshots_have_filled_says_so(tmp_path):
    need_root()
    with small_disk(tmp_path, 64 * MIB, "tmpfs") as disk:
        succeeds("create", path := disk / "volume", "--size", "8M")
        data = filled(path)
        succeeds("snapshot", "create", path, "all")
        with Server(path) as server, server.connect() as client:
            with pytest.raises(Refused):
                client.write(0, data)
            assert server.metrics()["nbdseq_out_of_space"] == 1
            assert "or a snapshot is deleted" in succeeds("info", path)
            succeeds("snapshot", "delete", path, "all")
            client.write(0, data)
            assert server.metrics()["nbdseq_out_of_space"] == 0


@pytest.mark.slow
def test_a_bucket_grows_served_and_stopped(tmp_path):
    path, key = tmp_path / "volume", ("--key-file", tmp_path / "key")
    key[1].write_bytes(Random(0).randbytes(32))
    key[1].chmod(0o600)
    data = Random(1).randbytes(3 * MIB)
    with moto_bucket() as bucket:
        shape = ("--size", "1M", "--segment-size", "256K", "--spare", "75%")
        succeeds("create", path, "--data", bucket.data, *shape, *key)
        succeeds("grow", path, "--size", "2M", *key)
        with Server(path, *key) as server, server.connect() as client:
            client.write(0, data[: 2 * MIB])
            succeeds("grow", path, "--size", "3M")
            client.write(2 * MIB, data[2 * MIB :])
            server.stop()
        succeeds("recover", other := tmp_path / "other", "--data", bucket.data, *key)
        with Server(other, *key) as server, server.connect() as client:
            assert client.read(0, 3 * MIB) == data

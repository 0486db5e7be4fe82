"""Damage under the real server and commands, with default options."""

import json
import os
import re
from contextlib import ExitStack
from random import Random

import pytest

from ftl.core.units import BLOCK_BYTES, KIB, MIB
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import MKFS, loop_device, mounted, sparse_file, worn_out_card
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server, create, nbdseq

SIZE_BYTES = 16 * MIB
MODEL = Random(1).randbytes(8 * MIB)


def filled(path, *options):
    with Server(create(path, SIZE_BYTES, *options)) as server:
        with server.connect() as client:
            client.write(0, MODEL)
        server.stop()
    return path


def place_of(file, offset=3 * MIB):
    return file.read_bytes().index(MODEL[offset : offset + BLOCK_BYTES])


def spoil(file, length):
    with file.open("r+b") as data:
        os.pwrite(data.fileno(), bytes(length), place_of(file) + 512)


def info(volume):
    return json.loads(nbdseq("info", volume, "--json").stdout)


def assert_whole(server):
    with server.connect() as client:
        assert client.read(0, len(MODEL)) == MODEL


def test_a_read_heals_and_that_is_remembered(tmp_path):
    spoil((volume := filled(tmp_path / "volume")) / "data", 64 * KIB)
    with Server(volume) as server:
        assert_whole(server)
        wait_until(lambda: server.metrics()["nbdseq_cleaned_segments_total"], "the rewrite")
        assert server.metrics()["nbdseq_healed_blocks_total"] == 17
        assert "parity has mended 68 KiB" in server.log()
        server.stop()
    nbdseq("check", volume)
    assert info(volume)["healed_blocks"] == 17
    assert re.search("Healed by parity +68 KiB", nbdseq("info", volume).stdout)


def test_check_finds_damage_through_a_server_that_only_reads(tmp_path):
    spoil((volume := filled(tmp_path / "volume")) / "data", 512)
    with Server(volume, "--read-only"):
        assert "repair can mend 4 KiB" in nbdseq("check", volume, status=1).stdout


@pytest.mark.parametrize("served", [False, True])
def test_check_says_what_repair_then_mends(tmp_path, served):
    spoil(data := (volume := filled(tmp_path / "volume")) / "data", 16 * KIB)
    with ExitStack() as stack:
        server = stack.enter_context(Server(volume)) if served else None
        before = data.read_bytes()
        assert "repair can mend 20 KiB" in nbdseq("check", volume, status=1).stdout
        assert data.read_bytes() == before
        assert re.search("^healed: .* length 20480$", nbdseq("repair", volume).stdout, re.M)
        nbdseq("check", volume)
        assert_whole(server or stack.enter_context(Server(volume)))


@pytest.mark.parametrize("served", [False, True])
def test_a_volume_without_parity_gets_it_from_set_and_repair(tmp_path, served):
    volume = filled(tmp_path / "volume", "--parity=off", "--segment-size=1M", "--spare=50%")
    with ExitStack() as stack:
        server = stack.enter_context(Server(volume)) if served else None
        assert not info(volume)["parity"]
        nbdseq("set", volume, "--parity", "on", "--compression", "lz4")
        assert re.search("Parity +on, covering 0%", nbdseq("info", volume).stdout)
        assert "Gave parity to 8 MiB" in nbdseq("repair", volume).stdout
        if server:
            server.stop()
    facts = info(volume)
    assert (facts["compression"], facts["parity_bytes"]) == ("lz4", facts["live_bytes"])


@pytest.mark.parametrize("host", ["ext4", "xfs", "no file system"])
def test_unreadable_sectors_of_a_read_only_card_cost_nothing(tmp_path, host):
    need_root()
    need_programs("nbdkit", "nbdfuse", "losetup", "mkfs.ext4", "mkfs.xfs")
    image, point = sparse_file(tmp_path / "image", 320 * MIB), tmp_path / "card"
    with loop_device(image) as device, ExitStack() as stack:
        if host in MKFS:
            run(*MKFS[host], device)
            volume = filled(stack.enter_context(mounted(device, point)) / "volume")
        else:
            (link := tmp_path / "link").symlink_to(device)
            volume = filled(tmp_path / "volume", "--data", link)
    with worn_out_card(image, place_of(image) + 512, 64 * KIB) as device, ExitStack() as stack:
        if host in MKFS:
            stack.enter_context(mounted(device, point, "-o", "ro,norecovery"))
        else:
            link.unlink()
            link.symlink_to(device)
        assert_whole(server := stack.enter_context(Server(volume, "--read-only")))
        wait_until(lambda: server.metrics()["nbdseq_healed_blocks_total"], "the count")

"""What a server and a keeper cost a small machine."""

import sys
import time
from pathlib import Path

import pytest

from ftl.core.units import GIB, MIB
from ftl.volume.directory import VolumeDirectory
from nbdseq.cli.heartbeat import CALM_SECONDS, DOZE_SECONDS
from nbdseq.status import mounting
from tests.rigs import footprint
from tests.rigs.commands import run, wait_until
from tests.rigs.needs import need_programs
from tests.rigs.server import Server, create
from tests.system.test_mount import nbdseq, released


def test_a_keeper_is_small_and_a_servers_code_stays_in_memory(tmp_path):
    with released(volume := tmp_path / "volume") as place:
        nbdseq("attach", volume, "--size", "8M")
        record = place.read()
        assert footprint.mib(record.keeper_pid) <= 15
        mappings = Path(f"/proc/{record.server_pid}/smaps").read_text().split("VmFlags:")
        flags = [each.partition("\n")[0].split() for each in mappings[1:]]
        code = [each for each, head in zip(flags, mappings, strict=False) if "/numpy/" in head]
        assert code and all("lo" in each for each in code)
        nbdseq("detach", volume)


def test_looking_for_the_mount_again_needs_no_library_that_may_have_left_memory(
    tmp_path, monkeypatch
):
    directory = VolumeDirectory(tmp_path)
    mounting.describe(directory)
    monkeypatch.setitem(sys.modules, "hashlib", None)
    assert mounting.describe(directory) is None


@pytest.mark.slow
def test_an_idle_mount_dozes_but_is_not_slow_to_wake(tmp_path):
    volume = create(tmp_path / "volume", 8 * MIB)
    with released(volume), Server(volume) as server:
        nbdseq("attach", volume)
        pid = server.process.pid

        def is_dozing():
            before = footprint.wake_ups(pid)
            time.sleep(1)
            return footprint.wake_ups(pid) == before

        wait_until(is_dozing, "rest", 3 * CALM_SECONDS)
        with server.connect() as client:
            client.write(0, b"w" * 4096)
            before = footprint.wake_ups(pid)
            wait_until(lambda: footprint.wake_ups(pid) > before + 20, "ticks", CALM_SECONDS)
        nbdseq("detach", volume)


@pytest.mark.slow
def test_a_signal_does_not_wait_for_an_idle_servers_next_tick(tmp_path):
    with Server(create(tmp_path / "volume", 8 * MIB)) as server:
        time.sleep(CALM_SECONDS + 1)
        server.stop(timeout=DOZE_SECONDS / 2)


@pytest.mark.slow
def test_scattered_writes_leave_room_for_the_keeper_within_130_mib(tmp_path):
    need_programs("fio")
    volume = create(tmp_path / "volume", 64 * GIB)
    with Server(volume, program=footprint.program_on(512)) as server:
        run(
            *("fio", "--name=scatter", "--ioengine=nbd", f"--uri={server.uri}", "--bs=4k"),
            *("--rw=randwrite", "--iodepth=32", "--norandommap", "--io_size=400M"),
        )
        assert server.metrics()["nbdseq_map_cache_evictions_total"]
        assert footprint.mib(server.process.pid) < 130 - 15

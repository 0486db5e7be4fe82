from contextlib import closing

import pytest

from ftl.core import machine
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import GIB, MIB
from ftl.devices.base import read_bytes
from ftl.devices.file import FileDevice
from ftl.volume.shedding import Shedder
from tests.rigs.commands import run
from tests.rigs.needs import need_programs

DATA = b"d" * (12 * MIB)


@pytest.mark.parametrize(
    ("memory_bytes", "available_bytes", "kept"),
    [(GIB // 2, 9 * GIB, False), (4 * GIB, GIB // 2, False), (4 * GIB, 2 * GIB, True)],
)
def test_data_leaves_the_page_cache_only_while_memory_is_short(
    tmp_path, monkeypatch, memory_bytes, available_bytes, kept
):
    def cached_after(seconds):
        clock[0] += seconds
        shedder.tick()
        runtime.poll()
        return int(run("fincore", "-bno", "RES", device.path).stdout)

    need_programs("fincore")
    monkeypatch.setattr(machine, "memory_bytes", lambda: memory_bytes)
    monkeypatch.setattr(machine, "available_bytes", lambda: available_bytes)
    clock = [0]
    runtime = InlineRuntime(lambda: clock[0])
    with closing(FileDevice(tmp_path / "data", create=True)) as device:
        shedder = Shedder(device, runtime)
        device.write(0, [DATA])
        cached_after(0)
        device.sync()
        assert cached_after(1) == len(DATA) * kept
        assert read_bytes(device, 0, len(DATA)) == DATA
        assert cached_after(0) == len(DATA) * kept


@pytest.mark.parametrize(("memory_mib", "cache_mib"), [(100, 4), (512, 8), (65536, 128)])
def test_the_map_cache_follows_the_memory(monkeypatch, memory_mib, cache_mib):
    monkeypatch.setattr(machine, "memory_bytes", lambda: memory_mib * MIB)
    assert OpenOptions().map_cache_bytes == cache_mib * MIB
    assert OpenOptions(map_cache_bytes=GIB).map_cache_bytes == GIB

import os

import pytest

from ftl.core import machine
from ftl.core.runtime import InlineRuntime
from ftl.core.units import MIB
from ftl.volume.warming import Warmer


@pytest.mark.parametrize(
    "file_bytes, read_bytes", [(None, 0), (0, 0), (MIB + 1, MIB + 1), (9 * MIB, 4 * MIB)]
)
def test_it_reads_the_map_once_as_far_as_memory_allows(
    tmp_path, monkeypatch, file_bytes, read_bytes
):
    path, runtime, pieces, pread = tmp_path / "map", InlineRuntime(), [], os.pread
    if file_bytes is not None:
        path.write_bytes(data := os.urandom(file_bytes))
    monkeypatch.setattr(machine, "memory_bytes", lambda: 64 * MIB)
    monkeypatch.setattr(os, "pread", lambda *what: pieces.append(pread(*what)) or pieces[-1])
    warmer = Warmer(path, runtime)
    for _ in range(30):
        warmer.tick()
        runtime.poll()
    assert not warmer.is_busy
    assert b"".join(pieces) == (data[:read_bytes] if file_bytes else b"")

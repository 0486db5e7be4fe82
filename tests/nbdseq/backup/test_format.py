"""Targets that were written in format 1 open for ever. Never make these files anew."""

from pathlib import Path

import pytest

from tests.rigs.backups import key_file, points, restored
from tests.rigs.server import nbdseq

SAMPLES = Path(__file__).with_name("format1")


@pytest.mark.parametrize("name", ["plain", "encrypted"])
def test_each_point_is_proven_and_restored(name, tmp_path):
    key = ("--key-file", key_file(tmp_path / "key")) if name == "encrypted" else ()
    target, first = SAMPLES / name, bytes(range(256)) * 64
    nbdseq("backup", "verify", target, *key)
    assert (
        restored(target, tmp_path, *key).rstrip(b"\0")
        == (first[:4096] + bytes(4096) + first[8192:]).ljust(200_000, b"\0") + b"later"
    )
    if not key:
        earlier = restored(target, tmp_path, "--at", points(target)[0]["time"])
        assert earlier.rstrip(b"\0") == first

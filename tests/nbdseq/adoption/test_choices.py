import sys
from pathlib import Path

import pytest

from ftl.core.errors import VolumeError
from ftl.core.units import GIB, MIB
from ftl.volume.create_options import CreateOptions
from nbdseq.adoption import fitness, sizing
from nbdseq.adoption.trees import Survey


@pytest.mark.parametrize(
    ("held_mib", "files", "free_mib", "size_mib"),
    [
        (0, 1, 25_000, 2048),
        (40, 1000, 3000, 1168),
        (40, 1000, 700, 400),
        (3000, 1000, 50_000, 12_000),
        (10_000, 1000, 12_500, 12_016),
        (10, 500_000, 50_000, 18_736),
    ],
)
def test_the_size_leaves_room_to_grow_as_far_as_the_card_allows(
    held_mib, files, free_mib, size_mib
):
    held, free = held_mib * MIB, free_mib * MIB
    assert (size := sizing.choose(Survey(files, held), None, free, held)) == size_mib * MIB
    assert CreateOptions.suited(size).on_host(None).geometry().device_bytes < free + held


def test_both_copies_must_fit_at_once():
    with pytest.raises(VolumeError, match="of room beside the folder"):
        sizing.choose(Survey(1, 10 * GIB), None, 9 * GIB, 10 * GIB)


@pytest.mark.parametrize(
    "folder", ["/", "/etc", "/var", "/var/lib", "/var/log", "/usr", "/usr/lib/x", "/boot", "/tmp"]
)
def test_what_the_system_needs_is_refused(folder):
    with pytest.raises(VolumeError, match="the system needs"):
        fitness.refuse_unfit(Path(folder), Path("/var/lib/nbdseq/new"))


def test_the_installation_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "venv/bin/python"))
    with pytest.raises(VolumeError, match="nbdseq's own files"):
        fitness.refuse_unfit(tmp_path, Path("/var/lib/nbdseq/new"))

"""Each place of a small default volume is damaged in turn, and nothing is lost."""

from itertools import cycle

import pytest

from ftl.core.findings import Findings
from ftl.core.units import KIB, SECTOR_BYTES
from tests.ftl.healing.rig import RUN_BYTES, WAYS, Healing, default
from tests.rigs.tiers import quick_only


@pytest.fixture(scope="module")
def volume():
    volume = Healing(default(256 * KIB))
    volume.live_a_little(8)
    assert volume.engine.counters.cleaned_segments or volume.device.older
    volume.harness.stop()
    return volume


def spoilt(volume, length, step, ways):
    for offset, way in zip(range(0, volume.device.size_bytes - length + 1, step), cycle(ways)):
        twin = volume.twin()
        twin.device.spoil(offset, length, way)
        yield f"{length} bytes of {way} at {offset}", twin


@pytest.mark.slow
def test_each_sector(volume):
    for what, twin in spoilt(volume, SECTOR_BYTES, SECTOR_BYTES, WAYS):
        twin.harness.open(read_only=True)
        assert twin.has_everything(), what


@pytest.mark.parametrize("turn", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_each_page_with_the_directory_lost(volume, turn):
    for what, twin in spoilt(volume, 16 * KIB, 16 * KIB, WAYS[turn:] + WAYS[:turn]):
        assert twin.harness.rebuild() == [], what
        assert twin.has_everything(), what


@pytest.mark.parametrize("way", quick_only(WAYS, "older", "errors"))
def test_the_longest_runs_are_repaired(volume, way):
    healed = 0
    for what, twin in spoilt(volume, RUN_BYTES, RUN_BYTES + 23 * SECTOR_BYTES, [way]):
        assert twin.twin().harness.rebuild() == [], what
        twin.harness.open()
        found = twin.engine.audit()
        assert found == Findings(mendable=found.mendable), what
        repaired = twin.repair()
        assert (repaired.healed, repaired.left) == (sorted(found.mendable), Findings()), what
        assert twin.has_everything() and twin.harness.audit() == Findings(), what
        healed += len(repaired.healed)
    assert healed > 40

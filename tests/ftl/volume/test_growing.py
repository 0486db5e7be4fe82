"""The geometry that a volume grows into, and what growing costs."""

import math
from random import Random

import pytest

from ftl.core.errors import VolumeError
from ftl.core.findings import Findings
from ftl.core.units import GIB, KIB, MIB
from ftl.layouts.log.budget import check_budget
from ftl.volume.create_options import CreateOptions
from ftl.volume.growing import geometry_for, grow_to
from tests.ftl.harness import BLOCK, Harness


def grow(harness, size_bytes):
    harness.runtime.wait(harness.runtime.spawn(grow_to(harness.engine.growth, size_bytes)))


@pytest.mark.parametrize(
    ("settings", "spare"),
    [
        (CreateOptions.suited(256 * KIB), 0.2),
        (CreateOptions.suited(100 * MIB), 0.2),
        (CreateOptions(MIB, 0.6, 64 * KIB), 0.6),
        (CreateOptions(GIB, 0.07), 0.07),
        (CreateOptions(64 * MIB, 0.5), 0.5),
    ],
)
def test_the_spare_share_is_kept_in_any_number_of_steps(settings, spare):
    geometry = created = settings.geometry()
    random = Random(0)
    while geometry.size_bytes < 20 * GIB:
        step = math.ceil(geometry.size_bytes * random.random() ** 4 / 512) * 512
        check_budget(geometry := geometry_for(geometry, geometry.size_bytes + step))
    assert geometry.as_created() == created
    assert geometry.spare == pytest.approx(spare, abs=0.005)


def test_added_segments_count_towards_a_larger_size():
    plain = CreateOptions(GIB).geometry()
    roomy = plain.grown(GIB, plain.segments + 9)
    assert geometry_for(roomy, 2 * GIB).segments == geometry_for(plain, 2 * GIB).segments
    assert geometry_for(roomy, GIB + MIB).segments == roomy.segments
    assert geometry_for(roomy, GIB) == roomy


def test_a_volume_that_grows_into_added_segments_can_be_overwritten_at_once():
    """With the many open segments that their spare allowed when it was opened."""
    harness, random = Harness(CreateOptions(4 * MIB, 0.3, 64 * KIB)), Random(0)
    harness.runtime.wait(harness.runtime.spawn(harness.engine.growth.add_segments(80)))
    harness.stop()
    harness.open()
    grow(harness, 8 * MIB)
    harness.write(0, model := bytearray(random.randbytes(8 * MIB)))
    for _ in range(3000):
        at = int(2048 * random.random() ** 3) * BLOCK
        model[at : at + BLOCK] = random.randbytes(BLOCK)
        harness.write(at, model[at : at + BLOCK])
        if random.random() < 0.1:
            harness.flush()
    assert harness.engine.counters.cleaned_segments and harness.read(0, 8 * MIB) == model


def test_the_work_does_not_depend_on_the_data_held():
    costs = []
    for held in (MIB, 16 * MIB):
        harness = Harness(CreateOptions(16 * MIB, 0.3, 256 * KIB))
        harness.write(0, Random(0).randbytes(held))
        harness.zero(0, BLOCK)
        harness.stop()
        harness.open()
        device, cache, reads = harness.device, harness.engine.block_map.cache, []
        device.read = lambda *given, read=device.read, reads=reads: reads.append(read(*given))
        writes, loads = len(device.writes), cache.loads
        grow(harness, GIB)
        costs.append((device.writes[writes:], len(reads), cache.loads - loads))
    assert costs[0] == costs[1] and len(costs[0][0]) == 4


def test_trims_from_every_size_are_rebuilt_and_cleaned():
    harness, random = Harness(CreateOptions(MIB, 0.5, 64 * KIB)), Random(0)
    model = bytearray()
    for size_bytes in (MIB, MIB + 512, 2 * MIB, 3 * MIB):
        grow(harness, size_bytes)
        model += bytes(size_bytes - len(model))
        assert harness.read(0, size_bytes) == model
        for _ in range(2):
            model[:] = random.randbytes(size_bytes)
            harness.write(0, model)
        harness.flush()
        harness.zero(at := random.randrange(size_bytes // 2), 50 * BLOCK)
        model[at : at + 50 * BLOCK] = bytes(50 * BLOCK)
        harness.flush()
    grow(harness, 3 * MIB + 64 * BLOCK)
    while harness.engine.counters.cleaned_segments < 150:
        at = random.randrange(2 * MIB, 3 * MIB, BLOCK)
        model[at : at + BLOCK] = random.randbytes(BLOCK)
        harness.write(at, model[at : at + BLOCK])
        # Or staging would absorb nearly all of these.
        if random.random() < 0.25:
            harness.flush()
    harness.stop()
    assert harness.rebuild() == []
    assert harness.read(0, harness.engine.size_bytes) == model + bytes(64 * BLOCK)
    assert harness.audit() == Findings()


def test_a_volume_that_is_read_only_or_closing_stays_as_it_is():
    harness = Harness(CreateOptions(MIB, 0.5, 64 * KIB))
    growing = harness.runtime.spawn(grow_to(harness.engine.growth, 2 * MIB))
    harness.stop()
    assert "closing" in str(growing.error)
    harness.open(read_only=True)
    with pytest.raises(VolumeError, match="read-only"):
        grow(harness, 2 * MIB)
    assert harness.engine.size_bytes == MIB

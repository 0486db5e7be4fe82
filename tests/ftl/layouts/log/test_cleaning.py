"""A full volume can be overwritten for ever, and its WAL stays short."""

import random

import numpy as np
import pytest

from ftl.core.errors import VolumeError
from ftl.core.findings import Findings
from ftl.core.runtime import Lane
from ftl.core.units import GIB, KIB, MIB
from ftl.layouts.log.cleaner.picker import STRETCH_SEGMENTS, Picker
from ftl.layouts.log.segments import SegmentTable, State
from ftl.placement.victims import VICTIM_RULES, greedy
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, Harness

PAYLOAD = memoryview(bytes(BLOCK))


def filled(settings, **options):
    volume = Harness(settings, **options)
    scatter(volume, np.arange(volume.geometry.blocks))
    return volume


def scatter(volume, blocks):
    volume.runtime.wait(volume.engine.scatter(blocks, PAYLOAD))


def overwrite(volume, passes, seed=0):
    blocks = volume.geometry.blocks
    scatter(volume, np.random.default_rng(seed).integers(blocks, size=int(passes * blocks)))


def tightest(size_bytes, segment_bytes):
    for percent in range(1, 95):
        settings = CreateOptions(size_bytes, percent / 100, segment_bytes)
        try:
            settings.geometry()
        except VolumeError:
            continue
        return settings
    raise AssertionError("no spare share is accepted")


@pytest.mark.parametrize("flush_every", [1, 7, None])
@pytest.mark.parametrize(
    "settings",
    [CreateOptions(16 * MIB), tightest(2 * MIB, 64 * KIB), tightest(8 * MIB, 2 * MIB)],
    ids=["smallest default", "tightest with tiny segments", "tightest with few segments"],
)
def test_a_full_volume_can_be_overwritten_for_ever(settings, flush_every):
    volume = filled(settings)
    overwrite(volume, 0.3)
    chooser, model = random.Random(1), {}
    for count in range(1000 if flush_every == 1 else 2500):
        block = chooser.randrange(volume.geometry.blocks)
        model[block] = count.to_bytes(8) * 512
        volume.write(block * BLOCK, model[block])
        if flush_every and count % flush_every == 0:
            volume.flush()
    assert volume.engine.counters.cleaner_moved_bytes > 0
    assert all(volume.read(block * BLOCK, BLOCK) == data for block, data in model.items())
    assert volume.audit() == Findings()


@pytest.mark.parametrize("victim", VICTIM_RULES)
def test_every_victim_rule_keeps_a_full_volume_writable(victim):
    volume = filled(CreateOptions(16 * MIB), victim=victim)
    overwrite(volume, 1)
    assert volume.engine.gauges()["victim"] == victim
    assert volume.engine.gauges()["failure"] is None
    assert volume.audit() == Findings()


def test_overwriting_in_order_moves_nothing():
    volume = filled(CreateOptions(64 * MIB), placement="none")
    for _ in range(2):
        scatter(volume, np.arange(volume.geometry.blocks))
    assert volume.engine.counters.cleaner_moved_bytes == 0


def test_the_cleaner_frees_space_in_idle_time_and_then_rests():
    volume = filled(CreateOptions(64 * MIB))
    overwrite(volume, 0.5)
    volume.flush()
    volume.runtime.poll()
    plenty_bytes = (volume.geometry.data_bytes - volume.geometry.size_bytes) // 5
    assert volume.engine.gauges()["free_bytes"] < plenty_bytes
    volume.idle(12)
    assert volume.engine.gauges()["free_bytes"] > plenty_bytes

    writes, commits = len(volume.device.writes), volume.engine.counters.wal_commits
    volume.idle(60)
    assert (len(volume.device.writes), volume.engine.counters.wal_commits) == (writes, commits)


def test_writers_wait_for_a_stalled_cleaner_and_go_on_before_it_has_caught_up():
    volume = filled(CreateOptions(64 * MIB))
    overwrite(volume, 0.5)
    volume.runtime.held.add(Lane.CLEAN)
    chooser = random.Random(2)
    for _ in range(volume.geometry.blocks):
        write = volume.engine.write(chooser.randrange(volume.geometry.blocks) * BLOCK, PAYLOAD)
        volume.runtime.poll()
        if not write.done:
            break
    assert not write.done
    assert volume.read(0, BLOCK) == bytes(BLOCK)

    cleaned = volume.engine.counters.cleaned_segments
    volume.runtime.held.clear()
    volume.runtime.wait(write)
    at_release = volume.engine.counters.cleaned_segments
    assert at_release - cleaned <= volume.engine.budget.largest_round_segments
    volume.runtime.poll()
    assert volume.engine.counters.cleaned_segments > at_release


def test_the_wal_does_not_grow_without_bound():
    volume = filled(CreateOptions(4 * MIB, 0.5))
    sizes = []
    for seed in range(12):
        overwrite(volume, 2, seed)
        sizes.append(sum(len(data) for _, data in volume.store.records()))
    assert volume.engine.counters.wal_written_bytes > 8 * max(sizes)


def test_choosing_victims_scores_a_bounded_number_of_segments():
    geometry = CreateOptions(400 * GIB).geometry()
    table = SegmentTable(geometry, 1020)
    table.fresh = table.count + 1
    table.state[1:] = State.CLOSED
    table.live[1:] = np.random.default_rng(0).integers(500, 1020, table.count)
    table.live[-5] = 1
    scored = []

    def rule(facts):
        scored.append(len(facts.utilisation))
        return greedy(facts)

    picker = Picker(table, rule, 1)
    chosen = []
    for _ in range(table.count // STRETCH_SEGMENTS + 1):
        chosen.append(picker.best(0, 1017))
        table.state[chosen[-1]] = State.CLEANING
    assert max(scored) < table.count / 20
    assert table.count - 4 in chosen
    assert table.live[chosen].max() < 505

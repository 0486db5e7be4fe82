"""Parity where it meets power cuts, a full volume, busy clients and a change of setting."""

import pytest

from ftl.core.findings import Findings
from ftl.core.runtime import Lane
from ftl.core.units import MIB
from ftl.format.parity import WIDTH
from ftl.layouts.log.healing import padding
from ftl.layouts.log.segments import State
from tests.ftl.compression.rig import noise
from tests.ftl.harness import BLOCK
from tests.ftl.healing.rig import RUN_BYTES, Card, Healing, default


def new(size_bytes=2 * MIB, **options):
    return Healing(default(size_bytes), "off", **options)


def segment_of(volume, block):
    return volume.address_of(block) * BLOCK // volume.segment_bytes


def scatter(volume, count, each_tick=lambda: None):
    block = noise(volume.random, 1)
    for number in range(count):
        volume.write(volume.random.randrange(volume.count), block)
        if number % 97 == 0:
            volume.harness.clock.seconds += 0.1
            volume.engine.tick()
            each_tick()


def aged(seed):
    (volume := new(32 * MIB, seed=seed)).fill(noise)
    scatter(volume, volume.count // 2)
    volume.harness.flush()
    return volume


def test_a_block_that_only_a_torn_appends_parity_has_is_kept():
    volume = new()
    log = volume.engine.log
    for first, count in (0, 2), (100, 60):
        volume.write(first, noise(volume.random, count))
        log.sort()
        log.append_for_flush()
        volume.harness.runtime.poll()
    kept, torn, *_ = volume.summaries()
    assert torn.ends_stripe and torn.durable < kept.sequence
    for address in kept.address + 1, torn.address + 1, torn.address + 1 + WIDTH:
        del volume.device.blocks[address]
    volume.harness.staging[:] = bytes(len(volume.harness.staging))
    volume.harness.open()
    assert volume.harness.read(0, 2 * BLOCK) == volume.image[: 2 * BLOCK]
    assert volume.harness.audit() == Findings()


@pytest.mark.parametrize("seed", range(3))
def test_a_full_volume_under_load_heals_and_retires_and_keeps_its_reserve(seed):
    volume, spoiled = aged(seed), set()
    log = volume.engine.log

    def spoil_each_filling():
        for segment in (log.table.state == State.CLOSED).nonzero()[0].tolist():
            first = segment * volume.segment_bytes // BLOCK
            if not log.is_writing and (summary := volume.device.blocks[first]) not in spoiled:
                spoiled.add(summary)
                volume.device.spoil((first + 3) * BLOCK, 8 * BLOCK)

    scatter(volume, 5000, spoil_each_filling)
    assert (log.table.state == State.RETIRED).any() and not volume.engine.counters.lost_blocks
    volume.harness.open()
    scatter(volume, 1000)
    assert volume.is_intact()


def test_a_segment_that_is_closed_early_is_whole_and_keeps_a_small_flush():
    volume = new(32 * MIB)
    volume.flush_each([0], noise)
    segment = segment_of(volume, 0)
    volume.harness.zero(0, BLOCK)
    volume.harness.flush()
    volume.flush_each([0], noise)
    assert padding.close_early(volume.engine.log, [segment])
    volume.wait(volume.engine.commits.commit())
    assert volume.engine.log.table.state[segment] == State.CLOSED
    assert volume.harness.audit() == Findings()
    volume.device.spoil(volume.address_of(0) * BLOCK, RUN_BYTES)
    assert volume.is_intact()


@pytest.mark.parametrize("place", ["a reused segment", "a free segment's header"])
def test_a_healed_sector_that_stays_unreadable_stops_no_start(place):
    (volume := new()).fill(noise)
    volume.harness.idle(600)
    segment = segment_of(volume, 30)
    if place == "a reused segment":
        volume.device.spoil(volume.address_of(30) * BLOCK, 1, "errors")
        assert volume.is_intact()
        volume.harness.idle(5)
        while volume.engine.log.table.state[segment] != State.OPEN:
            volume.flush_each([1], noise)
    else:
        volume.device.spoil((segment + 1) * volume.segment_bytes - 1, 1, "errors")
        assert volume.repair().healed
    assert volume.device.unreadable
    volume.harness.open()
    assert volume.is_intact()


def test_a_full_volume_that_is_stopped_under_load_has_all_its_parity():
    volume = aged(0)
    for _ in range(12):
        scatter(volume, volume.random.randrange(500, 1500))
        volume.harness.stop()
        assert not padding.lacks_trailers(volume.engine.log)
        volume.harness.open()


def test_parity_that_a_glitch_has_cost_is_missed_and_repair_brings_it_back():
    (volume := new(32 * MIB)).flush_each(range(50), noise)
    volume.harness.open()
    volume.device.unreadable.add(volume.address_of(3))
    volume.harness.idle(1)
    volume.device.unreadable.clear()
    assert not volume.engine.gauges()["parity_bytes"]
    assert volume.repair().covered_blocks == 50
    volume.harness.idle(600)
    volume.device.spoil(volume.address_of(20) * BLOCK, 1)
    assert volume.is_intact()


def test_a_rebuild_finds_a_segment_that_begins_with_zeroes_beyond_discarded_ones(monkeypatch):
    monkeypatch.setattr(Card, "is_host_storage", True)
    (volume := new(64 * MIB)).fill(noise)
    last = segment_of(volume, volume.count - 1)
    trimmed_bytes = next(at for at in range(volume.count) if segment_of(volume, at) == last) * BLOCK
    volume.harness.zero(0, trimmed_bytes)
    volume.image[:trimmed_bytes] = bytes(trimmed_bytes)
    volume.harness.idle(30)
    volume.harness.stop()
    volume.device.spoil(last * volume.segment_bytes, RUN_BYTES, "zeroes")
    assert not volume.harness.rebuild() and volume.is_intact()


@pytest.mark.parametrize("has_room", [True, False])
def test_switching_it_off_raises_no_alarm(has_room, monkeypatch):
    (volume := new(32 * MIB)).flush_each(range(5), noise)
    with monkeypatch.context() as patch:
        patch.setattr(volume.engine.log.space, "takes_trailers", lambda: has_room)
        volume.wait(volume.engine.set_parity(False))
    volume.harness.idle(600)
    assert volume.harness.audit() == Findings() and not volume.repair().healed
    assert bool(volume.engine.gauges()["parity_bytes"]) == has_room


@pytest.mark.parametrize("held", [Lane.WRITE, Lane.AHEAD])
def test_parity_is_the_same_whichever_lane_gets_to_an_append_first(held):
    volume = new(64 * MIB)
    runtime, log = volume.harness.runtime, volume.engine.log
    runtime.held.add(held)
    # The short one is not taken ahead, so the rest of its stripe must wait for it.
    for first, count in (0, 300), (300, 300), (600, 3), (700, 300), (1000, 300), (1300, 300):
        volume.write(first, noise(volume.random, count))
        log.sort()
        log.append_for_flush()
    runtime.poll()
    if held is Lane.AHEAD:
        # By the time it comes to them, the slots have other blocks.
        volume.write(2000, noise(volume.random, 1500))
    runtime.held.clear()
    volume.harness.flush()
    volume.harness.stop()
    for block in 100, 601, 800, 1500:
        (twin := volume.twin()).harness.open()
        twin.device.spoil(twin.address_of(block) * BLOCK, RUN_BYTES)
        assert twin.is_intact()

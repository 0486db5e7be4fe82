"""What clients, the cleaner, start-up and `repair` make of damage on a volume with parity."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from ftl.core.errors import VolumeError
from ftl.core.findings import Findings
from ftl.core.units import GIB, KIB, MIB
from ftl.format.checksums import DAMAGED, Checksums
from ftl.format.parity import TRAILER_BLOCKS, WIDTH
from ftl.format.superblock import PARITY_FEATURE, Superblocks
from ftl.layouts.log.segments import State
from ftl.map.leaf import CHECKSUM
from ftl.volume.create_options import CreateOptions
from tests.ftl.compression.rig import NearCopies, mixed, noise
from tests.ftl.harness import BLOCK
from tests.ftl.healing.rig import RUN_BYTES, WAYS, Healing, default

SMALL = default(2 * MIB)
#: With two stripes in a segment.
LARGE = CreateOptions(16 * MIB, 0.82, 8 * MIB, parity=True)


def filled(settings=SMALL, kind=noise, **options):
    volume = Healing(settings, **options)
    volume.fill(kind)
    volume.harness.stop()
    volume.harness.open()
    return volume


def segment_of(volume, block):
    return volume.address_of(block) * BLOCK // volume.segment_bytes


def backup_of(image):
    blocks = [bytes(image[at : at + BLOCK]) for at in range(0, len(image), BLOCK)]
    return lambda wanted: {(at, sum_): blocks[at] for at in wanted for sum_ in wanted[at]}


@pytest.mark.parametrize("size_bytes", [256 * MIB, 400 * MIB, GIB, 8 * GIB, 100 * GIB])
def test_it_takes_at_most_three_percent_of_the_space(size_bytes):
    with_it, without = default(size_bytes), replace(default(size_bytes), parity=False)
    assert with_it.parity
    assert 1 < with_it.geometry().data_bytes / without.geometry().data_bytes <= 1.03


def test_it_takes_at_most_three_percent_of_the_writes_and_none_of_a_small_flush():
    written = {}
    for parity in (False, True):
        volume = Healing(replace(LARGE, parity=parity), "off")
        sizes = [volume.flushed_bytes(at, noise(volume.random, 3)) for at in range(1100)]
        written[parity] = sizes
        assert len(volume.device.writes) == 1
    assert np.median(written[True]) == np.median(written[False]) == 4 * BLOCK
    assert 1.01 < sum(written[True]) / sum(written[False]) < 1.03


@pytest.mark.parametrize("way", WAYS)
def test_a_read_gets_the_right_bytes_and_the_segment_is_rewritten(way, caplog):
    volume = filled(LARGE, mixed)
    volume.fill(noise)
    volume.harness.idle(600)
    address, segment = volume.address_of(1500), segment_of(volume, 1500)
    volume.device.spoil(address * BLOCK - 512, RUN_BYTES, way)
    with caplog.at_level(logging.WARNING):
        assert volume.is_intact()
        volume.harness.idle(2)
    assert "parity has mended" in caplog.text
    assert not volume.engine.log.table.live[segment]
    volume.harness.open()
    assert volume.engine.counters.healed_blocks == WIDTH
    assert volume.engine.counters.checksum_failures == 0
    assert volume.is_intact() and volume.harness.audit() == Findings()


def test_deltas_are_read_through_a_damaged_base_in_another_stripe():
    volume, copies = Healing(LARGE), NearCopies(1)
    volume.flush_each([0], copies)
    for first in range(100, 1300, 40):
        volume.flushed_bytes(first, noise(volume.random, 40))
    volume.flush_each([1, 2], copies)
    assert volume.deltas() == [1, 2] and volume.address_of(1) - volume.address_of(0) > 1024
    volume.device.spoil(volume.address_of(0) * BLOCK, BLOCK)
    assert volume.harness.read(BLOCK, BLOCK) == volume.image[BLOCK : 2 * BLOCK]


@pytest.mark.parametrize("after", ["ten minutes", "a stop", "a kill", "nothing"])
def test_an_open_segment_is_covered_after(after):
    volume = Healing(SMALL)
    volume.harness.idle(1)
    volume.flush_each(range(5), noise)
    if after == "ten minutes":
        volume.harness.idle(600)
    elif after != "nothing":
        volume.harness.stop() if after == "a stop" else None
        volume.harness.open()
        volume.harness.idle(1)
    else:
        volume.harness.idle(500)
    volume.device.spoil(volume.address_of(2) * BLOCK, BLOCK)
    assert volume.failing_blocks() == [2] * (after == "nothing")


def test_an_idle_volume_gets_no_more_parity():
    volume = filled()
    volume.harness.idle(5)
    volume.device.writes.clear()
    volume.harness.idle(1300)
    assert not volume.device.writes


@pytest.mark.parametrize("way", WAYS)
def test_a_start_reads_through_damage_to_the_tail(way):
    volume = filled()
    volume.flush_each(range(100), noise)
    first = volume.address_of(10) - 1
    volume.device.spoil(first * BLOCK, RUN_BYTES, way)
    volume.harness.open()
    assert volume.is_intact()
    volume.harness.idle(2)
    assert volume.engine.counters.healed_blocks and volume.harness.audit() == Findings()


@pytest.mark.parametrize("missing", [0, 1, WIDTH, TRAILER_BLOCKS + 2])
def test_a_stripe_that_a_power_cut_has_left_unfinished_is_no_damage(missing):
    volume = Healing(SMALL, "off")
    volume.write(0, noise(volume.random, 45))
    volume.harness.flush()
    [last] = volume.summaries()
    assert last.ends_stripe
    end = last.address + last.length
    for address in range(end - max(1, missing), end - (missing == WIDTH)):
        del volume.device.blocks[address]
    volume.harness.staging[:] = bytes(len(volume.harness.staging))
    volume.harness.open(read_only=True)
    assert volume.engine.audit() == Findings()
    volume.harness.open()
    is_kept = missing <= TRAILER_BLOCKS
    assert volume.is_intact() == is_kept
    assert volume.harness.audit() == Findings() and not volume.engine.counters.healed_blocks
    if is_kept:
        volume.device.spoil(volume.address_of(3) * BLOCK, RUN_BYTES)
        assert volume.is_intact()


@pytest.mark.parametrize("fails", [False, True])
def test_a_card_that_takes_no_writes_is_still_read(fails):
    volume = filled()
    volume.device.is_read_only = True
    if fails:
        with pytest.raises(OSError):
            volume.flushed_bytes(0, bytes(volume.image[:BLOCK]))
    else:
        volume.harness.open(read_only=True)
    volume.device.spoil(volume.address_of(100) * BLOCK, 16 * KIB, "errors")
    assert volume.is_intact()
    volume.harness.idle(1)
    assert volume.is_intact() and volume.engine.counters.healed_blocks == 4


def test_the_cleaner_and_defrag_read_through_damage(monkeypatch):
    monkeypatch.setattr("ftl.layouts.log.scatter._USUAL_PIECES", -100)
    volume = filled()
    for segment in sorted({segment_of(volume, block) for block in range(volume.count)}):
        volume.device.spoil(segment * volume.segment_bytes, 3 * BLOCK, WAYS[segment % len(WAYS)])
    twin = volume.twin()
    for _ in range(4):
        volume.flush_each(volume.random.sample(range(volume.count), 200), noise)
    assert volume.engine.counters.cleaned_segments and volume.engine.counters.healed_blocks
    assert volume.is_intact() and not volume.engine.gauges()["quarantined_segments"]
    twin.harness.open()
    done = twin.wait(twin.engine.defragment(lambda *_: twin.harness.runtime.pause()))
    assert done.moved_bytes and not done.failed_bytes and twin.is_intact()


def test_check_changes_nothing_and_finds_damage_to_parity_itself():
    volume = filled()
    last = next(each for each in volume.summaries() if each.ends_stripe)
    end = last.address + last.length
    for address in (end - 1, end - 5):
        twin = volume.twin()
        twin.device.spoil(address * BLOCK, 1)
        twin.harness.open()
        twin.harness.idle(1)
        twin.device.writes.clear()
        assert twin.engine.audit() == Findings(mendable=[address])
        twin.harness.idle(3)
        assert not twin.device.writes and not twin.engine.counters.healed_blocks


def test_two_faults_are_mended_unless_they_share_a_column():
    volume = filled()
    for block in (2, 5, 2 + WIDTH):
        volume.device.spoil(volume.address_of(block) * BLOCK, 1)
    assert volume.failing_blocks() == [2, 2 + WIDTH]


def test_parity_that_lies_gives_an_error_and_no_wrong_bytes(monkeypatch):
    volume = filled()
    address = volume.address_of(3)
    volume.device.spoil(address * BLOCK, BLOCK)
    monkeypatch.setattr("ftl.format.parity.Header.mend", lambda *_: {address: bytes(BLOCK)})
    assert volume.failing_blocks() == [3]


def test_parity_cannot_pose_as_a_summary():
    volume = Healing(SMALL, "off")
    mask = volume.random.randbytes(BLOCK)
    forged = int.from_bytes(volume.harness.volume_id.ljust(BLOCK, b"\1")) ^ int.from_bytes(mask)
    blocks = [mask, *[bytes(BLOCK)] * (WIDTH - 1), forged.to_bytes(BLOCK)]
    volume.flushed_bytes(0, b"".join(blocks))
    volume.harness.stop()
    posing = [
        data for data in volume.device.blocks.values() if data[:16] == volume.harness.volume_id
    ]
    assert len(posing) == len(volume.summaries()) + 1
    for block in (0, WIDTH):
        twin = volume.twin()
        twin.harness.open(read_only=True)
        twin.device.spoil(twin.address_of(block) * BLOCK, BLOCK)
        assert twin.is_intact()


def test_a_segment_that_fails_again_is_retired_for_good():
    volume = filled(CreateOptions(2 * MIB, 0.7, 256 * KIB, parity=True))
    segment = segment_of(volume, 0)
    for strikes in (1, 2):
        while not (
            blocks := [at for at in range(volume.count) if segment_of(volume, at) == segment]
        ):
            volume.fill(noise)
        volume.harness.idle(600)
        assert segment_of(volume, blocks[0]) == segment
        volume.device.spoil(volume.address_of(blocks[0]) * BLOCK, 1)
        assert volume.is_intact()
        volume.harness.idle(2)
        volume.harness.open()
        assert volume.engine.gauges()["retired_segments"] == strikes - 1
    for restart in (volume.harness.open, volume.harness.stop):
        restart()
        volume.harness.open()
        volume.device.writes.clear()
        for _ in range(6):
            volume.overwrite(noise, 8)
        written = {offset // volume.segment_bytes for offset, _ in volume.device.writes}
        assert len(written) > 15 and segment not in written
        assert volume.engine.log.table.state[segment] == State.RETIRED
    volume.verify()


def test_no_more_segments_are_retired_than_the_cleaner_can_spare(caplog):
    volume = filled()
    for _ in range(25):
        volume.fill(noise)
        volume.harness.idle(600)
        for segment in sorted({segment_of(volume, block) for block in range(volume.count)}):
            volume.device.spoil(segment * volume.segment_bytes + BLOCK, 1)
        assert volume.repair().left == Findings()
        if "no more to be retired" in caplog.text:
            break
    budget = volume.engine.log.space.budget
    assert "no more to be retired" in caplog.text
    assert volume.engine.gauges()["retired_segments"] == budget.expendable_segments
    volume.overwrite(noise)
    volume.verify()


@pytest.mark.parametrize("way", ["noise", "zeroes", "errors"])
def test_a_lost_segment_comes_back_from_the_backup_for_snapshots_too(way):
    volume = Healing(SMALL)
    volume.live_a_little()
    versions = [bytes(volume.image), volume.snapshot]
    volume.harness.idle(600)
    volume.device.spoil(segment_of(volume, 400) * volume.segment_bytes, volume.segment_bytes, way)
    lost = volume.failing_blocks()
    assert len(lost) > WIDTH
    assert volume.repair().left.damaged_blocks == lost
    count = volume.engine.counters.lost_blocks
    assert volume.repair().left.damaged_blocks == lost
    assert volume.engine.counters.lost_blocks == count >= len(lost)

    def backup(wanted):
        found = ((at, image[at * BLOCK :][:BLOCK]) for at in wanted for image in versions)
        return {(at, Checksums.one(block)): block for at, block in found}

    repaired = volume.repair(backup)
    assert set(repaired.restored) >= set(lost) and repaired.left == Findings()
    assert volume.has_everything()
    volume.harness.stop()
    volume.device.unreadable.clear()
    assert volume.harness.rebuild() == [] and volume.has_everything()


def test_the_backup_gives_only_the_very_version_that_was_lost():
    volume = filled()
    older = backup_of(bytes(volume.image))
    volume.flushed_bytes(0, noise(volume.random, 40))
    volume.harness.idle(600)
    for block in range(40):
        volume.device.spoil(volume.address_of(block) * BLOCK, BLOCK)
    lost = volume.failing_blocks()
    assert lost and volume.repair(older).left.damaged_blocks == lost
    assert volume.failing_blocks() == lost


def test_a_block_that_the_cleaner_has_given_up_still_comes_back():
    volume = filled()
    for block in (2, 2 + WIDTH):
        volume.device.spoil(volume.address_of(block) * BLOCK, BLOCK)
    volume.wait(volume.engine.cleaner.mend([segment_of(volume, 2)], unreadable=False))
    volume.harness.stop()
    volume.harness.open()
    assert volume.entries(2, 3)[0, CHECKSUM] == DAMAGED and volume.engine.counters.lost_blocks == 2
    assert volume.repair(backup_of(volume.image)).restored == [2, 2 + WIDTH]
    assert volume.is_intact() and volume.engine.counters.restored_blocks == 2


def test_an_existing_volume_gets_it_only_when_told():
    volume = filled(CreateOptions(8 * MIB, 0.6, MIB))

    def covered():
        return (gauges := volume.engine.gauges())["parity_bytes"] / gauges["live_bytes"]

    assert PARITY_FEATURE not in Superblocks.read(volume.device).current.features
    assert not any(each.has_parity for each in volume.summaries()) and covered() == 0
    assert volume.repair().covered_blocks == 0
    volume.wait(volume.engine.set_parity(True))
    volume.flushed_bytes(0, noise(volume.random, volume.count // 2))
    volume.harness.open()
    assert 0.2 < covered() <= 0.5
    assert volume.repair().covered_blocks >= volume.count // 2 and covered() == 1
    volume.harness.stop()
    volume.harness.rebuild()
    assert covered() == 1
    for segment in {segment_of(volume, block) for block in range(volume.count)}:
        volume.device.spoil(segment * MIB, RUN_BYTES)
    volume.wait(volume.engine.set_parity(False))
    assert volume.is_intact()
    volume.fill(noise)
    assert covered() == 0


def test_small_segments_refuse_it_and_change_nothing():
    volume = filled(CreateOptions(MIB, 0.4, 64 * KIB))
    with pytest.raises(VolumeError, match="parity needs segments of 256 KiB"):
        volume.wait(volume.engine.set_parity(True))
    assert not Superblocks.read(volume.device).current.has_had_parity

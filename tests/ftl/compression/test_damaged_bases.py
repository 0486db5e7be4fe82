"""A delta needs more of the device than its own frame, and so meets more of its faults."""

import errno

import pytest

from ftl.layouts.log.cleaner.quarantine import CONFIRM_SECONDS
from ftl.layouts.log.segments import State
from ftl.map.leaf import ADDRESS
from tests.ftl.compression.rig import SMALL, WIDE, NearCopies, Volume, noise, zeroes
from tests.ftl.harness import BLOCK

DELTAS = [1, 2, 3]


def with_a_dead_base():
    """Returns the volume, and that base's address."""
    volume = Volume(SMALL, "delta")
    volume.fill(noise)
    volume.flush_each([0, *DELTAS], NearCopies(1))
    assert volume.deltas() == DELTAS
    address = volume.entries(0, 1).item(ADDRESS)
    volume.flush_each([0], noise)
    volume.harness.stop()
    volume.harness.open()
    return volume, address


def spoil_reads(volume, address, fault, times=1 << 30):
    """Returns a function that ends the fault."""
    device, read, left = volume.device, volume.device.read, [times]

    def faulty(offset, buffers):
        if not (left[0] and 0 <= address * BLOCK - offset < sum(map(len, buffers))):
            return read(offset, buffers)
        left[0] -= 1
        if fault is None:
            raise OSError(errno.EIO, "bad sector")
        sound, device.blocks[address] = device.blocks[address], fault(volume.random, 1)
        read(offset, buffers)
        device.blocks[address] = sound

    device.read, device.cached = faulty, False
    return lambda: setattr(device, "read", read)


def press_the_cleaner(volume):
    for _ in range(2 * CONFIRM_SECONDS):
        for block in volume.random.sample(range(10, volume.count), 12):
            volume.write(block, noise(volume.random, 1))
        volume.harness.flush()
        volume.harness.idle(1)


@pytest.mark.parametrize("fault", [None, noise, zeroes])
def test_a_base_is_read_again_after_a_glitch(fault):
    volume, address = with_a_dead_base()
    spoil_reads(volume, address, fault, times=1)
    assert volume.failing_blocks() == []
    assert not volume.harness.engine.counters.checksum_failures


@pytest.mark.parametrize("fault", [None, noise, zeroes])
def test_the_cleaner_keeps_deltas_whose_base_may_come_back(fault):
    volume, address = with_a_dead_base()
    end_fault = spoil_reads(volume, address, fault)
    press_the_cleaner(volume)
    assert volume.failing_blocks() == DELTAS == volume.deltas()
    assert volume.harness.engine.gauges()["quarantined_segments"] == 1
    end_fault()
    volume.harness.idle(60)
    press_the_cleaner(volume)
    assert not volume.deltas()
    volume.verify()


def test_lasting_damage_to_a_base_is_found_and_costs_only_its_deltas():
    volume, address = with_a_dead_base()
    volume.device.blocks[address] = noise(volume.random, 1)
    assert volume.failing_blocks() == DELTAS
    assert sorted(volume.harness.engine.audit().damaged_blocks) == DELTAS
    press_the_cleaner(volume)
    assert not volume.deltas() and volume.failing_blocks() == DELTAS
    volume.flush_each(DELTAS, noise)
    volume.verify()


def test_a_segment_is_mended_though_its_deltas_need_many_segments():
    volume, copies = Volume(SMALL, "delta"), NearCopies(1, 6)
    volume.flush_each([0], copies)
    for first in range(1, 97, 32):
        volume.flushed_bytes(first, copies(volume.random, 32))
    engine = volume.harness.engine
    [segment] = set((volume.entries(0, 97)[:, ADDRESS] >> engine.log.table.shift).tolist())
    volume.flush_each(range(97, volume.count), noise)
    for _ in range(40):
        volume.flush_each(volume.random.sample(range(97, volume.count), 4), noise)
    assert engine.log.table.state[segment] == State.CLOSED
    volume.harness.runtime.wait(
        volume.harness.runtime.spawn(engine.cleaner.mend([segment], unreadable=False))
    )
    assert not volume.deltas()
    volume.verify()


@pytest.mark.parametrize("damaged", ["base", "its summary"])
def test_a_flush_with_a_damaged_base_is_not_taken_for_a_torn_one(damaged):
    """Its blocks would otherwise come back with older contents, and without an error."""
    volume, copies = Volume(WIDE, "delta"), NearCopies(1)
    volume.flush_each([1, 2], noise)
    volume.flush_each([0], copies)
    address = volume.entries(0, 1).item(ADDRESS)
    volume.flush_each([49], noise)
    volume.harness.idle(1000)
    volume.flush_each([50], noise)
    volume.flushed_bytes(1, copies(volume.random, 1) + noise(volume.random, 1))
    assert volume.deltas() == [1]
    for at in [address, address - 1][: 1 + (damaged == "its summary")]:
        volume.device.blocks[at] = noise(volume.random, 1)
    # A power cut, which leaves nothing in staging to say that the flush had finished.
    volume.harness.staging[:] = bytes(len(volume.harness.staging))
    volume.harness.open()
    assert volume.failing_blocks() == [0, 1]

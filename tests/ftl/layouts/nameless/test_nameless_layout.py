"""The volume as a nameless device's client: crash points, callbacks and leaks."""

import copy
import random

import numpy as np
import pytest

from ftl.core.errors import DamageError
from ftl.core.findings import Findings
from ftl.core.runtime import Lane
from ftl.core.units import MIB
from ftl.devices import nand
from tests.ftl.harness import BLOCK
from tests.ftl.kinds import KINDS

BLOCKS = MIB // BLOCK


class Full:
    """A volume with no spare space and every block written, beside what it should hold."""

    def __init__(self):
        self.volume = KINDS["nameless"].harness(0)
        self.model = bytearray(MIB)
        self._random = random.Random(0)
        self.write(range(BLOCKS))
        self.commit()

    def write(self, blocks):
        for block in blocks:
            data = self._random.randbytes(BLOCK)
            self.volume.write(block * BLOCK, data)
            self.model[block * BLOCK : (block + 1) * BLOCK] = data

    def zero(self, block):
        self.volume.zero(block * BLOCK, BLOCK)
        self.model[block * BLOCK : (block + 1) * BLOCK] = bytes(BLOCK)

    def commit(self):
        self.volume.flush()
        self.volume.runtime.wait(self.volume.runtime.spawn(self.commits.commit()))
        self.volume.runtime.poll()

    @property
    def commits(self):
        return self.volume.engine.commits

    def figure(self, name):
        return self.volume.device.counters()["nand"][name]

    def name_of(self, block):
        return self.volume.engine.block_map.lookup(block)[0] - 2

    def churn_until(self, enough):
        for _ in range(500):
            self.write(self._random.sample(range(16), 8))
            self.volume.flush()
            if enough():
                return
        raise AssertionError("it never happened")

    def pending_cold_blocks(self):
        """Blocks whose callbacks the volume has been given, but cannot commit."""
        self.volume.runtime.held.add(Lane.COMMIT)

        def cold():
            _, new, metadata = self.volume.device.migrations()
            blocks = metadata[:, :4].copy().view("<u4").ravel()
            return blocks[(blocks >= 16) & (new != nand.NO_NAME)].tolist()

        self.churn_until(lambda: len(cold()) >= 3)
        return cold()

    def crash(self):
        """Staging is lost too, so only the WAL and the device can tell what was written."""
        self.volume.staging = bytearray(len(self.volume.staging))
        self.volume.open()

    def verify(self):
        assert self.volume.read(0, MIB) == self.model
        self.commit()
        stored = sum(any(self.model[at : at + BLOCK]) for at in range(0, MIB, BLOCK))
        assert self.figure("pages_used") == stored
        assert self.volume.engine.gauges()["live_bytes"] == stored * BLOCK
        assert self.figure("pending_migrations") == 0
        assert self.volume.audit() == Findings()


@pytest.fixture
def full():
    return Full()


def test_a_full_volume_needs_no_spare_and_no_cleaner(full):
    full.churn_until(lambda: full.figure("migrations") > 10)
    assert full.volume.engine.counters.cleaner_moved_bytes == 0
    full.verify()


def test_a_crash_after_the_data_and_its_committed_name(full):
    full.write([7])
    full.commit()
    full.crash()
    full.verify()


def test_a_crash_after_the_data_and_before_the_map_has_its_name(full):
    name, received = full.name_of(7), full.figure("pages_received")
    full.write([7])
    full.volume.engine.flush()
    while full.figure("pages_received") == received:
        assert full.volume.runtime.step()
    assert full.name_of(7) == name
    full.crash()
    full.verify()


def test_a_crash_before_the_new_names_are_committed(full):
    full.volume.runtime.held.add(Lane.COMMIT)
    number = full.commits.number
    # Enough for the names in the WAL to be given to other blocks.
    full.write(random.Random(1).choices(range(BLOCKS), k=600))
    full.zero(9)
    full.volume.flush()
    assert full.commits.number == number
    full.crash()
    full.verify()


def test_a_crash_between_a_migration_and_its_callback(full):
    full.pending_cold_blocks()
    full.crash()
    full.verify()


def test_a_callback_is_acknowledged_only_once_committed(full):
    full.pending_cold_blocks()
    pending = set(full.volume.device.migrations().old_names.tolist())
    full.write(range(16))
    full.volume.flush()
    full.volume.idle(6)
    assert pending <= set(full.volume.device.migrations().old_names.tolist())
    full.volume.runtime.held.clear()
    full.volume.runtime.poll()
    assert full.figure("pending_migrations") == 0


def test_reads_overwrites_and_trims_during_a_pending_callback(full):
    overwritten, trimmed, *_ = full.pending_cold_blocks()
    assert full.volume.read(0, MIB) == full.model
    full.write([overwritten])
    full.zero(trimmed)
    full.volume.flush()
    assert full.volume.read(0, MIB) == full.model
    full.volume.runtime.held.clear()
    full.verify()


@pytest.mark.parametrize("change", [lambda full: full.write([7]), lambda full: full.zero(7)])
def test_a_page_outlives_the_reads_that_use_it(full, change):
    before = bytes(full.model[7 * BLOCK : 8 * BLOCK])
    full.volume.runtime.held.add(Lane.READ)
    reading = full.volume.engine.read(7 * BLOCK, BLOCK)
    change(full)
    flushing = full.volume.engine.flush()
    full.volume.runtime.poll()
    full.volume.runtime.held.clear()
    assert full.volume.runtime.wait(reading) == before
    full.volume.runtime.wait(flushing)
    full.verify()


@pytest.mark.parametrize("killed", [False, True])
def test_a_block_trimmed_on_its_way_to_the_device_stays_zero(full, killed):
    full.volume.runtime.held.add(Lane.WRITE)
    received = full.figure("pages_received")
    full.write([7, 8])
    full.volume.engine.flush()
    full.volume.runtime.poll()
    full.zero(7)
    full.volume.runtime.held.clear()
    while full.figure("pages_received") == received:
        assert full.volume.runtime.step()
    if killed:
        full.volume.open()
    full.verify()
    assert full.volume.rebuild() == []
    full.verify()


def test_leaked_pages_are_freed_after_a_crash(full):
    device = full.volume.device
    _, metadata, _ = device.scan()
    # A second page for a block, as a write without its free would leave; and a stranger's page.
    block = int(metadata[0, :4].copy().view("<u4")[0])
    device.nameless_write([full.model[block * BLOCK : (block + 1) * BLOCK]], metadata[:1])
    device.nameless_write([bytes(BLOCK)], np.zeros((1, nand.METADATA_BYTES), np.uint8))
    full.crash()
    full.verify()


def test_a_device_that_lost_synced_pages_is_refused(full):
    backing = copy.deepcopy(full.volume.device._backing)
    full.write([7])
    full.commit()
    full.volume.device = nand.open_nand(backing)
    with pytest.raises(DamageError, match="lost pages"):
        full.crash()


def test_a_damaged_page_is_an_error_and_is_found(full):
    blocks = full.volume.device._backing.blocks
    for address in [a for a, data in blocks.items() if data == full.model[7 * BLOCK : 8 * BLOCK]]:
        blocks[address] = bytes(BLOCK)
    with pytest.raises(OSError, match="damaged"):
        full.volume.read(7 * BLOCK, BLOCK)
    assert full.volume.audit() == Findings(damaged_blocks=[7])

"""Damaged bytes on the data device cost the blocks concerned, as errors, and nothing else."""

import errno
import itertools
from contextlib import suppress
from functools import cache
from random import Random

import pytest

from ftl.core.errors import DamageError
from ftl.core.findings import Findings
from ftl.core.units import MIB
from ftl.layouts.log.cleaner.quarantine import CONFIRM_SECONDS
from tests.crash.client import payload
from tests.crash.kinds import DIRECTORY_LOST, KILL, POWER, Discarding, Kind, tiny
from tests.crash.machine import Machine
from tests.ftl.harness import BLOCK, ZEROES

BLOCKS = 64


class Subject:
    """A well-used volume with a trimmed range, and a list of what each block should hold."""

    def __init__(self, machine, blocks):
        self.machine, self.blocks = machine, blocks
        self.disk = machine.disks["data"]
        self.random = Random(0)

    def after(self, cut):
        return Subject(self.machine.after(cut, 0), self.blocks.copy())

    def write(self, block):
        self.blocks[block] = payload(self.machine.random, BLOCK)
        self.machine.write(block * BLOCK, self.blocks[block])

    def trim(self, first, count):
        self.machine.wait(self.machine.engine.zero(first * BLOCK, count * BLOCK))
        self.blocks[first : first + count] = [ZEROES] * count

    def churn(self, writes, spare=()):
        others = [b for b in range(BLOCKS) if b not in spare and self.blocks[b] != ZEROES]
        for index in range(writes):
            self.write(self.random.choice(others))
            if index % 20 == 0:
                self.machine.idle(0.5)
        self.machine.flush()

    def copies_of(self, block):
        return [at for at, value in self.disk.blocks.items() if value == self.blocks[block]]

    def flip(self, address, at=2000):
        value = bytearray(self.disk.blocks[address])
        value[at] ^= 4
        self.disk.blocks[address] = bytes(value)

    def failing_blocks(self, ignored=()):
        """Every other block must be right."""
        engine, failing = self.machine.engine, []
        for block, expected in enumerate(self.blocks):
            try:
                found = engine.try_read(block * BLOCK, BLOCK)
                found = found or self.machine.read(block * BLOCK, BLOCK)
            except OSError as error:
                assert error.errno == errno.EIO
                failing.append(block)
            else:
                assert block in ignored or found == expected, f"block {block} has wrong data"
        return failing

    def findings(self):
        self.machine.runtime.poll()
        return self.machine.engine.audit()


@cache
def used(clean):
    subject = Subject(Machine(Kind(tiny()), 3), [ZEROES] * BLOCKS)
    subject.machine.open()
    for block in range(BLOCKS):
        subject.write(block)
    subject.churn(300)
    subject.trim(40, 8)
    subject.churn(15)
    # The last flush has no later one to vouch for it.
    subject.write(0)
    subject.machine.flush()
    if clean:
        subject.machine.stop()
    return subject


def opened(clean=True):
    subject = used(clean).after(KILL)
    subject.machine.open()
    return subject


def test_a_damaged_block_fails_until_overwritten_through_cleaning_restart_and_rebuild(caplog):
    subject = opened()
    hurt = [7, 30]
    addresses = [address for block in hurt for address in subject.copies_of(block)]
    for address in addresses:
        subject.flip(address)
    flipped = {address: subject.disk.blocks[address] for address in addresses}
    assert subject.failing_blocks() == hurt
    assert "damaged" in caplog.text and subject.machine.engine.counters.checksum_failures
    for offset, length in [(7 * BLOCK + 512, 512), (6 * BLOCK, BLOCK + 1), (0, BLOCKS * BLOCK)]:
        assert subject.machine.engine.try_read(offset, length) is None
        with pytest.raises(OSError, match="damaged"):
            subject.machine.read(offset, length)
    assert subject.machine.read(8 * BLOCK, 22 * BLOCK) == b"".join(subject.blocks[8:30])
    with pytest.raises(OSError, match="damaged"):
        subject.machine.write(7 * BLOCK, bytes(512))

    # The cleaner must find the same wrong bytes for a while before it believes them.
    for _ in range(3):
        subject.churn(400, spare=hurt)
        subject.machine.idle(CONFIRM_SECONDS)
        # A block may come back to a place that it once had.
        flipped = {at: value for at, value in flipped.items() if subject.disk.blocks[at] == value}
    assert not flipped, "never moved"
    for cut in (KILL, POWER, DIRECTORY_LOST):
        assert subject.failing_blocks() == hurt
        assert sorted(subject.findings().damaged_blocks) == hurt
        subject = subject.after(cut)
        subject.machine.open()
        subject.churn(100, spare=hurt)
    assert subject.failing_blocks() == hurt

    subject.write(7)
    subject.trim(30, 1)
    subject.machine.flush()
    assert subject.failing_blocks() == [] and subject.findings() == Findings()


def test_a_damaged_block_that_begins_like_an_escaped_one_is_not_mended_into_wrong_data():
    subject = opened()
    subject.blocks[5] = subject.machine.volume_id + payload(subject.random, BLOCK - 16)
    subject.machine.write(5 * BLOCK, subject.blocks[5])
    subject.machine.flush()
    for address, value in list(subject.disk.blocks.items()):
        if value[8:] == subject.blocks[5][8:]:
            subject.flip(address)
    subject.churn(600, spare=[5])
    assert subject.failing_blocks() == [5]
    subject = subject.after(DIRECTORY_LOST)
    subject.machine.open()
    assert subject.failing_blocks() == [5]


def each_block_damaged(clean, cut):
    for address in sorted(used(clean).disk.blocks):
        subject = used(clean).after(cut)
        holders = [b for b in range(BLOCKS) if address in subject.copies_of(b)]
        subject.flip(address, 100)
        print(f"address {address}")
        yield subject, holders


def test_a_rebuild_looks_behind_a_damaged_summary_for_word_of_a_later_sync():
    """Wherever in a segment the last flush but one lies, and in whichever epoch that was opened."""
    base = opened()
    for count in range(20):
        subject = base.after(KILL)
        subject.machine.open()
        for block in [*range(count), 50, 51]:
            subject.write(block)
            subject.machine.flush()
        wreck = subject.after(DIRECTORY_LOST)
        address = subject.copies_of(50)[0] - 1
        wreck.flip(address, 100)
        with suppress(DamageError):
            wreck.machine.open()
            assert wreck.failing_blocks() == [], f"after {count} flushes"


@pytest.mark.parametrize("zeroed", [False, True])
def test_a_rebuild_finds_a_damaged_segment_beyond_discarded_ones(zeroed):
    options = {"placement": "none", "idle_cleaning": False}
    machine = Machine(Kind(tiny(2 * MIB, 0.5), stack=Discarding(), options=options), 3)
    subject = Subject(machine, [ZEROES] * 200)
    machine.open()
    for block in range(200):
        subject.write(block)
    machine.flush()
    subject.trim(20, 180)
    machine.idle(12)
    for block in (5, 6):
        subject.write(block)
        machine.flush()
    wreck, segment_blocks = subject.after(DIRECTORY_LOST), machine.geometry.segment_blocks
    first = subject.copies_of(5)[0] // segment_blocks * segment_blocks
    assert wreck.disk.blocks[first - 2 * segment_blocks] == ZEROES
    wreck.disk.blocks[first] = ZEROES if zeroed else b"\1" * BLOCK
    with pytest.raises(DamageError, match="--force"):
        wreck.machine.open()


def test_a_bad_sector_in_unused_space_does_not_stop_a_rebuild():
    subject = Subject(Machine(Kind(tiny()), 3), [ZEROES] * BLOCKS)
    subject.machine.open()
    subject.write(3)
    subject.machine.stop()
    wreck = subject.after(DIRECTORY_LOST)
    blocks = wreck.machine.geometry.segment_blocks
    wreck.disk.unreadable = {blocks + 9, 2 * blocks + 7}
    wreck.machine.open()
    assert wreck.failing_blocks() == []


def test_with_a_sound_map_any_damaged_block_costs_itself_at_most():
    faults = set()
    for index, (subject, holders) in enumerate(each_block_damaged(True, KILL)):
        subject.machine.open()
        failing = subject.failing_blocks()
        assert set(failing) <= set(holders)
        findings = subject.findings()
        assert findings.damaged_blocks == failing
        faults.update(fault.split(" at byte")[0].split(":")[0] for fault in findings.faults)
        if findings.faults and index % 2:
            # Cleaning gets past a damaged summary or hole map, and so mends the log.
            subject.churn(500)
            assert subject.failing_blocks() == []
            assert subject.machine.engine.gauges()["failure"] is None
    assert faults == {"the summary", "a hole map is damaged"}


@pytest.mark.parametrize(
    ("clean", "cut"), [(False, KILL), (True, DIRECTORY_LOST), (False, DIRECTORY_LOST)]
)
def test_recovery_over_any_damaged_block_refuses_or_gives_no_wrong_data(clean, cut):
    refusals = 0
    # With the directory gone, damage to the last flush before a crash looks like a torn write.
    ignored = [0] if cut.rebuilds and not clean else []
    for subject, holders in each_block_damaged(clean, cut):
        try:
            subject.machine.open()
        except DamageError:
            refusals += 1
            subject.machine.rebuild(force=True)
            subject.machine.open()
            for block in range(BLOCKS):
                subject.write(block)
            holders = []
        assert set(subject.failing_blocks(ignored)) <= set(holders)
    assert refusals or not cut.rebuilds


def test_an_unreadable_sector_does_not_stop_the_cleaner():
    for block in (3, 20, 55):
        subject = opened()
        subject.disk.unreadable.update(subject.copies_of(block))
        assert subject.failing_blocks() == [block]
        subject.churn(700, spare=[block])
        assert subject.failing_blocks() == [block]
        assert subject.machine.engine.gauges()["failure"] is None
        subject.write(block)
        assert subject.failing_blocks() == []


def test_an_unreadable_summary_costs_no_data():
    summaries = [
        at
        for at, value in used(True).disk.blocks.items()
        if value[:16] == used(True).machine.volume_id
    ]
    for address in summaries[::4]:
        subject = opened()
        subject.disk.unreadable.add(address)
        subject.churn(400)
        assert subject.failing_blocks() == []
        assert subject.machine.engine.gauges()["failure"] is None


def test_a_device_that_cannot_be_read_for_a_while_loses_nothing():
    subject = opened()
    machine = subject.machine

    def no_reads(site):
        if site == "read":
            raise OSError(errno.EIO, "Input/output error")

    machine.observe = no_reads
    with pytest.raises(OSError) as stuck:
        for _ in range(2000):
            block = subject.random.randrange(BLOCKS)
            before = subject.blocks[block]
            subject.write(block)
            machine.idle(0.5)
    assert stuck.value.errno == errno.EIO
    subject.blocks[block] = before
    machine.idle(30)
    machine.observe = lambda site: None
    machine.idle(600)
    assert subject.failing_blocks() == []
    subject.churn(200)
    assert subject.failing_blocks() == []


def test_a_directory_copied_while_running_is_refused_or_caught_up():
    subject, copies, outcomes = opened(), [], set()
    for _ in range(12):
        copies.append(subject.machine.after(KILL, 0))
        subject.churn(subject.random.choice([2, 10, 40]))
        for old in copies:
            mixed = subject.after(KILL)
            mixed.machine.store, mixed.machine.staging = old.store.copy(), old.staging.copy()
            try:
                mixed.machine.open()
            except DamageError as error:
                assert "older than its data" in str(error)
                outcomes.add("refused")
            else:
                assert mixed.failing_blocks() == []
                outcomes.add("caught up")
    assert outcomes == {"refused", "caught up"}


def test_data_copied_while_running_is_refused_under_a_later_directory():
    subject, copies = opened(), []
    for _ in range(8):
        copies.append(subject.disk.copy(subject.random))
        subject.churn(subject.random.choice([2, 10, 40]))
        subject.machine.idle(subject.random.choice([0, 6]))
        for old, cut in itertools.product(copies, (KILL, POWER)):
            mixed = subject.after(cut)
            disk = mixed.machine.disks["data"] = old.copy(subject.random)
            try:
                mixed.machine.open()
            except DamageError:
                assert disk.blocks == old.blocks
            else:
                # Staging alone knew of these flushes, and the power cut has taken that back.
                assert cut is POWER and mixed.failing_blocks(ignored=range(BLOCKS)) == []

"""What the controller of free space is for, as writers see it."""

import errno

import numpy as np
import pytest

from ftl.core.runtime import Lane
from ftl.core.units import KIB, MIB
from ftl.layouts.log.segments import State
from ftl.placement.victims import VICTIM_RULES
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, Harness, MemoryDevice

PAYLOAD = memoryview(bytes(BLOCK))
#: The blocks that a writer sends at once.
STEP = 16


class WatchedDevice(MemoryDevice):
    def __init__(self, size_bytes):
        super().__init__(size_bytes)
        self.fails_reads, self.reads = False, []

    def read(self, offset, buffers):
        if self.fails_reads:
            raise OSError(errno.EIO, "the device is away")
        self.reads.append(offset)
        super().read(offset, buffers)


class FullVolume(Harness):
    def __init__(self, settings, **options):
        device = WatchedDevice(settings.geometry().device_bytes)
        super().__init__(settings, device=device, placement="none", **options)
        self.counters, self.table = self.engine.counters, self.engine.log.table
        self.chooser = np.random.default_rng(0)
        # Slowly enough to wait for no commit.
        for blocks in np.split(np.arange(self.geometry.blocks), 32):
            self.runtime.wait(self.engine.scatter(blocks, PAYLOAD))
            self.runtime.poll()
        self.flush()

    def start_write(self, count=STEP):
        return self.engine.scatter(self.chooser.integers(self.geometry.blocks, size=count), PAYLOAD)

    async def write_and_flush(self):
        await self.start_write()
        await self.engine.flush()

    def write_calmly(self, blocks):
        """The engine has time for all its work. Returns how many segments it kept free."""
        free = []
        for _ in range(blocks // STEP):
            self.runtime.wait(self.runtime.spawn(self.write_and_flush()))
            self.runtime.poll()
            free.append(self.table.free_count)
        return np.mean(free)

    def write_with_slow_commits(self, blocks, commit_blocks):
        """A commit takes as long as writing `commit_blocks`. Returns how many were waited for."""
        waits = since = 0
        self.runtime.held.add(Lane.COMMIT)
        for _ in range(blocks // STEP):
            write = self.runtime.spawn(self.write_and_flush())
            self.runtime.poll()
            since += STEP * self.engine.commits.running
            while not write.done or since >= commit_blocks:
                waits, since = waits + (not write.done), 0
                self.let_one_commit_through()
        self.runtime.held.clear()
        return waits

    def let_one_commit_through(self):
        commits = self.counters.wal_commits
        self.runtime.held.clear()
        while self.counters.wal_commits == commits:
            assert self.runtime.step()
        self.runtime.held.add(Lane.COMMIT)
        self.runtime.poll()

    def run_out_of_space(self):
        """Writers use up all that they may while nothing can be cleaned. Then that is over."""
        self.device.fails_reads = True
        with pytest.raises(OSError, match="the cleaner cannot read"):
            self.write_calmly(self.geometry.blocks)
        self.device.fails_reads = False
        self.clock.seconds += 3600
        self.device.reads.clear()


def test_a_writer_comes_to_wait_for_fewer_slow_commits_and_calm_gives_the_space_back():
    volume = FullVolume(CreateOptions(12 * MIB, 0.5, 128 * KIB))
    volume.write_calmly(3600)
    usual = volume.write_calmly(400)
    first, second, third = (volume.write_with_slow_commits(640, 96) for _ in range(3))
    raised = volume.write_calmly(400)
    volume.write_calmly(6400)
    assert second + third < first
    assert raised > 1.5 * usual > volume.write_calmly(400)


@pytest.mark.parametrize("segment_bytes", [256 * KIB, 2 * MIB])
def test_writers_leave_the_cleaner_room_for_a_full_victim(segment_bytes):
    volume = FullVolume(CreateOptions(8 * segment_bytes, 0.5, segment_bytes))
    capacity = volume.engine.budget.capacity
    # Writes in order give the cleaner nothing to move, so only writers use up space.
    volume.runtime.held.add(Lane.COMMIT)
    write = volume.engine.scatter(np.tile(np.arange(volume.geometry.blocks), 2), PAYLOAD)
    volume.runtime.poll()
    volume.flush()
    assert not write.done and not volume.counters.cleaner_moved_bytes
    fullest = 1 + volume.table.live[1:].argmax()
    assert volume.table.live[fullest] >= capacity - 2
    assert volume.table.free_count >= 1 and volume.engine.log.space.can_move(fullest)
    volume.runtime.held.clear()
    volume.runtime.wait(write)


def test_a_writer_is_slowed_while_the_cleaner_catches_up_but_never_waits_for_all_of_that():
    volume = FullVolume(CreateOptions(32 * MIB, 0.3, 128 * KIB))
    # After slow commits the cleaner aims high, so it has far to go.
    volume.write_with_slow_commits(5000, commit_blocks=5000)
    volume.run_out_of_space()
    volume.engine.tick()
    cleaned = []
    for _ in range(300):
        before = volume.counters.cleaned_segments
        volume.runtime.wait(volume.start_write(1))
        cleaned.append(volume.counters.cleaned_segments - before)
    assert max(cleaned) <= 10 < sum(cleaned) / 3
    # No burst of a segment's worth gets by without cleaning.
    assert np.diff(np.flatnonzero([1, *cleaned, 1])).max() < volume.engine.budget.capacity


@pytest.mark.parametrize("has_space", [True, False])
def test_without_space_the_emptiest_victim_goes_first_whatever_the_rule(monkeypatch, has_space):
    # The worst of rules: the fullest first.
    monkeypatch.setitem(VICTIM_RULES, "greedy", lambda facts: facts.utilisation)
    volume = FullVolume(CreateOptions(8 * MIB, 0.4, 128 * KIB), victim="greedy")
    table, device = volume.table, volume.device
    device.reads.clear()
    if not has_space:
        volume.run_out_of_space()
        volume.engine.tick()
    while not device.reads:
        if not volume.runtime.step():
            volume.start_write()
    victim = device.reads[0] // volume.geometry.segment_bytes
    others = table.live[table.state == State.CLOSED]
    assert others.min() < others.max()
    assert (table.live[victim] <= others.min()) != has_space

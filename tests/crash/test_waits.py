"""On a full and aged volume, no commit waits long for the cleaner or a copy, in modelled time."""

from functools import partial
from random import Random

import numpy as np
import pytest

from ftl.core.findings import Findings
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Future, Lane
from ftl.core.units import MIB
from ftl.engine.base import TICK_SECONDS
from ftl.engine.staging import staging_bytes
from ftl.engine.translating import as_step
from ftl.format.frames import DELTA
from ftl.format.superblock import Superblocks
from ftl.map.leaf import FRAME
from ftl.volume.assembly import Storage, format_volume, open_engine
from ftl.volume.create_options import CreateOptions
from tests.crash.timed import TimedDisk, TimedRuntime
from tests.ftl.harness import BLOCK, Clock, Harness, MemoryDevice
from wal.store import MemoryStore

SETTINGS = CreateOptions(96 * MIB, 0.45, erase_block_bytes=4 * MIB, parity=True)
NOISE = memoryview(Random(0).randbytes(MIB))


class Aged:
    def __init__(self, bytes_per_second):
        geometry, store = SETTINGS.geometry(), MemoryStore()
        self.disk, self.clock = TimedDisk(geometry.device_bytes), Clock()
        format_volume(self.disk, store, geometry, bytes(range(16)), parity=True)
        self.runtime, self.random = TimedRuntime(self.disk, self.clock), Random(1)
        self._storage = Storage(self.disk, store, bytearray(staging_bytes(geometry.blocks)))
        self.open()
        draws = np.random.default_rng(0).integers(geometry.blocks, size=3 * geometry.blocks // 2)
        self.runtime.wait(self.engine.scatter(np.arange(geometry.blocks), NOISE[:BLOCK]))
        self.disk.limit(500, bytes_per_second)
        self.runtime.wait(self.engine.scatter(draws, NOISE[:BLOCK]))
        self.runtime.wait(self.engine.flush())
        self._tick()

    def open(self):
        superblocks = Superblocks.read(self.disk)
        self.engine = open_engine(superblocks, self._storage, self.runtime, OpenOptions())

    def _tick(self):
        self.engine.tick()
        self.runtime.after(TICK_SECONDS, self._tick)

    def sleep(self, seconds):
        self.runtime.after(seconds, partial((woken := Future(self.runtime)).resolve, None))
        return woken

    async def commits(self, seconds, most_pause):
        """Returns the longest."""
        longest, end = 0, self.clock.seconds + seconds
        while self.clock.seconds < end:
            began = self.clock.seconds
            for block in self.random.sample(range(self.engine.size_bytes // BLOCK), 4):
                await self.engine.write(block * BLOCK, NOISE[:BLOCK])
            await self.engine.flush()
            longest = max(longest, self.clock.seconds - began)
            await self.sleep(self.random.uniform(0, most_pause))
        return longest

    async def copy(self, size_bytes):
        """Returns how long it took."""
        began = self.clock.seconds
        for offset in range(0, size_bytes, MIB):
            await self.engine.write(offset, NOISE)
        await self.engine.flush()
        return self.clock.seconds - began

    def run(self, *works):
        return [self.runtime.wait(each) for each in [*map(self.runtime.spawn, works)]]


@pytest.mark.parametrize("bytes_per_second, slack", [(100e6, 1), (20e6, 5)])
def test_a_commit_alone(bytes_per_second, slack):
    volume = Aged(bytes_per_second)
    # For a second after bulk writes, or until commits show their end, more are expected.
    volume.runtime.wait(volume.sleep(1.5))
    before = volume.engine.counters.cleaned_segments
    [trickle], [steady] = volume.run(volume.commits(20, 2)), volume.run(volume.commits(6, 0))
    assert volume.engine.counters.cleaned_segments > before + 5
    assert max(trickle, steady) <= 0.05 * slack


def test_commits_that_follow_a_copy_at_once():
    volume = Aged(100e6)
    volume.run(volume.copy(16 * MIB))
    volume.run(volume.commits(0.3, 0))
    assert volume.engine.log.pace.piece_bytes() == MIB
    assert volume.run(volume.commits(1, 0))[0] <= 0.05


def test_the_first_commits_after_a_start():
    volume = Aged(20e6)
    volume.runtime.wait(volume.engine.stop())
    volume.open()
    volume.runtime.wait(volume.sleep(0.1))
    assert volume.engine.log.space.is_cleaning
    assert volume.engine.log.pace.piece_bytes() == MIB
    assert volume.run(volume.commits(3, 0.1))[0] <= 0.25


@pytest.mark.parametrize("bytes_per_second, slack", [(100e6, 1), (20e6, 5)])
def test_a_commit_beside_a_copy(bytes_per_second, slack):
    alone, beside = Aged(bytes_per_second), Aged(bytes_per_second)
    [alone_seconds] = alone.run(alone.copy(64 * MIB))
    seconds, longest = beside.run(beside.copy(64 * MIB), beside.commits(alone_seconds, 0.1))
    assert longest <= 0.2 * slack
    assert alone_seconds / seconds >= 0.85


def test_a_snapshot_does_not_wait_for_a_copy_to_end():
    volume = Aged(20e6)

    async def snapshot():
        await volume.sleep(1)
        began = volume.clock.seconds
        await volume.engine.snapshots.create("taken")
        return volume.clock.seconds - began

    seconds, _, waited = volume.run(volume.copy(24 * MIB), volume.commits(3, 0.1), snapshot())
    assert waited <= 1 and seconds > 2


def on_host(settings, **options):
    device = MemoryDevice(settings.geometry().device_bytes)
    device.is_host_storage = True
    return Harness(settings, device=device, **options)


def full():
    volume = on_host(CreateOptions(64 * MIB, 0.25, MIB))
    blocks = volume.geometry.blocks
    draws = np.random.default_rng(0).integers(blocks, size=blocks)
    volume.runtime.wait(volume.engine.scatter(np.r_[:blocks, draws], NOISE[:BLOCK]))
    volume.flush()
    return volume


@pytest.mark.parametrize("is_defragmenting", [False, True])
def test_commits_go_on_while_the_cleaner_has_borrowed_all_the_free_space(is_defragmenting):
    volume = full()
    engine, space = volume.engine, volume.engine.log.space
    volume.runtime.poll()
    volume.runtime.held.add(Lane.COMMIT)
    # Spread out, so that it empties no segment by itself.
    copy = [engine.write(offset, NOISE[: MIB // 8]) for offset in range(0, 64 * MIB, MIB // 2)]
    volume.runtime.poll()
    assert not copy[-1].done and space.free_blocks() < 0
    if is_defragmenting:
        copy.append(volume.runtime.spawn(engine.defragment(as_step(lambda done, total: None))))
        # It asks for room again at each sign of progress.
        for _ in range(20):
            engine._health.progress.notify()
            volume.runtime.poll()
    for number in range(4):
        volume.write(number * MIB + MIB // 4, NOISE[: 4 * BLOCK])
        volume.flush()
    assert space.free_blocks() < 0
    volume.runtime.held.clear()
    for each in copy:
        volume.runtime.wait(each)
    assert volume.audit() == Findings()


def test_the_space_set_aside_stays_while_the_cleaner_has_victims():
    volume = Aged(100e6)
    space, given_up = volume.engine.log.space, []

    async def watch():
        while True:
            given_up.append(space._is_tight)
            await volume.sleep(0.005)

    volume.runtime.spawn(watch())
    volume.run(volume.copy(96 * MIB), volume.commits(3, 0.1))
    assert len(given_up) > 100 and not any(given_up)


@pytest.mark.parametrize("is_kept_up", [False, True])
def test_a_few_small_writes_pass_however_long_the_backlog_is(is_kept_up):
    volume = on_host(CreateOptions(64 * MIB, 0.25, MIB))
    engine = volume.engine
    volume.write(0, NOISE[:BLOCK])
    volume.flush()
    volume.runtime.held.add(Lane.WRITE)
    copy = [engine.write(offset * MIB, NOISE) for offset in range(7)]
    volume.runtime.poll()
    assert all(each.done for each in copy)
    engine.log.pace.most_bytes = MIB
    engine.log._staging.revoke_credits()
    # As defrag and repair ask before each piece. That must not use up what small writes may have.
    upkeep = [volume.runtime.spawn(engine._sealer.writable()) for _ in range(100 * is_kept_up)]
    volume.runtime.poll()
    small = [engine.write(32 * MIB + 2 * number * BLOCK, NOISE[:BLOCK]) for number in range(3000)]
    volume.runtime.poll()
    assert 128 <= sum(each.done for each in small) <= 1024
    volume.runtime.held.clear()
    for each in *small, *upkeep:
        volume.runtime.wait(each)
    assert volume.audit() == Findings()


def test_the_cleaner_begins_no_read_while_a_flush_waits():
    volume = full()
    volume.runtime.poll()
    volume.runtime.held.add(Lane.WRITE)
    volume.write(0, NOISE[:BLOCK])
    flush, counters = volume.engine.flush(), volume.engine.counters
    before = counters.cleaner_read_bytes
    volume.engine.cleaner.rewrite([int(volume.engine.log.table.live[1:].argmax()) + 1])
    volume.runtime.poll()
    assert not flush.done and counters.cleaner_read_bytes == before
    volume.runtime.held.clear()
    volume.runtime.poll()
    assert flush.done and counters.cleaner_read_bytes > before


def slow_down_commits(volume, bare_seconds, leaf_seconds):
    """Returns how many leaves each has saved."""
    commit, counts = volume.store.commit, []

    def slow_commit(changes):
        counts.append(len(changes.leaves))
        volume.clock.seconds += bare_seconds + leaf_seconds * counts[-1]
        commit(changes)

    volume.store.commit = slow_commit
    return counts


@pytest.mark.parametrize("bare_seconds", [0, 0.2])
@pytest.mark.parametrize("leaf_seconds, most", [(0.002, 32), (0, 256)])
def test_a_checkpoint_saves_few_leaves_at_once_if_they_are_slow(bare_seconds, leaf_seconds, most):
    volume = on_host(CreateOptions(128 * MIB))
    counts = slow_down_commits(volume, bare_seconds, leaf_seconds)
    while sum(counts) < 512:
        volume.runtime.wait(volume.engine.scatter(np.arange(volume.geometry.blocks), NOISE[:BLOCK]))
        volume.flush()
        volume.runtime.wait(volume.runtime.spawn(volume.engine.commits.commit()))
    assert max(counts) == most


def test_writers_that_wait_for_leaves_get_many_from_each_commit():
    volume = on_host(CreateOptions(4096 * MIB), map_cache_bytes=8 * MIB)
    counts, random = slow_down_commits(volume, 0.06, 0.00005), np.random.default_rng(0)
    for _ in range(20):
        blocks = random.integers(volume.geometry.blocks, size=1000)
        volume.runtime.wait(volume.engine.scatter(blocks, NOISE[:BLOCK]))
        volume.flush()
    assert sum(counts) > 500 * len(counts)


@pytest.mark.parametrize("is_beside_a_copy", [False, True])
def test_a_flush_waits_for_the_search_only_if_no_other_client_does(is_beside_a_copy):
    volume = on_host(CreateOptions(64 * MIB), compression="delta")
    volume.write(0, NOISE)
    volume.flush()
    volume.runtime.held.add(Lane.COMPRESS)
    volume.write(MIB, NOISE)
    flush = volume.engine.flush()
    if is_beside_a_copy:
        volume.engine.write(2 * MIB, NOISE)
    volume.runtime.held.clear()
    volume.runtime.wait(flush)
    entries = volume.engine.log.current_map().get(np.arange(256, 512))
    assert (entries[:, FRAME] & DELTA).any() != is_beside_a_copy

"""On a full and aged volume, no commit waits long for the cleaner or a copy, in modelled time."""

from functools import partial
from random import Random

import numpy as np
import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Future
from ftl.core.units import MIB
from ftl.engine.base import TICK_SECONDS
from ftl.engine.staging import staging_bytes
from ftl.format.superblock import Superblocks
from ftl.volume.assembly import Storage, format_volume, open_engine
from ftl.volume.create_options import CreateOptions
from tests.crash.timed import TimedDisk, TimedRuntime
from tests.ftl.harness import BLOCK, Clock
from wal.store import MemoryStore

SETTINGS = CreateOptions(96 * MIB, 0.45, erase_block_bytes=4 * MIB, parity=True)
NOISE = memoryview(Random(0).randbytes(MIB))


class Aged:
    def __init__(self, bytes_per_second):
        geometry, store = SETTINGS.geometry(), MemoryStore()
        self.disk, self.clock = TimedDisk(geometry.device_bytes), Clock()
        format_volume(self.disk, store, geometry, bytes(range(16)), parity=True)
        self.runtime, self.random = TimedRuntime(self.disk, self.clock), Random(1)
        storage = Storage(self.disk, store, bytearray(staging_bytes(geometry.blocks)))
        self.engine = open_engine(Superblocks.read(self.disk), storage, self.runtime, OpenOptions())
        draws = np.random.default_rng(0).integers(geometry.blocks, size=3 * geometry.blocks // 2)
        self.runtime.wait(self.engine.scatter(np.arange(geometry.blocks), NOISE[:BLOCK]))
        self.disk.limit(500, bytes_per_second)
        self.runtime.wait(self.engine.scatter(draws, NOISE[:BLOCK]))
        self.runtime.wait(self.engine.flush())
        self._tick()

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
    # For a second after bulk writes, more of them are expected.
    volume.runtime.wait(volume.sleep(1.5))
    before = volume.engine.counters.cleaned_segments
    [trickle], [steady] = volume.run(volume.commits(20, 2)), volume.run(volume.commits(6, 0))
    assert volume.engine.counters.cleaned_segments > before + 5
    assert max(trickle, steady) <= 0.05 * slack


@pytest.mark.parametrize("bytes_per_second, slack", [(100e6, 1), (20e6, 5)])
def test_a_commit_beside_a_copy(bytes_per_second, slack):
    alone, beside = Aged(bytes_per_second), Aged(bytes_per_second)
    [alone_seconds] = alone.run(alone.copy(64 * MIB))
    seconds, longest = beside.run(beside.copy(64 * MIB), beside.commits(alone_seconds, 0.1))
    assert longest <= 0.2 * slack
    assert alone_seconds / seconds >= 0.85

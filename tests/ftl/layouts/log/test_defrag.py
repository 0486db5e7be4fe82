"""Rewriting in order, judged by the seeks that a scan then needs."""

from contextlib import closing
from random import Random

import numpy as np
import pytest

from ftl.core.arrays import runs
from ftl.core.findings import Findings
from ftl.core.units import KIB, MIB, TIB
from ftl.format.frames import ZEROES_FORM
from ftl.layouts.log.cleaner.defrag import Defragmented
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, HOTNESS, STAMP
from ftl.volume.create_options import CreateOptions
from tests.crash.client import mixed_payload
from tests.crash.media import Disk
from tests.ftl.harness import BLOCK, Harness

SIZE = 8 * MIB
BLOCKS = SIZE // BLOCK


class Scattered(Harness):
    def __init__(self, settings=None, shuffled=BLOCKS, **options):
        """Full. So many blocks at its start were written in random order."""
        settings, random = settings or CreateOptions(SIZE, 0.8, MIB), Random(0)
        super().__init__(settings, device=Disk(settings.geometry().device_bytes, random), **options)
        self.model = bytearray(mixed_payload(random, SIZE))
        for count, block in enumerate(random.sample(range(shuffled), shuffled), 1):
            self.write(block * BLOCK, self.model[block * BLOCK : (block + 1) * BLOCK])
            if count % 40 == 0:
                self.flush()
        self.flush()
        if shuffled < BLOCKS:
            self.write(shuffled * BLOCK, self.model[shuffled * BLOCK :])
        self.flush()
        self.idle(1)

    def defrag(self, on_step=lambda done, total: None):
        async def step(done, total):
            on_step(done, total)
            await self.runtime.pause()

        return self.runtime.wait(self.runtime.spawn(self.engine.defragment(step)))

    def entries(self):
        return self.engine.block_map.get(np.arange(BLOCKS))

    def seeks(self):
        windows = self.entries().reshape(BLOCKS // 256, 256, -1)
        places = (np.sort(each[each[:, FRAME] != ZEROES_FORM, ADDRESS]) for each in windows)
        return sum(len(runs(addresses, 4)) for addresses in places)

    def assert_whole(self):
        assert self.read(0, SIZE) == self.model
        self.stop()
        assert self.rebuild() == [] and self.audit() == Findings()
        assert self.read(0, SIZE) == self.model


@pytest.mark.parametrize("compression", ["off", "zstd"])
def test_what_is_scattered_is_rewritten_once_and_as_it_is(compression):
    volume = Scattered(shuffled=BLOCKS // 2, compression=compression)
    before, seeks, engine = volume.entries(), volume.seeks(), volume.engine
    assert engine.scattered_share() == pytest.approx(0.5, abs=0.05)
    stored_bytes = engine.gauges()["stored_bytes"]
    assert 0.8 * SIZE / 2 < volume.defrag().moved_bytes <= SIZE / 2
    assert volume.seeks() < min(40, seeks / 3) and engine.scattered_share() == 0
    after = volume.entries()
    assert (after[:, [CHECKSUM, STAMP, HOTNESS]] == before[:, [CHECKSUM, STAMP, HOTNESS]]).all()
    assert (after[BLOCKS // 2 :] == before[BLOCKS // 2 :]).all()
    assert engine.gauges()["stored_bytes"] == stored_bytes
    writes = len(volume.device.writes)
    assert volume.defrag() == Defragmented(0, 0) and len(volume.device.writes) == writes
    volume.assert_whole()


def test_a_full_volume_is_put_in_order_while_the_cleaner_makes_room():
    volume = Scattered(CreateOptions(SIZE, 0.3, 128 * KIB))
    assert volume.defrag() == Defragmented(SIZE, 0)
    assert volume.engine.counters.cleaned_segments and volume.engine.scattered_share() == 0
    volume.assert_whole()


def test_that_cleaning_does_not_pass_for_futile_and_grow_a_volume_with_a_snapshot():
    volume = Scattered(CreateOptions(SIZE, 0.2, 128 * KIB))
    volume.runtime.wait(volume.runtime.spawn(volume.engine.snapshots.create("before")))
    assert volume.defrag() == Defragmented(SIZE, 0)
    assert volume.engine.geometry == volume.geometry


def test_it_goes_on_after_an_interruption():
    volume = Scattered()

    def interrupt(done, total):
        if done * 2 >= total:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        volume.defrag(interrupt)
    volume.open()
    assert volume.defrag().moved_bytes == SIZE // 2
    volume.assert_whole()


def test_writes_meanwhile_are_not_undone():
    volume, random = Scattered(CreateOptions(SIZE, 0.3, 128 * KIB)), Random(1)

    def write(done, total):
        for _ in range(5):
            at, data = (
                min(BLOCKS - 1, done + random.randrange(300)) * BLOCK,
                random.randbytes(BLOCK),
            )
            if volume.engine.try_write(at, memoryview(data)):
                volume.model[at : at + BLOCK] = data
        volume.engine.flush()

    before = volume.model.copy()
    assert volume.defrag(write).failed_bytes == 0 and volume.model != before
    volume.assert_whole()


def test_blocks_that_cannot_be_read_stay_and_may_come_back():
    volume = Scattered()
    device, addresses = volume.device, volume.entries()[:, ADDRESS].tolist()
    good, device.blocks[addresses[7]] = device.blocks[addresses[7]], b"?" * BLOCK
    device.unreadable.add(addresses[900])
    assert volume.defrag() == Defragmented(SIZE - 2 * BLOCK, 2 * BLOCK)
    device.blocks[addresses[7]], device.unreadable = good, set()
    volume.assert_whole()


def test_the_cost_follows_the_data_and_not_the_size():
    volume, steps = Scattered(CreateOptions(TIB, 0.2, MIB), shuffled=1024), []
    assert volume.engine.scattered_share() > 0
    assert volume.defrag(lambda *given: steps.append(given)).moved_bytes == 1024 * BLOCK
    assert len(steps) < 30 and steps == sorted(steps) and steps[-1] == (TIB // BLOCK,) * 2


def test_a_scan_is_read_ahead_across_jumps_and_random_reads_are_not():
    volume, asked = Scattered(CreateOptions(SIZE, 0.5, MIB)), set()
    device = volume.device
    device.is_host_storage, device.cached = True, False
    device.prefetch = lambda at, size: asked.update(range(at // BLOCK, (at + size) // BLOCK))

    def scan():
        asked.clear()
        assert (
            b"".join(volume.read(at, MIB // 4) for at in range(0, SIZE, MIB // 4)) == volume.model
        )

    volume.defrag()
    volume.write(0, volume.model)
    volume.flush()
    scan()
    addresses = set(volume.entries()[:, ADDRESS].tolist())
    assert len(asked & addresses) > BLOCKS / 4 and len(asked - addresses) < len(asked) / 20
    asked.clear()
    for at in Random(0).sample(range(0, SIZE, MIB // 2), 16):
        volume.read(at, MIB // 4)
    assert not asked


def test_what_snapshots_share_is_still_stored_once():
    volume = Scattered(compression="zstd")
    snapshots, kept = volume.engine.snapshots, bytes(volume.model)
    volume.runtime.wait(volume.runtime.spawn(snapshots.create("before")))
    volume.model[:BLOCK] = b"x" * BLOCK
    volume.write(0, b"x" * BLOCK)
    volume.flush()
    volume.idle(1)
    before = volume.engine.gauges()
    assert volume.defrag().moved_bytes > SIZE / 2
    for key in ("stored_bytes", "snapshot_bytes"):
        assert volume.engine.gauges()[key] == before[key]
    assert snapshots.changes("before", None, BLOCK, MIB) == [(MIB, False)]
    assert not volume.engine.scattered_share()
    volume.assert_whole()
    with closing(volume.engine.snapshots.open("before")) as view:
        assert volume.runtime.wait(view.read(0, SIZE)) == kept

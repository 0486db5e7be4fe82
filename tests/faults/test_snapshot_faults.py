"""Faults that pass, in the midst of work on snapshots, growth and defrag."""

import errno
from contextlib import suppress

import numpy as np
import pytest

from ftl.core.findings import Findings
from ftl.core.units import KIB, MIB
from ftl.format.superblock import Superblocks
from ftl.map.leaf import ADDRESS, LEAF_SHIFT, WORDS
from ftl.map.snapshots import SnapshotMaps, base_of
from ftl.volume.assembly import Storage
from ftl.volume.create_options import CreateOptions
from ftl.volume.rebuilding import Request, rebuild_store
from tests.ftl.harness import BLOCK
from tests.ftl.layouts.log.test_snapshots import SMALL, Volume
from wal.store import MemoryStore

SEGMENT_BLOCKS = 16


def failing(number):
    def fail(*arguments):
        raise OSError(number, "injected")

    return fail


def hide_leaves(monkeypatch, volume, era):
    """That snapshot's map cannot be read, as when the card that has the directory glitches."""
    cache = volume.engine.block_map.cache
    places = cache.places

    def glitching(numbers, **more):
        if (numbers << LEAF_SHIFT >> 32 == base_of(era) >> 32).any():
            raise OSError(errno.EIO, "injected")
        return places(numbers, **more)

    monkeypatch.setattr(cache, "places", glitching)


def hold_merging(monkeypatch):
    monkeypatch.setattr(SnapshotMaps, "merge_step", lambda _: np.empty((0, WORDS), np.uint32))


def segments_of(volume, era):
    _, entries, _ = next(volume.engine.block_map.walk(base_of(era), base_of(era + 1)))
    return np.unique(entries[:, ADDRESS] // SEGMENT_BLOCKS).tolist()


def test_a_glitch_as_small_flushes_are_mapped_leaves_the_snapshot_alone(monkeypatch):
    volume = Volume(SMALL)
    first = volume.fill(0, blocks=4)
    volume.take("a")
    second = volume.fill(1, blocks=2)
    volume.flush()
    hide_leaves(monkeypatch, volume, 0)
    with pytest.raises(OSError, match="injected"):
        volume.run(volume.engine.snapshots.freed_bytes())
    monkeypatch.undo()
    assert volume.audit() == Findings()
    assert volume.read_snapshot("a", 0, len(first)) == first
    assert volume.read(0, len(second)) == second


@pytest.mark.parametrize("work", ["trim", "deletion"])
def test_a_snapshot_whose_map_is_half_changed_gives_errors_until_a_restart(monkeypatch, work):
    volume = Volume(SMALL)
    first = volume.fill(0, blocks=4)
    volume.take("a")
    if work == "deletion":
        volume.take("b")
        volume.fill(1, blocks=4)
        volume.audit()
    hide_leaves(monkeypatch, volume, 0)
    with suppress(OSError):
        volume.delete("b") if work == "deletion" else volume.zero(0, len(first))
    volume.runtime.poll()
    monkeypatch.undo()
    with pytest.raises(OSError, match="restart"):
        volume.read_snapshot("a", 0, len(first))
    assert volume.changed("a")[:4] == [0, 1, 2, 3]
    volume.open()
    assert volume.read_snapshot("a", 0, len(first)) == first


@pytest.mark.parametrize("then", ["stop", "kill", "recover"])
def test_a_deletion_may_free_all_that_the_last_append_holds(monkeypatch, then):
    volume = Volume(CreateOptions(MIB, 0.7, 64 * KIB))
    volume.device.wants_discards = True
    volume.fill(0)
    volume.take("a")
    second = volume.fill(1)
    volume.flush()
    hold_merging(monkeypatch)
    volume.delete("a")
    for victim in segments_of(volume, 0):
        volume.run(volume.engine.cleaner.mend([victim], unreadable=False))
        volume.flush()
    last = sum(volume.device.writes[-1]) // BLOCK
    assert last % SEGMENT_BLOCKS == 0
    monkeypatch.undo()
    volume.runtime.poll()
    volume.run(volume.engine.commits.commit())
    volume.runtime.poll()
    assert last - 1 not in volume.device.blocks
    if then == "stop":
        volume.stop()
    elif then == "recover":
        old, volume.store = volume.store, MemoryStore()
        storage = Storage(volume.device, volume.store, volume.staging)
        assert not rebuild_store(Superblocks.read(volume.device), storage, old, Request()).warnings
    volume.open()
    assert volume.read(0, MIB) == second


def test_a_search_of_the_map_may_miss_what_a_deletion_moves(monkeypatch):
    volume = Volume(CreateOptions(MIB, 0.7, 64 * KIB))
    first = volume.fill(0)
    volume.take("a")
    volume.take("b")
    volume.fill(1)
    volume.flush()
    victim, block_map = segments_of(volume, 1)[0], volume.engine.block_map
    del volume.device.blocks[victim * SEGMENT_BLOCKS]
    hold_merging(monkeypatch)
    volume.delete("b")

    step, searched = block_map.step, []

    def step_beside_the_merge(first, end):
        """The search has passed the older snapshot's map by the time that the merge fills it."""
        if end != block_map.end_id or len(searched) > 1:
            return step(first, end)
        if not first:
            searched.append(monkeypatch.undo())
            return step(first, base_of(1))
        if volume.engine.log.maps.deleted:
            return (*step(0, 0)[:2], first)
        searched.append(None)
        return step(first, end)

    block_map.step = step_beside_the_merge
    volume.run(volume.engine.cleaner.mend([victim], unreadable=False))
    volume.idle(3)
    assert volume.engine.gauges()["failure"] is None and len(searched) == 2
    assert volume.read_snapshot("a") == first


@pytest.mark.parametrize("work", ["snapshot", "growth"])
def test_a_full_disk_under_the_superblock_passes(monkeypatch, work):
    volume = Volume(SMALL)
    first, write = volume.fill(0), volume.device.write

    def attempt():
        volume.take("a") if work == "snapshot" else volume.run(volume.engine.growth.add_segments(2))

    def full(offset, buffers):
        (write if offset else failing(errno.ENOSPC))(offset, buffers)

    monkeypatch.setattr(volume.device, "write", full)
    with pytest.raises(OSError, match="injected"):
        attempt()
    monkeypatch.undo()
    volume.write(0, first)
    attempt()
    volume.open()
    assert volume.read(0, MIB) == first


def test_a_sync_that_fails_as_an_idle_volume_grows_stops_writes(monkeypatch):
    volume = Volume(SMALL)
    monkeypatch.setattr(volume.device, "sync", failing(errno.EIO))
    with pytest.raises(OSError):
        volume.run(volume.engine.growth.add_segments(2))
    assert "a sync reported" in volume.engine.gauges()["failure"]


def test_a_volume_stops_while_growth_waits_for_the_cleaner_on_a_full_disk(monkeypatch):
    volume = Volume(CreateOptions(8 * MIB, 0.7, 64 * KIB))
    first = volume.fill(0)
    volume.flush()
    engine, write = volume.engine, volume.device.write

    def full(offset, buffers):
        (write if len(buffers) == 1 else failing(errno.ENOSPC))(offset, buffers)

    monkeypatch.setattr(volume.device, "write", full)
    # As if all of the cleaner's places waited for the disk.
    engine._streams.take_for_survivors(len(engine._streams.free_survivors))
    volume.runtime.spawn(engine.cleaner.mend([1], unreadable=False))
    volume.runtime.poll()
    volume.write(0, first[:BLOCK])
    engine.flush()
    growing = volume.runtime.spawn(engine.growth.add_segments(2))
    volume.runtime.poll()
    assert not growing.done
    with pytest.raises(OSError, match="no space"):
        volume.stop()
    monkeypatch.undo()
    volume.open()
    assert volume.read(0, len(first)) == first

"""A worker waits for the map's file, and the engine's thread does not."""

import errno
import os
from contextlib import closing
from functools import partial
from random import Random
from unittest.mock import patch

import numpy as np
import pytest

from ftl.core.findings import Findings
from ftl.core.runtime import InlineRuntime, Lane
from ftl.core.units import MIB
from ftl.engine.translating import as_step
from ftl.layouts.log.changes import Changes
from ftl.map.block_map import BlockMap
from ftl.map.leaf import LEAF_SHIFT, WORDS
from ftl.map.snapshots import CATALOG_BASE, base_of
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, ZEROES, Harness
from wal.lmdb_store import LmdbStore
from wal.store import ColdError, MemoryStore

BLOCKS = 64 * MIB // BLOCK
NO_STEP = as_step(lambda done, total: None)


class ColdStore(MemoryStore):
    """Each stored leaf has a page of its own. It notes those that a caller has waited for."""

    def __init__(self):
        super().__init__()
        self.cool()

    def cool(self):
        self.cached, self.waited_for, self.warmed = set(), set(), set()

    def commit(self, commit):
        self.cached.update(number for number, _ in commit.leaves)
        super().commit(commit)

    def leaves(self, numbers):
        found = super().leaves(numbers)
        self._read({number for number, _ in found})
        return found

    def leaf_numbers(self, first, end, limit):
        found = super().leaf_numbers(first, end, limit)
        self._read(set(found))
        return found

    def _read(self, numbers):
        if (cold := numbers - self.cached) and not self.may_wait:
            raise ColdError(min(cold), lambda: (self.cached.update(cold), self.warmed.update(cold)))
        self.waited_for |= cold
        self.cached |= cold


class Booted(Harness):
    """Full, overwritten at random and trimmed, and then started with none of its map in memory."""

    def __init__(self, snapshots):
        super().__init__(CreateOptions(BLOCKS * BLOCK, 0.3, MIB), store=ColdStore())
        self.random, self.model = Random(0), {}
        self.scatter(np.arange(BLOCKS))
        for name in ["old", "middle", "new"] * snapshots:
            self.run(self.engine.snapshots.create(name))
            self.scatter(self.draw(200))
        self.scatter(self.draw(300 if snapshots else BLOCKS // 2))
        self.trim(100, 20)
        self.stop()
        self.engine.block_map.write_back()
        # A start reads the leaves that its WAL has changed.
        self.engine.committer.wal_bytes = 1 << 30
        self.run(self.engine.commits.commit())
        self.open()
        self.runtime.poll()
        self.store.cool()

    def run(self, work):
        return self.runtime.wait(self.runtime.spawn(work))

    def draw(self, count):
        return np.array(self.random.sample(range(BLOCKS), count))

    def scatter(self, blocks):
        payload = self.random.randbytes(BLOCK)
        self.runtime.wait(self.engine.scatter(blocks, memoryview(payload)))
        self.flush()
        self.model |= dict.fromkeys(blocks.tolist(), payload)

    def trim(self, first, count):
        self.zero(first * BLOCK, count * BLOCK)
        self.flush()
        self.model |= dict.fromkeys(range(first, first + count), ZEROES)

    def compare(self, first, count):
        expected = b"".join(self.model[block] for block in range(first, first + count))
        assert self.read(first * BLOCK, count * BLOCK) == expected


def clean(volume):
    table = volume.engine.log.table
    volume.engine.cleaner.rewrite((table.live[1:] > 0).nonzero()[0][::3] + 1)
    volume.run(volume.engine.cleaner.finished())


def clean_a_hole_map(volume):
    engine = volume.engine
    find = partial(engine.block_map.lookup, engine.log.first_hole_map)
    address, _, _ = volume.run(engine.block_map.look(find))
    engine.log.close_open([segment := address >> engine.log.table.shift])
    engine.cleaner.rewrite([segment])
    volume.run(engine.cleaner.finished())
    volume.flush()


def back_up(volume):
    changes, first = Changes(volume.engine), 0
    while first < BLOCKS:
        *_, first = volume.run(changes.scan(first))


def estimate_scatter(volume):
    volume.engine.scattered_share()
    volume.runtime.poll()


def read_a_snapshot(volume):
    view = volume.engine.snapshots.open("old")
    assert view.try_read(MIB, MIB) is None
    volume.runtime.wait(view.read(MIB, MIB))
    view.close()


def delete_a_snapshot(volume):
    volume.run(volume.engine.snapshots.delete("middle"))
    volume.runtime.poll()
    assert not volume.engine.log.maps.deleted


WORKS = {
    "a short read": lambda volume: volume.compare(5000, 1),
    "a long read": lambda volume: volume.compare(5000, 300),
    "a commit": lambda volume: volume.scatter(volume.draw(4)),
    "many writes": lambda volume: volume.scatter(volume.draw(1500)),
    "a trim": lambda volume: volume.trim(7000, 3),
    "cleaning": clean,
    "cleaning a hole map": clean_a_hole_map,
    "a check": lambda volume: volume.run(volume.engine.check(NO_STEP)),
    "defrag": lambda volume: volume.run(volume.engine.defragment(NO_STEP)),
    "a backup": back_up,
    "an estimate of scatter": estimate_scatter,
}
SNAPSHOT_WORKS = {
    "reading a snapshot": read_a_snapshot,
    "deleting a snapshot": delete_a_snapshot,
    "sizing snapshots": lambda volume: volume.run(volume.engine.snapshots.freed_bytes()),
}


@pytest.mark.parametrize(
    "work, snapshots",
    [*((each, False) for each in WORKS), *((each, True) for each in WORKS | SNAPSHOT_WORKS)],
)
def test_the_engine_never_waits_for_a_leaf(work, snapshots):
    volume = Booted(snapshots)
    (WORKS | SNAPSHOT_WORKS)[work](volume)
    # The hole maps and the catalog have a leaf each, which is not worth a worker.
    own = {BLOCKS >> LEAF_SHIFT, base_of(2) + BLOCKS >> LEAF_SHIFT, CATALOG_BASE >> LEAF_SHIFT}
    assert volume.store.warmed and volume.store.waited_for <= own
    volume.compare(0, BLOCKS)
    assert volume.audit() == Findings()


def test_commits_go_on_while_a_read_and_a_check_wait_for_leaves():
    volume = Booted(False)
    volume.scatter(np.array([0]))
    volume.runtime.held.add(Lane.READ)
    waiting = (
        volume.engine.read(40 * MIB, BLOCK),
        volume.runtime.spawn(volume.engine.check(NO_STEP)),
    )
    volume.runtime.poll()
    volume.scatter(np.arange(4))
    assert not any(each.done for each in waiting)
    volume.runtime.held.clear()
    assert list(map(volume.runtime.wait, waiting)) == [volume.model[40 * MIB // BLOCK], Findings()]


def test_a_kill_while_a_flush_waits_for_leaves_loses_nothing():
    volume = Booted(False)
    volume.runtime.held.add(Lane.READ)
    volume.write(40 * MIB, b"x" * BLOCK)
    flush = volume.engine.flush()
    volume.runtime.poll()
    assert not flush.done
    volume.open()
    assert volume.read(40 * MIB, BLOCK) == b"x" * BLOCK and volume.audit() == Findings()


def test_a_flush_that_waits_for_leaves_needs_no_room_in_the_directory():
    volume = Booted(False)
    volume.write(40 * MIB, b"x" * BLOCK)

    def refuse(commit):
        raise OSError(errno.ENOSPC, "full")

    volume.store.commit = refuse
    volume.engine.commits.request()
    volume.runtime.poll()
    assert volume.engine.gauges()["full"] and not volume.store.warmed
    volume.flush()
    assert volume.store.warmed


def test_a_trim_works_on_a_full_volume_while_a_flush_waits_for_leaves():
    volume, noise = Harness(CreateOptions(32 * MIB, 0.35, MIB)), Random(0).randbytes
    engine, space, offset = volume.engine, volume.engine.log.space, 0
    volume.device.most_bytes = lambda: volume.device.size_bytes
    volume.write(0, noise(32 * MIB))
    volume.runtime.wait(volume.runtime.spawn(engine.snapshots.create("taken")))
    while space.free_blocks() > 24 or not engine.cleaner.is_exhausted():
        volume.write(offset, data := noise(BLOCK * (64 if space.free_blocks() > 200 else 8)))
        volume.flush()
        volume.runtime.poll()
        offset += len(data)
    volume.idle(1)
    while engine.staging.credits or space.free_blocks() > 0:
        volume.write(offset := offset + BLOCK, noise(BLOCK))
    # The trim's own leaves come first.
    answers = [None, ColdError(0, lambda: None), *[None] * 9]
    with patch.object(engine.log.maps, "consult", side_effect=answers):
        trim, flush = engine.zero(0, 64 * BLOCK), engine.flush()
        assert not flush.done
        volume.runtime.wait(trim)
    assert volume.read(0, BLOCK) == ZEROES


@pytest.fixture
def on_disk(tmp_path):
    blocks, runtime = np.arange(0, BLOCKS, 8), InlineRuntime()
    with closing(LmdbStore(tmp_path / "map", create=True)) as store:
        block_map = BlockMap(store, BLOCKS, MIB, runtime)
        block_map.put(blocks, np.full((len(blocks), WORDS), 7, np.uint32))
        block_map.write_back()
        block_map = BlockMap(store, BLOCKS, MIB, runtime)
        yield runtime, lambda: runtime.spawn(block_map.look(lambda: block_map.get(blocks)))


@pytest.mark.parametrize(
    "answer, is_deferred", [(None, True), (errno.EAGAIN, True), (errno.EOPNOTSUPP, False)]
)
def test_lmdb_leaves_to_a_worker_what_the_kernel_lacks(on_disk, monkeypatch, answer, is_deferred):
    """None is for a kernel that has what has been read once. The others never have anything."""
    (runtime, look), cached, pread, preadv = on_disk, set(), os.pread, os.preadv

    def hurried(descriptor, buffers, offset, flags):
        assert flags == os.RWF_NOWAIT
        if answer or offset not in cached:
            raise OSError(answer or errno.EAGAIN, "cold")
        return preadv(descriptor, buffers, offset)

    monkeypatch.setattr(os, "pread", lambda *given: cached.add(given[2]) or pread(*given))
    monkeypatch.setattr(os, "preadv", hurried)
    looking = look()
    assert looking.done != is_deferred and bool(cached) != is_deferred
    assert (runtime.wait(looking) == 7).all()


def test_a_page_that_cannot_be_read_fails_the_look(on_disk, monkeypatch):
    def fail(code):
        def read(*given):
            raise OSError(code, os.strerror(code))

        return read

    runtime, look = on_disk
    with monkeypatch.context() as failing:
        failing.setattr(os, "pread", fail(errno.EIO))
        failing.setattr(os, "preadv", fail(errno.EAGAIN))
        with pytest.raises(OSError, match="Input/output"):
            runtime.wait(look())
    assert (runtime.wait(look()) == 7).all()

"""What the model test and the crash simulator leave out: refusals, figures, space and damage."""

import errno
import logging
import random
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from ftl.core.errors import DamageError, VolumeError
from ftl.core.findings import Findings
from ftl.core.runtime import Lane
from ftl.core.units import KIB, MIB, TIB
from ftl.format.superblock import Superblocks
from ftl.layouts.log.snapshots.commands import MAX_SNAPSHOTS
from ftl.map.leaf import ADDRESS
from ftl.map.snapshots import CATALOG_BASE, base_of
from ftl.volume.create_options import CreateOptions
from ftl.volume.snapshots import snapshots_of
from tests.crash.client import mixed_payload
from tests.ftl.compression.rig import NearCopies
from tests.ftl.harness import BLOCK, Harness
from tests.rigs.contents import text

SMALL = CreateOptions(MIB, 0.5, 64 * KIB)


class Volume(Harness):
    def run(self, work):
        return self.runtime.wait(self.runtime.spawn(work))

    def take(self, name):
        return self.run(self.engine.snapshots.create(name))

    def delete(self, name):
        self.run(self.engine.snapshots.delete(name))

    def roll_back(self, name, **more):
        return self.run(self.engine.snapshots.rollback(name, **more))

    def names(self):
        return [snapshot.name for snapshot in self.engine.snapshots.all()]

    def read_snapshot(self, name, offset=0, length=None):
        with closing(self.engine.snapshots.open(name)) as view:
            return bytes(self.runtime.wait(view.read(offset, length or view.size_bytes)))

    def fill(self, seed, blocks=None):
        data = random.Random(seed).randbytes(blocks * BLOCK if blocks else self.engine.size_bytes)
        self.write(0, data)
        return data

    def changed(self, since, until=None):
        found, offset, size = [], 0, self.engine.size_bytes
        while offset < size:
            for length, changed in self.engine.snapshots.changes(
                since, until, offset, size - offset
            ):
                found += range(offset // BLOCK, (offset + length) // BLOCK) if changed else []
                offset += length
        return found

    def spoil(self, entry_id):
        address = self.engine.block_map.get(np.array([entry_id])).item(ADDRESS)
        self.device.blocks[address] = b"x" * BLOCK

    def fix_size(self):
        self.device.most_bytes = lambda: self.device.size_bytes


@pytest.mark.parametrize("name", ["", "-a", ".", "a/b", "a@b", "a b", "a\n", "é", "<b>", "a" * 65])
def test_bad_names_are_refused(name):
    with pytest.raises(VolumeError, match="cannot name a snapshot"):
        Volume(SMALL).take(name)


def test_refusals_say_why():
    volume = Volume(SMALL)
    volume.take("a")
    volume.take("b")
    with pytest.raises(VolumeError, match="already a snapshot named 'a'"):
        volume.take("a")
    with pytest.raises(VolumeError, match="no snapshot named 'c'"):
        volume.delete("c")
    with pytest.raises(VolumeError, match="'a' is older than 'b'"):
        volume.changed("b", "a")
    with pytest.raises(VolumeError, match="later snapshots b; add --force"):
        volume.roll_back("a")
    with closing(volume.engine.snapshots.open("b")) as view:
        with pytest.raises(VolumeError, match="has the snapshot 'b' open"):
            volume.delete("b")
        assert view.write(0, b"x").error.errno == errno.EROFS
    assert volume.roll_back("a", force=True) == ["b"]
    volume.stop()
    volume.open(read_only=True)
    with pytest.raises(OSError, match="read-only"):
        volume.delete("a")
    assert volume.names() == ["a"]


@pytest.mark.parametrize("layout", ["direct", "partition"])
def test_other_layouts_have_none(layout):
    with pytest.raises(VolumeError, match="only the log layout"):
        snapshots_of(Volume(CreateOptions(MIB, 0.2, 64 * KIB, layout)).engine)


def test_the_feature_is_set_by_the_first_snapshot():
    volume = Volume(SMALL)
    volume.fill(0)
    volume.audit()
    assert Superblocks.read(volume.device).current.features == ()
    volume.take("a")
    assert Superblocks.read(volume.device).current.features == ("snapshots",)


@pytest.mark.slow
def test_the_most_snapshots_survive_a_lost_directory():
    volume, names = Volume(SMALL), [f"{index:064}" for index in range(MAX_SNAPSHOTS)]
    for index, name in enumerate(names):
        volume.write(index % 7 * BLOCK, name.encode())
        volume.take(name)
    with pytest.raises(VolumeError, match="can have 256 snapshots"):
        volume.take("more")
    assert volume.rebuild() == []
    assert volume.names() == names
    for index in range(0, MAX_SNAPSHOTS, 15):
        assert volume.read_snapshot(names[index], index % 7 * BLOCK, 64) == names[index].encode()


def test_changes_are_exactly_what_was_written_or_zeroed():
    volume = Volume(SMALL)
    volume.fill(0, blocks=100)
    volume.take("a")
    volume.write(3 * BLOCK + 1, b"x")
    volume.zero(98 * BLOCK, 10 * BLOCK)
    volume.take("b")
    volume.write(200 * BLOCK, b"still staged")
    assert volume.changed("a", "b") == [3, 98, 99]
    assert volume.changed("b", "b") == []
    assert volume.changed("b") == [200]
    volume.delete("b")
    assert volume.changed("a") == [3, 98, 99, 200]


def test_the_figure_for_a_snapshot_is_what_deleting_it_frees():
    volume, rng = Volume(SMALL, compression="zstd"), random.Random(0)
    for name in "abcd":
        for _ in range(120):
            volume.write(rng.randrange(200) * BLOCK, mixed_payload(rng, BLOCK))
        volume.take(name)
    volume.zero(0, 50 * BLOCK)
    for name in "bdac":
        promised = volume.run(volume.engine.snapshots.freed_bytes())[name]
        before = volume.engine.gauges()["snapshot_bytes"]
        volume.delete(name)
        volume.runtime.poll()
        assert before - volume.engine.gauges()["snapshot_bytes"] == promised > 0
    assert volume.engine.gauges()["snapshot_bytes"] == 0


def test_work_follows_the_change_and_memory_the_cache():
    volume = Volume(CreateOptions(2 * TIB, 0.2, 4 * MIB), map_cache_bytes=4 * MIB)
    rng, cache = random.Random(0), volume.engine.block_map.cache
    for index in range(12):
        written = sorted(rng.sample(range(2 * TIB // BLOCK), 400))
        volume.take(f"s{index}")
        for block in written:
            volume.write(block * BLOCK, b"x" * BLOCK)
    volume.flush()
    assert cache.evictions and len(cache.leaves) <= cache.capacity + 1
    loads = cache.loads
    assert volume.changed("s11") == written
    volume.take("last")
    assert cache.loads - loads <= len(written) + 2


def test_the_data_area_grows_to_hold_snapshots():
    volume, contents = Volume(SMALL), {}
    for seed in range(5):
        contents[f"s{seed}"] = volume.fill(seed)
        volume.take(f"s{seed}")
    assert volume.engine.size_bytes == MIB
    assert 5 * MIB < volume.engine.geometry.data_bytes < 8 * MIB
    assert volume.rebuild() == []
    assert {name: volume.read_snapshot(name) for name in contents} == contents


@pytest.mark.parametrize("restart", [False, True])
def test_a_full_device_fails_writes_until_a_deletion(caplog, restart):
    volume = Volume(SMALL)
    volume.fix_size()
    first = volume.fill(0)
    volume.take("monday")
    assert volume.engine.gauges()["space_used"] < 0.7
    with caplog.at_level(logging.ERROR), pytest.raises(OSError) as raised:
        volume.fill(1)
    assert raised.value.errno == errno.ENOSPC
    assert "the snapshots monday hold" in caplog.text
    assert volume.engine.gauges()["space_used"] > 0.9
    written = volume.read(0, MIB)
    if restart:
        volume.open()
    assert (volume.read(0, MIB), volume.read_snapshot("monday")) == (written, first)
    volume.delete("monday")
    assert volume.fill(2) == volume.read(0, MIB)
    assert volume.audit() == Findings()


def nearly_full_and_stalled(compression, free_blocks):
    """Returns the volume, whose device finishes no more writes, and its first bytes."""
    volume = Volume(CreateOptions(2 * MIB, 0.4, 64 * KIB), compression=compression)
    volume.fix_size()
    volume.fill(0)
    volume.take("a")
    written = volume.fill(1, blocks=volume.engine.log.space.writer_blocks(0) - free_blocks)
    volume.flush()
    volume.runtime.held.add(Lane.WRITE)
    return volume, written


def test_what_fitted_only_compressed_fits_after_a_kill_with_compression_off():
    volume, written = nearly_full_and_stalled("zstd", 20)
    for number in range(100):
        volume.write(len(written), block := text(random.Random(number), 1))
        written += block
    volume.open(compression="off")
    assert volume.read(0, len(written)) == written


def test_what_was_acknowledged_beside_unwritten_deltas_fits_after_a_kill_without_them():
    volume, written = nearly_full_and_stalled("delta", 30)
    copies, numbers, before = NearCopies(1), random.Random(2), len(written)
    for _ in range(100):
        write = volume.engine.write(len(written), blocks := copies(numbers, 2))
        volume.engine.flush()
        volume.runtime.poll()
        if not write.done or write.error:
            break
        written += blocks
    assert volume.engine.log._streams.unwritten_gain_bytes and len(written) > before
    volume.open(compression="off")
    assert volume.read(0, len(written)) == written


def test_two_versions_of_zeroes_in_one_append_pass_check_once_their_snapshot_is_gone():
    volume = Volume(SMALL, compression="zstd")
    volume.write(0, bytes(BLOCK))
    volume.audit()
    block_map = volume.engine.block_map
    [summary] = volume.engine._scanner.chain(block_map.lookup(0)[0] // 16)
    lists = {name: getattr(summary, name).repeat(2) for name in ("blocks", "checksums", "forms")}
    assert volume.engine._log_check(None, at_rest=True).live_ids(
        [replace(summary, **lists)]
    ).tolist() == [0]


def test_a_full_device_can_be_rolled_back():
    volume = Volume(SMALL)
    volume.fix_size()
    first = volume.fill(0)
    volume.take("a")
    with pytest.raises(OSError, match="the volume is full"):
        volume.fill(1)
    volume.roll_back("a")
    assert volume.read(0, MIB) == first
    volume.fill(2, blocks=64)


@pytest.mark.parametrize("in_use", [False, True])
def test_check_names_the_snapshots_that_a_damaged_block_touches(in_use):
    volume = Volume(SMALL)
    volume.fill(0, blocks=4)
    for name in "abc":
        volume.take(name)
        volume.write("cab".index(name) * BLOCK, name.encode() * BLOCK)
    volume.flush()
    volume.idle(1)
    volume.spoil(base_of(1) + 2)
    volume.spoil(1)

    async def step(done, total):
        pass

    findings = volume.run(volume.engine.check(step)) if in_use else volume.audit()
    assert (findings.faults, findings.damaged_blocks) == ([], [1])
    assert findings.damaged_snapshots == {"a": [2], "b": [1, 2], "c": [1]}
    with pytest.raises(OSError, match="damaged"):
        volume.read_snapshot("a")
    assert volume.read_snapshot("a", 0, 2 * BLOCK) == random.Random(0).randbytes(2 * BLOCK)


def test_a_rebuild_never_loses_a_snapshot_silently():
    volume = Volume(SMALL)
    volume.fill(0, blocks=4)
    volume.take("a")
    volume.stop()
    volume.spoil(CATALOG_BASE)
    assert volume.audit().faults == ["the list of snapshots is damaged: a rebuild might lose some"]
    with pytest.raises(DamageError, match="add --force"):
        volume.rebuild()


def test_a_hole_map_that_moves_for_a_deleted_snapshot_spares_later_writes():
    volume, rng = Volume(SMALL), random.Random(0)
    volume.fill(0)
    volume.zero(0, BLOCK)
    volume.take("a")
    volume.fill(1, blocks=1)
    for block in range(100, 160):
        volume.write(block * BLOCK, b"cold" * 1024)
    volume.take("b")
    hole_map = np.array([volume.engine.geometry.blocks])
    address = volume.engine.block_map.get(hole_map).item(ADDRESS)
    volume.run(volume.engine.cleaner.mend([address // 16], unreadable=False))
    volume.write(rng.randrange(1, 9) * BLOCK, b"x")
    assert volume.engine.block_map.get(hole_map).item(ADDRESS) != address
    volume.delete("a")
    volume.stop()
    assert volume.rebuild() == []
    assert volume.read_snapshot("b", 0, BLOCK) == random.Random(1).randbytes(BLOCK)

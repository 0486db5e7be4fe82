"""What the cache keeps, what it costs the volume, and what happens when it fails."""

import dataclasses
import errno
from random import Random

import pytest

from ftl.cache import contents, fetcher
from ftl.cache.format import HEAD_BYTES, Plan
from ftl.cache.settings import CacheSettings, parse_rules, parse_sections
from ftl.core.runtime import Lane
from ftl.core.units import KIB, MIB
from ftl.format.checksums import Checksums
from ftl.volume.create_options import CreateOptions
from tests.ftl.cache.rig import CachedHarness
from tests.ftl.harness import BLOCK

SIZE = 16 * MIB
CACHE = CacheSettings(4 * MIB, parse_sections("16K,64K,256K"), sequential_bytes=MIB)


class Volume(CachedHarness):
    """Full, with an empty cache. It checks every read, and counts those of the slow device."""

    def __init__(self, layout="log", **changes):
        cache = dataclasses.replace(CACHE, **changes)
        super().__init__(CreateOptions(SIZE, 0.3, 256 * KIB, layout), cache=cache)
        self.random = Random(1)
        self.model = bytearray(SIZE)
        self.open(with_cache=False)
        self.put(0, SIZE)
        self.stop()
        self.open()
        self.device.cached = False
        self.slow_reads, read = 0, self.device.read

        def counted(offset, buffers):
            self.slow_reads += 1
            read(offset, buffers)

        self.device.read = counted

    def put(self, offset, length=BLOCK):
        self.model[offset : offset + length] = data = self.random.randbytes(length)
        self.write(offset, data)
        self.runtime.poll()

    def get(self, offsets, length=BLOCK):
        """Returns how many reads reached the slow device."""
        before = self.slow_reads
        for offset in offsets:
            assert self.read(offset, length) == self.model[offset : offset + length]
        return self.slow_reads - before

    def scattered(self, count, start=0, end=SIZE, unit=BLOCK):
        return self.random.sample(range(start, end, unit), count)

    def figure(self, name, section=None):
        figures = self.engine.figures()
        return (figures["sections"][section] if section else figures)[name]


def broken(*arguments):
    raise OSError(errno.EIO, "Input/output error")


@pytest.mark.parametrize("inline", [True, False])
def test_misses_are_promoted_and_one_size_can_use_the_whole_cache(inline):
    volume = Volume()
    volume.disk.cached = inline
    hot = volume.scattered(850)
    assert volume.get(hot) == volume.figure("misses") == 850
    volume.idle(12)
    assert volume.get(hot) == 0
    assert (volume.figure("hits"), volume.figure("evictions")) == (850, 0)


def test_misses_that_the_page_cache_answers_are_promoted_too():
    volume = Volume()
    volume.device.cached = True
    volume.get([0]), volume.get([MIB + 512], 40 * KIB)
    volume.device.cached = False
    assert volume.get([0]) + volume.get([MIB], 44 * KIB) == 0


@pytest.mark.parametrize("inline", [True, False])
def test_a_range_fetches_only_what_is_missing(inline):
    volume = Volume()
    volume.disk.cached = inline
    volume.get([MIB, MIB + 48 * KIB], 16 * KIB)
    volume.idle(12)
    assert volume.get([MIB + 100], 64 * KIB - 200) == 1
    assert (volume.figure("hits"), volume.figure("misses")) == (8, 16)
    assert volume.get([MIB], 64 * KIB) == 0


@pytest.mark.parametrize("layout", ["log", "partition"])
@pytest.mark.parametrize("clean", [True, False])
def test_writes_stay_cached_through_cleaning_and_a_restart(layout, clean):
    volume = Volume(layout, rules=parse_rules("8M-=bypass"))
    hot = volume.scattered(300, end=8 * MIB)
    for offset in hot:
        volume.put(offset)
    while not volume.engine.counters.cleaner_moved_bytes:
        for offset in volume.scattered(100, 8 * MIB, unit=32 * KIB):
            volume.put(offset, 16 * KIB)
    volume.stop() if clean else volume.idle(15)
    volume.open()
    assert volume.get(hot) == 0
    assert volume.figure("used_bytes") == 300 * BLOCK


@pytest.mark.parametrize("request_bytes", [BLOCK, 256 * KIB])
def test_scans_pass_the_working_set_by(request_bytes):
    volume = Volume()
    hot = volume.scattered(300, end=8 * MIB)
    volume.get(hot)
    volume.get(range(0, SIZE, request_bytes), request_bytes)
    for offset in range(8 * MIB, SIZE, request_bytes):
        volume.put(offset, request_bytes)
    volume.idle(1)
    assert volume.get(hot) == volume.figure("evictions") == 0
    assert volume.figure("bypassed_blocks") > (SIZE + 4 * MIB) // BLOCK


def test_the_queue_keeps_what_is_read_again_and_eviction_writes_nothing_back():
    volume = Volume()
    hot, cold = volume.scattered(256, end=4 * MIB), volume.scattered(192, 4 * MIB, unit=64 * KIB)
    volume.get(hot)
    writes = len(volume.device.writes)
    for start in range(0, 192, 16):
        volume.idle(0.5)
        assert volume.get(hot) == 0
        volume.get(cold[start : start + 16], 60 * KIB)
    assert volume.figure("evictions") > 50
    assert len(volume.device.writes) == writes


def test_sections_go_by_size_and_rules_change_without_copying():
    volume = Volume()
    for offset, length in ((0, 4 * KIB), (MIB, 12 * KIB), (2 * MIB, 100 * KIB)):
        volume.put(offset, length)
    volume.stop()

    def used():
        return [volume.figure("used_bytes", name) // KIB for name in ("16K", "64K", "256K")]

    assert used() == [4, 12, 100]
    volume.cache_settings = dataclasses.replace(CACHE, rules=parse_rules("0-=256K,1M-2M=bypass"))
    writes = len(volume.disk.writes)
    volume.open()
    assert volume.get([0]) == 0 and len(volume.disk.writes) == writes
    volume.put(3 * MIB), volume.put(MIB)
    volume.idle(1)
    assert used() == [4, 0, 104]


def test_a_section_that_a_rule_names_is_kept_for_its_range():
    volume = Volume(rules=parse_rules("0-1M=64K"))
    kept = volume.scattered(200, end=MIB)
    volume.get(kept)
    volume.get(volume.scattered(200, MIB, unit=32 * KIB), 28 * KIB)
    assert volume.figure("evictions") > 0
    assert volume.get(kept) == 0


def test_an_extent_is_written_whole_when_full_or_at_the_time_limit():
    volume = Volume()
    data_start = Plan.of(CACHE).areas[0].first_place * BLOCK
    volume.disk.writes.clear()
    for offset in volume.scattered(5):
        volume.put(offset)
    for seconds, extents in ((9, 1), (2, 2)):
        volume.idle(seconds)
        written = [write for write in volume.disk.writes if write[0] >= data_start]
        assert written == [(data_start + n * 16 * KIB, 16 * KIB) for n in range(extents)]
    assert volume.figure("extent_fill") == 5 / 8


def test_rewriting_a_block_in_an_open_extent_reuses_its_place():
    volume = Volume(limit_seconds=100)
    volume.put(MIB)
    for _ in range(20):
        volume.put(0)
        volume.idle(0.5)
    assert volume.figure("written_bytes") == 0


def test_mixed_sizes_fill_their_extents():
    volume = Volume()
    for offset in volume.scattered(400, end=SIZE - MIB):
        volume.put(offset, volume.random.randint(1, 1 << volume.random.randrange(8)) * BLOCK)
    volume.stop()
    assert all(volume.figure("extent_fill", name) >= 0.85 for name in ("16K", "64K", "256K"))


@pytest.mark.parametrize("length", [BLOCK, 3 * MIB, SIZE])
def test_a_trim_frees_its_blocks(length):
    volume = Volume()
    hot = [0, *volume.scattered(100, BLOCK)]
    volume.get(hot)
    volume.zero(0, length)
    volume.idle(1)
    assert volume.figure("used_bytes") == sum(offset >= length for offset in hot) * BLOCK


def test_a_stalled_cache_holds_up_no_write_or_flush_and_its_queue_is_bounded(monkeypatch):
    monkeypatch.setattr(contents, "MOST_UNWRITTEN_BYTES", 256 * KIB)
    volume = Volume()
    volume.runtime.held.add(Lane.CACHE_WRITE)
    offsets = volume.scattered(100, unit=64 * KIB)
    for offset in offsets:
        volume.put(offset, 32 * KIB)
        volume.flush()
        volume.idle(0.5)
    assert volume.figure("written_bytes") <= 512 * KIB
    assert volume.figure("skipped_blocks") > 600
    volume.get(offsets, 32 * KIB)


def test_hits_do_not_wait_for_the_slow_device():
    volume = Volume()
    volume.disk.cached = False
    volume.get([0], 64 * KIB)
    volume.idle(12)
    volume.runtime.held.add(Lane.READ)
    miss = volume.engine.read(MIB, BLOCK)
    assert volume.get([0]) + volume.get([0], 64 * KIB) == 0
    assert not miss.done


@pytest.fixture
def colliding(monkeypatch):
    """Every version of every block has the same checksum."""
    many = Checksums.many
    monkeypatch.setattr(Checksums, "one", staticmethod(lambda block: 1))
    monkeypatch.setattr(Checksums, "many", staticmethod(lambda blocks: many(blocks) * 0 + 1))


@pytest.mark.parametrize("layout", ["log", "partition"])
@pytest.mark.parametrize("length", [BLOCK, 2 * BLOCK])
def test_an_old_version_is_not_served_even_if_its_checksum_collides(colliding, layout, length):
    volume = Volume(layout)
    for _ in range(2):
        volume.get([0, MIB, 2 * MIB], length)
        volume.idle(15)
    volume.put(MIB, length)
    volume.get([MIB], length)
    volume.put(2 * MIB + 512, 512)
    volume.flush()
    volume.get([MIB, 2 * MIB], length)
    volume.stop()
    volume.open(with_cache=False)
    volume.put(0, length)
    volume.stop()
    volume.open()
    assert volume.get([0], length) == 1
    assert volume.figure("rejected_blocks") == length // BLOCK


@pytest.mark.parametrize("flushed", [True, False])
def test_a_miss_that_a_write_overtook_is_not_promoted(colliding, flushed):
    volume = Volume()
    volume.runtime.held.add(Lane.READ)
    miss = volume.engine.read(0, BLOCK)
    volume.put(0, BLOCK)
    if flushed:
        volume.flush()
    volume.runtime.held.clear()
    volume.runtime.wait(miss)
    volume.flush()
    assert volume.get([0]) == 0


@pytest.mark.parametrize("damaged", ["data", "directory"])
def test_damage_costs_one_miss_a_block(damaged, caplog):
    volume = Volume()
    hot = volume.scattered(100, unit=16 * KIB)
    volume.get(hot, 2 * BLOCK)
    volume.stop()
    first = Plan.of(CACHE).areas[0].first_place
    for block in range(first, 1023) if damaged == "data" else range(HEAD_BYTES // BLOCK, first):
        volume.disk.blocks[block] = volume.random.randbytes(BLOCK)
    volume.open()
    assert volume.get(hot[:50]) == 50 and volume.get(hot[50:], 2 * BLOCK) == 50
    assert volume.get(hot[:50]) + volume.get(hot[50:], 2 * BLOCK) == 0
    if damaged == "data":
        assert volume.figure("rejected_blocks") == 150
        assert caplog.text.count("stale or damaged") == 1


@pytest.mark.parametrize("length", [BLOCK, 4 * BLOCK])
def test_a_block_that_was_hit_before_is_verified_again(length):
    volume = Volume()
    for _ in range(3):
        volume.get([0], length)
        volume.idle(12)
    for area in Plan.of(CACHE).areas:
        volume.disk.blocks[area.first_place] = bytes(BLOCK)
    assert volume.get([0], length) == volume.figure("rejected_blocks") == 1


@pytest.mark.parametrize("call", ["read", "write", "sync", "load"])
def test_a_failing_cache_is_given_up_with_a_warning(call, caplog):
    volume = Volume()
    hot = volume.scattered(50)
    volume.get(hot)
    volume.idle(15)
    volume.disk.cached = False
    if call == "load":
        volume.disk.unreadable.add(HEAD_BYTES // BLOCK)
        volume.open()
    else:
        setattr(volume.disk, call, broken)
    for offset in hot:
        volume.get([offset])
        volume.put(offset)
    volume.idle(15)
    volume.get(hot)
    volume.stop()
    assert "Input/output error" in volume.figure("failure") and volume.figure("errors")
    assert caplog.text.count("going on without the cache") == 1
    assert volume.engine.gauges()["failure"] is None


def test_reads_that_hang_in_the_cache_go_to_the_volume():
    volume = Volume()
    volume.get([0], 4 * BLOCK)
    volume.idle(12)
    volume.disk.cached = False
    volume.runtime.held.add(Lane.CACHE_READ)
    reads = {length: volume.engine.read(0, length) for length in (BLOCK, 4 * BLOCK)}
    volume.idle(fetcher.STALL_SECONDS + 1)
    assert all(read.result() == volume.model[:length] for length, read in reads.items())
    assert "has taken more than" in volume.figure("failure")

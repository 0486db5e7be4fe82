"""A cache in front of the engines of the other rigs, on a disk that fails in its own ways."""

from random import Random

from ftl.cache.engine import CachingEngine
from ftl.cache.format import HEAD_BYTES, Plan, format_cache, own_header
from ftl.cache.settings import CacheSettings, parse_rules, parse_sections
from ftl.core.units import KIB
from tests.crash.media import Disk
from tests.ftl.harness import BLOCK, Harness

#: Half the size of a volume of 1 MiB, with everything in play: rules, bypass and sub-segments.
TINY = CacheSettings(
    772 * KIB,
    parse_sections("16K=25%,32K=25%,128K"),
    rules=parse_rules("64K-96K=32K,96K-112K=bypass"),
    sequential_bytes=256 * KIB,
    limit_seconds=1,
)


class Cached(CachingEngine):
    """The rigs look into the engine that they drive."""

    staging = property(lambda self: self.inner.staging)
    committer = property(lambda self: self.inner.committer)
    growth = property(lambda self: self.inner.growth)
    snapshots = property(lambda self: self.inner.snapshots)
    audit = property(lambda self: self.inner.audit)


def in_front(engine, disk, settings):
    """As a start with --cache does it: a blank disk becomes an empty cache."""
    volume_id, disk.read_only = engine.volume_id, False
    if not own_header(disk, volume_id):
        format_cache(disk, Plan.of(settings), volume_id)
    return Cached(engine, disk, settings)


class CachedHarness(Harness):
    def __init__(self, settings, seed=0, device=None, cache=TINY, **options):
        self.cache_settings = cache
        self.disk = Disk(cache.size_bytes, Random(seed))
        super().__init__(settings, seed, device, **options)

    def open(self, with_cache=True, **changes):
        super().open(**changes)
        if with_cache:
            self.engine = in_front(self.engine, self.disk, self.cache_settings)


class UnluckyHarness(CachedHarness):
    """Between starts, the cache may lose its writes, go back in time, or rot."""

    _earlier = None

    def open(self, **changes):
        disk, random = self.disk, self.disk.random
        now, fate = disk.blocks.copy(), random.randrange(6)
        if fate == 0:
            disk.lose_power()
        elif fate == 1 and self._earlier:
            disk.sync()
            disk.blocks = self._earlier
        elif fate == 2:
            blocks = range(HEAD_BYTES // BLOCK, disk.size_bytes // BLOCK - 1)
            disk.blocks.update((each, random.randbytes(BLOCK)) for each in random.sample(blocks, 9))
        self._earlier, disk.cached = now, random.random() < 0.5
        super().open(**changes)

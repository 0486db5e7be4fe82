"""A slow disk with and without a cache on a fast one: python -m benchmarks.cache

Method
- The slow disk is an ext4 on a device held to 500 IOPS and 100 MB/s, and needs root. It holds the
  whole volume directory. The fast device is the one under --directory. Settings are the defaults.
- Three filled volumes of 512 MiB take turns: uncached on the slow disk, the same with a cache of
  192 MiB, and one wholly on the fast device. Figures are medians of the rounds' ratios.
- Reads are 4 KiB, random, at depth 32, in a working set of 128 MiB that one unmeasured pass has
  promoted. Before each turn every file of the contender, cache included, is dropped from the page
  cache, and the turn reads no block twice. "Fetched" is what the server read from block devices
  for each byte that it served: below 1, the page cache has helped.
- One row leaves the page cache warm instead. It shows the cost in CPU alone.
- Writes go to new volumes, and end with a flush that counts.
- Extent fill is that of every extent written, those at the time limit and at the stop included.
- Erases come from the engine in this process, on a clock of its own, so they do not vary. The
  load is 4 KiB blocks by Zipf rank, a third of them writes, over eight times the cache's size.

Cached reads are slower than a volume on the fast device, because the kernel's readahead serves
more of that volume's reads, and each hit costs a second look-up.
"""

import os
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import fio, report
from benchmarks.contenders import Contender, in_turn, process_figure
from ftl.cache.settings import CacheSettings, parse_sections
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import BLOCK_BYTES, GIB, MIB
from ftl.volume.caching import CacheRecord, set_cache
from ftl.volume.create_options import CreateOptions
from ftl.volume.creation import create_volume
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from tests.rigs.disks import slow_disk
from tests.rigs.server import Server, create

VOLUME_BYTES, CACHE_BYTES, SET_BYTES = 512 * MIB, 192 * MIB, 128 * MIB
UNCACHED, CACHED, FAST = "uncached", "cached", "fast"
_READS = ("--rw=randread", "--bs=4k", "--iodepth=32", f"--offset={SET_BYTES}")
_READS += (f"--size={SET_BYTES}",)
_WRITES = {
    "4 KiB random writes, flush every 256": (*fio.RANDOM_WRITES, fio.UNIFORM, "--fsync=256"),
    "1 MiB sequential writes": fio.LARGE_WRITES,
}
_FLASH_BYTES = 12 * MIB
_FLASH_REQUESTS = 40_000
_REQUESTS_PER_TICK = 500


class Rig:
    def __init__(self, directory, disk, options):
        self.directory, self.disk, self.options = directory, disk, options
        #: Each figure's title, its value, and its target or None.
        self.figures = []

    def note(self, title, value, target=None):
        report.progress(f"  {title}: {value:,.2f}")
        self.figures.append((title, value, target))

    @contextmanager
    def volume(self, name):
        """A new one, served: as a contender for the volume's files, and one for the cache's."""
        parent = self.directory if name == FAST else self.disk.path
        with TemporaryDirectory(dir=parent) as home, TemporaryDirectory(dir=self.directory) as side:
            cache = ("--cache", Path(side, "cache"), "--cache-size", CACHE_BYTES)
            volume = create(Path(home, "volume"), VOLUME_BYTES, *cache * (name == CACHED))
            with Server(volume) as server:
                yield Contender(name, server, Path(home)), Contender(name, server, Path(side))


def read_turn(rig, places, cold):
    """Requests a second, bytes fetched for each byte served, and the share of hits."""
    server = places[0].server
    job = [*_READS, f"--runtime={rig.options.seconds}"]
    if cold:
        for place in places:
            place.evict()
    else:
        fio.run_on(server, *_READS)
        job.append("--time_based")

    def counts():
        hits = server.metrics().get("nbdseq_cache_hits_total", 0)
        return np.array([process_figure(server.process.pid, "io", "read_bytes"), hits])

    before = counts()
    with rig.disk.throttled():
        result = fio.run_on(server, *job)
    fetched_bytes, hits = (counts() - before).tolist()
    fetched = fetched_bytes / result.size_bytes
    return result.requests / result.seconds, fetched, hits / result.requests


def compare_reads(rig, volumes, title, rivals, cold=True):
    names = (CACHED, *rivals)
    rounds = [
        {name: read_turn(rig, volumes[name], cold) for name in in_turn(names, number)}
        for number in range(rig.options.rounds)
    ]
    for name in names:
        rig.note(f"{title}: {name}, requests/s", median(turns[name][0] for turns in rounds))
        if cold:
            rig.note(f"{title}: {name}, fetched", min(turns[name][1] for turns in rounds))
    for rival in rivals:
        ratio = median(turns[CACHED][0] / turns[rival][0] for turns in rounds)
        rig.note(f"{title}: cached / {rival}", ratio, 20 if rival == UNCACHED else 0.8)


def measure_reads(rig):
    with ExitStack() as stack:
        volumes = {name: stack.enter_context(rig.volume(name)) for name in (UNCACHED, CACHED, FAST)}
        for home, _ in volumes.values():
            fio.run_on(home, *fio.LARGE_WRITES)
            home.settle()
        server = volumes[CACHED][0].server
        fio.run_on(server, *_READS)
        compare_reads(rig, volumes, "Reads", (UNCACHED, FAST))
        compare_reads(rig, volumes, "Reads from the page cache", (FAST,), cold=False)
        server.restart()
        compare_reads(rig, volumes, "Reads after a restart", (UNCACHED, FAST))
        volumes[CACHED][0].evict()
        with rig.disk.throttled():
            fio.run_on(server, "--rw=read", "--bs=1m", "--iodepth=4")
        _, _, hits = read_turn(rig, volumes[CACHED], cold=True)
        rig.note("Share of hits after a scan of the volume", hits, 0.99)


def measure_writes(rig):
    def turn(name, job):
        with rig.volume(name) as (home, _), rig.disk.throttled():
            result = fio.run_on(home, *job, "--end_fsync=1", f"--io_size={VOLUME_BYTES // 2}")
        return result.size_bytes / result.seconds / 1e6

    for title, job in _WRITES.items():
        rounds = [
            {name: turn(name, job) for name in in_turn((UNCACHED, CACHED), number)}
            for number in range(rig.options.rounds)
        ]
        rig.note(f"{title}: uncached, MB/s", median(turns[UNCACHED] for turns in rounds))
        ratio = median(turns[CACHED] / turns[UNCACHED] for turns in rounds)
        rig.note(f"{title}: cached / uncached", ratio, 0.85)


def measure_fill(rig):
    with TemporaryDirectory(dir=rig.directory) as scratch:
        cache = ("--cache", Path(scratch, "cache"), "--cache-size", CACHE_BYTES)
        volume = create(Path(scratch, "volume"), VOLUME_BYTES, *cache)
        with closing(OpenVolume(volume, InlineRuntime(), OpenOptions())) as opened:
            random, payload = np.random.default_rng(0), memoryview(os.urandom(MIB))
            for number, blocks in enumerate((2 ** random.uniform(0, 8, 3000)).astype(int).tolist()):
                offset = int(random.integers((VOLUME_BYTES - MIB) // BLOCK_BYTES)) * BLOCK_BYTES
                serve(opened.engine, number, offset, payload[: blocks * BLOCK_BYTES])
        for name, section in opened.cache.figures()["sections"].items():
            rig.note(f"Extent fill, writes of 4 KiB to 1 MiB: {name}", section["extent_fill"], 0.85)


def serve(engine, number, offset, data=None):
    """One write, or a read of one block."""
    runtime = engine.runtime
    if data is None:
        engine.try_read(offset, BLOCK_BYTES) or runtime.wait(engine.read(offset, BLOCK_BYTES))
    elif not engine.try_write(offset, data):
        runtime.wait(engine.write(offset, data))
    if number % _REQUESTS_PER_TICK == 0:
        engine.tick()
    runtime.poll()


def erases_per_gib(directory, device, extent):
    """For each GiB of extents written, on one plane with erase blocks of 256 KiB."""
    volume, size_bytes, number = directory / "volume", 8 * _FLASH_BYTES, 0
    create_volume(volume, CreateOptions(size_bytes))
    runtime, payload = InlineRuntime(), memoryview(os.urandom(BLOCK_BYTES))
    with closing(OpenVolume(volume, runtime, OpenOptions())) as opened:
        runtime.wait(opened.engine.write(0, bytes(payload) * (size_bytes // BLOCK_BYTES)))
    settings = CacheSettings(_FLASH_BYTES, parse_sections(extent), device=device, nand="planes=1")
    set_cache(VolumeDirectory(volume), CacheRecord("cache", settings))

    random, blocks = np.random.default_rng(0), size_bytes // BLOCK_BYTES
    weights = 1 / np.arange(1, blocks + 1) ** 0.8
    chosen = random.choice(random.permutation(blocks), _FLASH_REQUESTS, p=weights / weights.sum())
    runtime = InlineRuntime(lambda: number / _REQUESTS_PER_TICK / 10)
    with closing(OpenVolume(volume, runtime, OpenOptions())) as opened:
        for number, block in enumerate(chosen.tolist()):
            if number == _FLASH_REQUESTS // 4:
                before = opened.cache.figures()
            serve(opened.engine, number, block * BLOCK_BYTES, None if number % 3 else payload)
        after = opened.cache.figures()
    erases, written_bytes = (after[key] - before[key] for key in ("erases", "written_bytes"))
    return erases / (written_bytes / GIB)


def measure_erases(rig):
    for device in ("nand-page", "nand-fast"):
        for extent in ("16K", "64K", "256K", "1M"):
            with TemporaryDirectory(dir=rig.directory) as scratch:
                erases = erases_per_gib(Path(scratch), device, extent)
            rig.note(f"Erases per GiB cached: {device}, {extent}", erases)


PARTS = {
    "reads": measure_reads,
    "writes": measure_writes,
    "fill": measure_fill,
    "erases": measure_erases,
}


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=report.count, default=3, help="default 3")
    parser.add_argument("--seconds", type=report.count, default=2, help="of a read turn, at most")
    options = parser.parse_args()
    needs_disk = not {"reads", "writes"}.isdisjoint(options.parts)
    if needs_disk and os.geteuid() != 0:
        sys.exit("the slow disk needs root; --parts fill erases run without")

    programs = ("fio", "qemu-storage-daemon") * needs_disk
    with report.workspace(options, *programs) as directory, ExitStack() as stack:
        disk = stack.enter_context(slow_disk(directory, 3 * GIB)) if needs_disk else None
        rig = Rig(directory, disk, options)
        for part in options.parts:
            report.progress(part)
            PARTS[part](rig)
    lines = [
        (
            title,
            f"{value:,.0f}" if value >= 100 else f"{value:.2f}",
            f"{target} {report.verdict(value >= target)}" if target else "",
        )
        for title, value, target in rig.figures
    ]
    report.print_table(("Figure", "Measured", "Target"), lines)
    print(f"\nWrote {report.save_json('cache', options, rig.figures)}")


if __name__ == "__main__":
    main()

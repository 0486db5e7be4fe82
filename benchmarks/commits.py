"""What a database's commits cost and wait for: python -m benchmarks.commits

Method (all but `cpu` and `snapshots` need root)
A commit is four random blocks, sent together, and then a flush.
- cpu: the blocks are text, on volumes of 512M with --compression zstd. The figure is the server's
  CPU time over that of the last release, which takes turns with it.
- pauses: a default 512M volume on the slow disk is filled with noise, and overwritten at random
  until its cleaning has settled. Alone, commits come first with pauses of up to two seconds, and
  then without. Beside a copy, which is fio writing 1 MiB in order, they come every 50 ms or so. The
  copy's rate is over that of a copy with no commits, and the volume is aged afresh before each.
  That ratio is the median of the rounds, and the longest commit is the longest of them all.
  After a boot, a new server finds none of the volume's files in the page cache.
- snapshots: two 32M volumes are full of noise, and one gets a snapshot after each 20 commits.
- databases: SQLite updates three random rows in each commit, and pgbench runs with one client and
  then four. They are on the slow disk at 20 MB/s, on its own ext4 or on one on a default volume.
  Without the nbd driver, the volume also has nbdfuse and a loop device in front of it.
"""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import card_workloads, fio, report, states
from benchmarks.compression import pool_of
from benchmarks.contenders import OURS, RELEASE, cpu_seconds, fresh
from benchmarks.snapshots import Figure, compare, snapshot
from ftl.core.units import BLOCK_BYTES, GIB, MIB
from tests.rigs.client import WRITE, Client
from tests.rigs.commands import run
from tests.rigs.disks import slow_disk
from tests.rigs.server import nbdseq

_SIZE_BYTES = 512 * MIB
_RATES = {100_000_000: 1, 20_000_000: 5}
_RANDOM = random.Random(0)


def commit(client, pool):
    """Returns how long it took."""
    began = time.monotonic()
    for _ in range(4):
        offset = _RANDOM.randrange(client.size_bytes // BLOCK_BYTES) * BLOCK_BYTES
        start = _RANDOM.randrange(len(pool) // BLOCK_BYTES) * BLOCK_BYTES
        client.submit(WRITE, offset, BLOCK_BYTES, pool[start : start + BLOCK_BYTES])
    if any(client.reply().error for _ in range(4)):
        raise OSError("the server refused a write")
    client.flush()
    return time.monotonic() - began


def commit_cpu(contender, pool, count):
    """In microseconds."""
    with Client(contender.uri) as client:
        before = cpu_seconds(contender.server)
        for _ in range(count):
            commit(client, pool)
        return (cpu_seconds(contender.server) - before) / count * 1e6


def cpu(directory, options):
    names, pool = (OURS, RELEASE), pool_of("text")
    with ExitStack() as stack:
        volumes = (fresh(name, directory, _SIZE_BYTES, "--compression=zstd") for name in names)
        pair = list(map(stack.enter_context, volumes))

        def measure(index, _):
            return commit_cpu(pair[index], pool, 3000)

        return compare("CPU for a commit", "µs", names, measure, 2 * options.rounds, at_most=0.6)


def _longest(contender, goes_on, most_pause):
    """In milliseconds."""
    longest, pool = 0, pool_of("noise")
    with Client(contender.uri) as client:
        while goes_on():
            longest = max(longest, commit(client, pool))
            time.sleep(_RANDOM.uniform(0, most_pause))
    return 1000 * longest


def _for(seconds):
    end = time.monotonic() + seconds
    return lambda: time.monotonic() < end


def _copy_rate(contender, seconds):
    result = fio.run_on(contender, *fio.LARGE_WRITES, f"--runtime={seconds}", "--end_fsync=1")
    return result.size_bytes / result.seconds


def pauses(directory, options):
    figures, seconds = [], options.seconds
    with slow_disk(directory, 2 * GIB) as disk, fresh(OURS, disk.path, _SIZE_BYTES) as volume:
        states.overwritten(volume, _SIZE_BYTES)

        def age(limit):
            """Its cleaner ends up with cold reads, and knows the disk."""
            fio.run_on(volume, *fio.RANDOM_WRITES, fio.UNIFORM, f"--io_size={2 * _SIZE_BYTES}")
            with disk.throttled(bytes_per_second=limit):
                fio.run_on(volume, *fio.RANDOM_WRITES, fio.UNIFORM, "--runtime=3", "--end_fsync=1")
                volume.evict()
            return disk.throttled(bytes_per_second=limit)

        for limit, slack in _RATES.items():
            with age(limit):
                alone = max(_longest(volume, _for(seconds), pause) for pause in (2, 0))
            beside, ratios = 0, []
            for _ in range(options.rounds):
                with age(limit):
                    usual_rate = _copy_rate(volume, seconds)
                with age(limit), ThreadPoolExecutor(1) as pool:
                    copy = pool.submit(_copy_rate, volume, seconds)
                    beside = max(beside, _longest(volume, lambda copy=copy: not copy.done(), 0.1))
                ratios.append(copy.result() / usual_rate)
                report.progress(f"  the copy keeps {ratios[-1]:.2f}; longest {beside:.0f} ms")
            with age(limit):
                volume.server.stop()
                volume.drop_from_cache()
                volume.server.start()
                cold = _longest(volume, _for(seconds), 0.1)
            at = f"at {limit // 10**6} MB/s"
            figures += [
                Figure(f"longest commit {at}, after a boot", cold, "ms", at_most=50 * slack),
                Figure(f"longest commit {at}, alone", alone, "ms", at_most=50 * slack),
                Figure(f"longest commit {at}, beside a copy", beside, "ms", at_most=200 * slack),
                Figure(f"the copy's rate {at}", median(ratios), "x", at_least=0.85),
            ]
    return figures


def snapshots(directory, options):
    figures, pool, taken = [], pool_of("noise"), 0
    with fresh(OURS, directory, 32 * MIB) as kept, fresh(OURS, directory, 32 * MIB) as plain:
        pair = kept, plain
        for contender in pair:
            states.overwritten(contender, 32 * MIB)
        for count, target in ((64, 1.5), (128, None)):
            for taken in range(taken, count):  # noqa: B020
                snapshot(kept, taken)
                for contender in pair:
                    commit_cpu(contender, pool, 20)
            taken, names = count, (f"{count} snapshots", "none")

            def measure(index, _):
                return commit_cpu(pair[index], pool, 1500)

            title = f"CPU for a commit with {count}"
            figures += compare(title, "µs", names, measure, options.rounds, at_most=target)
    return figures


def _sqlite(point, throttled, seconds):
    workload, times = card_workloads.small_table(), []
    workload.build(point)
    with closing(workload.steps(point)) as steps:
        for _ in range(workload.warm_up):
            next(steps)
        run("sync")
        with throttled():
            goes_on = _for(seconds)
            while goes_on():
                began = time.monotonic()
                next(steps)
                times.append(time.monotonic() - began)
    return {"SQLite": times}


def _pgbench(point, throttled, seconds):
    found = {}
    card_workloads.WORKLOADS["pgbench"].build(point)
    with card_workloads.postgres(point) as client, TemporaryDirectory() as logs:
        os.chmod(logs, 0o777)
        client("pgbench", "--transactions", 500)
        run("sync")
        for clients in (1, 4):
            prefix = f"--log-prefix={logs}/{clients}"
            with throttled():
                client("pgbench", "-n", "--time", seconds, "--client", clients, "--log", prefix)
            [log] = Path(logs).glob(f"{clients}.*")
            times = [int(line.split()[2]) / 1e6 for line in log.read_text().splitlines()]
            found[f"pgbench, {clients} at once"] = times
    return found


def databases(directory, options):
    figures = []
    directory.chmod(0o711)
    with slow_disk(directory, 3 * GIB) as disk:
        # PostgreSQL runs as another user.
        disk.path.parent.chmod(0o711)

        def throttled():
            return disk.throttled(bytes_per_second=20_000_000)

        for name in ("ext4", OURS):
            with ExitStack() as stack:
                (point := disk.path / name).mkdir()
                if name == OURS:
                    nbdseq("mount", disk.path / "volume", point, "--size", "768M")
                    stack.callback(nbdseq, "umount", point)
                for measure in (_sqlite, _pgbench):
                    for title, times in measure(point, throttled, options.seconds).items():
                        rate, p99 = len(times) / options.seconds, np.percentile(times, 99)
                        figures.append(Figure(f"{title}, {name}", rate, "commits/s"))
                        figures.append(Figure(f"{title}, {name}, p99", 1000 * p99, "ms"))
    return sorted(figures, key=lambda figure: figure.title.partition(",")[0])


PARTS = {each.__name__: each for each in (cpu, pauses, snapshots, databases)}


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=report.count, default=3, help="default 3")
    parser.add_argument("--seconds", type=report.count, default=10, help="of a turn (default 10)")
    options = parser.parse_args()
    with report.workspace(options, "fio", "qemu-storage-daemon") as directory:
        figures = [figure for part in options.parts for figure in PARTS[part](directory, options)]
    lines = [(each.title, f"{each.value:,.2f} {each.unit}", each.verdict()) for each in figures]
    report.print_table(("What", "Measured", "Target"), lines)
    print(f"\nWrote {report.save_json('commits', options, [each._asdict() for each in figures])}")


if __name__ == "__main__":
    main()

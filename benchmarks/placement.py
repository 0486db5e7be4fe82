"""Cleaning amplification of the placements, by replay. Counts do not depend on the machine.

Run from the project's root: python -m benchmarks.placement [--parts ...]

  synthetic  uniform and Zipf writes, on 2 GiB at 85% utilisation with 1 MiB segments
  unabsorbed Zipf writes on the same volume, with every write reaching the log
  midas      likewise the set-up of MiDAS: 8 GB, 6.87% spare, 4 MiB segments, 20 passes
  changing   a hot set that moves, and sequential writes
  traces     the files given with --traces: packed, looped, on a filled volume
  recorded   ext4, XFS and btrfs on a real server, recorded and then treated likewise (needs root)
  sfs        the SFS paper's set-up and write cost: 1 to 6 groups, quantizers, victim rules
  speed      client writes per CPU second of replay

A cell is the amplification per client block, and in brackets per block that reached the log.
Where no write is absorbed, the brackets have the write amplification, which counts summaries too.
Absorbed blocks are the hottest, which cost a good placement little to clean, so the figure for each
block that reached the log rises as more is absorbed.

Traces are looped six times with 15% spare, and the last three loops count. The recordings flush
every few writes, which leaves only survivors to sort, and no two recordings are alike.

The SFS set-up has 256 segments at 85% utilisation. Three quarters are static filler, and the rest
is written by zipf:1.0. Its write cost is the time to write new data and to read and write cleaned
data, over the time for the new data alone, at the rates of that paper's SSD-M: 87 MB/s for writes
and 10.6 MB/s for random reads.
"""

import itertools
import os
import random
import shutil
import sys
from functools import partial
from pathlib import Path

from benchmarks import report
from ftl.core.errors import VolumeError
from ftl.core.open_options import SFS_QUANTIZERS, OpenOptions
from ftl.core.units import BLOCK_BYTES, GIB, MIB, round_up
from ftl.volume.create_options import CreateOptions
from nbdseq.replay import fitting_settings, replay_trace, replay_workload
from nbdseq.traces import Trace, TraceSettings, Workload
from tests.rigs.commands import run
from tests.rigs.disks import MKFS, attached, mounted
from tests.rigs.server import Server

CONTENDERS = {
    "interval": OpenOptions(placement="interval"),
    "sepbit": OpenOptions(placement="sepbit"),
    "sfs": OpenOptions(placement="sfs"),
    "none": OpenOptions(placement="none"),
    "none-cost-benefit": OpenOptions(placement="none", victim="cost-benefit"),
}
TARGETS = {"uniform": 3.9, "zipf:0.8": 2.85, "zipf:1.0": 2.05}
MIDAS_TARGET = 3.1
SFS_SAVING_TARGET = 0.35
SPEED_TARGET = 300_000
#: The SFS paper's SSD-M, in MB/s.
SEQUENTIAL_WRITES, RANDOM_READS = 87, 10.6
#: btrfs needs room for its copies on write.
RECORDED_BYTES = {"ext4": 320 * MIB, "xfs": 320 * MIB, "btrfs": 640 * MIB}


def volume(options, size_bytes=2 * GIB, spare=0.15, segment_bytes=MIB):
    size_bytes = round_up(size_bytes // options.shrink, BLOCK_BYTES)
    return CreateOptions(size_bytes, spare, segment_bytes // options.shrink)


def amplification(result):
    return result["cleaning_amplification"]


def cell(result):
    if amplification(result) is None:
        return "-"
    stricter = "logged_cleaning_amplification" if result["absorb"] else "write_amplification"
    return f"{amplification(result):.2f} ({result[stricter]:.2f})"


def compare(title, replay, options, names=CONTENDERS):
    results = {}
    for name in options.placements or names:
        results[name] = replay(CONTENDERS[name])
        report.progress(f"{title}, {name}: {cell(results[name])}")
    return results


def show(rows, target):
    """`target` gives the most that the default may reach, from a row's title and results."""
    lines = []
    for title, results in rows.items():
        most = target(title, results) if "interval" in results else None
        met = most and report.verdict(amplification(results["interval"]) <= most)
        lines.append([title, *map(cell, results.values()), f"{most:.2f} {met}" if most else ""])
    report.print_table(["", *results, "target for interval"], lines)
    return rows


def no_worse_than_sepbit(title, results):
    return amplification(results["sepbit"]) if "sepbit" in results else None


def workload_rows(workloads, settings, options, names=CONTENDERS, **run_options):
    return {
        text: compare(
            text,
            partial(replay_workload, Workload.parse(text), settings, **run_options),
            options,
            names,
        )
        for text in workloads
    }


def synthetic(options, directory):
    rows = show(workload_rows(TARGETS, volume(options), options), lambda title, _: TARGETS[title])
    skewed = rows["zipf:1.0"]
    if {"sfs", "none-cost-benefit"} <= skewed.keys():
        saving = 1 - amplification(skewed["sfs"]) / amplification(skewed["none-cost-benefit"])
        met = report.verdict(saving >= SFS_SAVING_TARGET)
        print(
            f"\nsfs is {saving:.0%} below none-cost-benefit; target {SFS_SAVING_TARGET:.0%} {met}"
        )
    return rows


def unabsorbed(options, directory):
    rows = workload_rows(["zipf:0.8", "zipf:1.0"], volume(options), options, absorb=False)
    return show(rows, no_worse_than_sepbit)


def midas(options, directory):
    settings = volume(options, 8_000_000_000, 0.0687, 4 * MIB)
    rows = workload_rows(["zipf:1.0"], settings, options, ["interval"], passes=20, absorb=False)
    return show(rows, lambda title, results: MIDAS_TARGET)


def changing(options, directory):
    workloads = ["zipf:1.0,shift=2", "sequential"]
    rows = workload_rows(workloads, volume(options), options, ["interval", "sepbit", "sfs"])
    return show(rows, lambda title, results: None)


def trace_rows(paths, options):
    chosen, rows = TraceSettings(pack=True, loops=options.loops), {}
    for path in paths:
        with Trace(path, chosen) as trace:
            settings = fitting_settings(
                trace.survey().span_bytes, partial(CreateOptions, spare=0.15)
            )
            replay = partial(replay_trace, trace, chosen, settings, fill=True, warm_up=0.5)
            rows[str(path)] = compare(path.name, replay, options, ["interval", "sepbit"])
    return show(rows, no_worse_than_sepbit)


def traces(options, directory):
    return trace_rows(options.traces, options)


def recorded(options, directory):
    """No two recordings are the same, so they are kept, for --traces."""
    paths = []
    for file_system, activity in itertools.product(MKFS, (database, mail)):
        report.progress(f"recording {activity.__name__} on {file_system}")
        paths.append(Path(shutil.copy(record(file_system, activity, directory), options.out)))
    return trace_rows(paths, options)


def write_cost(result):
    """The paper's: time for new data and for cleaning, over time for new data."""
    client, logged = (
        1 + (result[key] - 1) * (1 + SEQUENTIAL_WRITES / RANDOM_READS)
        for key in ("cleaning_amplification", "logged_cleaning_amplification")
    )
    return f"{client:.2f} ({logged:.2f})"


def sfs(options, directory):
    settings = volume(options, 8 * GIB, 0.15, 32 * MIB)
    workload = Workload.parse("zipf:1.0,static=75%")
    variants = {
        **{f"groups: {count}": {"sfs_groups": count} for count in range(1, 7)},
        **{f"groups: 4, {name}": {"sfs_quantizer": name} for name in SFS_QUANTIZERS[1:]},
        "groups: 4, cost-benefit": {"victim": "cost-benefit"},
    }
    rows = {title: {} for title in variants}
    for (title, changes), form in itertools.product(variants.items(), ("published", "ours")):
        chosen = OpenOptions(placement="sfs", sfs_published=form == "published", **changes)
        rows[title][form] = result = replay_workload(workload, settings, chosen, passes=2)
        report.progress(f"{title}, {form}: write cost {write_cost(result)}")
    report.print_table(
        ["write cost", "published", "ours"],
        [[title, *map(write_cost, row.values())] for title, row in rows.items()],
    )
    return rows


def speed(options, directory):
    result = replay_workload(Workload.parse("zipf:1.0"), volume(options), OpenOptions())
    rate = result["blocks_per_cpu_second"]
    met = report.verdict(rate >= SPEED_TARGET)
    print(f"\n{rate:,.0f} client writes a CPU second; target {SPEED_TARGET:,} {met}")
    return result


def database(point):
    """Skewed page writes to one large file, and a circular log; both are synced often."""
    run(
        *("fio", f"--directory={point}", "--name=load", "--filename=table", "--size=160m"),
        *("--rw=write", "--bs=1m", "--end_fsync=1"),
        *("--name=pages", "--stonewall", "--filename=table", "--size=160m", "--io_size=240m"),
        *("--rw=randwrite", "--bs=8k", "--random_distribution=zipf:0.9", "--fdatasync=32"),
        *("--name=log", "--size=16m", "--io_size=48m", "--rw=write", "--bs=16k", "--fdatasync=2"),
    )


def mail(point):
    """Small files come and go, and most die young. Every fourth is synced."""
    draw, files = random.Random(1), []
    for number in range(9000):
        if len(files) == 4000:
            files.pop(int(len(files) * (1 - draw.random() ** 3)) % len(files)).unlink()
        path = point / f"box{draw.randrange(50)}" / str(number)
        path.parent.mkdir(exist_ok=True)
        with path.open("wb", buffering=0) as file:
            file.write(draw.randbytes(draw.randrange(1000, 60000)))
            if number % 4 == 0:
                os.fsync(file.fileno())
        if number % 200 == 0:
            run("sync", "--file-system", point)
        files.append(path)


def record(file_system, activity, directory):
    name = f"{file_system}-{activity.__name__}"
    trace = directory / f"{name}.trace"
    with Server(
        directory / name, "--size", RECORDED_BYTES[file_system], "--record", trace
    ) as server:
        with attached(server.uri, directory) as device:
            run(*MKFS[file_system], device)
            with mounted(device, directory / "mount") as point:
                activity(point)
        server.stop()
    shutil.rmtree(directory / name)
    return trace


PARTS = {
    part.__name__: part
    for part in (synthetic, unabsorbed, midas, changing, traces, recorded, sfs, speed)
}


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="default: all that can run")
    parser.add_argument("--placements", nargs="+", choices=CONTENDERS, help="default: by part")
    parser.add_argument("--traces", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--loops", type=report.count, default=6, help="of a trace (default 6)")
    parser.add_argument(
        "--shrink",
        type=int,
        choices=(1, 2, 4, 8, 16),
        default=1,
        help="divide synthetic volumes and their segments by this, for a quick look",
    )
    options = parser.parse_args()
    lacking = {"traces": not options.traces and "--traces", "recorded": os.geteuid() and "root"}
    parts = []
    for name in options.parts or PARTS:
        if not lacking.get(name):
            parts.append(name)
        elif options.parts:
            parser.error(f"{name} needs {lacking[name]}")
        else:
            report.progress(f"leaving out {name}, which needs {lacking[name]}")
    programs = ["fio", "nbdfuse", *(words[0] for words in MKFS.values())]
    results = {}
    with report.workspace(options, *(programs if "recorded" in parts else ())) as directory:
        for name in parts:
            print(f"\n## {name}", flush=True)
            try:
                results[name] = PARTS[name](options, directory)
            except VolumeError as error:
                sys.exit(str(error))
            saved = report.save_json("placement", options, results)
    print(f"\nSaved {saved}")


if __name__ == "__main__":
    main()

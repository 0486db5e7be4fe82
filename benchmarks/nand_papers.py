"""The figures of the nameless-writes paper and of SFS, beside those of the emulated devices.

The devices are hollow and driven directly, and all times are modelled, so the figures do not depend
on the machine. The chip is that of Table 2 of the nameless-writes paper, and nothing is tuned.
Random writes are measured after the working set is filled and collection has settled.

Why the results differ from the papers'
- Nameless is less than ten times as fast as FAST, because this FAST is faster than the paper's,
  whose planes idle during merges. In a small working set each merge serves many writes, and in a
  large one the flash is nearly full.
- The nameless map is smaller, because its virtual segment has two superblocks here and all of
  ext3's metadata in the paper. Neither counts the client's map of names.
- Wear levelling costs the nameless device less, because this client writes one page of pointers
  for each batch of callbacks, and no sync interrupts it.
- Updates in place cost FAST more. SFS averages traces of ext4, and this writes uniformly over 85%
  of the device, which is FAST's worst case.
- Frequent syncs put nameless behind FAST. Each wastes the unused pages of the erase block being
  collected, and that work keeps one plane busy while FAST's merges overlap on all of them.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ftl.core.units import BLOCK_BYTES, GIB, KIB, MIB
from ftl.devices.nand import METADATA_BYTES, NAND_KINDS, NO_NAME, NandSettings, hollow_nand

PAGE, FAST, NAMELESS = NAND_KINDS
TABLE_2 = NandSettings()
FLASH_PAGES = 4 * GIB // BLOCK_BYTES
RUN_PAGES = MIB // BLOCK_BYTES
#: Random writes that wait in the nameless device's queue: as many as SATA allows.
QUEUE_DEPTH = 32
WORKING_SETS_GIB = (0.5, 1, 2, 3, 3.5)
WRITES_PER_SYNC = (1, 10, 100)
ZEROES = memoryview(bytes(MIB))


def pages_in(gib):
    return int(gib * GIB) // BLOCK_BYTES


class Drive:
    """A device with 4 GiB of flash and, if it is nameless, the client that keeps its names."""

    def __init__(self, kind, settings=TABLE_2):
        self.pages = int(FLASH_PAGES * (1 - settings.over_provisioning)) // RUN_PAGES * RUN_PAGES
        self.device = hollow_nand(kind, self.pages * BLOCK_BYTES, settings)
        self.names = np.full(self.pages, NO_NAME) if kind == NAMELESS else None
        self.random = np.random.default_rng(0)

    def counters(self):
        return self.device.counters()["nand"]

    def write_in_order(self, end, start=0):
        for first in range(start, end, RUN_PAGES):
            if self.names is None:
                self.device.write(first * BLOCK_BYTES, [ZEROES])
            else:
                self._write_nameless(np.arange(first, first + RUN_PAGES))

    def write_at_random(self, working_set, count):
        blocks = self.random.integers(working_set, size=count)
        if self.names is None:
            page = [bytes(BLOCK_BYTES)]
            for offset in (blocks * BLOCK_BYTES).tolist():
                self.device.write(offset, page)
        else:
            for start in range(0, count, QUEUE_DEPTH):
                self._write_nameless(np.unique(blocks[start : start + QUEUE_DEPTH]))

    def measure(self, workload, *arguments):
        self.device.sync()
        before = self.counters()
        workload(*arguments)
        self.device.sync()
        spent = {name: value - before[name] for name, value in self.counters().items()}
        iops = spent["pages_received"] / spent["seconds"]
        return {
            "iops": iops,
            "megabytes_per_second": iops * BLOCK_BYTES / 1e6,
            "write_amplification": spent["pages_programmed"] / spent["pages_received"],
            "migrated_mib": spent["pages_migrated"] * BLOCK_BYTES / MIB,
        }

    def _write_nameless(self, blocks):
        device = self.device
        metadata = np.zeros((len(blocks), METADATA_BYTES // 8), np.int64)
        metadata[:, 0] = blocks
        payload = [ZEROES[: len(blocks) * BLOCK_BYTES]]
        self.names[blocks] = device.nameless_overwrite(self.names[blocks], payload, metadata)
        if device.pending_migrations:
            old, new, metadata = device.migrations()
            moved = metadata.view(np.int64)[:, 0]
            current = self.names[moved] == old
            self.names[moved[current]] = new[current]
            # As in ext3, the changed pointers are written to the virtual segment.
            device.write(0, [ZEROES[:BLOCK_BYTES]])
            device.acknowledge(old)


def sequential(kind):
    drive = Drive(kind)
    for _ in range(2):
        drive.write_in_order(drive.pages)
    return drive.measure(drive.write_in_order, drive.pages)


def settled(kind, working_set, settings=TABLE_2):
    """FAST settles within a few turns of its log, the others of their unused flash."""
    drive = Drive(kind, settings)
    working_set = min(working_set, drive.pages)
    drive.write_in_order(working_set)
    turn = FLASH_PAGES * settings.log_area_share if kind == FAST else FLASH_PAGES - working_set
    drive.write_at_random(working_set, int(3 * turn if kind == FAST else turn + working_set))
    return drive, working_set


def random_writes(kind, gib, settings=TABLE_2, syncs=()):
    drive, working_set = settled(kind, pages_in(gib), settings)
    result = drive.measure(drive.write_at_random, working_set, 150_000)

    def synchronous(count):
        for _ in range(20_000 // count):
            drive.write_at_random(working_set, count)
            drive.device.sync()

    result["synchronous_iops"] = [drive.measure(synchronous, count)["iops"] for count in syncs]
    return result


def wear_levelling(kind, hot_pages):
    drive = Drive(kind, replace(TABLE_2, endurance=50))

    def workload():
        drive.write_in_order(pages_in(3.5))
        for _ in range(40):
            drive.write_in_order(hot_pages)

    return drive.measure(workload)


def segment_writes(kind, settings):
    """What a log-structured file system sends: whole 32 MiB segments, in no order."""
    drive = Drive(kind, settings)
    segment = 32 * RUN_PAGES
    drive.write_in_order(drive.pages)

    def workload():
        for number in drive.random.integers(drive.pages // segment, size=200).tolist():
            drive.write_in_order((number + 1) * segment, number * segment)

    return drive.measure(workload)


def measure_all():
    results = {}
    sfs_chip = replace(TABLE_2, erase_block_bytes=512 * KIB)
    for kind in NAND_KINDS:
        print(f"measuring {kind}", flush=True)
        results[kind] = result = {
            "sequential": sequential(kind),
            "random": {
                gib: random_writes(kind, gib, syncs=WRITES_PER_SYNC if gib == 2 else ())
                for gib in WORKING_SETS_GIB
            },
            "map_kib": hollow_nand(kind, 10 * GIB, TABLE_2).counters()["nand"]["map_bytes"] / KIB,
        }
        if kind != FAST:
            result["wear"] = [wear_levelling(kind, mib * RUN_PAGES) for mib in (500, 1024)]
        if kind != NAMELESS:
            result["segments"] = segment_writes(kind, sfs_chip)
            result["in_place"] = random_writes(kind, 3.6 * 0.85, sfs_chip)
    return results


def comparisons(results):
    """Rows of: what, the paper's words, its number if it gives one, ours, and why they differ."""
    page, fast, nameless = (results[kind] for kind in NAND_KINDS)
    yield "FAST sequential, MB/s", "169", 169, fast["sequential"]["megabytes_per_second"], ""
    yield "FAST random over 2 GiB, IOPS", "2,830", 2830, fast["random"][2]["iops"], ""
    for gib in WORKING_SETS_GIB:
        ratio = nameless["random"][gib]["iops"] / page["random"][gib]["iops"]
        yield f"nameless / page, random over {gib} GiB", "close to 1", 1, ratio, ""
    for gib in WORKING_SETS_GIB:
        why = (
            "FAST's log holds much of so small a working set, so each merge serves many writes"
            if gib < 2
            else "on a nearly full device, in-place collection rewrites most of each erase block"
        )
        ratio = nameless["random"][gib]["iops"] / fast["random"][gib]["iops"]
        yield f"nameless / FAST, random over {gib} GiB", "about 10", 10, ratio, why
    yield "page map at 10 GiB, KiB", "10,240", 10240, page["map_kib"], ""
    yield "FAST map at 10 GiB, KiB", "1,126", 1126, fast["map_kib"], ""
    why = "the paper's virtual segment holds all of ext3's metadata, ours two superblocks"
    yield "nameless map at 10 GiB, KiB", "31", 31, nameless["map_kib"], why
    for number, (theirs, ours) in enumerate(zip(page["wear"], nameless["wear"], strict=True), 1):
        overhead = 100 * (1 - ours["iops"] / theirs["iops"])
        yield f"nameless overhead, wear workload {number}, %", "under 9", None, overhead, ""
    why = "SFS averages skewed file system traces; uniform writes are FAST's worst case"
    for label, result, segments, in_place in (("FAST", fast, 1.1, 5.3), ("page", page, 1.0, 2.8)):
        for workload, key, paper in (
            ("whole segments", "segments", segments),
            ("random at 85% full", "in_place", in_place),
        ):
            ours = result[key]["write_amplification"]
            reason = why if (label, key) == ("FAST", "in_place") else ""
            yield f"SFS: {label} amplification, {workload}", str(paper), paper, ours, reason


def print_table(results):
    print(f"\n{'':<46}{'paper':>12}{'ours':>12}")
    for what, words, number, ours, why in comparisons(results):
        print(f"{what:<46}{words:>12}{ours:>12,.{0 if ours >= 100 else 2}f}")
        if number and not 0.5 <= ours / number <= 2:
            print(f"    more than twofold off: {why or 'no reason is known'}")
    print(f"\n{'IOPS over 2 GiB, by writes per sync':<46}", end="")
    print("".join(f"{count:>12}" for count in (*WRITES_PER_SYNC, "no sync")))
    for kind, result in results.items():
        row = (*result["random"][2]["synchronous_iops"], result["random"][2]["iops"])
        print(f"{kind:<46}" + "".join(f"{iops:>12,.0f}" for iops in row))
    print("The paper has nameless ahead of FAST however frequent the syncs. Here a collection")
    print("keeps one plane busy, while FAST's merges overlap on all of them.")


def plot(results, path):
    figure = Figure(figsize=(11, 8), layout="constrained")
    (speed, copies), (syncs, wear) = figure.subplots(2, 2)
    for number, (kind, result) in enumerate(results.items()):
        runs = result["random"].values()
        style = {"marker": "o", "label": kind, "color": f"C{number}"}
        speed.plot(WORKING_SETS_GIB, [run["iops"] for run in runs], **style)
        copies.plot(WORKING_SETS_GIB, [run["write_amplification"] for run in runs], **style)
        syncs.plot(WRITES_PER_SYNC, result["random"][2]["synchronous_iops"], **style)
        if "wear" in result:
            rates = [run["megabytes_per_second"] for run in result["wear"]]
            wear.bar(np.arange(2) + (number - 1) * 0.2, rates, 0.4, label=kind, color=f"C{number}")
    speed.plot([2], [2830], "k*", markersize=12, label="the paper's FAST")
    speed.set(title="Random writes", xlabel="working set, GiB", ylabel="IOPS", yscale="log")
    copies.set(title="Write amplification", xlabel="working set, GiB", ylim=(0, None))
    syncs.set(title="Synchronous random writes over 2 GiB", xlabel="writes per sync", ylabel="IOPS")
    syncs.set(xscale="log", yscale="log")
    wear.set(title="Writes under wear levelling", ylabel="MB/s", ylim=(0, 250))
    wear.set_xticks([0, 1], ["500 MiB hot", "1 GiB hot"])
    for axes in figure.axes:
        axes.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(__file__).parent / "out",
        help="where the JSON and the plot go (default benchmarks/out)",
    )
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    results = measure_all()
    print_table(results)
    (out / "nand_papers.json").write_text(json.dumps(results, indent=1) + "\n")
    plot(results, out / "nand_papers.png")
    print(f"\nwrote {out / 'nand_papers.json'} and {out / 'nand_papers.png'}")


if __name__ == "__main__":
    main()

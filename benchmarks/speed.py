"""nbdseq against nbdkit file and qemu-nbd, through fio's nbd engine: python -m benchmarks.speed

Method
- All run with default settings on a Unix socket, with all their files on one file system.
  nbdkit null stores nothing, and shows the most that the client can drive. The last release, and
  today's code without parity, take turns too.
- In each round every contender takes a turn, in rotating order. A row's figure is the median,
  over the rounds, of nbdseq's rate divided by that round's faster peer.
- Every write is new noise, and every write row ends with a flush that counts. A peer's turn ends
  early once it has written the volume's size, since its page cache would absorb a further pass.
- Fresh rows give every turn a new volume or a new sparse file. The other rows prepare all
  contenders alike, once (see states.py). Warm reads follow an unmeasured pass over the volume.
- After a turn the contender is flushed, stopped and synced, so nobody pays for another's
  writeback or background work, and the cleaner cannot get ahead between its turns.
- "Full and cleaning" is a filled volume, overwritten until its cleaning amplification settles.
  Each turn starts with the contender's files in the page cache, and with an unmeasured ramp,
  which uses up any space cleaned while fio started.
  The amplification while measuring is printed beside the settled one; they should agree.
  The peers get no ramp: it would only leave them more to flush.
- The slow disk is an ext4 on a device held to 500 IOPS and 100 MB/s, and needs root. It holds
  the whole volume directory, WAL and staging included. Its rows use a quarter of the size and
  twice the time.
- Cold rows start with the contender's files dropped from the page cache. What readahead brings
  in stays there during the turn, which helps a log the more, the smaller the volume is.
- Latency is fio's, from submission to reply, of reads or writes. CPU is the server's user and
  system time for each read or write. It leaves out the kernel's writeback threads.

What limits nbdseq
- Random writes: the client needs much of one core, so on two cores all of the server's CPU time
  counts: the interpreter's, and the copies into staging and the page cache.
- Flushes: a disk that syncs in under half a millisecond leaves little to save, and sealing an
  append and handing it to a thread cost about as much.
- Full and cleaning: each write is amplified threefold and causes as much reading, all of it
  checksummed and synced. The peers write each block once.
- Large writes: each block is checksummed, mapped and copied through staging.
- Warm reads of what was written at random: the kernel looks up each block by itself, and each is
  verified. Mapping the data instead would turn a failed read into a killed server.
- Sequential writes over random ones: they free a little of every segment, so the cleaner moves
  almost a byte for each one written. Small segments avoid that.
- Cold reads in order: neighbouring blocks lie all over the log, and reads are merged through the
  gaps. A larger volume merges less, down to one disk operation for each block.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from statistics import median

from benchmarks import fio, report, states
from benchmarks.contenders import (
    CEILING,
    NO_PARITY,
    OURS,
    PEERS,
    RELEASE,
    VOLUMES,
    amplification,
    cpu_seconds,
    fresh,
    in_turn,
    process_figure,
    revived,
    written_and_moved,
)
from benchmarks.rows import ROWS
from ftl.core.units import GIB, MIB
from tests.rigs.disks import slow_disk

_RAMP_SECONDS = 2
_FIO_START_SECONDS = 0.5
_WAKE_SECONDS = 0.2
_STEADY_WITHIN = 0.2
_RIVALS = {"peers": (*PEERS, CEILING), "release": (RELEASE,), "no-parity": (NO_PARITY,)}
_PARITY_TARGET = 0.95


def watch(contender, delay_seconds, seconds):
    """The cores that a server uses, and its cleaning amplification, over a stretch of time."""

    def sample():
        counters = written_and_moved(contender.server) if contender.name in VOLUMES else None
        return time.monotonic(), cpu_seconds(contender.server), counters

    time.sleep(delay_seconds)
    start, cpu_before, before = sample()
    time.sleep(seconds)
    end, cpu_after, after = sample()
    return (cpu_after - cpu_before) / (end - start), before and amplification(before, after)


def measure(row, contender, seconds):
    job = [*row.job]
    if not row.one_pass:
        job.append(f"--runtime={seconds}")
        if row.warm_cache or (row.state is states.overwritten and contender.name in VOLUMES):
            job.append("--time_based")
    cleaning = None
    pid = contender.server.process.pid
    fetched_before = process_figure(pid, "io", "read_bytes")
    if row.state is states.overwritten and contender.name in VOLUMES:
        # fio leaves the ramp out of its figures, so CPU and counters are read from inside the rest.
        with ThreadPoolExecutor(1) as pool:
            delay_seconds = _RAMP_SECONDS + _FIO_START_SECONDS
            watching = pool.submit(watch, contender, delay_seconds, seconds - _FIO_START_SECONDS)
            result = fio.run_on(contender, *job, f"--ramp_time={_RAMP_SECONDS}")
        cores, cleaning = watching.result()
        used_seconds = cores * result.seconds
    else:
        before = cpu_seconds(contender.server)
        result = fio.run_on(contender, *job)
        used_seconds = cpu_seconds(contender.server) - before
    fetched_bytes = process_figure(pid, "io", "read_bytes") - fetched_before
    return {
        "requests_per_second": result.requests / result.seconds,
        "bytes_per_second": result.size_bytes / result.seconds,
        "p99_seconds": result.p99_seconds,
        "longest_seconds": result.longest_seconds,
        "cpu_seconds_per_request": used_seconds / result.requests,
        "cleaning_amplification": cleaning,
        "read_amplification": fetched_bytes / result.size_bytes,
    }


def run_row(row, directory, options):
    names = (OURS, *(name for rivals in options.against for name in _RIVALS[rivals]))
    names = tuple(name for name in names if name != CEILING or not row.slow_disk)
    size_bytes, seconds, throttled = options.size, options.seconds, nullcontext
    with ExitStack() as stack:
        if row.slow_disk:
            size_bytes, seconds = size_bytes // 4 // MIB * MIB, 2 * seconds
            disk = stack.enter_context(slow_disk(directory, 5 * size_bytes + GIB))
            directory, throttled = disk.path, disk.throttled

        prepared, settled = {}, {}
        for name in names if row.state is not states.empty else ():
            contender = prepared[name] = stack.enter_context(fresh(name, directory, size_bytes))
            settled[name] = row.state(contender, size_bytes)
            contender.settle()
            contender.pause()

        def take_turn(name):
            if prepared:
                if row.state is states.overwritten and not row.cold_cache:
                    prepared[name].bring_into_cache()
                prepared[name].resume()
                time.sleep(_WAKE_SECONDS if name not in VOLUMES else 0)
                prepared[name] = revived(prepared[name], size_bytes, stack)
            source = nullcontext(prepared[name]) if prepared else fresh(name, directory, size_bytes)
            with source as contender:
                if row.scatters and name in VOLUMES:
                    states.scattered(contender, size_bytes)
                    contender.settle()
                if row.cold_cache:
                    contender.evict()
                if row.warm_cache:
                    fio.run_on(contender, *fio.LARGE_READS)
                with throttled():
                    turn = measure(row, contender, seconds)
                if prepared:
                    contender.settle()
                    contender.pause()
            report.progress(f"  {name:12}{turn['requests_per_second']:10,.0f} requests/s")
            return turn

        rounds = [
            {name: take_turn(name) for name in in_turn(names, number)}
            for number in range(options.rounds)
        ]
    return summarize(row, names, rounds, settled.get(OURS))


def summarize(row, names, rounds, settled):
    def ratios(name, rivals):
        if not {name, *rivals} <= set(names):
            return []
        rates = [
            {key: turn["requests_per_second"] for key, turn in each.items()} for each in rounds
        ]
        return [each[name] / max(each[rival] for rival in rivals) for each in rates]

    def typical(name):
        turns = [turns[name] for turns in rounds]
        figures = {
            key: median(turn[key] for turn in turns)
            for key, value in turns[0].items()
            if value is not None
        }
        return figures | {"longest_seconds": max(turn["longest_seconds"] for turn in turns)}

    return {
        "title": row.title,
        "targets": {"peers": 1, "release": row.target, "no-parity": _PARITY_TARGET},
        "ratios": {
            "peers": ratios(OURS, PEERS),
            "release": ratios(OURS, [RELEASE]),
            "no-parity": ratios(OURS, [NO_PARITY]),
            CEILING: ratios(CEILING, PEERS),
        },
        "settled_amplification": settled,
        "contenders": {name: typical(name) for name in names},
        "rounds": rounds,
    }


def print_ratios(results, against):
    titles = {"peers": "the faster peer", "release": RELEASE, "no-parity": NO_PARITY}
    for rivals in against:
        lines = []
        for result in results.values():
            ratios, target = result["ratios"][rivals], result["targets"][rivals]
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            verdict = f"{target:g}x {report.verdict(median(ratios) >= target)}"
            lines.append((result["title"], f"{median(ratios):.2f}x", spread, verdict))
        report.print_table(("Work", f"To {titles[rivals]}", "Range", "Target"), lines)


def print_details(results):
    report.print_table(
        ("Row", "Server", "Requests/s", "MB/s", "p99 ms", "Longest ms", "CPU µs/request"),
        [
            (
                key,
                name,
                f"{figures['requests_per_second']:,.0f}",
                f"{figures['bytes_per_second'] / 1e6:,.1f}",
                f"{figures['p99_seconds'] * 1e3:,.2f}",
                f"{figures['longest_seconds'] * 1e3:,.1f}",
                f"{figures['cpu_seconds_per_request'] * 1e6:,.1f}",
            )
            for key, result in results.items()
            for name, figures in result["contenders"].items()
        ],
    )


def print_cleaning(results):
    for full, empty in (("write-full", "write"), ("slow-full", "slow-write")):
        if full not in results:
            continue
        ours, settled = results[full]["contenders"][OURS], results[full]["settled_amplification"]
        measured, longest = ours["cleaning_amplification"], ours["longest_seconds"]
        steady = measured > 1 and abs(measured - settled) <= _STEADY_WITHIN * settled
        print(f"\n{full}")
        print(
            f"  cleaning amplification {measured:.2f}, settled at {settled:.2f}:",
            "steady" if steady else "NOT STEADY, so measure for more --seconds",
        )
        print(f"  {ours['read_amplification']:.2f} bytes read from the disk for each one written")
        print(f"  longest request {longest:.3f} s (under 1 s: {report.verdict(longest < 1)})")
        if empty in results:
            growth = ours["p99_seconds"] / results[empty]["contenders"][OURS]["p99_seconds"]
            print(f"  p99 {growth:.1f}x the fresh volume's (3x: {report.verdict(growth <= 3)})")


def print_cold_reads(results):
    for key, result in results.items():
        if ROWS[key].cold_cache:
            print(f"\n{key}: bytes read from the disk for each byte delivered (under 1: not cold)")
            for name, figures in result["contenders"].items():
                print(f"  {name:12}{figures['read_amplification']:6.2f}")


def plot(results, options):
    def column(key):
        return [result[key] for result in results.values()]

    def per_server(key, factor):
        return {
            name: [contenders[name][key] * factor for contenders in column("contenders")]
            for name in (OURS, *PEERS)
        }

    panels = {
        "rate over the faster peer's": {
            name: [median(ratios[key] or [0]) for ratios in column("ratios")]
            for name, key in ((OURS, "peers"), (CEILING, CEILING))
        },
        "p99 latency, ms": per_server("p99_seconds", 1e3),
        "server CPU per request, µs": per_server("cpu_seconds_per_request", 1e6),
    }
    return report.plot("speed", options, column("title"), panels)


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW",
                        help=f"any of {', '.join(ROWS)} (default all)")  # fmt: skip
    parser.add_argument("--against", nargs="+", choices=_RIVALS, default=list(_RIVALS),
                        help="the rivals that take turns (default all)")  # fmt: skip
    parser.add_argument("--rounds", type=report.count, default=3, help="default 3")
    parser.add_argument("--seconds", type=report.count, default=2, help="of a turn (default 2)")
    parser.add_argument("--size", type=report.size, default="2G", help="of a volume (default 2G)")
    options = parser.parse_args()

    results = {}
    with report.workspace(options, "fio", "nbdkit", "qemu-nbd") as directory:
        for key in report.runnable(ROWS, options.rows):
            results[key] = run_row(ROWS[key], directory, options)
            saved = report.save_json("speed", options, results)
    if results:
        print_details(results)
        print_ratios(results, options.against)
        print_cleaning(results)
        print_cold_reads(results)
        plotted = f" and {plot(results, options)}" if "peers" in options.against else ""
        print(f"\nWrote {saved}{plotted}")


if __name__ == "__main__":
    main()

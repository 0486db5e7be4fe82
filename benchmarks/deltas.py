"""What deltas cost, against --compression zstd: python -m benchmarks.deltas

Method (needs root)
- In each round both volumes take a turn, in changing order, and each turn gets a new volume of
  400M. A figure is the median of the rounds'.
- Noise and text are never sent twice. Random writes are 4 KiB at depth 32, and a copy is writes of
  1 MiB in order. A turn writes twice the volume's size, in two passes with a trim between them.
- The databases are those of `benchmarks.card`. ext4's requests are recorded once, and sent one at
  a time. The busy one's have no pause at all, not even for the database's own work.
- The quiet ones pause 4 ms for each block of a commit, so the search does not run out of time.
  Their figure is the server's CPU time with deltas, less that without, for each block written.
- Then the volume moves to the slow disk of `benchmarks.speed`. 300 of the blocks that those commits
  wrote are read at random, each after the volume's files have left the page cache.
"""

import os
import random
import shutil
import sys
import time
from contextlib import contextmanager
from functools import partial
from itertools import chain
from statistics import median

import numpy as np

from benchmarks import report
from benchmarks.card import record_missing
from benchmarks.card_rivals import UNDER_THE_VOLUME, VOLUME_BYTES, Recording
from benchmarks.card_volume import send
from benchmarks.compression import drive, pool_of
from benchmarks.contenders import OURS, Contender, cpu_seconds, fresh, in_turn
from ftl.core.units import BLOCK_BYTES, GIB, MIB
from tests.rigs import card, recording
from tests.rigs.client import WRITE, Client
from tests.rigs.disks import slow_disk
from tests.rigs.server import Server

SETTINGS = ("delta", "zstd")
_COMMITS = {"busy": 500, "recorder": 500, "trickle": 500}
_PAUSE_SECONDS, _COLD_READS = 0.004, 300


def _unrepeated(kind):
    """Pools of data, each with other bytes for its noise, or other digits in its text."""
    pool, rng = pool_of(kind), random.Random(1)
    letters = bytes(range(256)) if kind == "noise" else b"0123456789"
    for _ in range(VOLUME_BYTES // len(pool)):
        yield pool.translate(bytes.maketrans(letters, bytes(rng.sample(letters, len(letters)))))


def _copy(client, pool, first):
    start = time.monotonic()
    for offset in range(0, len(pool), MIB):
        client.write(first + offset, pool[offset : offset + MIB])
    return time.monotonic() - start


def bulk_rate(contender, kind, in_order):
    seconds = 0
    with Client(contender.uri) as client:
        for _ in range(2):
            client.trim(0, client.size_bytes)
            client.flush()
            for number, pool in enumerate(_unrepeated(kind)):
                if in_order:
                    seconds += _copy(client, pool, number * len(pool))
                else:
                    seconds += drive(contender, WRITE, pool, len(pool) // BLOCK_BYTES)
    return {"rate": 2 * VOLUME_BYTES / seconds}


@contextmanager
def _after_set_up(contender, recorded):
    """Yields a client, and the requests of each commit."""
    set_up, *commits = recording.parts(recorded.path, payloads=True)
    with Client(contender.uri) as client:
        for request in set_up:
            send(client, request)
        contender.settle()
        # The search saves up its time again.
        time.sleep(5)
        yield client, commits


def busy_rate(contender, recorded):
    with _after_set_up(contender, recorded) as (client, commits):
        start = time.monotonic()
        for request in chain(*commits):
            send(client, request)
        return {"rate": len(commits) / (time.monotonic() - start)}


def quiet_costs(contender, recorded, disk):
    with _after_set_up(contender, recorded) as (client, commits):
        sent_before, before = _sent_bytes(contender), cpu_seconds(contender.server)
        for commit in commits:
            for request in commit:
                send(client, request)
            written = (each.length for each in commit if each.kind == recording.WRITE)
            time.sleep(_PAUSE_SECONDS * sum(written) / BLOCK_BYTES)
        used_seconds = cpu_seconds(contender.server) - before
        sent_bytes = _sent_bytes(contender) - sent_before
    writes = [each for each in chain(*commits) if each.kind == recording.WRITE]
    blocks = np.fromiter(chain.from_iterable(map(card.pages_of, writes)), np.int64)
    contender.server.stop()
    moved = shutil.move(contender.directory / "disk", disk.path)
    sample = random.Random(2).choices(np.unique(blocks).tolist(), k=_COLD_READS)
    try:
        read_seconds = _cold_read_seconds(moved, disk, sample)
        return {"cpu": used_seconds / len(blocks), "read": read_seconds, "sent": sent_bytes}
    finally:
        shutil.rmtree(moved)


def _sent_bytes(contender):
    return contender.server.metrics()["nbdseq_device_written_bytes_total"]


def _cold_read_seconds(volume, disk, blocks):
    seconds = 0
    with Server(volume) as server, server.connect() as client:
        Contender(OURS, server, disk.path).evict()
        with disk.throttled(), open(f"{volume}/data", "rb") as data:
            for block in blocks:
                os.posix_fadvise(data.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                start = time.monotonic()
                client.read(block * BLOCK_BYTES, BLOCK_BYTES)
                seconds += time.monotonic() - start
    return seconds / len(blocks)


def in_rounds(title, measure, directory, count):
    def take_turn(setting):
        with fresh(OURS, directory, VOLUME_BYTES, f"--compression={setting}") as contender:
            figures = measure(contender)
        report.progress(f"{title}, {setting}: {figures}")
        return figures

    return [{each: take_turn(each) for each in in_turn(SETTINGS, turn)} for turn in range(count)]


def _line(title, figures, target, is_least):
    middle = median(figures)
    verdict = report.verdict(middle >= target if is_least else middle <= target)
    spread = f"{min(figures):.2f} to {max(figures):.2f}"
    return title, f"{middle:.2f}", spread, f"{target:g} {verdict}"


def lines_of(title, rounds):
    pairs = [(turns["delta"], turns["zstd"]) for turns in rounds]
    if "rate" in pairs[0][0]:
        ratios = [ours["rate"] / plain["rate"] for ours, plain in pairs]
        yield _line(f"{title}: rate over zstd's", ratios, 0.8 if title == "busy" else 0.95, True)
    else:
        added = [(ours["cpu"] - plain["cpu"]) * 1e6 for ours, plain in pairs]
        yield _line(f"{title}: µs of CPU added to a block", added, 60, False)
        ratios = [ours["read"] / plain["read"] for ours, plain in pairs]
        yield _line(f"{title}: time of a cold read over zstd's", ratios, 2, False)
        # A search that had no time would cost nothing.
        ratios = [ours["sent"] / plain["sent"] for ours, plain in pairs]
        yield _line(f"{title}: bytes to the device over zstd's", ratios, 0.9, False)


def main():
    bulk = {
        "random-noise": partial(bulk_rate, kind="noise", in_order=False),
        "copy-noise": partial(bulk_rate, kind="noise", in_order=True),
        "copy-text": partial(bulk_rate, kind="text", in_order=True),
    }
    parser, rows = report.option_parser(__doc__), [*bulk, *_COMMITS]
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    parser.add_argument("--rounds", type=report.count, default=3, help="default 3")
    options = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("mounting needs root")

    results = {}
    with (
        report.workspace(options, *card.PROGRAMS) as directory,
        slow_disk(directory, 2 * GIB) as disk,
    ):
        for row in options.rows:
            if not (measure := bulk.get(row)):
                # The steps of a warm-up have no pauses.
                recorded = Recording(row, UNDER_THE_VOLUME, _COMMITS[row], 1, directory)
                record_missing([recorded], directory)
                costs = busy_rate if row == "busy" else partial(quiet_costs, disk=disk)
                measure = partial(costs, recorded=recorded)
            results[row] = in_rounds(row, measure, directory, options.rounds)
    lines = [line for row, rounds in results.items() for line in lines_of(row, rounds)]
    report.print_table(("Work", "Measured", "Range", "Target"), lines)
    print(f"\nWrote {report.save_json('deltas', options, results)}")


if __name__ == "__main__":
    main()

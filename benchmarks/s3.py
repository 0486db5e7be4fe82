"""A volume in object storage, plain and encrypted, against a local one and against s3backer.

The store is a stand-in on loopback that answers 20 ms late. The spool, and s3backer's cache file,
are a quarter of the volume. Writes are 4 KiB at random, and count until they are in the bucket.

fresh   A new volume gets each of its blocks once.
full    It then gets half its size to settle, and half its size again, which is measured.
read    A volume that was written in order is restarted, and read in order, 1 MiB at depth 4.
        The same objects are then fetched by plain GETs, as many at once as the server uses.
        Of three such turns, the one with the middle ratio counts.

s3backer has the block size that suits each test: 4 KiB for writes, and 128 KiB for reads. It has 32
threads, and none of its pauses for eventual consistency. fio uses its FUSE file, for 2 seconds a
test, since a whole volume would take minutes. Its full volume is put into the store beforehand.

The two promise different things. A flush of nbdseq survives a power cut, and its bucket is always
the volume as of one moment. s3backer 1.5.4 does nothing on a flush and uploads each block by
itself, so after a crash its bucket can have a later write without an earlier one. It keeps waiting
blocks only with --blockCacheRecoverDirtyBlocks, and syncs its cache file twice for each. With
--blockCacheSync each write waits until it is in the bucket, which nbdseq does not offer.

Needs fio, s3backer and FUSE. Run as `python -m benchmarks.s3`.
"""

import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import boto3

from benchmarks import fio, report
from benchmarks.contenders import in_turn, sync
from benchmarks.stand_in import BUCKET, stand_in, tagged
from ftl.core.units import GIB, KIB, MIB
from ftl.devices.s3.settings import FETCHES_AHEAD
from tests.rigs.commands import background, run, wait_until
from tests.rigs.s3 import ACCESS_KEY, SECRET_KEY
from tests.rigs.server import Server, create

LARGE_READS = ("--rw=read", "--bs=1m", "--iodepth=4")
S3BACKER_SECONDS = 2
READ_TURNS = 3
LOCAL, PLAIN, ENCRYPTED, PEER = "local", "S3", "encrypted", "s3backer"


def measured(store, job):
    """`job` returns the bytes that it has moved, and the seconds that count."""
    requests, busy_seconds = store.requests.value, store.busy_seconds.value
    size_bytes, seconds = job()
    return {
        "bytes_per_second": size_bytes / seconds,
        "requests_per_gib": (store.requests.value - requests) * GIB / size_bytes,
        "store_cores": (store.busy_seconds.value - busy_seconds) / seconds,
    }


def fio_timed(store, job, settle=lambda: None):
    """Counts fio's own running time, and the time that `settle` takes."""

    def both():
        result, ended = job(), time.monotonic()
        settle()
        return result.size_bytes, result.seconds + time.monotonic() - ended

    return measured(store, both)


@contextmanager
def served(name, parent, size_bytes):
    room_bytes = 0 if name == LOCAL else 2 * size_bytes
    with TemporaryDirectory(dir=parent) as directory, stand_in(room_bytes=room_bytes) as store:
        data, key = () if name == LOCAL else ("--data", f"s3://{BUCKET}/volume"), ()
        if name == ENCRYPTED:
            key = ("--key-file", path := Path(directory, "key"))
            path.touch(0o600)
            path.write_bytes(os.urandom(32))
        volume = create(Path(directory, "volume"), size_bytes, *data, *key)
        sync(parent)
        with Server(volume, "--spool-size", size_bytes // 4, *key) as server:
            yield server, store
    sync(parent)


def stop(server):
    """Which flushes and uploads everything, and waits for no interval."""
    server.stop(timeout=3600)


def measure_nbdseq(name, parent, size_bytes):
    figures, size = {}, f"--size={size_bytes}"
    with served(name, parent, size_bytes) as (server, store):
        writes = partial(fio.run_on, server, *fio.RANDOM_WRITES, size)
        figures["fresh"] = fio_timed(store, writes, partial(stop, server))
        server.start()
        rewrites = partial(writes, fio.UNIFORM, f"--io_size={size_bytes // 2}")
        rewrites()
        figures["full"] = fio_timed(store, rewrites, partial(stop, server))
    if name != LOCAL:
        with served(name, parent, size_bytes) as (server, store):
            fio.run_on(server, *fio.LARGE_WRITES, size)
            stop(server)
            turns = [read_both_ways(server, store, size) for _ in range(READ_TURNS)]
            turns.sort(key=lambda turn: turn[0]["bytes_per_second"] / turn[1]["bytes_per_second"])
            figures["read"], figures["gets"] = turns[READ_TURNS // 2]
    return figures


def read_both_ways(server, store, size):
    server.start()
    read = fio_timed(store, partial(fio.run_on, server, *LARGE_READS, size))
    # Or it might delete an object that has just been listed.
    stop(server)
    return read, measured(store, plain_gets)


def plain_gets():
    client = boto3.Session().client("s3")
    keys = [item["Key"] for item in client.list_objects_v2(Bucket=BUCKET)["Contents"]]

    def get(key):
        return len(client.get_object(Bucket=BUCKET, Key=key)["Body"].read())

    with ThreadPoolExecutor(FETCHES_AHEAD) as pool:
        began, size_bytes = time.monotonic(), sum(pool.map(get, keys))
        return size_bytes, time.monotonic() - began


@contextmanager
def s3backer(parent, size_bytes, block_bytes, *, full):
    """Yields the store, fio's options for the file, and a call that ends once all is uploaded."""
    block = tagged(os.urandom(block_bytes))
    objects = {f"{number:08x}": block for number in range(size_bytes // block_bytes * full)}
    with TemporaryDirectory(dir=parent) as directory, stand_in(objects) as store:
        (point := Path(directory, "mount")).mkdir()
        command = (
            *("s3backer", "-f", "--quiet", "--directIO", "--noAutoDetect"),
            *(f"--baseURL={store.url}", f"--accessId={ACCESS_KEY}", f"--accessKey={SECRET_KEY}"),
            *(f"--size={size_bytes}", f"--blockSize={block_bytes}", "--blockCacheThreads=32"),
            f"--blockCacheFile={directory}/cache",
            f"--blockCacheSize={size_bytes // 4 // block_bytes}",
            *("--md5CacheSize=0", "--md5CacheTime=0", "--minWriteDelay=0", "--readAhead=32"),
            *(BUCKET, point),
        )
        with (
            Path(directory, "log").open("w") as log,
            background(*command, ready=point.is_mount, stderr=log) as process,
        ):

            def unmount():
                run("fusermount", "-u", point)
                wait_until(lambda: process.poll() is not None, "s3backer's uploads", 3600)

            target = (f"--filename={point}/file", f"--size={size_bytes}", "--fallocate=none")
            try:
                yield store, (*target, f"--runtime={S3BACKER_SECONDS}"), unmount
            finally:
                # A run that is cut short must leave no mount.
                run("fusermount", "-uz", point, status=None)


def measure_s3backer(parent, size_bytes):
    figures = {}
    for test in "fresh", "full":
        with s3backer(parent, size_bytes, 4 * KIB, full=test == "full") as (store, file, unmount):
            job = partial(fio.run_job, "--rw=randwrite", "--bs=4k", fio.UNIFORM, *file)
            figures[test] = fio_timed(store, job, unmount)
    with s3backer(parent, size_bytes, 128 * KIB, full=True) as (store, file, unmount):
        figures["read"] = fio_timed(store, partial(fio.run_job, "--rw=read", "--bs=1m", *file))
        unmount()
    return figures


CONTENDERS = {name: partial(measure_nbdseq, name) for name in (LOCAL, PLAIN, ENCRYPTED)}
CONTENDERS[PEER] = measure_s3backer
ROWS = (
    ("fresh: writes a second", "fresh", "bytes_per_second", 4 * KIB),
    ("fresh: requests per GiB", "fresh", "requests_per_gib", 1),
    ("full: writes a second", "full", "bytes_per_second", 4 * KIB),
    ("full: requests per GiB", "full", "requests_per_gib", 1),
    ("read: MiB a second", "read", "bytes_per_second", MIB),
    ("read: requests per GiB", "read", "requests_per_gib", 1),
    ("plain GETs: MiB a second", "gets", "bytes_per_second", MIB),
    *(
        (f"{test}: the store's % of a core", test, "store_cores", 0.01)
        for test in ("fresh", "full", "read", "gets")
    ),
)
RATIOS = (
    *(((PLAIN, test), (LOCAL, test)) for test in ("fresh", "full")),
    *(((ENCRYPTED, test), (PLAIN, test)) for test in ("fresh", "full", "read")),
    ((PLAIN, "read"), (PLAIN, "gets")),
    *(((PLAIN, test), (PEER, test)) for test in ("fresh", "full")),
)


def print_tables(results):
    """Medians: of the figures, and of the ratios within each round."""

    def cell(name, test, key, unit):
        values = [figures[test][key] / unit for figures in results[name] if test in figures]
        return f"{statistics.median(values):,.0f}" if any(values) else ""

    def ratio(*sides):
        rates = ([each[test]["bytes_per_second"] for each in results[name]] for name, test in sides)
        return statistics.median(one / other for one, other in zip(*rates, strict=True))

    lines = [[title, *(cell(name, *row) for name in results)] for title, *row in ROWS]
    report.print_table(["", *results], lines)
    lines = [
        [" to ".join(" ".join(side) for side in sides), f"{ratio(*sides):.2f}"]
        for sides in RATIOS
        if all(name in results for name, _ in sides)
    ]
    report.print_table(["", "ratio of rates"], lines)


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--size", type=report.size, default=GIB, help="default 1G")
    parser.add_argument("--rounds", type=report.count, default=3, help="default 3")
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    options = parser.parse_args()
    results = {name: [] for name in options.only}
    peer = ("s3backer", "fusermount") if PEER in results else ()
    with report.workspace(options, "fio", *peer) as parent:
        for number in range(options.rounds):
            for name in in_turn(tuple(results), number):
                report.progress(f"round {number + 1}: {name}")
                results[name].append(CONTENDERS[name](parent, options.size))
    print_tables(results)
    report.save_json("s3", options, results)


if __name__ == "__main__":
    main()

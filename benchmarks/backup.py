"""What a backup costs, beside restic on the same database's folder: python -m benchmarks.backup

Method
The recorder of `benchmarks.card` commits on ext4, without its pauses. Its requests are recorded,
and restic backs its folder up after each minute's worth. Volumes then get those requests, and make
a point of each minute. The larger one has ten times the size and the data.

Changed blocks are compressed as one zstd stream, at its default level. Wear is what a card with
ext4 receives, or what restic writes to its cache. Work is the CPU time of the server and the
sender. Memory is the sender's peak, less the libraries that it shares with the server, and what the
server's peak has over that of one without a backup. The bucket is moto's, and is encrypted.

Commits are timed on a mounted volume, a hundred a second, in turns: with no backup, with a point
each second, during a first full copy, and while restic runs. Those targets are in memory, in place
of another disk. A restore is timed as a whole command against `cp` and `sync`, from a cold cache:
of the large volume onto this disk, and of the small one onto a disk of 30 MB/s. It needs root.
"""

import os
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import zstandard

from benchmarks import report
from benchmarks.card_volume import send
from benchmarks.card_workloads import WORKLOADS
from ftl.core.units import BLOCK_BYTES, MIB
from nbdseq.backup.setup import back_up_now
from tests.rigs import recording
from tests.rigs.backups import key_file, sender_of
from tests.rigs.card import PROGRAMS, memory_card
from tests.rigs.commands import RigError, run
from tests.rigs.disks import MKFS, attached, mounted, slow_disk
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import Server, create, nbdseq

RECORDER = WORKLOADS["recorder"]
VOLUME_BYTES = 256 * MIB
_MINUTE_STEPS, _COMMIT_SECONDS = 60, 0.01
_WEAR_PAUSE_SECONDS = 0.05
_MANUAL = ("--every", "1d")


class Restic:
    def __init__(self, repository, directory):
        self.cache = directory / "restic-cache"
        self._command = "restic", "--quiet", "--repo", str(repository), "--cache-dir", self.cache
        self._environment = os.environ | {"RESTIC_PASSWORD": "benchmark"}
        self("init")

    def __call__(self, *words):
        """Returns what it has used."""
        process = subprocess.Popen(
            [*self._command, *words], env=self._environment, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            raise RigError(f"restic {words[0]} has failed")
        return usage


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def cpu_seconds(server):
    """Of all threads of the server and its sender."""
    pids = filter(None, (server.process.pid, sender_of(server)))
    files = (file for pid in pids for file in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9


def peak_bytes(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def shared_bytes(pid, other):
    """What one process has in memory of the files that another has mapped too."""
    theirs, total, path = Path(f"/proc/{other}/maps").read_text(), 0, ""
    for words in map(str.split, Path(f"/proc/{pid}/smaps").read_text().splitlines()):
        if not words[0].endswith(":"):
            path = words[-1]
        elif words[0] == "Shared_Clean:" and path.startswith("/") and path in theirs:
            total += int(words[1]) * 1024
    return total


def now(volume):
    return back_up_now(volume, None, lambda *_: None)


def record(directory, files, minutes):
    """Returns the requests of the set-up and of each minute, and restic's figures."""
    path, figures = directory / "recording", []
    with (
        recording.recording_disk(path, VOLUME_BYTES, directory, payloads=True) as disk,
        attached(disk.uri, directory) as device,
        moto_bucket() as bucket,
    ):
        run(*MKFS["ext4"], device)
        restic = Restic(f"s3:{os.environ['AWS_ENDPOINT_URL']}/{bucket.name}", directory)
        with mounted(device, directory / "mount", "-o", "noatime") as point:
            shutil.copytree(files, point / "database")
            with closing(RECORDER.steps(point / "database")) as steps:
                for count in RECORDER.warm_up, *[_MINUTE_STEPS] * minutes:
                    list(islice(steps, count))
                    run("sync", "--file-system", point)
                    disk.mark()
                    stored, cached = sum(bucket.sizes().values()), size_of(restic.cache)
                    bucket.gate.served.clear()
                    usage = restic("backup", point / "database")
                    figures.append(
                        {
                            "requests": len(bucket.gate.served),
                            "sent_bytes": sum(bucket.sizes().values()) - stored,
                            "cached_bytes": size_of(restic.cache) - cached,
                            "cpu_seconds": usage.ru_utime + usage.ru_stime,
                            "peak_bytes": usage.ru_maxrss * 1024,
                        }
                    )
    return recording.parts(path, payloads=True), figures[1:]


def changed_bytes(client, requests):
    spans = ((each.offset, each.length) for each in requests if each.kind == recording.WRITE)
    starts = {at for offset, length in spans for at in range(offset, offset + length, BLOCK_BYTES)}
    blocks = (client.read(start, BLOCK_BYTES) for start in sorted(starts))
    return len(zstandard.compress(b"".join(blocks)))


def follow(server, parts, target, *options, ballast=b"", requests=None, count_changes=False):
    """A full point, and the figures of one for each minute. `requests` is a bucket's list.
    Without a target, returns only the server's peak of memory."""
    volume, figures, requests = server.volume, [], [] if requests is None else requests
    with server.connect() as client:
        for offset in range(VOLUME_BYTES, client.size_bytes, VOLUME_BYTES):
            for start in range(0, len(ballast), 4 * MIB):
                client.write(offset + start, ballast[start : start + 4 * MIB])
        for request in parts[0]:
            send(client, request)
    server.restart()
    with server.connect() as client:
        for request in parts[1]:
            send(client, request)
        if not target:
            for request in chain(*parts[2:]):
                send(client, request)
            return peak_bytes(server.process.pid)
        nbdseq("backup", "set", volume, target, *_MANUAL, *options)
        now(volume)
        for minute in parts[2:]:
            for request in minute:
                send(client, request)
            requests.clear()
            cpu_before, sent_bytes = cpu_seconds(server), now(volume)["sent_bytes"]
            figures.append(
                {
                    "cpu_seconds": cpu_seconds(server) - cpu_before,
                    "requests": len(requests),
                    "sent_bytes": sent_bytes,
                    "sender_bytes": peak_bytes(sender := sender_of(server)),
                    "shared_bytes": shared_bytes(sender, server.process.pid),
                    "server_bytes": peak_bytes(server.process.pid),
                }
            )
            if count_changes:
                figures[-1]["changed_bytes"] = changed_bytes(client, minute)
    server.stop()
    return figures


def wear_bytes(directory, parts, *, backed_up):
    with memory_card(directory, 2 * VOLUME_BYTES) as card, TemporaryDirectory(dir=directory) as to:
        with Server(volume := create(card.path / "volume", VOLUME_BYTES)) as server:
            with server.connect() as client:
                for request in parts[0]:
                    send(client, request)
            if backed_up:
                nbdseq("backup", "set", volume, to, *_MANUAL)
            server.restart()
            if backed_up:
                now(volume)
            card.start()
            with server.connect() as client:
                for minute in parts[1:]:
                    # At its worst: a point's flush cuts a commit's writes in two.
                    flushes = [at for at, each in enumerate(minute) if each.kind == recording.FLUSH]
                    gaps = np.diff(flushes)
                    for at, request in enumerate(minute):
                        send(client, request)
                        # The search for deltas has a share of the time, which must not run out.
                        time.sleep(_WEAR_PAUSE_SECONDS * (request.kind == recording.FLUSH))
                        if backed_up and at == flushes[gaps.argmax()] + gaps.max() // 2:
                            now(volume)
            server.stop()
        return sum(card.finish().received_bytes.values())


@contextmanager
def meanwhile(work):
    """Again and again, and to its end."""
    done = threading.Event()

    def repeat():
        while not done.is_set():
            work()

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def commit_latencies(directory, elsewhere, files, options):
    """The 99th percentile for each kind of turn."""
    volume, target = create(directory / "mounted", VOLUME_BYTES), elsewhere / "points"
    restic, database = Restic(elsewhere / "restic", directory), directory / "mount/database"

    def start_anew(every):
        nbdseq("backup", "off", volume)
        shutil.rmtree(target, ignore_errors=True)
        nbdseq("backup", "set", volume, target, "--every", every)

    def is_copying():
        return not any(target.glob("*.point"))

    def commit(steps, goes_on):
        while goes_on():
            began = time.perf_counter()
            next(steps)
            yield (seconds := time.perf_counter() - began)
            time.sleep(max(0, _COMMIT_SECONDS - seconds))

    def for_a_turn():
        end = time.monotonic() + options.seconds
        return lambda: time.monotonic() < end

    found = {"none": [], "points": [], "full": [], "restic": []}
    with ExitStack() as stack:
        server = stack.enter_context(Server(volume))
        device = stack.enter_context(attached(server.uri, directory))
        run(*MKFS["ext4"], device)
        stack.enter_context(mounted(device, database.parent))
        shutil.copytree(files, database)
        steps = stack.enter_context(closing(RECORDER.steps(database)))
        list(islice(steps, RECORDER.warm_up))
        restic("backup", database)
        for _ in range(options.rounds):
            os.sync()
            found["none"] += commit(steps, for_a_turn())
            start_anew("1s")
            found["full"] += commit(steps, is_copying)
            now(volume)
            found["points"] += commit(steps, for_a_turn())
            nbdseq("backup", "off", volume)
            with meanwhile(lambda: restic("backup", database)):
                found["restic"] += commit(steps, for_a_turn())
    return {name: float(np.percentile(seconds, 99)) for name, seconds in found.items()}


def restore_seconds(directory, onto, target, files, copies):
    """And those of a plain copy, and of restic, for so many copies of the database."""

    def cold(source, work):
        os.sync()
        for path in filter(Path.is_file, source.rglob("*")):
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        with TemporaryDirectory(dir=onto) as place:
            began = time.monotonic()
            work(Path(place, "new"))
            run("sync", "--file-system", place)
            return time.monotonic() - began

    (plain := directory / f"plain-{copies}").mkdir()
    for number in range(copies):
        # restic would store equal copies once.
        data = np.fromfile(next(files.glob("*.db")), np.uint8)
        data[BLOCK_BYTES - 1 :: BLOCK_BYTES] = number
        data.tofile(plain / str(number))
    restic = Restic(repository := directory / f"restic-{copies}", directory)
    restic("backup", plain)
    return {
        "ours": cold(target, lambda new: nbdseq("restore", target, new)),
        "copy": cold(plain, lambda new: run("cp", "-r", "--reflink=never", plain, new)),
        "restic": cold(repository, lambda new: restic("restore", "latest", "--target", new)),
    }


def measure(directory, options):
    (files := directory / "files").mkdir()
    report.progress("recording the database, and restic")
    RECORDER.build(files)
    parts, restic = record(directory, files, options.minutes + 1)
    results = {"restic": restic}
    ballast = next(files.glob("*.db")).read_bytes()
    for name, factor in ("small", 1), ("large", 10):
        report.progress(f"points of the {name} volume")
        with Server(create(directory / name, factor * VOLUME_BYTES)) as server:
            target = directory / f"{name}-target"
            results[name] = follow(server, parts, target, ballast=ballast, count_changes=True)
        shutil.rmtree(directory / name)
    report.progress("points in a bucket")
    key = "--key-file", key_file(directory / "key")
    with moto_bucket() as bucket, Server(create(directory / "remote", VOLUME_BYTES)) as server:
        results["bucket"] = follow(server, parts, bucket.data, *key, requests=bucket.gate.served)
    with Server(create(directory / "alone", VOLUME_BYTES)) as server:
        results["alone_bytes"] = follow(server, parts, None)
    report.progress("wear")
    results["wear_bytes"] = [wear_bytes(directory, parts, backed_up=on) for on in (False, True)]
    report.progress("commits")
    with TemporaryDirectory(dir="/dev/shm") as memory:
        results["p99_seconds"] = commit_latencies(directory, Path(memory), files, options)
    report.progress("restoring")
    large, small = directory / "large-target", directory / "small-target"
    results["restore_seconds"] = restore_seconds(directory, directory, large, files, 10)
    with slow_disk(directory, 2 * VOLUME_BYTES) as disk, disk.throttled(2000, 30_000_000):
        results["slow_restore_seconds"] = restore_seconds(directory, disk.path, small, files, 1)
    return results


def lines(results):
    def middle(name, key):
        return median(each[key] for each in results[name])

    def line(title, ours, theirs, bound, shape=".2f"):
        met = ours >= -bound if bound < 0 else ours <= bound
        goal = f"at {'least' if bound < 0 else 'most'} {abs(bound):g}"
        theirs = "" if theirs is None else format(theirs, shape)
        return title, format(ours, shape), theirs, goal, report.verdict(met)

    def both(name, key, unit=1):
        return middle(name, key) / unit, middle("restic", key) / unit

    def speeds(name):
        return (results[name]["copy"] / results[name][who] for who in ("ours", "restic"))

    (without, wear), p99 = results["wear_bytes"], results["p99_seconds"]
    changed, last = middle("small", "changed_bytes"), results["bucket"][-1]
    resident = (last["sender_bytes"] + last["server_bytes"] - results["alone_bytes"]) / MIB
    memory = resident - last["shared_bytes"] / MIB, middle("restic", "peak_bytes") / MIB
    cached = sum(each["cached_bytes"] for each in results["restic"])
    slower = {name: seconds / p99["none"] for name, seconds in p99.items()}
    growth = middle("large", "cpu_seconds") / middle("small", "cpu_seconds")
    wears = 100 * (wear / without - 1), 100 * cached / without
    return [
        line("Bytes sent, over the changes compressed", *both("small", "sent_bytes", changed), 1.1),
        line("Requests for an ordinary point", *both("bucket", "requests"), 3, ".0f"),
        line("Extra wear, in percent", *wears, 3, ".1f"),
        line("p99 of commits, with a point each second", slower["points"], slower["restic"], 1.5),
        line("p99 of commits, during the first copy", slower["full"], None, 1.5),
        (
            "CPU for a point, in ms",
            *(f"{s:.0f}" for s in both("small", "cpu_seconds", 1e-3)),
            "",
            "",
        ),
        line("The same on ten times the volume, over that", growth, None, 1.25),
        line("Extra memory, in MiB", *memory, 80, ".0f"),
        ("The same with the shared libraries", f"{resident:.0f}", "", "", ""),
        line("Speed of a restore, over a plain copy", *speeds("restore_seconds"), -0.5),
        line("The same onto a slow disk", *speeds("slow_restore_seconds"), -0.5),
    ]


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--minutes", type=report.count, default=5, help="of commits (default 5)")
    parser.add_argument("--seconds", type=report.count, default=4, help="of a turn (default 4)")
    parser.add_argument("--rounds", type=report.count, default=3, help="of turns (default 3)")
    options = parser.parse_args()
    if os.geteuid():
        parser.error("it needs root")
    with report.workspace(options, "restic", "qemu-storage-daemon", *PROGRAMS) as directory:
        results = measure(directory, options)
    report.print_table(("What", "nbdseq", "restic", "Target", ""), lines(results))
    print(f"\nSaved {report.save_json('backup', options, results)}")


if __name__ == "__main__":
    main()

"""What `benchmarks.card` writes. Seeds are fixed, so every contender gets the same rows.

This file also runs by itself, in a guest too, so it uses only the standard library. It prints
`STEP` before the first step and after each, and goes on once it has read a line.
"""

import json
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

STEP = "step done"
#: When Linux by default writes dirty pages back.
WRITEBACK_SECONDS = 30

_DATABASE = "readings.db"
_SENSORS = 200
_ROOMS = ("attic", "bathroom", "bedroom", "cellar", "garage", "garden", "hall", "kitchen")
_FIRST_SECOND = 1_700_000_000
_RECORDER_SECONDS = 20_000
_PURGE_SECONDS = 300
_NOBODY = 65534
_PGBENCH_RATE = 5
_CHECKPOINT_SECONDS = 300


@dataclass(frozen=True)
class Workload:
    title: str
    #: Makes the first files in a directory.
    build: Callable
    #: Takes a copy of that directory, and yields after each step, without end.
    steps: Callable
    count: int
    #: Steps before those that count. They have no pause, and bring a WAL to its full length.
    warm_up: int
    #: From the start of one step to the start of the next.
    pause_seconds: float = 0
    commits_per_step: int = 1
    #: More steps of warm-up for a volume, whose log takes longer to fill than a file system.
    ageing: int = 0
    #: Whether it bears on the headline.
    realistic: bool = True


def _reading(rng, second):
    """A sensor, a time to the microsecond, and about 200 bytes of JSON with a random id."""
    sensor, moment = rng.randrange(_SENSORS), round(second + rng.random(), 6)
    body = {
        "id": str(uuid.UUID(int=rng.getrandbits(128), version=4)),
        "room": _ROOMS[sensor % len(_ROOMS)],
        "time": datetime.fromtimestamp(moment, UTC).isoformat(),
        "temperature": round(rng.gauss(20, 4), 2),
        "humidity": round(rng.uniform(30, 70), 1),
        "pressure": round(rng.gauss(1013, 8), 1),
        "battery": rng.randrange(20, 101),
        "status": "ok",
    }
    return sensor, moment, json.dumps(body)


def _noise(rng, second):
    return rng.randrange(_SENSORS), second + rng.random(), rng.randbytes(200)


@contextmanager
def _sqlite(directory):
    with closing(sqlite3.connect(directory / _DATABASE)) as database:
        database.execute("pragma journal_mode=wal")
        database.execute("pragma synchronous=full")
        yield database
        database.commit()


def _build_table(directory, rows, row):
    rng = random.Random(0)
    with _sqlite(directory) as database:
        database.execute(
            "create table readings (id integer primary key, key int, sensor int, time real, body)"
        )
        database.executemany(
            "insert into readings values (null, ?, ?, ?, ?)",
            ((rng.getrandbits(63), *row(rng, _FIRST_SECOND + second)) for second in range(rows)),
        )
        database.execute("create index by_key on readings (key)")


def _update_table(directory, rows, row, updates):
    rng = random.Random(1)
    with _sqlite(directory) as database:
        for second in count(_FIRST_SECOND + rows):
            database.executemany(
                "update readings set key = ?, sensor = ?, time = ?, body = ? where id = ?",
                [
                    (rng.getrandbits(63), *row(rng, second), rng.randint(1, rows))
                    for _ in range(updates)
                ],
            )
            database.commit()
            yield


def _random_updates(title, updates, rows=400_000, row=_reading, **lengths):
    table = {"rows": rows, "row": row}
    steps = partial(_update_table, updates=updates, **table)
    return Workload(title, partial(_build_table, **table), steps, **lengths)


_RECORDER_SCHEMA = """
create table states (
    id integer primary key, sensor int, time real, body text, state text, previous int, context blob
);
create table events (
    id integer primary key, sensor int, time real, body text, kind int, context blob
);
create index states_by_sensor on states (sensor, time);
create index states_by_time on states (time);
create index states_by_previous on states (previous);
create index states_by_context on states (context);
create index events_by_sensor on events (sensor, time);
create index events_by_time on events (time);
create index events_by_kind on events (kind, time);
create index events_by_context on events (context);
"""


def _record_second(database, rng, second, latest):
    for _ in range(7):
        reading = sensor, _, _ = _reading(rng, second)
        state = f"{rng.gauss(20, 4):.2f}"
        latest[sensor] = database.execute(
            "insert into states values (null, ?, ?, ?, ?, ?, ?)",
            (*reading, state, latest.get(sensor), rng.randbytes(16)),
        ).lastrowid
    for _ in range(3):
        database.execute(
            "insert into events values (null, ?, ?, ?, ?, ?)",
            (*_reading(rng, second), rng.randrange(8), rng.randbytes(16)),
        )


def _build_recorder(directory):
    rng, latest = random.Random(2), {}
    with _sqlite(directory) as database:
        database.execute("pragma cache_size=-200000")
        database.executescript(_RECORDER_SCHEMA)
        for second in range(_FIRST_SECOND, _FIRST_SECOND + _RECORDER_SECONDS):
            _record_second(database, rng, second, latest)


def _record(directory):
    rng = random.Random(3)
    with _sqlite(directory) as database:
        latest = dict(database.execute("select sensor, max(id) from states group by sensor"))
        for step, second in enumerate(count(_FIRST_SECOND + _RECORDER_SECONDS)):
            _record_second(database, rng, second, latest)
            if step % _PURGE_SECONDS == 0:
                for table in ("states", "events"):
                    oldest = second - _RECORDER_SECONDS
                    database.execute(f"delete from {table} where time < ?", (oldest,))
            database.commit()
            yield


def postgres_programs():
    """Their directory, or None. Debian keeps them off PATH."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    return found[-1] and Path(found[-1]).resolve().parent


def _as_nobody(program, *arguments, **environment):
    """PostgreSQL refuses to run as root."""
    subprocess.run(
        [postgres_programs() / program, *map(str, arguments)],
        env={"PGUSER": "bench", "PGDATABASE": "postgres", **environment},
        user=_NOBODY,
        group=_NOBODY,
        cwd="/",
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        check=True,
    )


@contextmanager
def postgres(directory):
    """Yields a function that runs a client."""
    cluster = ("--pgdata", directory / "cluster", "--timeout", 600)
    with TemporaryDirectory() as sockets:
        os.chown(sockets, _NOBODY, _NOBODY)
        # The WAL must fit the volume. Checkpoints come by the step, so that all get the same ones.
        settings = f"-h '' -k {sockets} -c max_wal_size=80MB -c checkpoint_timeout=1d"
        _as_nobody("pg_ctl", "start", *cluster, "--log", f"{sockets}/log", "-o", settings)
        try:
            yield partial(_as_nobody, PGHOST=sockets)
        finally:
            _as_nobody("pg_ctl", "stop", *cluster, "--mode", "fast")


def _build_pgbench(directory):
    (cluster := directory / "cluster").mkdir()
    os.chown(cluster, _NOBODY, _NOBODY)
    _as_nobody("initdb", "--no-sync", "--auth=trust", "--username=bench", "--locale=C", cluster)
    with postgres(directory) as client:
        client("pgbench", "--initialize", "--quiet", "--scale", 5)


def _pgbench(directory):
    commits = ("--transactions", _PGBENCH_RATE * WRITEBACK_SECONDS)
    with postgres(directory) as client:
        for step in count():
            # A little ahead, since its pauses are random and it has to start.
            rate = ("--rate", _PGBENCH_RATE * 1.1) if step else ()
            client("pgbench", "--no-vacuum", f"--random-seed={step}", *commits, *rate)
            if step * WRITEBACK_SECONDS % _CHECKPOINT_SECONDS == 0:
                client("psql", "--no-psqlrc", "--command", "checkpoint")
            yield


# What has a pause lasts 630 s, so that it holds one of the commits that a volume makes every 600.
_TRICKLE = {"updates": 3, "count": 900, "warm_up": 150, "pause_seconds": 0.7}
WORKLOADS = {
    "recorder": Workload("Recorder", _build_recorder, _record, 630, 100, pause_seconds=1),
    "trickle": _random_updates("Trickle", **_TRICKLE),
    "busy": _random_updates("Busy", 100, count=200, warm_up=100),
    "full": _random_updates(
        "Busy, three quarters full", 100, 1_100_000, count=200, warm_up=200, ageing=1000
    ),
    "pgbench": Workload(
        "PostgreSQL under pgbench",
        _build_pgbench,
        _pgbench,
        count=21,
        warm_up=1,
        pause_seconds=WRITEBACK_SECONDS,
        commits_per_step=_PGBENCH_RATE * WRITEBACK_SECONDS,
    ),
    "noise": _random_updates(
        "Trickle of rows that do not compress", row=_noise, realistic=False, **_TRICKLE
    ),
    "busy-noise": _random_updates(
        "Busy with rows that do not compress",
        100,
        row=_noise,
        count=200,
        warm_up=100,
        realistic=False,
    ),
}


def small_table():
    """The trickle's commits, on a table that is quick to build."""
    return _random_updates("Trickle", rows=100_000, **_TRICKLE)


def play(workload, files, point, warm_up, steps_counted, writes_back):
    """`writes_back` says that this kernel is known to write dirty pages back at the usual time."""

    def sync():
        subprocess.run(["sync", "--file-system", point], check=True)

    def report():
        print(STEP, flush=True)
        if not sys.stdin.readline():
            sys.exit("nobody is recording")

    subprocess.run(["cp", "-a", "--sparse=never", f"{files}/.", point], check=True)
    sync()
    report()
    with closing(workload.steps(point)) as steps:
        for step in range(1, warm_up + 1):
            next(steps)
            if step == warm_up:
                sync()
            report()
        start, syncs = time.monotonic(), 0
        for step in range(1, steps_counted + 1):
            next(steps)
            time.sleep(max(0, start + step * workload.pause_seconds - time.monotonic()))
            due = int(time.monotonic() - start) // WRITEBACK_SECONDS
            if step == steps_counted or (due > syncs and not writes_back):
                syncs = due
                sync()
            report()


if __name__ == "__main__":
    name, files, point, warm_up, counted, where = sys.argv[1:]
    play(WORKLOADS[name], Path(files), Path(point), int(warm_up), int(counted), where == "guest")

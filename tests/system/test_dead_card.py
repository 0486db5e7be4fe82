"""PostgreSQL and SQLite commit, the card is destroyed, and one restore brings both back."""

import os
import shutil
import signal
import sqlite3
import subprocess
import tempfile
import threading
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from benchmarks.card_workloads import postgres_programs
from tests.rigs.commands import background, run, wait_until
from tests.rigs.disks import FSCK, MKFS, attached, mounted
from tests.rigs.needs import need_programs, need_root, unavailable
from tests.rigs.server import Server, create, nbdseq

pytestmark = pytest.mark.slow

AS_NOBODY = {"user": 65534, "group": 65534, "cwd": "/"}
EVERY_SECONDS = 2
#: For sending a point, on a machine that is busy with other tests.
SENDING_SECONDS = 3
BALANCES = """select (select sum(abalance) from pgbench_accounts) = all (values
    ((select sum(tbalance) from pgbench_tellers)), ((select sum(bbalance) from pgbench_branches)),
    ((select sum(delta) from pgbench_history)))"""


@pytest.fixture
def home():
    need_root()
    need_programs("nbdfuse", "mkfs.ext4")
    if not postgres_programs():
        unavailable("needs PostgreSQL")
    with tempfile.TemporaryDirectory() as directory:
        os.chown(directory, AS_NOBODY["user"], -1)
        yield Path(directory)


def postgres(home, program, *arguments, **options):
    environment = {"PGHOST": str(home), "PGUSER": "test", "PGDATABASE": "postgres", "PGTZ": "UTC"}
    return run(postgres_programs() / program, *arguments, env=environment, **AS_NOBODY, **options)


@contextmanager
def postmaster(home, cluster):
    # The lock files are those of a machine that has died.
    for lock in cluster / "postmaster.pid", home / ".s.PGSQL.5432.lock":
        lock.unlink(missing_ok=True)
    with background(
        *(postgres_programs() / "postgres", "-D", cluster, "-h", "", "-k", home),
        ready=lambda: postgres(home, "pg_isready", status=None).returncode == 0,
        stderr=subprocess.DEVNULL,
        **AS_NOBODY,
    ) as process:
        try:
            yield
        finally:
            process.send_signal(signal.SIGQUIT)
            process.wait(60)


def record(path, stop):
    with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database:
        database.executescript("pragma journal_mode=wal; create table log (time, body)")
        while not stop.wait(0.02):
            with database:
                database.execute("insert into log values (?, randomblob(900))", [time.time()])


def test_both_databases_are_sound_and_one_interval_old_at_most(home):
    card, target, point, stop = home / "card", home / "target", home / "mount", threading.Event()
    cluster, file = point / "cluster", point / "log.db"
    with Server(create(card, "400M")) as server, attached(server.uri, home) as device:
        run(*MKFS["ext4"], device)
        with mounted(device, point):
            point.chmod(0o777)
            postgres(home, "initdb", "-N", "--data-checksums", "-Atrust", "-Utest", cluster)
            run("sync", "--file-system", point)
            with postmaster(home, cluster):
                postgres(home, "pgbench", "--initialize", "--quiet")
                nbdseq("backup", "set", card, target, "--every", f"{EVERY_SECONDS}s")
                bench = home, "pgbench", "--no-vacuum", "--rate=40", "--time=120"
                writers = [
                    threading.Thread(target=postgres, args=bench, kwargs={"status": None}),
                    threading.Thread(target=record, args=(file, stop)),
                ]
                for writer in writers:
                    writer.start()
                try:
                    wait_until(lambda: len(list(target.glob("*.point"))) > 3, "some points")
                    time.sleep(EVERY_SECONDS * 0.7)
                    died_at = time.time()
                    server.kill()
                    shutil.rmtree(card)
                finally:
                    stop.set()
            for writer in writers:
                writer.join()

    nbdseq("restore", target, new := home / "new")
    with Server(new) as server, attached(server.uri, home) as device:
        with mounted(device, point), postmaster(home, cluster):
            last = "select extract(epoch from max(mtime)) from pgbench_history"
            assert postgres(home, "psql", "-XAtc", BALANCES).stdout.strip() == "t"
            postgres(home, "pg_amcheck", "--install-missing", "--heapallindexed", "-t", "pgbench_*")
            ages = [died_at - float(postgres(home, "psql", "-XAtc", last).stdout)]
            with closing(sqlite3.connect(file)) as database:
                assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
                query = "select max(time), max(rowid) - count(*) from log"
                [(newest, gaps)] = database.execute(query)
            assert not gaps and max(*ages, died_at - newest) < EVERY_SECONDS + SENDING_SECONDS
        run(*FSCK["ext4"], device)

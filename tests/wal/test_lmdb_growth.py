"""The memory map follows the file, beside readers and under a limit on address space."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import lmdb
import pytest

from wal import lmdb_environment
from wal.lmdb_store import LmdbStore
from wal.store import Commit

MIB = 1 << 20
LIMITED = """
import errno, resource, sys
from pathlib import Path
from wal.lmdb_store import LmdbStore
from wal.store import Commit
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (24 << 20), resource.RLIM_INFINITY))
store = LmdbStore(Path(sys.argv[1]))
try:
    for number in range(2, 999):
        store.commit(Commit((number, bytes(1 << 18))))
except OSError as error:
    assert error.errno == errno.ENOMEM and number > 20
    print(error, sum(1 for _ in store.records()) == number - 1)
"""
READER = """
import sys
from pathlib import Path
from wal.lmdb_store import LmdbStore
store = LmdbStore(Path(sys.argv[1]), read_only=True, shared=True)
for _ in sys.stdin:
    print(len(store.last_record()), flush=True)
"""


@pytest.fixture
def path(tmp_path):
    with closing(LmdbStore(tmp_path / "map.lmdb", create=True)) as store:
        store.commit(Commit((1, b"one"), [(7, b"leaf")]))
    return tmp_path / "map.lmdb"


def test_a_header_that_asks_for_256_gib_opens_under_a_limit_and_says_when_that_is_reached(path):
    with lmdb.open(str(path), subdir=False, map_size=1 << 38, max_dbs=2, lib_version=0) as old:
        leaves = old.open_db(b"leaves")
        with old.begin(leaves, write=True) as transaction:
            transaction.delete((7).to_bytes(8))
    assert (1 << 38).to_bytes(8, sys.byteorder) in path.read_bytes()[: 1 << 17]
    output = subprocess.check_output([sys.executable, "-c", LIMITED, path], text=True)
    assert "out of address space" in output and output.endswith("True\n")


def test_the_map_grows_while_another_thread_reads(path, monkeypatch):
    monkeypatch.setattr(lmdb_environment, "_ROOM_BYTES", 1 << 16)
    with closing(LmdbStore(path)) as store, ThreadPoolExecutor(1) as pool:
        commits = [pool.submit(store.commit, Commit((n, bytes(MIB // 4)))) for n in range(2, 34)]
        while not commits[-1].done():
            assert store.leaves([7]) == [(7, b"leaf")]
        assert [commit.result() for commit in commits] == [None] * 32
        assert len(list(store.records())) == 33


def test_a_reader_in_another_process_follows_the_growth(path):
    command = [sys.executable, "-c", READER, path]
    with (
        closing(LmdbStore(path)) as store,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader,
    ):
        for number, length in enumerate([5, 3 * MIB, 20 * MIB], 2):
            store.commit(Commit((number, bytes(length))))
            reader.stdin.write(b"\n")
            reader.stdin.flush()
            assert int(reader.stdout.readline()) == length


def test_the_store_goes_on_after_a_move_of_the_map_has_failed(path, monkeypatch):
    with closing(LmdbStore(path)) as store:
        monkeypatch.setattr(lmdb_environment, "_ROOM_BYTES", 1 << 60)
        monkeypatch.setattr(lmdb_environment, "_fits", lambda size_bytes: True)
        with pytest.raises(OSError, match="out of address space"):
            store.commit(Commit((2, bytes(2 * MIB))))
        monkeypatch.undo()
        store.commit(Commit((2, bytes(2 * MIB))))
        assert [number for number, _ in store.records()] == [1, 2]


def test_a_commit_of_many_leaves_leaves_few_of_the_files_pages_mapped(tmp_path):
    with closing(LmdbStore(tmp_path / "the map", create=True)) as store:
        store.commit(Commit(leaves=[(number, bytes(1000)) for number in range(4000)]))
        store.commit(Commit(leaves=[(number, b"new") for number in range(0, 4000, 8)]))
        with open("/proc/self/smaps") as maps:
            mapping = maps.read().partition(f"{tmp_path}/the map\n")[2]
        assert int(mapping.partition("Rss:")[2].split()[0]) < 1024
        assert store.leaves([8, 9]) == [(8, b"new"), (9, bytes(1000))]

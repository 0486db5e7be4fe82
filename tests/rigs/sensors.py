"""A service that commits to SQLite all day, and the proof that its database has every commit.

    sensors.py record DATABASE RECEIPTS    after each commit, add a line to RECEIPTS
    sensors.py verify DATABASE RECEIPTS    print how many receipts it honours, before the first lost

It runs in a guest, on Python's own library. Each row has a random token, so that one which is
written in the place of a lost one cannot pass for it.
"""

import hashlib
import os
import sqlite3
import sys
import time
from itertools import takewhile

_PAUSE_SECONDS = 0.3


def reading(token):
    return hashlib.sha256(token.encode()).hexdigest() * 8


def record(database, receipts):
    database.execute("pragma journal_mode = wal")
    database.execute("pragma synchronous = full")
    database.execute("create table if not exists readings (token primary key, reading)")
    with open(receipts, "ab", buffering=0) as file:
        while True:
            token = os.urandom(8).hex()
            database.execute("insert into readings values (?, ?)", (token, reading(token)))
            file.write(f"{token}\n".encode())
            time.sleep(_PAUSE_SECONDS)


def verify(database, receipts):
    with open(receipts) as file:
        tokens = file.read().split()
    assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
    rows = dict(database.execute("select token, reading from readings"))
    assert all(text == reading(token) for token, text in rows.items())
    honoured = len(list(takewhile(rows.__contains__, tokens)))
    assert not rows.keys() & tokens[honoured:], "a commit is lost, and a later one is not"
    print(honoured, len(tokens))


if __name__ == "__main__":
    action, path, receipts = sys.argv[1:]
    {"record": record, "verify": verify}[action](
        sqlite3.connect(path, isolation_level=None, timeout=60), receipts
    )

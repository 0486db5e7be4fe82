import os

import pytest

from nbdseq import heap
from nbdseq.backup import rounds
from nbdseq.backup.retention import Reading
from tests.nbdseq.backup.bench import Bench, Clock


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(Reading, "now", (clock := Clock()).read)
    return clock


@pytest.fixture
def make(tmp_path, clock, monkeypatch):
    """Nothing here loses power, and syncs would take most of the time."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(rounds, "_SHARE", 1)
    monkeypatch.setattr(heap, "give_back", lambda: None)
    benches = []

    def make(**options):
        (directory := tmp_path / str(len(benches))).mkdir()
        benches.append(Bench(directory, clock, **options))
        return benches[-1]

    yield make
    for bench in benches:
        bench.close(killed=True)


@pytest.fixture
def bench(make):
    return make()

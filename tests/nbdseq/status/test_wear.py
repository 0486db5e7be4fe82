"""How often a served volume saves its records, over days that pass at once."""

from collections import Counter

import pytest

from nbdseq import records
from nbdseq.status.watch import Watch
from tests.nbdseq.cli.running import succeeds
from tests.nbdseq.routine.machine import DAY, MINUTE, Machine


@pytest.mark.parametrize(
    ("writes", "most"),
    [
        (False, {"history.json": 1, "routine-status.json": 1}),
        (True, {"history.json": 25, "routine-status.json": 25}),
    ],
)
def test_a_day_costs_few_records(tmp_path, monkeypatch, writes, most):
    succeeds("create", path := tmp_path / "volume", "--size", "16M")
    machine, saved = Machine(path, monkeypatch), Counter()
    runtime = machine.volume.engine.runtime
    monkeypatch.setattr(runtime, "now", lambda: float(machine.uptime))
    monkeypatch.setattr("nbdseq.status.watch.time", machine._clocks())
    monkeypatch.setattr(records, "save", lambda _, record: saved.update([record.FILE]))
    machine.set(snapshots="24h,7d", check_seconds=30 * DAY)
    watch = Watch(machine.volume, None, lambda: False)
    for _ in range(4):
        saved.clear()
        for _ in range(DAY // (10 * MINUTE)):
            machine.run(10 * MINUTE, step=10 * MINUTE, writes=writes)
            watch.tick()
            runtime.poll()
    machine.volume.close()
    assert saved and saved <= Counter(most)

from itertools import pairwise
from random import Random

import pytest

from ftl.core.units import MIB
from nbdseq import Volume
from nbdseq.routine import checks
from nbdseq.status.tracker import Tracker
from tests.nbdseq.routine.machine import DAY, HOUR, MINUTE, TODAY, YEAR, Machine


def idle(machine, days):
    machine.run(days * DAY, step=DAY, writes=False)


def test_it_comes_on_its_day_and_after_downtime(machine):
    machine.set(check_seconds=30 * DAY)
    idle(machine, 29)
    assert not machine.checks
    idle(machine, 1)
    machine.reboot(off=29 * DAY)
    machine.run(HOUR)
    assert machine.checks == [{}]
    machine.reboot(off=YEAR)
    machine.look()
    assert len(machine.checks) == 1
    machine.run(3 * MINUTE, step=MINUTE)
    assert len(machine.checks) == 2


@pytest.mark.parametrize("wrong", [0, TODAY + 9 * YEAR, TODAY + 2 * DAY - HOUR])
def test_a_clock_that_was_wrong_at_a_check_does_not_move_the_next(machine, wrong):
    machine.set(check_seconds=3 * DAY)
    idle(machine, 2)
    machine.time = wrong
    idle(machine, 1)
    machine.time = TODAY + 3 * DAY
    machine.run(HOUR)
    machine.reboot(off=DAY)
    machine.run(HOUR)
    assert len(machine.checks) == 1
    machine.reboot(off=2 * DAY)
    machine.run(HOUR)
    assert len(machine.checks) == 2


def test_a_clock_that_begins_in_1970_at_each_boot_brings_no_check(machine):
    machine.set(check_seconds=30 * DAY)
    for day in range(1, 4):
        machine.reboot(clock=0)
        machine.run(10 * MINUTE, step=MINUTE)
        machine.time = TODAY + day * DAY
        machine.run(HOUR)
    assert not machine.checks


def test_it_comes_on_a_machine_without_a_clock_whose_power_is_always_cut(machine):
    machine.time = 0
    machine.set(check_seconds=2 * HOUR)
    for _ in range(6):
        machine.reboot(clock=0)
        machine.run(30 * MINUTE, step=5 * MINUTE, writes=False)
    assert len(machine.checks) == 1


@pytest.mark.parametrize("spoilt_bytes", [0, 4096, MIB])
def test_one_that_is_cut_short_goes_on_in_parts(path, monkeypatch, spoilt_bytes):
    monkeypatch.setattr(checks, "_PART_BYTES", 2 * MIB)
    with Volume.open(path) as volume:
        volume.write(0, data := Random(0).randbytes(volume.size_bytes))
    with (path / "data").open("r+b") as file:
        file.seek(file.read().index(data[9 * MIB :][:4096]))
        file.write(bytes(spoilt_bytes))
    machine = Machine(path, monkeypatch)
    machine.set(check_seconds=30 * DAY)
    machine.most_steps = 60
    machine.reboot(off=30 * DAY)
    for _ in range(30):
        machine.run(MINUTE, step=MINUTE, writes=False)
        machine.reboot()
    parts = [each["part"] for each in machine.checks]
    assert parts[0][0] == 0 and parts[-1][1] == 1 and len(parts) > 8
    assert all(one[1] == other[0] for one, other in pairwise(parts))
    found = Tracker(machine.volume).findings()
    assert machine.ledger.progress.has_checked and found.checked_at
    assert bool(found.lost) == (spoilt_bytes == MIB)
    assert bool(machine.volume.engine.counters.healed_blocks) or spoilt_bytes != 4096
    machine.volume.close()

from contextlib import closing

import pytest

from nbdseq.routine.schedule import Schedule
from tests.nbdseq.cli.running import contents
from tests.nbdseq.routine.machine import DAY, HOUR, MINUTE, TODAY, YEAR


def start(machine, schedule="4h,3d", hours=60):
    machine.set(snapshots=schedule)
    machine.look()
    machine.run(hours * HOUR)


def test_the_usual_schedule_keeps_a_day_of_hours_and_a_week_of_days():
    schedule, ages = Schedule.parse("24h,7d"), []
    for now in range(0, 20 * DAY + 6 * HOUR, HOUR):
        ages = [(*ages, now)[index] for index in sorted(schedule.kept([*ages, now], now))]
    assert [(now - age) // HOUR for age in ages] == [149, 125, 101, 77, 53, 29, *range(23, -1, -1)]


def test_they_are_taken_and_thinned_and_named_ones_stay(machine):
    machine.do(machine.snapshots.create("auto-named"))
    start(machine, hours=80)
    assert machine.hours_old() == [80, 56, 32, 8, 3, 2, 1, 0]
    assert machine.names()[::7] == ["auto-named", "_auto-2027-01-18T16:00:00Z"]


def test_an_idle_volume_is_not_written_and_its_state_outlasts_the_next_write(machine):
    start(machine, hours=2)
    names, before = machine.names(), contents(machine.path)
    machine.run(30 * DAY, step=DAY, writes=False)
    assert (machine.names(), {*contents(machine.path).items()}) == (names, {*before.items()})
    machine.run(2 * HOUR)
    assert machine.names()[0] == names[-1] and len(machine.names()) == 3


def test_a_trim_is_a_change(machine):
    start(machine, hours=1)
    machine.volume.engine.runtime.wait(machine.volume.engine.zero(0, 4096))
    machine.run(HOUR, writes=False)
    assert len(machine.names()) == 3


def test_one_that_is_open_is_thinned_once_it_is_closed(machine):
    start(machine, "2h", 1)
    with closing(machine.snapshots.open(name := machine.names()[0])):
        machine.run(4 * HOUR)
        assert machine.hours_old() == [5, 1, 0]
    machine.run(HOUR)
    assert name not in machine.names()


def test_a_shorter_schedule_thins_at_once_and_off_keeps_them(machine):
    start(machine, "9h", 8)
    machine.set(snapshots="2h")
    machine.look()
    assert machine.hours_old() == [1, 0]
    machine.set(snapshots=None)
    machine.run(9 * HOUR)
    assert machine.hours_old() == [10, 9]


@pytest.mark.parametrize("reboots", [False, True])
@pytest.mark.parametrize("wrong", [0, TODAY + 9 * YEAR, TODAY])
def test_a_wrong_clock_neither_thins_them_away_nor_stops_them(machine, wrong, reboots):
    start(machine)
    dailies, right = machine.names()[:3], machine.time
    for clock in wrong, right + 2 * HOUR:
        if reboots:
            machine.reboot()
        machine.time, before = clock, machine.names()
        machine.run(2 * HOUR)
        assert len({*machine.names()} - {*before}) == 2
        # A clock that jumps ahead may pass for one hour of downtime.
        assert machine.names()[:3] == dailies and len(machine.names()) >= 6


def test_a_machine_that_is_up_for_minutes_gets_one_each_day(machine):
    start(machine, "24h", 0)
    for _ in range(5):
        machine.reboot(off=DAY)
        machine.run(3 * MINUTE, step=MINUTE)
    assert [hours // 24 for hours in machine.hours_old()] == [5, 4, 3, 2, 1, 0]


@pytest.mark.parametrize("spoilt", ["", "[]", '{"volume": 1}'])
def test_losing_the_progress_keeps_the_days_apart(machine, spoilt):
    start(machine)
    (machine.path / "routine-status.json").write_text(spoilt)
    machine.reboot()
    machine.run(5 * HOUR)
    hours = machine.hours_old()
    assert hours[-4:] == [3, 2, 1, 0] and hours[0] >= 41

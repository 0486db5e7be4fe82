"""What is kept, whatever the clock does, and wherever the sender is killed."""

import itertools
import shutil
from datetime import timedelta
from itertools import pairwise

import pytest

from ftl.core.units import KIB
from nbdseq.backup import retention, writing
from nbdseq.backup.points import Level, Listing
from nbdseq.backup.stores import TargetError
from tests.nbdseq.backup.bench import DAY, HOUR

YEAR = timedelta(days=365)


@pytest.fixture
def bench(make):
    return make(size_bytes=512 * KIB)


def go_on(bench, count, seconds):
    for _ in range(count):
        bench.scatter(1)
        bench.back_up(seconds)


def gaps_within(bench, seconds):
    """Between the points that cover so much of the past."""
    ages = [(bench.clock.time - point.time).total_seconds() for point in bench.points()]
    assert ages[0] >= seconds
    return {older - newer for older, newer in pairwise(ages) if newer < seconds}


def longest_chain(bench):
    listing = bench.target.listing()
    return max(len(listing.chain(point)) for point in listing.points)


@pytest.mark.slow
def test_minutes_hours_and_days_are_kept_for_their_times_and_no_more(bench):
    bench.write(0, 128)
    counts = []
    for _ in range(2):
        go_on(bench, 70, DAY // 2)
        counts.append(len(bench.points()))
    go_on(bench, 110, HOUR // 2)
    go_on(bench, 150, 60)
    assert gaps_within(bench, HOUR) == {60}
    assert max(gaps_within(bench, 2 * DAY)) <= HOUR
    assert max(gaps_within(bench, 30 * DAY)) <= DAY
    assert max(counts) < 70 and len(bench.points()) < 120 + 72 + 60
    assert bench.clock.time - bench.points()[0].time < timedelta(days=61)
    assert longest_chain(bench) <= 115
    bench.expected = dict(list(bench.expected.items())[::7])
    bench.prove()


def test_a_short_interval_makes_no_long_chain(bench, monkeypatch):
    for level in retention.MOST_IN_A_ROW:
        monkeypatch.setitem(retention.MOST_IN_A_ROW, level, 2)
    bench.write(0, 128)
    go_on(bench, 83, 1)
    assert len(bench.points()) == 83 and longest_chain(bench) == 9
    assert {point.level for point in bench.points()} == set(Level)
    assert bench.held_by(bench.points()[80].utc) == list(bench.expected.values())[80]


def test_a_short_keep_bounds_every_kind(make):
    bench = make(size_bytes=512 * KIB, keep_seconds=600)
    go_on(bench, 60, 60)
    assert gaps_within(bench, 600) == {60} and len(bench.points()) <= 31


def test_a_full_point_follows_once_the_daily_ones_outweigh_the_last(bench):
    bench.write(0, 50)
    for _ in range(5):
        bench.back_up(DAY)
        bench.write(0, 20)
    assert [point.level.name[0] for point in bench.points()] == list("FDDDF")


def test_the_state_before_a_long_quiet_outlasts_the_write_that_ends_it(bench):
    go_on(bench, 5, 60)
    quiet = bench.points()[-1]
    go_on(bench, 1, 100 * DAY)
    go_on(bench, 29, DAY)
    assert quiet in bench.points()
    go_on(bench, 2, DAY)
    assert quiet not in bench.points()


@pytest.mark.parametrize("years", [-50, 3])
@pytest.mark.parametrize("how", ["step", "reboot", "every clock"])
def test_a_clock_that_jumps_deletes_nothing(bench, clock, years, how):
    go_on(bench, 3, DAY)
    go_on(bench, 5, 60)
    kept = set(bench.points())
    for sign in 1, -1:
        clock.time += sign * years * YEAR
        if how == "reboot":
            clock.reboot()
            bench.new_sender()
        elif how == "every clock":
            clock.uptime_ms += sign * years * YEAR // timedelta(milliseconds=1)
        go_on(bench, 2, 60)
        assert kept < set(bench.points())
        assert bench.held_by() == bench.contents()
        kept = set(bench.points())
    bench.prove()


def test_a_clock_that_stands_still_gives_each_point_a_time_of_its_own(bench):
    go_on(bench, 4, 0)
    assert len(bench.expected) == 4
    bench.prove()


def test_a_full_target_gets_room_as_its_points_expire(bench):
    def refuse_puts(action, name):
        if action == "put":
            raise TargetError("full")

    for seconds in 60, 60, 60, HOUR - 60:
        go_on(bench, 1, seconds)
    bench.store.watch = refuse_puts
    for _ in range(2):
        with pytest.raises(TargetError):
            go_on(bench, 1, HOUR)
    assert [point.number for point in bench.points()] == [1, 4]


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_leaves_every_listed_point_restorable(make, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "PART_BYTES", 20 * KIB)
    monkeypatch.setattr(writing, "_CHUNK_BLOCKS", 4)
    monkeypatch.setattr(writing, "_FULL_CHUNK_BLOCKS", 4)
    bench = make(size_bytes=512 * KIB, keep_seconds=600)
    for _ in range(8):
        bench.scatter(12)
        bench.back_up()
    bench.scatter(12)
    bench.back_up(1000)
    bench.scatter(12)
    shutil.copytree(bench.folder, tmp_path / "before")
    settings, steps = bench.source.settings, []
    bench.clock.advance(1000)
    for fatal in itertools.count():
        shutil.rmtree(bench.folder)
        shutil.copytree(tmp_path / "before", bench.folder)
        bench.source.settings, steps = settings, []
        bench.new_sender()

        def watch(action, name, steps=steps, fatal=fatal):
            if len(steps) == fatal:
                raise Killed
            steps.append((action, name.rpartition(".")[2]))

        bench.store.watch = watch
        try:
            bench.back_up(0)
            break
        except Killed:
            bench.prove()
        bench.store.watch = lambda action, name: None
        bench.new_sender()
        bench.back_up(0)
        bench.prove()
        assert bench.held_by() == bench.contents()
        listing = bench.target.listing()
        ids = {point.id for point in listing.points}
        assert all(name[11:27] in ids for name in listing.names if name.endswith(".part"))
    kinds = {("put", "json"), *itertools.product(("put", "delete"), ("part", "point"))}
    assert set(steps) == kinds and steps.count(("delete", "point")) > 3


def test_a_name_says_all_about_its_point(bench):
    go_on(bench, 2, 60)
    first, second = bench.points()
    listing = Listing(
        [second.name, first.name, "notes.txt", second.name.replace("202612", "202613")]
    )
    assert listing.points == [first, second] == listing.chain(second)
    assert listing.dependents([first.id]) == [first, second]

import time
from datetime import UTC, datetime

import pytest

from ftl.core.errors import VolumeError
from nbdseq.backup.points import Level, Point
from nbdseq.backup.times import choose, format_duration, parse_duration, parse_time

NOW = datetime(2026, 12, 25, 11, 0, tzinfo=UTC)


@pytest.fixture(autouse=True)
def in_berlin():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2026-12-24 18:00", "2026-12-24 17:00"),
        ("2026-07-24 18:00", "2026-07-24 16:00"),
        (" 2026/12/24,  6:00 PM\r", "2026-12-24 17:00"),
        ("2026\u201312\u201324\xa018:00:05,25", "2026-12-24 17:00:05.250"),
        ("2026-12-24T18:00:00.123Z", "2026-12-24 18:00:00.123"),
        ("2026-12-24 18:00 UTC", "2026-12-24 18:00"),
        ("2026-12-24T18:00:00+02:00", "2026-12-24 16:00"),
        ("2026-12-24 18:00:00 -0500", "2026-12-24 23:00"),
        ("20261224T180000.123Z", "2026-12-24 18:00:00.123"),
        ("2026-12-24", "2026-12-23 23:00"),
        ("9:30", "2026-12-25 08:30"),
        ("yesterday 12:15am", "2026-12-23 23:15"),
        ("Yesterday at 18:00", "2026-12-24 17:00"),
        ("yesterday", "2026-12-24 11:00"),
        ("2h ago", "2026-12-25 09:00"),
        ("1 day, 2 hours and 30 min ago", "2026-12-24 08:30"),
        ("an hour ago", "2026-12-25 10:00"),
        ("1.5h ago", "2026-12-25 09:30"),
        ("@1798196400", "2026-12-25 11:00"),
    ],
)
def test_times_are_taken_as_people_type_them(text, utc):
    assert parse_time(text, NOW) == datetime.fromisoformat(f"{utc}Z")


@pytest.mark.parametrize(
    "text", ["", "2h", "01/02/2026", "2026-13-01", "25:00", "13:00 pm", "ago", "2 moons ago", "18"]
)
def test_a_time_that_is_unclear_is_refused(text):
    with pytest.raises(VolumeError, match="is not a time"):
        parse_time(text, NOW)


@pytest.mark.parametrize(
    ("text", "shown"), [("90s", "90s"), ("1h30m", "90m"), ("2 Weeks", "14d"), ("0,5d", "12h")]
)
def test_durations(text, shown):
    assert format_duration(parse_duration(text)) == shown


@pytest.mark.parametrize("text", ["", "30", "-1m", "1x", "m", "1,000s", "1e3s", "999y", "1m 5"])
def test_a_duration_that_is_unclear_is_refused(text):
    with pytest.raises(VolumeError):
        parse_duration(text)


def points_at(*times):
    moments = (datetime.fromisoformat(f"{each}Z") for each in times)
    return [Point(n, n, moment, Level.FULL, "", "") for n, moment in enumerate(moments)]


def test_a_time_means_the_last_point_no_later_even_after_a_wrong_clock():
    points = points_at("2026-12-24 16:59", "2026-12-24 17:00:00.001", "1970-01-01 00:01")
    assert choose(points, "2026-12-24 18:00", "t") == points[0]
    assert choose(points, None, "t") == choose(points, "latest", "t") == points[2]
    with pytest.raises(VolumeError, match="its oldest is of 2026-12-24 17:59"):
        choose(points[:2], "2026-01-01", "t")


def test_the_lists_times_mean_their_points_when_summer_time_ends():
    points = points_at("2026-10-25 00:30:00.100", "2026-10-25 01:30:00.200")
    for point in points:
        assert choose(points, str(point), "t") == choose(points, point.utc, "t") == point

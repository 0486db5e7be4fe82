from datetime import date, timedelta

import pytest

from nbdseq.status.history import Amounts, History, total

HOUR = Amounts(served_seconds=3600, application_bytes=1)
FIRST = date(2027, 3, 1)


def day(number):
    return FIRST + timedelta(number)


def lived(*clock):
    """For each date that the clock has shown, for how many hours."""
    history = History("")
    for shown, hours in clock:
        for _ in range(hours):
            history = history.plus(HOUR, shown)
    return history.days


@pytest.mark.parametrize(
    ("clock", "expected"),
    [
        ([(day(0), 5), (day(1), 24), (day(9), 2)], [(day(0), 5), (day(1), 24), (day(9), 2)]),
        ([(date(1970, 1, 1), 1), (day(0), 2)], [(day(0), 3)]),
        ([(day(1), 2), (date(1970, 1, 1), 1), (day(0), 1), (day(1), 2)], [(day(1), 6)]),
        ([(date(1970, 1, 1), 60)], [(None, 25), (None, 25), (None, 10)]),
        (
            [(day(0), 9), (date(2099, 1, 1), 1), (day(1), 24), (day(2), 24), (day(3), 1)],
            [(day(0), 9), (None, 25), (day(2), 24), (day(3), 1)],
        ),
    ],
    ids=["right", "set late", "behind at a boot", "never set", "once far ahead"],
)
def test_a_clock_only_names_the_days(clock, expected):
    days = lived(*clock)
    assert [(each["date"], each["application_bytes"]) for each in days] == [
        (name and name.isoformat(), hours) for name, hours in expected
    ]
    assert total(days).served_seconds == 3600 * sum(hours for _, hours in clock)


def test_the_oldest_days_go():
    days = lived(*((day(number), 1) for number in range(70)))
    assert [each["date"] for each in days] == [day(n).isoformat() for n in range(10, 70)]

"""When a victim that cannot be read is tried again, and when its blocks count as damaged."""

from itertools import pairwise

import pytest

from ftl.core.units import GIB
from ftl.layouts.log.budget import Budget
from ftl.layouts.log.cleaner.quarantine import CONFIRM_SECONDS, Quarantine
from ftl.layouts.log.segments import SegmentTable, State
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import Clock

GEOMETRY = CreateOptions(10 * GIB).geometry()
BUDGET = Budget(GEOMETRY)


def table_with(free_segments, live=900):
    table = SegmentTable(GEOMETRY, BUDGET.capacity)
    table.fresh = table.count + 1 - free_segments
    table.state[1 : table.fresh], table.live[1 : table.fresh] = State.CLOSED, live
    return table


def test_a_bad_segment_is_tried_soon_then_ever_more_rarely_and_never_given_up():
    table, clock, rests = table_with(3), Clock(), []
    quarantine = Quarantine(table, clock, 0)
    # More failures than a float can be doubled for.
    for _ in range(1100):
        quarantine.rest(5)
        rests.append(quarantine.resting[5] - clock.seconds)
        clock.seconds += rests[-1] * 0.75
        quarantine.release_due()
        assert table.state[5] == State.CLEANING
        clock.seconds = quarantine.resting[5]
        quarantine.release_due()
        assert table.state[5] == State.CLOSED
    assert 0 < rests[0] <= 1
    assert all(later > earlier - 1e-6 for earlier, later in pairwise(rests))
    assert sum(rests[:3]) < 10 and rests[20] >= 60 and rests[-1] <= 3600
    assert quarantine.next_condemned() is None and not quarantine.gives_up_unreadable(5)


@pytest.mark.parametrize(
    ("found", "device_works", "lost"),
    [
        ((7, 7), True, True),
        ((7, 8), True, False),
        ((7, 7), False, False),
        ((None, None), True, False),
    ],
)
def test_only_the_same_wrong_bytes_from_a_working_device_are_damage(found, device_works, lost):
    clock = Clock()
    quarantine = Quarantine(table_with(3), clock, 0)
    assert not quarantine.is_lost(4, 5000, found[0], device_works=device_works)
    clock.seconds += CONFIRM_SECONDS
    assert quarantine.is_lost(4, 5000, found[1], device_works=device_works) == lost

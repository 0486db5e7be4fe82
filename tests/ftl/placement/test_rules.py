"""Each placement's decisions, for histories made to order."""

import numpy as np
import pytest

from ftl.core.errors import VolumeError
from ftl.core.open_options import SFS_QUANTIZERS, OpenOptions
from ftl.placement.base import SegmentFacts
from ftl.placement.quantizers import QUANTIZERS
from ftl.placement.victims import VICTIM_RULES
from tests.ftl.placement.rig import Rig

PASS = 1 << 16


def rewritten(rig, interval, times, block=0):
    return [rig.write(block, after=interval)[0] for _ in range(times)]


@pytest.mark.parametrize("volume_blocks", [1 << 16, 1 << 29])
def test_interval_has_a_stream_on_each_side_of_each_bound(volume_blocks):
    for stream, passes in enumerate([1 / 256, 1 / 32, 1 / 8, 1 / 2, 1, 2, 5]):
        for share, expected in (0.9, stream), (1.1, stream + 1):
            rig = Rig("interval", volume_blocks)
            assert rewritten(rig, share * passes * volume_blocks, 4) == [7, *[expected] * 3]


def test_interval_has_fewer_streams_and_less_patience_on_a_small_volume():
    assert rewritten(Rig("interval", 64), 2, 3) == [2, 0, 0]
    shapes = [(1 << 16, 64), (1 << 17, 256), (1 << 17, 64)]
    placements = [Rig("interval", *shape).placement for shape in shapes]
    assert [each.streams for each in placements] == [3, 7, 8]
    assert [each.victim for each in placements] == ["root-age", "root-age", "patient"]


def test_interval_keeps_blocks_written_once_in_the_coldest_stream():
    rig = Rig("interval")
    assert rig.write(0) == rig.clean(0, after=5) == [7]
    assert rig.write(1, repeats=2) == [0]


def test_interval_is_steady_against_one_odd_sample():
    rig = Rig("interval")
    assert rewritten(rig, 0.8 * PASS, 20)[-1] == rig.write(0, after=1)[0] == 4


def test_interval_follows_a_block_that_cools_and_heats_again():
    rig = Rig("interval")
    assert rewritten(rig, 100, 500)[-1] == 0
    assert rig.clean(0, after=1.5 * PASS) == [5]
    streams = rewritten(rig, 100, 32)
    assert streams[0] > 2 >= streams[4] and streams[-1] == 0


def test_interval_counts_a_survivors_age_once():
    cleaned, left = Rig("interval"), Rig("interval")
    for rig in (cleaned, left):
        rewritten(rig, 0.4 * PASS, 3)
    for _ in range(10):
        cleaned.clean(0, after=PASS / 2)
    assert cleaned.write(0, after=1) == left.write(0, after=5 * PASS + 1) == [5]


def test_interval_keeps_a_sequential_write_together():
    rig = Rig("interval")
    for _ in range(3):
        rig.write(*range(0, 400, 2), after=1000)
    streams = rig.write(*range(100), *range(200, 210), after=1000)
    assert len(set(streams[:100])) == 1
    assert streams[100:] == [1, 7] * 5


def sepbit_with(lifetimes):
    rig = Rig("sepbit")
    for lifetime in lifetimes:
        rig.placement.segment_reclaimed(0, lifetime)
        rig.placement.segment_reclaimed(1, 10**9)
    return rig


def test_sepbit_threshold_is_infinite_until_sixteen_segments_are_cleaned():
    rig = sepbit_with([10] * 15)
    assert rewritten(rig, 10**8, 2) == [1, 0]
    assert rig.clean(0, after=10**8) == [3]


def test_sepbit_compares_lifetimes_with_the_mean_of_the_last_sixteen():
    rig = sepbit_with([10**6] * 5 + [50, 150] * 8)
    assert [rig.write(0, after=age)[0] for age in (1, 99, 100)] == [1, 0, 1]
    assert rig.clean(0, source=0) == [2]
    assert [rig.clean(0, after=more)[0] for more in (399, 1, 1199, 1)] == [3, 4, 4, 5]
    assert rig.write(0, repeats=2) == [0]


def sfs_with_clusters(**options):
    rig = Rig("sfs", **options)
    rig.segment_hotness = [base * k for base in (1e-7, 1e-5, 1e-3, 1e-1) for k in (0.9, 1, 1.1)]
    for _ in range(5):
        rig.write(4000, repeats=1000)
    return rig


def groups_by_age(rig):
    rig.write(0)
    return [rig.clean(0, after=age)[0] for age in (10, 10**3, 10**5, 10**7)]


def test_sfs_finds_clusters_that_lie_orders_of_magnitude_apart():
    rig = sfs_with_clusters()
    assert groups_by_age(rig) == [0, 1, 2, 3]
    assert np.exp2(rig.placement.state()["centres"]) == pytest.approx(
        [1e-7, 1e-5, 1e-3, 1e-1], rel=0.01
    )


def test_published_sfs_quantizes_hotness_as_it_is():
    rig = sfs_with_clusters(sfs_published=True, sfs_quantizer="equi-width")
    assert groups_by_age(rig) == [0, 3, 3, 3]
    assert rig.placement.victim == "cost-hotness-published"


def test_sfs_hotness_is_writes_over_age():
    rig = sfs_with_clusters()
    rig.write(0)
    rig.write(1, repeats=100, after=100)
    assert rig.write(0, 1, after=10**5) == [2, 1]


def test_sfs_gives_a_new_block_the_hotness_of_its_leaf():
    rig = sfs_with_clusters()
    assert rig.write(0) == [3]
    rig.leaf = (10, 10_000.0)
    assert rig.write(1) == [1]


@pytest.mark.parametrize(
    ("name", "bounds"), [("iterative", [53]), ("equi-width", [52]), ("equi-height", [4])]
)
def test_quantizers_cut_where_they_should(name, bounds):
    values = np.array([1.0, 2, 3, 4, 5, 103])
    assert QUANTIZERS[name](values, np.array([0.0, 1]))[1].tolist() == bounds


@pytest.mark.parametrize("name", SFS_QUANTIZERS)
def test_quantizers_take_segments_that_are_all_alike(name):
    centres, bounds = QUANTIZERS[name](np.full(9, 5.0), np.arange(4.0))
    assert len(centres) == 4 and 5 in centres and (np.diff(bounds) >= 0).all()


def segments(utilisation, age, hotness=1.0, unsorted=False):
    """Of a volume of 72 blocks."""
    columns = np.broadcast_arrays(utilisation, age, hotness, 0, unsorted)
    return SegmentFacts(*columns, 72)


def test_patient_differs_from_root_age_on_young_and_on_unsorted_segments():
    facts = segments(0.5, [9, 36, 900, 9, 900], unsorted=[False, False, False, True, True])
    weights = VICTIM_RULES["patient"](facts) / VICTIM_RULES["root-age"](facts)
    assert weights.tolist() == [0.5, 1, 1, 2, 2]


def test_victim_rules_weigh_garbage_against_age_and_hotness():
    facts = segments([0.5, 0.8], [4, 36], [1, 1 / 9])
    ratios = {name: rule(facts)[1] / rule(facts)[0] for name, rule in VICTIM_RULES.items()}
    assert ratios == pytest.approx(
        {
            "greedy": 0.4,
            "cost-benefit": 2.25,
            "cost-hotness": 0.75,
            "cost-hotness-published": 2.25,
            "root-age": 0.75,
            "patient": 2.25,
        }
    )


@pytest.mark.parametrize("bad", [{"sfs_groups": 0}, {"sfs_groups": 17}, {"sfs_quantizer": "x"}])
def test_bad_sfs_options_are_refused(bad):
    with pytest.raises(VolumeError):
        OpenOptions(**bad)

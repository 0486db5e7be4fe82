"""Each placement's decisions, for histories made to order."""

from itertools import product

import numpy as np
import pytest

from ftl.core.errors import VolumeError
from ftl.core.open_options import SFS_QUANTIZERS, OpenOptions
from ftl.core.units import KIB, MIB
from ftl.placement.base import SegmentFacts
from ftl.placement.quantizers import QUANTIZERS
from ftl.placement.victims import VICTIM_RULES
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import ZEROES, Harness
from tests.ftl.placement.rig import Rig

PASS = 1 << 16
#: In passes. The write clock of the largest volume here cannot tell a longer time.
SLOWEST = 7.5
#: The blocks of a volume and of its segments: few small segments, few large ones, and many.
TINY = [(1 << 12, 16), (1 << 16, 64)]
SMALL = [(1 << 17, 256), (1 << 19, 1024)]
LARGE = [(1 << 16, 16), (1 << 17, 64), (1 << 29, 1024)]


def rewritten(rig, interval, times, block=0):
    return [rig.write(block, after=interval)[0] for _ in range(times)]


def stream_for(passes, shape=(PASS, 16)):
    """Of a block that is rewritten steadily, once in so many passes. Higher is colder."""
    _, *streams = rewritten(Rig("interval", *shape), passes * shape[0], 4)
    assert len(set(streams)) == 1
    return streams[0]


@pytest.mark.parametrize("shape", TINY + SMALL + LARGE)
def test_interval_uses_every_stream_and_never_a_colder_one_for_a_hotter_block(shape):
    streams = [stream_for(passes, shape) for passes in np.geomspace(1 / 1000, SLOWEST, 40)]
    assert streams == sorted(streams)
    assert set(streams) == set(range(Rig("interval", *shape).placement.streams))


@pytest.mark.parametrize(
    ("shapes", "hottest", "coldest", "ratio"),
    [
        (TINY, 1 / 60, 0.9, 10),
        (SMALL, 1 / 16, 3, 2.6),
        (LARGE, 1 / 2000, 3, 10),
        (LARGE, 1 / 50, 3, 5),
        (LARGE, 1 / 4, 3, 2.6),
    ],
)
def test_interval_separates_rates_that_lie_well_apart(shapes, hottest, coldest, ratio):
    """It does so more finely on a larger volume, and near one pass, where most cleaning is."""
    for shape, passes in product(shapes, np.geomspace(hottest, coldest, 20)):
        assert stream_for(passes, shape) < stream_for(min(passes * ratio, SLOWEST), shape)


def test_interval_has_fewer_streams_and_less_patience_on_a_smaller_volume():
    tiny, small, large = (
        [Rig("interval", *shape).placement for shape in shapes] for shapes in (TINY, SMALL, LARGE)
    )
    for fewer, more in (tiny, small), (small, large):
        assert max(each.streams for each in fewer) < min(each.streams for each in more)
    assert {each.victim for each in tiny + small} == {"root-age"}
    assert {each.victim for each in large} == {"patient"}


def test_interval_cleans_less_than_no_placement_under_skewed_writes():
    def moved_bytes(placement):
        volume = Harness(CreateOptions(16 * MIB, 0.25, 128 * KIB), placement=placement)
        blocks, chooser = volume.geometry.blocks, np.random.default_rng(0)
        hot, anywhere = (chooser.integers(0, blocks // n, blocks * 3 // 2) * n for n in (10, 1))
        skewed = np.where(chooser.random(len(hot)) < 0.9, hot, anywhere)
        for work in np.arange(blocks), skewed:
            volume.runtime.wait(volume.engine.scatter(work, memoryview(ZEROES)))
        return volume.engine.counters.cleaner_moved_bytes

    assert 0 < moved_bytes("interval") < 0.8 * moved_bytes("none")


def test_interval_keeps_blocks_written_once_in_the_coldest_stream():
    rig = Rig("interval")
    assert rig.write(0) == rig.clean(0, after=5) == [rig.placement.streams - 1]
    assert rig.write(1, repeats=2) == [0]


def test_interval_is_steady_against_one_odd_sample():
    rig = Rig("interval")
    assert rewritten(rig, 0.8 * PASS, 20)[-1] == rig.write(0, after=1)[0] == stream_for(0.8)


def test_interval_follows_a_block_that_cools_and_heats_again():
    rig = Rig("interval")
    assert rewritten(rig, 100, 500)[-1] == 0
    assert rig.clean(0, after=1.5 * PASS) == [stream_for(1.5)]
    streams = rewritten(rig, 100, 32)
    assert streams[0] > stream_for(0.1) >= streams[4] and streams[-1] == 0


def test_interval_counts_a_survivors_age_once():
    cleaned, left = Rig("interval"), Rig("interval")
    for rig in (cleaned, left):
        rewritten(rig, 0.4 * PASS, 3)
    for _ in range(10):
        cleaned.clean(0, after=PASS / 2)
    mean = stream_for((0.4 + 0.4 + 5) / 3)
    assert cleaned.write(0, after=1) == left.write(0, after=5 * PASS + 1) == [mean]


def test_interval_keeps_a_sequential_write_together():
    rig = Rig("interval")
    for _ in range(3):
        rig.write(*range(0, 400, 2), after=1000)
    streams = rig.write(*range(100), *range(200, 210), after=1000)
    assert len(set(streams[:100])) == 1
    assert streams[100:] == [stream_for(1000 / PASS), rig.placement.streams - 1] * 5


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

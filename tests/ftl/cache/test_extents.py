"""Partitioning, the extent table, the queue and the index, each against a plain model."""

from random import Random

import numpy as np
import pytest

from ftl.cache.bitmap import Bitmap, part_edges
from ftl.cache.index import Index
from ftl.cache.queue import EvictionQueue
from ftl.cache.streams import SequentialRuns
from ftl.cache.table import ExtentTable, OpenExtent
from ftl.core.units import MIB


def test_parts_lie_where_the_paper_puts_them():
    assert part_edges(16) == (0, 1, 2, 4, 8, 16)
    assert part_edges(64) == (0, 1, 2, 4, 8, 16, 32, 33, 34, 36, 40, 48, 64)


@pytest.mark.parametrize("blocks", [4, 16, 64, 256])
def test_the_bitmap_finds_the_largest_gap(blocks):
    random, bitmap, model = Random(blocks), Bitmap(blocks), bytearray(b"." * blocks)
    for _ in range(500):
        start, length = bitmap.largest_gap()
        longest = max(model.split(b"x"), key=len)
        assert length == len(longest)
        if length and random.random() < 0.6:
            assert start == model.index(longest)
            end = start + random.randint(1, length)
            bitmap.allocate(start, end)
            model[start:end] = b"x" * (end - start)
        else:
            part = random.randrange(len(bitmap.edges) - 1)
            start, end = bitmap.edges[part : part + 2]
            bitmap.free(part)
            model[start:end] = b"." * (end - start)


def test_the_table_offers_the_oldest_extent_with_room():
    table, extents = ExtentTable(), []
    for age, used in enumerate([60, 20, 3]):
        extents.append(OpenExtent(age, 0, None, Bitmap(64), age))
        extents[-1].bitmap.allocate(0, used)
        assert table.move(extents[-1])
    assert [table.select(blocks) for blocks in (4, 5, 45, 62)] == [*extents, None]
    extents[0].bitmap.allocate(60, 64)
    assert not table.move(extents[0])
    assert table.select(1) is extents[1]


def test_extents_leave_in_the_order_of_how_little_was_read():
    shares = dict(enumerate([1, 0.3, 0, 0.125, 0.05]))
    queue, victims = EvictionQueue(lambda extent: shares.pop(extent, 0)), []
    for extent in range(6):
        queue.add(extent)
    queue.remove(5)
    for _ in range(5):
        victims += iter(queue.take_victim, None)
        queue.turn()
    assert victims == [2, 4, 3, 1, 0]


@pytest.mark.parametrize("stride", [1, 1024, 131])
def test_the_index_agrees_with_a_dictionary(stride):
    """It has 131 buckets, so the last stride puts every block into one."""
    random, index, model = Random(stride), Index(256), {}
    universe = np.arange(600) * stride + (1 << 32) - 2 - 600 * stride
    for _ in range(60):
        places = np.array(random.sample(range(1, 256), 40))
        model = {block: place for block, place in model.items() if place not in places}
        blocks = random.sample([block for block in universe.tolist() if block not in model], 40)
        index.tags[places] = np.array(blocks) + 1
        left_out = index.link(places)
        index.tags[left_out] = 0
        model |= {b: s for b, s in zip(blocks, places.tolist(), strict=True) if s not in left_out}
        expected = [model.get(block, 0) for block in universe.tolist()]
        assert index.places_of(universe).tolist() == expected
        assert list(map(index.place_of, universe.tolist())) == expected
        inside = sorted(filter(None, expected[100:200]))
        assert index.places_in(int(universe[100]), int(universe[200])).tolist() == inside
    assert len(model) == 8 if stride == 131 else len(model) > 240


def test_a_run_is_followed_through_a_flood_of_random_requests():
    random, streams, verdicts = Random(0), SequentialRuns(4 * MIB), []
    for step in range(8):
        verdicts.append(streams.is_long(step * MIB, MIB))
        assert not any(streams.is_long(random.randrange(1 << 28) << 12, 4096) for _ in range(3000))
    assert verdicts == [False] * 4 + [True] * 4

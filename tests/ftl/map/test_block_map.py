from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftl.core.runtime import InlineRuntime
from ftl.core.units import MIB, TIB
from ftl.map.block_map import BlockMap
from ftl.map.cache import LEAF_COST_BYTES
from ftl.map.leaf import WORDS
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, Harness
from wal.lmdb_store import LmdbStore
from wal.store import CorruptError, MemoryStore

BLOCKS = 1 << 20
block_numbers = st.integers(0, 300) | st.integers(0, BLOCKS - 1)
steps = st.one_of(
    st.tuples(st.just("put"), st.sets(block_numbers, min_size=1, max_size=20)),
    st.tuples(st.just("unmap"), st.lists(block_numbers, min_size=2, max_size=2)),
    st.tuples(st.just("save"), st.none()),
)


def contents(block_map):
    return [
        (block, entry)
        for blocks, entries, _ in block_map.walk(0, BLOCKS)
        for block, entry in zip(blocks.tolist(), entries.tolist(), strict=True)
    ]


@given(st.lists(steps, max_size=25))
def test_the_map_behaves_like_a_dict_and_its_changes_replay_over_newer_leaves(script):
    store, model = MemoryStore(), {}
    block_map = BlockMap(store, BLOCKS, 4 * LEAF_COST_BYTES, InlineRuntime())
    for number, (action, argument) in enumerate(script, 2):
        if action == "put":
            new = {block: [number, block, 3, 4, number % 2 * block] for block in argument}
            old = block_map.put(np.array(list(new)), np.array(list(new.values()), np.uint32))
            assert old.tolist() == [model.get(block, [0] * 5) for block in new]
            model |= new
        elif action == "unmap":
            first, end = sorted(argument)
            gone = [model.pop(block) for block in sorted(model) if first <= block < end]
            assert block_map.unmap(first, end)[1].tolist() == gone
        else:
            block_map.write_back()
    assert contents(block_map) == sorted(model.items())
    assert all(
        block_map.lookup(block) == (entry[0], block, entry[4]) for block, entry in model.items()
    )

    replayed = BlockMap(store, BLOCKS, 4 * LEAF_COST_BYTES, InlineRuntime())
    replayed.redo(block_map.take_changes(), write_back=True)
    assert contents(replayed) == sorted(model.items())


def test_the_cache_holds_its_cap_under_scattered_writes_and_across_a_kill():
    volume = Harness(CreateOptions(2 * TIB), map_cache_bytes=4 * MIB)
    blocks = np.random.default_rng(0).integers(volume.geometry.blocks, size=15_000)
    payload = memoryview(b"x" * BLOCK)
    for part in np.split(blocks, 30):
        volume.runtime.wait(volume.engine.scatter(part, payload))
        assert volume.engine.gauges()["map_cache_bytes"] <= 4 * MIB
    assert volume.engine.gauges()["map_cache_evictions"] > 0

    volume.open()
    assert all(volume.read(block * BLOCK, BLOCK) == payload for block in blocks[::7].tolist())
    assert volume.engine.gauges()["map_cache_bytes"] <= 4 * MIB


def test_a_damaged_leaf_fails_only_the_blocks_in_it(tmp_path):
    blocks = np.arange(10) * 64
    with closing(LmdbStore(tmp_path / "map", create=True)) as store:
        block_map = BlockMap(store, BLOCKS, MIB, InlineRuntime())
        block_map.put(blocks, np.full((10, WORDS), 7, np.uint32))
        block_map.write_back()
        leaves = store._environment.database(b"leaves")
        with store._environment.begin(write=True) as transaction:
            transaction.put(bytes(8), transaction.get(bytes(8), db=leaves)[::-1], db=leaves)
        block_map = BlockMap(store, BLOCKS, MIB, InlineRuntime())
        assert [block_map.lookup(block) for block in blocks[1:].tolist()] == [(7, 7, 7)] * 9
        with pytest.raises(CorruptError):
            block_map.lookup(0)

import random

import numpy as np
import pytest

from ftl.engine.staging_index import StagingIndex

SLOTS = 32


@pytest.mark.parametrize("seed", range(5))
def test_the_index_finds_the_newest_version_as_a_plain_search_would(seed):
    chooser, operations = random.Random(seed), np.zeros(SLOTS, np.int64)
    index, model = StagingIndex(operations), {}
    # Some share a hint, some lie where the hints wrap round, and one is the highest there can be.
    size = len(index.hints)
    blocks = [0, 1, size - 1, size, size + 1, 5 * size, (1 << 32) - 2]

    def newest(block):
        slots = [slot for slot in model if model[slot] == block]
        return max(slots, key=operations.item, default=None)

    for operation in range(1, 600):
        slot, block = chooser.randrange(SLOTS), chooser.choice(blocks)
        first, end = sorted([block, chooser.choice(blocks) + 1])
        if operation % 50 == 0:
            gone = sorted(slot for slot in model if first <= model[slot] < end)
            assert index.remove_range(first, end).tolist() == gone
            model = {slot: block for slot, block in model.items() if slot not in gone}
        elif model.pop(slot, None) is not None:
            index.remove(np.array([slot]))
        else:
            operations[slot] = operation
            index.enter(np.array([slot]), np.array([block]))
            model[slot] = block
        assert list(map(index.slot_of, blocks)) == list(map(newest, blocks))
        inside = sorted({block for block in model.values() if first <= block < end})
        found = [column.tolist() for column in index.find(first, end)]
        assert found == [inside, list(map(newest, inside))]
        assert index.holds(np.array(blocks)).tolist() == [b in model.values() for b in blocks]

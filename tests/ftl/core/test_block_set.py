import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ftl.core.block_set import BlockSet

numbers = st.one_of(st.integers(0, 130), st.integers(16380, 16390), st.integers(0, (1 << 32) - 1))
lists = st.lists(numbers, max_size=20)


@given(lists, lists, st.integers(1, 30), numbers)
def test_it_does_what_a_set_does(some, others, most, first):
    ours, theirs, model = BlockSet(), BlockSet(), {*some, *others}
    ours.add(np.array(some, np.int64))
    theirs.add(np.array(others, np.int64))
    ours.absorb(theirs)
    taken = sorted(each for each in model if each >= first)[:most]
    assert ours.take(most, first).tolist() == taken
    model -= set(taken)
    assert (len(ours), bool(ours), bool(theirs)) == (len(model), bool(model), False)
    asked = [first, *some]
    assert ours.has(np.array(asked)).tolist() == [each in model for each in asked]

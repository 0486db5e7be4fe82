"""Statistics survive restarts of the real engine, and options may change between them."""

import numpy as np
import pytest

from ftl.core.units import KIB, MIB
from ftl.map.leaf import HOTNESS, STAMP
from ftl.volume.create_options import CreateOptions
from nbdseq.traces import Workload
from tests.ftl.harness import BLOCK, Harness

SETTINGS = CreateOptions(4 * MIB, 0.45, 64 * KIB)
BLOCKS = SETTINGS.size_bytes // BLOCK


def churn(harness, model, passes, mark):
    payload = bytes([mark]) * BLOCK
    for blocks in Workload.parse("zipf:0.7").batches(BLOCKS, passes, seed=mark):
        harness.runtime.wait(harness.engine.scatter(blocks, memoryview(payload)))
        model[blocks] = mark


def statistics(harness):
    entries = harness.engine.block_map.get(np.arange(BLOCKS))
    return harness.engine.grouper.state(), entries[:, [STAMP, HOTNESS]].tolist()


@pytest.mark.parametrize("placement", ["interval", "sfs", "sepbit"])
@pytest.mark.parametrize("killed", [False, True])
def test_statistics_survive(placement, killed):
    harness = Harness(SETTINGS, placement=placement)
    fresh, _ = statistics(harness)
    churn(harness, np.zeros(BLOCKS), 4, 1)
    if killed:
        harness.flush()
        harness.runtime.poll()
        harness.runtime.wait(harness.runtime.spawn(harness.engine.commits.commit()))
    else:
        harness.stop()
    before = statistics(harness)
    assert before[0]["clock"] == 4 * BLOCKS
    assert placement == "interval" or before[0]["state"] != fresh["state"]
    harness.open(read_only=True)
    assert statistics(harness) == before


def test_options_may_change_at_every_start():
    harness, model = Harness(SETTINGS), np.zeros(BLOCKS, np.uint8)
    changes = [
        {"placement": "sfs", "sfs_groups": 16},
        {"placement": "sfs", "sfs_groups": 2},
        {"placement": "sfs", "sfs_groups": 2, "sfs_published": True},
        {"placement": "sfs", "sfs_groups": 1, "sfs_quantizer": "equi-height"},
        {"placement": "interval"},
        {"placement": "sepbit", "victim": "cost-hotness"},
        {"placement": "none"},
        {"placement": "interval", "victim": "greedy"},
    ]
    for mark, options in enumerate(changes, 1):
        harness.stop()
        harness.open(**options)
        churn(harness, model, 0.8, mark)
    assert harness.engine.counters.cleaner_moved_bytes
    assert harness.read(0, SETTINGS.size_bytes) == model.repeat(BLOCK).tobytes()


def test_only_the_segments_of_flushes_are_unsorted():
    harness = Harness(SETTINGS)
    log = harness.engine.log

    def unsorted():
        stored = log.table.live[1:].nonzero()[0] + 1
        return log.table.facts(stored, log.clock).unsorted.tolist()

    harness.runtime.wait(harness.engine.scatter(np.arange(3), memoryview(bytes([1]) * BLOCK)))
    harness.flush()
    log.current_map()
    assert unsorted() == [True]
    churn(harness, np.zeros(BLOCKS), 0.5, 1)
    assert sum(unsorted()) == 1 < len(unsorted())

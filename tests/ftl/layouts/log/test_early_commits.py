"""On the host's storage commits are put off, but not until a fast writer has to wait."""

from itertools import cycle
from random import Random

import pytest

from ftl.core.runtime import Lane
from ftl.core.units import KIB, MIB
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import Harness, MemoryDevice

DATA = Random(1).randbytes(128 * KIB)


class HostDevice(MemoryDevice):
    is_host_storage = True


def write_until_a_commit_is_waited_for(harness, offsets):
    harness.runtime.held.add(Lane.COMMIT)
    for _ in range(2 * harness.geometry.segments):
        write = harness.engine.write(next(offsets), DATA)
        harness.runtime.poll()
        if not write.done:
            break
    assert not write.done
    harness.runtime.held.clear()
    harness.runtime.wait(write)


@pytest.mark.parametrize("has_waited", [False, True])
def test_after_a_wait_writes_in_order_get_their_commit_early(has_waited):
    harness = Harness(CreateOptions(16 * MIB, 0.4, 128 * KIB), device=HostDevice(32 * MIB))
    engine, offsets = harness.engine, cycle(range(0, 16 * MIB, len(DATA)))
    if has_waited:
        write_until_a_commit_is_waited_for(harness, offsets)
    free = []
    for _ in range(256):
        harness.write(next(offsets), DATA)
        harness.flush()
        harness.runtime.poll()
        free.append(engine.log.table.free_count)
    assert (min(free) > engine.budget.spare_segments // 3) == has_waited

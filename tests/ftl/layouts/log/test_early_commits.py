"""On the host's storage commits are put off, but not until a fast writer has to wait."""

from random import Random

import pytest

from ftl.core.units import KIB, MIB
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import Harness, MemoryDevice


class HostDevice(MemoryDevice):
    is_host_storage = True


@pytest.mark.parametrize("has_waited", [False, True])
def test_after_a_wait_writes_in_order_get_their_commit_early(has_waited):
    harness = Harness(CreateOptions(16 * MIB, 0.4, 128 * KIB), device=HostDevice(32 * MIB))
    engine, data = harness.engine, Random(1).randbytes(128 * KIB)
    if has_waited:
        engine.log.space._is_pressed = True
    least = engine.log.table.free_count
    for number in range(256):
        harness.write(number % 128 * len(data), data)
        harness.flush()
        harness.runtime.poll()
        least = min(least, engine.log.table.free_count)
    assert (least > engine.budget.spare_segments // 3) == has_waited

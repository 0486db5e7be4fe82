"""A check finds damage, and nothing else, while the blocks move under it."""

import random

import pytest

from ftl.core.runtime import Lane
from ftl.core.units import KIB, MIB
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, Harness

BLOCKS = 256
SHAPES = {
    "log": CreateOptions(BLOCKS * BLOCK, 0.5, 64 * KIB),
    "partition": CreateOptions.suited(BLOCKS * BLOCK, layout="partition"),
}
every_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def filled(shape, seed=0):
    volume, draw = Harness(shape, seed), random.Random(seed)
    volume.write(0, draw.randbytes(BLOCKS * BLOCK))
    volume.flush()
    volume.idle(1)
    return volume, draw


def check(volume, meanwhile=lambda: None):
    """`meanwhile` runs between the steps of the runtime, so also in the middle of reads."""
    outcome = volume.runtime.spawn(volume.engine.check(lambda *_: volume.runtime.pause()))
    while not outcome.done:
        meanwhile()
        for _ in range(4):
            volume.runtime.step()
    return outcome.result()


def churn(volume, draw, blocks):
    def meanwhile():
        engine, offset = volume.engine, draw.choice(blocks) * BLOCK
        if draw.random() < 0.05:
            engine.zero(offset, BLOCK)
        elif draw.random() < 0.2:
            engine.flush()
        for block in draw.sample(blocks, 8):
            engine.try_write(block * BLOCK, memoryview(draw.randbytes(BLOCK)))

    return meanwhile


def damage(volume, block):
    volume.device.blocks[volume.engine.block_map.lookup(block)[0]] = b"?" * BLOCK


@every_shape
@pytest.mark.parametrize("seed", range(2))
def test_only_damage_is_found_beside_writers_and_the_cleaner(shape, seed):
    volume, draw = filled(shape, seed)
    while volume.engine.counters.cleaner_moved_bytes < MIB:
        findings = check(volume, churn(volume, draw, range(1, BLOCKS)))
        assert (findings.damaged_blocks, findings.faults) == ([], [])
    volume.flush()
    volume.idle(3)
    damage(volume, 0)
    findings = check(volume, churn(volume, draw, range(1, BLOCKS)))
    assert (findings.damaged_blocks, findings.faults) == ([0], [])


def test_a_segment_is_not_reused_under_a_slow_read():
    volume, draw = filled(SHAPES["log"])
    volume.runtime.held = {Lane.READ}
    volume.runtime.spawn(volume.engine.check(lambda *_: volume.runtime.pause()))
    first = volume.device.blocks[16]
    for _ in range(4):
        volume.engine.write(0, draw.randbytes(BLOCKS * BLOCK))
        volume.engine.flush()
        volume.idle(2)
    assert volume.device.blocks[16] == first
    volume.runtime.held = set()
    volume.idle(2)
    assert volume.device.blocks[16] != first


@every_shape
def test_a_block_that_is_overwritten_meanwhile_is_no_longer_damaged(shape):
    volume, _ = filled(shape)
    damage(volume, 1)
    damage(volume, 2)

    async def step(done, total):
        if done == total:
            await volume.engine.write(BLOCK, b"n" * BLOCK)
            await volume.engine.flush()

    findings = volume.runtime.wait(volume.runtime.spawn(volume.engine.check(step)))
    assert findings.damaged_blocks == [2]


def test_blocks_behind_a_damaged_summary_are_still_verified():
    volume, _ = filled(SHAPES["log"])
    first = volume.engine.block_map.lookup(100)[0] // 16 * 16
    volume.device.blocks[first] = bytes(BLOCK)
    damage(volume, 100)
    findings = check(volume)
    assert findings.faults == [f"the summary at byte {first * BLOCK} of the data device is damaged"]
    assert findings.damaged_blocks == [100]

"""Whatever is full, reading, trimming, deleting a snapshot and rolling back still work."""

import errno
from random import Random

import pytest

from ftl.core.findings import Findings
from ftl.core.units import KIB, MIB
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK
from tests.ftl.layouts.log.test_snapshots import Volume

SHAPES = {"default": CreateOptions(16 * MIB), "small": CreateOptions(2 * MIB, 0.4, 64 * KIB)}


def filled_beside_a_snapshot(shape, seed):
    """The volume, what its snapshot has, what it has itself, and the blocks written since."""
    volume, random = Volume(SHAPES[shape], seed), Random(seed)
    volume.device.is_host_storage = True
    volume.fix_size()
    volume.open()
    first = volume.fill(seed)
    volume.take("a")
    model, written = bytearray(first), []
    with pytest.raises(OSError) as raised:
        for block in random.sample(range(len(first) // BLOCK), len(first) // BLOCK):
            volume.write(block * BLOCK, data := random.randbytes(BLOCK))
            model[block * BLOCK : (block + 1) * BLOCK] = data
            written.append(block)
            if random.random() < 0.2:
                volume.flush()
    assert raised.value.errno == errno.ENOSPC and volume.engine.gauges()["full"]
    return volume, first, model, written


@pytest.mark.parametrize(("shape", "seed"), [("default", 0), *(("small", n) for n in range(6))])
def test_a_full_volume_rolls_back(shape, seed):
    volume, first, _, _ = filled_beside_a_snapshot(shape, seed)
    volume.stop()
    volume.open()
    volume.roll_back("a")
    assert volume.read(0, len(first)) == first
    volume.write(0, first[:BLOCK])
    assert not volume.engine.gauges()["full"] and volume.audit() == Findings()


@pytest.mark.parametrize(("shape", "seed"), [("default", 0), *(("small", n) for n in range(6))])
def test_a_full_volume_takes_trims_and_then_writes(shape, seed):
    """One at a time with a flush each, and with kills between, which is the dearest way."""
    volume, first, model, written = filled_beside_a_snapshot(shape, seed)
    for count, block in enumerate(written[:200]):
        volume.zero(block * BLOCK, BLOCK)
        model[block * BLOCK : (block + 1) * BLOCK] = bytes(BLOCK)
        volume.open() if count % 50 == 7 else volume.flush()
    volume.write(0, first[:BLOCK])
    assert volume.read(0, len(first)) == first[:BLOCK] + model[BLOCK:]
    assert volume.read_snapshot("a") == first and volume.audit() == Findings()


def test_the_whole_blocks_of_a_trim_make_room_for_its_ragged_ends():
    volume, _, model, _ = filled_beside_a_snapshot("small", 0)
    volume.zero(512, len(model) - 1024)
    assert volume.read(0, len(model)) == model[:512] + bytes(len(model) - 1024) + model[-512:]


def test_blocks_on_their_way_to_a_disk_that_is_full_can_be_read(monkeypatch):
    volume = Volume(SHAPES["small"])
    first = volume.fill(0)
    volume.take("a")
    segment = volume.engine.block_map.lookup(0)[0] // 16

    def full(offset, buffers):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(volume.device, "write", full)
    volume.runtime.spawn(volume.engine.cleaner.mend([segment], unreadable=False))
    volume.runtime.poll()
    assert volume.engine.block_map.lookup(0)[0] // 16 != segment and volume.engine.gauges()["full"]
    # What lies at their new addresses could have the right checksum by chance.
    monkeypatch.setattr(volume.device, "try_read", lambda *_: pytest.fail("a stale address"))
    assert volume.read(0, BLOCK) == first[:BLOCK]
    assert volume.read(0, len(first)) == volume.read_snapshot("a") == first
    assert volume.engine.audit() == Findings()


@pytest.mark.parametrize("work", ["trim", "snapshot", "growth"])
def test_every_sync_is_counted(work):
    volume = Volume(SHAPES["small"])
    volume.fill(0)
    volume.runtime.poll()
    counted, made = volume.engine.counters.device_syncs, volume.device.syncs
    if work == "trim":
        volume.zero(0, BLOCK)
    elif work == "snapshot":
        volume.take("a")
    else:
        volume.run(volume.engine.growth.add_segments(2))
    volume.flush()
    volume.runtime.poll()
    assert volume.engine.counters.device_syncs - counted == volume.device.syncs - made > 1

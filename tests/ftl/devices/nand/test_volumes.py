"""Volumes on flash: what they send it, and what is left when it wears out."""

import copy
import errno
import random
from contextlib import suppress

import numpy as np
import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import KIB, MIB
from ftl.devices import nand
from ftl.engine.staging import staging_bytes
from ftl.format.superblock import Superblocks
from ftl.volume.assembly import Storage, format_volume, open_engine
from ftl.volume.create_options import CreateOptions
from ftl.volume.rebuilding import Request, rebuild_store
from ftl.volume.targets import hollow_device
from tests.ftl.harness import BLOCK
from tests.ftl.kinds import FLASH, on_flash
from wal.store import MemoryStore

PAIRS = [
    ("nand-page", "log"),
    ("nand-fast", "log"),
    ("nand-page", "partition"),
    ("nand-fast", "partition"),
    ("nand-page", "direct"),
    ("nand-fast", "direct"),
    ("nand-nameless", "nameless"),
]


def replayed(settings, passes, watch=lambda device: None):
    """Fills a volume without payloads, and overwrites it at random."""
    geometry, runtime = settings.geometry(), InlineRuntime(lambda: 0.0)
    device, store = hollow_device(settings, geometry), MemoryStore()
    format_volume(device, store, geometry)
    storage = Storage(device, store, bytearray(staging_bytes(geometry.blocks)), payloads=False)
    engine = open_engine(Superblocks.read(device), storage, runtime, OpenOptions())
    watch(device)
    overwrites = np.random.default_rng(0).integers(0, geometry.blocks, passes * geometry.blocks)
    for blocks in (np.arange(geometry.blocks), overwrites):
        runtime.wait(engine.scatter(blocks, memoryview(bytes(BLOCK))))
    runtime.poll()
    # What the cleaner emptied last is freed by the next commit.
    runtime.wait(runtime.spawn(engine.commits.commit()))
    runtime.poll()
    return engine, device.counters()["nand"]


@pytest.mark.parametrize("device", ["nand-page", "nand-fast"])
def test_the_log_writes_whole_erase_blocks_and_trims_freed_segments(device, monkeypatch):
    writes, discards = [], []

    def watch(device):
        write, discard = device.write, device.discard

        def noted_write(offset, buffers):
            writes.append((offset, sum(map(len, buffers))))
            write(offset, buffers)

        def noted_discard(offset, length):
            discards.append((offset, length))
            discard(offset, length)

        monkeypatch.setattr(device, "write", noted_write)
        monkeypatch.setattr(device, "discard", noted_discard)

    engine, flash = replayed(CreateOptions(64 * MIB, 0.3, 512 * KIB, device=device), 2, watch)
    # The cleaner may end a round with too few blocks at hand. The next write then carries on.
    open_ends = set()
    for offset, length in writes:
        if offset % (256 * KIB):
            open_ends.remove(offset)
        open_ends.add(offset + length)
    whole = [length for offset, length in writes if not (offset | length) % (256 * KIB)]
    assert sum(whole) > 0.8 * sum(length for _, length in writes)
    assert all((offset | length) % (512 * KIB) == 0 for offset, length in discards)
    discarded = sum(length for _, length in discards) // (512 * KIB)
    # A cleaned segment is not free while some of its survivors wait to be written.
    assert discarded >= engine.counters.cleaned_segments - len(engine.log.table.draining) > 100
    assert flash["write_amplification"] < 1.01


@pytest.mark.parametrize(("device", "layout"), [PAIRS[2], PAIRS[6]])
def test_layouts_run_without_payloads(device, layout):
    engine, flash = replayed(CreateOptions.suited(8 * MIB, device=device, layout=layout), 3)
    assert engine.gauges()["failure"] is None
    assert engine.gauges()["live_bytes"] == 8 * MIB
    assert flash["erases"] > 32


def restart(volume):
    volume.device = nand.open_nand(volume.device._backing)
    volume.open()


@pytest.mark.parametrize(("device", "layout"), PAIRS)
def test_a_worn_out_device_leaves_the_volume_read_only_and_intact(device, layout):
    spare = 0.6 if layout == "log" else 0.2
    volume = on_flash(device, layout, spare, f"{FLASH},endurance=3").harness(0)
    draw, model = random.Random(0), bytearray(MIB)
    with pytest.raises(OSError, match="worn out") as caught:
        for count in range(20_000):
            offset, data = draw.randrange(256) * BLOCK, draw.randbytes(BLOCK)
            if count % 50 == 0:
                volume.flush()
            volume.write(offset, data)
            model[offset : offset + BLOCK] = data
    assert caught.value.errno == errno.EROFS
    assert "worn out" in volume.engine.gauges()["failure"]
    for _ in range(3):
        with pytest.raises(OSError) as caught:
            volume.write(0, bytes(BLOCK))
        assert caught.value.errno == errno.EROFS
        assert volume.read(0, MIB) == model
        restart(volume)
        assert volume.engine.read_only
    if layout in ("log", "nameless"):
        volume.store = MemoryStore()
        storage = Storage(volume.device, volume.store, volume.staging)
        [warning] = rebuild_store(
            Superblocks.read(volume.device), storage, None, Request()
        ).warnings
        assert "worn out" in warning
        restart(volume)
        assert volume.read(0, MIB) == model


@pytest.mark.parametrize(("device", "layout"), [PAIRS[1], PAIRS[2], PAIRS[6]])
def test_a_device_that_wears_out_during_the_opening_is_opened_read_only(device, layout):
    flash = "planes=1,erase-block=8K,endurance=1,virtual=12K"
    volume = on_flash(device, layout, 0.7, flash, 256 * KIB).harness(0)
    volume.write(0, b"kept" * 1024)
    volume.flush()
    # Writing a superblock over and over uses the flash up to its last few erases.
    superblock = bytearray(BLOCK)
    volume.device.read(0, [superblock])
    rehearsal, writes = nand.open_nand(copy.deepcopy(volume.device._backing)), 0
    with suppress(nand.WornOutError):
        while True:
            rehearsal.write(0, [superblock])
            writes += 1
    for _ in range(writes - 12):
        volume.device.write(0, [superblock])
    for _ in range(100):
        assert not volume.device.counters()["nand"]["worn_out"]
        restart(volume)
        if volume.engine.read_only:
            break
    assert volume.engine.read_only
    assert volume.read(0, BLOCK) == b"kept" * 1024

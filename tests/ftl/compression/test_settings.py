"""Choosing compression: who may, the defaults, and changing it on a volume with data."""

import dataclasses

import pytest

from ftl.core.errors import VolumeError
from ftl.core.units import KIB, MIB
from ftl.format.codecs import CODECS, RAW
from ftl.format.superblock import COMPRESSION_FEATURE, Superblocks
from ftl.map.leaf import ADDRESS
from ftl.volume.create_options import CreateOptions
from tests.ftl.compression.rig import (
    SMALL,
    Volume,
    noise,
)
from tests.ftl.harness import Harness
from tests.rigs.contents import text


@pytest.mark.parametrize("ending", ["stopped", "killed"])
def test_all_forms_lie_side_by_side(ending):
    volume = Volume(SMALL, codec=None)
    for part, codec in enumerate(["zstd", "off", "lz4"]):
        if ending == "stopped":
            volume.harness.stop()
        volume.harness.open(compression=codec)
        volume.flushed_bytes(part * 60, text(volume.random, 60))
    expected = [{CODECS["zstd"].number}, {RAW}, {CODECS["lz4"].number}]
    # The cleaner moves each block in the form that it has.
    before = volume.entries(0, 180)[:, ADDRESS]
    for block in [*range(0, 180, 2), *volume.random.choices(range(180, 256), k=150)]:
        volume.flushed_bytes(block, noise(volume.random, 1))
    assert (volume.entries(0, 180)[1::2, ADDRESS] != before[1::2]).any()
    volume.verify()
    volume.harness.stop()
    assert not volume.harness.rebuild()
    assert [volume.codecs(first, first + 1) for first in (1, 61, 121)] == expected
    volume.verify()


def test_the_feature_is_durable_before_the_first_frame_and_stays():
    volume = Volume(SMALL, "off")
    volume.fill(text)
    assert not Superblocks.read(volume.device).current.features
    volume.write(0, text(volume.random, 5))
    device, write, unsynced, appends = volume.device, volume.device.write, {}, []

    def watched(offset, buffers):
        if offset in Superblocks.offsets(device):
            unsynced[offset] = device.syncs
        else:
            features = Superblocks.read(device).current.features
            appends.append((features, [syncs < device.syncs for syncs in unsynced.values()]))
        write(offset, buffers)

    device.write = watched
    # What the kill leaves in staging is the first to be compressed.
    volume.harness.open(compression="lz4")
    assert appends[0] == ((COMPRESSION_FEATURE,), [True, True])
    assert volume.codecs(0, 5) == {CODECS["lz4"].number}
    volume.harness.open(compression="off")
    assert Superblocks.read(device).current.features == (COMPRESSION_FEATURE,)


@pytest.mark.parametrize(
    "options",
    [{"layout": "partition"}, {"layout": "direct"}, {"device": "nand-nameless"}],
    ids=["partition", "direct", "nameless"],
)
def test_other_layouts_refuse_it_at_creation(options):
    assert CreateOptions(64 * MIB, **options).chosen_compression() == "off"
    with pytest.raises(VolumeError, match="only the log layout compresses"):
        CreateOptions(64 * MIB, compression="zstd", **options)


@pytest.mark.parametrize("layout", ["partition", "direct"])
def test_other_layouts_refuse_it_at_opening(layout):
    harness = Harness(CreateOptions(MIB, 0.2, 64 * KIB, layout), compression="off")
    with pytest.raises(VolumeError, match=f"only the log layout compresses, not {layout}"):
        harness.open(compression="lz4")


@pytest.mark.parametrize(
    ("device", "default"), [("file", "delta"), ("nand-page", "off"), ("nand-fast", "off")]
)
def test_emulated_flash_compresses_only_when_told(device, default):
    settings = CreateOptions(64 * MIB, device=device)
    assert settings.chosen_compression() == default
    assert dataclasses.replace(settings, compression="lz4").chosen_compression() == "lz4"

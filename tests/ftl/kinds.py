"""The kinds of volume that the model test and the crash simulator run, each 1 MiB in size."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ftl.core.units import KIB, MIB
from ftl.devices import nand
from ftl.volume.create_options import CreateOptions
from tests.ftl.cache.rig import UnluckyHarness
from tests.ftl.harness import Harness, MemoryDevice


@dataclass(frozen=True)
class Kind:
    settings: CreateOptions
    options: dict = field(default_factory=dict)
    #: Makes the device from the geometry.
    device: Callable = lambda geometry: MemoryDevice(geometry.device_bytes)
    rebuilds: bool = True
    checksums: bool = True
    rig: type = Harness

    def harness(self, seed, **options):
        device = self.device(self.settings.geometry())
        return self.rig(self.settings, seed, device, **{**self.options, **options})


FLASH = "planes=2,erase-block=32K,over-provisioning=25%,log-area=15%"
#: Levels wear from the first erases on, so that callbacks are always under way.
RESTLESS_FLASH = f"{FLASH},level-below=100%,level-ratio=100%,virtual=16K"


def flash_device(settings):
    size_bytes, flash = settings.geometry().device_bytes, settings.flash()
    backing = MemoryDevice(nand.backing_bytes(settings.device, size_bytes, flash))
    nand.format_nand(settings.device, backing, size_bytes, flash)
    return nand.open_nand(backing)


def on_flash(device, layout, spare, flash=FLASH, size_bytes=MIB, **more):
    settings = CreateOptions(size_bytes, spare, 64 * KIB, layout, device, flash)
    return Kind(settings, device=lambda geometry: flash_device(settings), **more)


KINDS = {
    "log": Kind(CreateOptions(MIB, 0.6, 64 * KIB)),
    "log-tight": Kind(CreateOptions(MIB, 0.4, 64 * KIB)),
    "log-small-map-cache": Kind(CreateOptions(MIB, 0.6, 64 * KIB), {"map_cache_bytes": 3000}),
    "log-zstd": Kind(CreateOptions(MIB, 0.4, 64 * KIB), {"compression": "zstd"}),
    "log-delta": Kind(CreateOptions(MIB, 0.4, 64 * KIB), {"compression": "delta"}),
    "log-lz4-cached": Kind(
        CreateOptions(MIB, 0.6, 64 * KIB), {"compression": "lz4"}, rig=UnluckyHarness
    ),
    "direct": Kind(CreateOptions(MIB, segment_bytes=64 * KIB, layout="direct"), checksums=False),
    "partition": Kind(CreateOptions(MIB, 0.2, 64 * KIB, "partition"), rebuilds=False),
    "partition-tight": Kind(
        CreateOptions(MIB, 0.1, 64 * KIB, "partition", partitions=2),
        {"map_cache_bytes": 3000},
        rebuilds=False,
    ),
    "log-on-nand-page": on_flash("nand-page", "log", 0.6),
    "log-on-nand-fast": on_flash("nand-fast", "log", 0.6),
    "partition-on-nand-page": on_flash("nand-page", "partition", 0.2, rebuilds=False),
    "partition-on-nand-fast": on_flash("nand-fast", "partition", 0.2, rebuilds=False),
    "direct-on-nand-page": on_flash("nand-page", "direct", 0, checksums=False),
    "direct-on-nand-fast": on_flash("nand-fast", "direct", 0, checksums=False),
    "nameless": on_flash("nand-nameless", "nameless", 0, RESTLESS_FLASH),
    "log-cached": Kind(CreateOptions(MIB, 0.6, 64 * KIB), rig=UnluckyHarness),
    "partition-cached": Kind(
        CreateOptions(MIB, 0.2, 64 * KIB, "partition"),
        {"map_cache_bytes": 3000},
        rebuilds=False,
        rig=UnluckyHarness,
    ),
}

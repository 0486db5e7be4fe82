"""Makes engines from injected parts, for the server, trace replay and crash tests alike."""

import dataclasses
import logging
import mmap
import os
from collections.abc import Callable
from dataclasses import dataclass

from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime, Runtime
from ftl.devices.base import Device
from ftl.engine.base import Engine
from ftl.engine.staging import Staging, staging_bytes
from ftl.engine.translating import TranslatingEngine
from ftl.format.checksums import Checksums, NoChecksums
from ftl.format.codecs import COMPRESSIONS, OFF
from ftl.format.geometry import Geometry
from ftl.format.superblock import Superblock, Superblocks
from ftl.layouts.direct import DirectEngine
from ftl.layouts.log.engine import LogEngine
from ftl.layouts.log.streams import Streams
from ftl.layouts.nameless.engine import NamelessEngine
from ftl.layouts.partition.engine import PartitionEngine
from ftl.placement import PLACEMENTS
from ftl.placement.victims import VICTIM_RULES
from wal.store import Store

log = logging.getLogger(__name__)

LOG = "log"
PARTITION = "partition"
NAMELESS = "nameless"
DIRECT = "direct"
LAYOUTS: dict[str, type[TranslatingEngine]] = {
    LOG: LogEngine,
    PARTITION: PartitionEngine,
    NAMELESS: NamelessEngine,
}


@dataclass(frozen=True)
class Storage:
    """Everything that outlives an engine."""

    device: Device
    store: Store
    #: Of at most `staging_bytes` for the volume.
    staging: mmap.mmap | bytearray
    #: False for trace replay: nothing is copied or checksummed.
    payloads: bool = True
    #: Replay has another, in which no write is absorbed.
    streams_type: type[Streams] = Streams
    #: Called on a worker once the volume has grown.
    record_growth: Callable[[Geometry], None] = lambda geometry: None
    #: Returns what staging has cost the host's disk since the last call.
    staging_written: Callable[[], int] = int


def format_volume(
    device: Device,
    store: Store,
    geometry: Geometry,
    volume_id: bytes | None = None,
    erase_block_bytes: int | None = None,
    compression: str = OFF,
    parity: bool = False,
    features: tuple[str, ...] = (),
) -> Superblock:
    """Waits for I/O. The store must be empty."""
    superblocks = Superblocks(
        device,
        Superblock(
            volume_id or os.urandom(16),
            geometry,
            features=features,
            erase_block_bytes=erase_block_bytes,
        )
        .compressed_with(compression)
        .with_parity(parity),
    )
    if geometry.layout == DIRECT:
        superblocks.write(superblocks.current)
    else:
        runtime = InlineRuntime()
        storage = Storage(device, store, bytearray(staging_bytes(0)))
        runtime.wait(
            runtime.spawn(translating_engine(superblocks, storage, runtime, OpenOptions()).format())
        )
    return superblocks.current


def open_engine(
    superblocks: Superblocks, storage: Storage, runtime: Runtime, options: OpenOptions
) -> Engine:
    """Waits until recovery is done. On a worn-out device the engine is read-only."""
    refuse_short_device(superblocks)
    check_compression(superblocks.current.geometry.layout, options.compression)
    if not is_worn_out(storage.device):
        try:
            return _open(superblocks, storage, runtime, options)
        except OSError:
            # Opening writes too, and may take the device's last page.
            if not is_worn_out(storage.device):
                raise
    if not options.read_only:
        log.warning("the device is worn out; the volume is read-only")
    return _open(superblocks, storage, runtime, dataclasses.replace(options, read_only=True))


def _open(
    superblocks: Superblocks, storage: Storage, runtime: Runtime, options: OpenOptions
) -> Engine:
    geometry = superblocks.current.geometry
    if geometry.layout == DIRECT:
        if superblocks.damaged and not options.read_only:
            superblocks.write(superblocks.current)
        return DirectEngine(geometry, storage.device, runtime, read_only=options.read_only)
    engine = translating_engine(superblocks, storage, runtime, options)
    try:
        runtime.wait(runtime.spawn(engine.open()))
    except BaseException as error:
        if isinstance(error, OSError) and is_worn_out(storage.device) and not options.read_only:
            # Another engine follows on this runtime.
            runtime.wait(runtime.spawn(engine.wind_down()))
        else:
            runtime.close()
        engine.close()
        raise
    return engine


def check_compression(layout: str, compression: str | None) -> None:
    if compression not in (None, *COMPRESSIONS):
        raise VolumeError(f"there is no compression named {compression!r}")
    if compression not in (None, OFF) and not (layout in LAYOUTS and LAYOUTS[layout].compresses):
        raise VolumeError(f"only the log layout compresses, not {layout}; leave --compression out")


def check_options(options: OpenOptions) -> None:
    if options.placement not in PLACEMENTS:
        raise VolumeError(f"there is no placement named {options.placement!r}")
    if options.victim != "auto" and options.victim not in VICTIM_RULES:
        raise VolumeError(f"there is no victim rule named {options.victim!r}")


def refuse_short_device(superblocks: Superblocks) -> None:
    # A nameless device shows only its virtual segment, and checks its own length.
    if superblocks.current.geometry.layout != NAMELESS:
        superblocks.refuse_short_device()


def is_worn_out(device: Device) -> bool:
    return bool(device.counters().get("nand", {}).get("worn_out"))


def translating_engine(
    superblocks: Superblocks, storage: Storage, runtime: Runtime, options: OpenOptions
) -> TranslatingEngine:
    check_options(options)
    superblock = superblocks.current
    if superblock.geometry.layout not in LAYOUTS:
        raise VolumeError(
            f"the volume uses the layout {superblock.geometry.layout!r}, "
            "which this release does not know; upgrade nbdseq"
        )
    checksums = (Checksums if storage.payloads else NoChecksums)(superblock.volume_id)
    staging = Staging(storage.staging, checksums, storage.staging_written)
    common = superblocks, storage.device, storage.store, staging, runtime, options
    if superblock.geometry.layout == LOG:
        return LogEngine(*common, storage.record_growth, storage.streams_type)
    return LAYOUTS[superblock.geometry.layout](*common)

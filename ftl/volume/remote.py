"""From an `s3://` address to the device on it. Imported only for such volumes."""

import dataclasses
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

from ftl.core.errors import DamageError, VolumeError
from ftl.core.extras import install_hint
from ftl.core.units import MIB
from ftl.devices.s3 import ownership
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.cipher import PLAIN
from ftl.devices.s3.device import S3Device
from ftl.devices.s3.fetcher import Fetcher
from ftl.devices.s3.inventory import Inventory
from ftl.devices.s3.key_file import KeyFile, refuse_for_local_data
from ftl.devices.s3.probe import try_service
from ftl.devices.s3.root import Root, encryption, read_root
from ftl.devices.s3.service import ConflictError
from ftl.devices.s3.settings import FETCHES_AHEAD, Location, S3Settings
from ftl.devices.s3.spool import Spool
from ftl.devices.watch import Watch
from ftl.engine import lineage
from ftl.format.geometry import Geometry
from ftl.format.summary import excerpts_of
from ftl.format.superblock import Superblocks
from ftl.volume import spools
from ftl.volume.create_options import CreateOptions
from ftl.volume.directory import Manifest, VolumeDirectory
from wal.lmdb_store import LmdbStore
from wal.record import Record
from wal.store import CorruptError

#: Larger segments make fewer requests, which is worth more here than cheap cleaning.
_SEGMENT_CHOICES = (4 * MIB, 2 * MIB, MIB)
_LEAST_SPARE_SEGMENTS = 24
#: Room for every open segment and both superblocks, and a few to upload.
_LEAST_PLACES = 24
#: Creating and recovering write little but superblocks.
FEW_PLACES = 4
#: Each upload holds its segment in memory.
_MOST_UPLOADING_BYTES = 256 * MIB


def geometry_for(settings: CreateOptions) -> Geometry:
    if (settings.layout, settings.device) != ("log", "file"):
        raise VolumeError("object storage takes only the log layout, and no emulated flash")
    if settings.erase_block_bytes:
        raise VolumeError("object storage has no erase blocks; leave --erase-block out")
    for segment_bytes in () if settings.segment_bytes else _SEGMENT_CHOICES:
        with suppress(VolumeError):
            geometry = dataclasses.replace(settings, segment_bytes=segment_bytes).geometry()
            if geometry.segments * geometry.spare >= _LEAST_SPARE_SEGMENTS:
                return geometry
    return settings.geometry()


def create_device(
    directory: VolumeDirectory,
    location: Location,
    manifest: Manifest,
    key_file: KeyFile | None,
    *,
    force: bool,
    abandoned_id: bytes | None,
) -> S3Device:
    settings, geometry = S3Settings(), manifest.geometry
    # The last superblock gets a segment to itself, so that it too is written from the start.
    segments = geometry.device_bytes // geometry.segment_bytes + 1
    cipher = encryption().generate(key_file) if key_file else PLAIN
    root = Root(manifest.volume_id.hex(), geometry.segment_bytes, segments, cipher=cipher)
    with ExitStack() as on_failure:
        bucket = on_failure.enter_context(closing(connect(location, settings)))
        force = force or _is_abandoned(directory, bucket, abandoned_id, key_file)
        condition = ownership.vacancy(bucket, root, force=force)
        with spools.provisional(directory, root) as spool:
            on_failure.callback(spool.close)
            # An earlier volume keeps its spool until it has lost the bucket.
            if is_first := not directory.spool_path.exists():
                on_failure.callback(directory.spool_path.unlink, missing_ok=True)
                spools.install(directory)
            inventory = ownership.found(bucket, spool, root, condition)
            if not is_first:
                spools.install(directory)
        device = device_on(bucket, inventory, spool, settings)
        device.make_writable(FEW_PLACES)
        on_failure.pop_all()
    return device


def open_device(
    directory: VolumeDirectory,
    location: Location,
    settings: S3Settings,
    *,
    read_only: bool,
    watch: Watch | None = None,
) -> S3Device:
    """Whatever may refuse the volume comes before the root is replaced, which would outdate every
    copy of the directory."""
    with ExitStack() as on_failure:
        spool = spools.existing(directory, read_only=read_only, watch=watch)
        on_failure.callback(spool.close)
        bucket = on_failure.enter_context(closing(connect(location, settings)))
        inventory = ownership.look(bucket, spool, settings.key_file)
        device = device_on(bucket, inventory, spool, settings)
        on_failure.callback(device.close)
        if not read_only:
            _refuse_unfit_map(directory, device)
            try_service(bucket, inventory.root)
            wanted = min(settings.spool_bytes // spool.segment_bytes, inventory.root.segments)
            device.make_writable(max(wanted, _LEAST_PLACES))
            try:
                ownership.begin_term(spool, inventory)
            except ConflictError:
                # A root that was sent before a crash may have arrived only now.
                inventory = ownership.claim(bucket, spool, settings.key_file)
                device = device_on(bucket, inventory, spool, settings)
                device.make_writable(max(wanted, _LEAST_PLACES))
            device.fetch_open_segments()
        on_failure.pop_all()
    return device


def change_key_file(path: Path, old: KeyFile, new: KeyFile) -> None:
    directory = VolumeDirectory(path)
    with directory.locked():
        data = directory.read_manifest().data
        directory.refuse_shared(data)
        if not (location := Location.parse(data)):
            return refuse_for_local_data(old)
        with (
            closing(spools.existing(directory)) as spool,
            closing(connect(location, S3Settings())) as bucket,
        ):
            ownership.rewrap(bucket, spool, old, new)


def connect(location: Location, settings: S3Settings) -> Bucket:
    try:
        from ftl.devices.s3.client import BotoService
    except ModuleNotFoundError as error:
        raise VolumeError(f"object storage needs {error.name}; {install_hint('s3')}") from None
    return Bucket(BotoService(location, settings), settings.timeout_seconds)


def device_on(bucket: Bucket, inventory: Inventory, spool: Spool, settings: S3Settings) -> S3Device:
    threads = min(settings.uploads, max(1, _MOST_UPLOADING_BYTES // spool.segment_bytes))
    fetcher = Fetcher(inventory, _started_pool(FETCHES_AHEAD))
    pick_excerpts = partial(excerpts_of, bytes.fromhex(spool.volume))
    return S3Device(bucket, inventory, spool, _started_pool(threads), fetcher, pick_excerpts)


def _started_pool(threads: int) -> ThreadPoolExecutor:
    """A pool starts a thread only when all are busy, and by then a limit may refuse it."""
    pool, release = ThreadPoolExecutor(threads, "s3"), threading.Event()
    try:
        for _ in range(threads):
            pool.submit(release.wait)
    except RuntimeError:
        raise VolumeError(
            "cannot start the threads for the store; raise the limit on tasks"
        ) from None
    finally:
        release.set()
    return pool


def _is_abandoned(
    directory: VolumeDirectory, bucket: Bucket, volume_id: bytes | None, key_file: KeyFile | None
) -> bool:
    """Whether the bucket holds that unfinished volume, and nobody else has taken it over."""
    if volume_id:
        with suppress(VolumeError), closing(spools.existing(directory, read_only=True)) as spool:
            root, _ = read_root(bucket, key_file)
            return root.volume == volume_id.hex() and root.stamp in spool.stamps
    return False


def _refuse_unfit_map(directory: VolumeDirectory, device: S3Device) -> None:
    """What the engine would soon find, as far as the map's last record shows it."""
    superblock = Superblocks.read(device).current
    if superblock.volume_id != directory.read_manifest().volume_id:
        raise VolumeError(f"the bucket holds another volume's data, not that of {directory.path}")
    try:
        with closing(LmdbStore(directory.map_path, read_only=True)) as store:
            state = Record.decode(store.last_record()).state
    except CorruptError as error:
        raise DamageError(f"the map is damaged: {error.strerror}") from None
    lineage.refuse_mismatch(state, 0, superblock)

"""From an `s3://` address to the device on it. Imported only for such volumes."""

import dataclasses
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from ftl.core.errors import DamageError, VolumeError
from ftl.core.extras import install_hint
from ftl.core.paths import sync_directory
from ftl.core.units import MIB
from ftl.devices.base import closed_on_failure
from ftl.devices.s3 import ownership
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.catalog import Catalog
from ftl.devices.s3.cipher import PLAIN
from ftl.devices.s3.device import S3Device
from ftl.devices.s3.fetcher import Fetcher
from ftl.devices.s3.key_file import KeyFile, refuse_for_local_data
from ftl.devices.s3.root import Root, encryption, read_root
from ftl.devices.s3.settings import FETCHES_AHEAD, Location, S3Settings
from ftl.devices.s3.spool import Spool, SpoolFile
from ftl.devices.watch import Watch
from ftl.format.geometry import Geometry
from ftl.format.summary import without_frames
from ftl.volume.create_options import CreateOptions
from ftl.volume.directory import VolumeDirectory

#: Larger segments make fewer requests, which is worth more here than cheap cleaning.
_SEGMENT_CHOICES = (4 * MIB, 2 * MIB, MIB)
_LEAST_SPARE_SEGMENTS = 24
#: Room for every open segment and both superblocks, and a few to upload.
_LEAST_SLOTS = 24
#: Creating and recovering write little but superblocks.
_FEW_SLOTS = 4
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
    geometry: Geometry,
    volume_id: bytes,
    key_file: KeyFile | None,
    *,
    force: bool,
) -> S3Device:
    settings = S3Settings()
    # The last superblock gets a segment to itself, so that it too is written from the start.
    segments = geometry.device_bytes // geometry.segment_bytes + 1
    cipher = encryption().generate(key_file) if key_file else PLAIN
    root = Root(volume_id.hex(), geometry.segment_bytes, segments, cipher=cipher)
    with ExitStack() as on_failure:
        bucket = on_failure.enter_context(closing(connect(location, settings)))
        condition = ownership.vacancy(bucket, root, force=force)
        on_failure.callback(directory.spool_path.unlink, missing_ok=True)
        spool = on_failure.enter_context(closing(_new_spool(directory, root)))
        device = _device(bucket, ownership.found(bucket, spool, root, condition), spool, settings)
        device.make_writable(_FEW_SLOTS)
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
    with ExitStack() as on_failure:
        spool = _open_spool(directory, read_only=read_only, watch=watch)
        on_failure.callback(spool.close)
        bucket = on_failure.enter_context(closing(connect(location, settings)))
        catalog = (ownership.look if read_only else ownership.claim)(
            bucket, spool, settings.key_file
        )
        device = _device(bucket, catalog, spool, settings)
        if not read_only:
            wanted = min(settings.spool_bytes // spool.segment_bytes, catalog.root.segments)
            device.make_writable(max(wanted, _LEAST_SLOTS))
            device.fetch_open_segments()
        on_failure.pop_all()
    return device


@contextmanager
def taken_over(
    directory: VolumeDirectory,
    location: Location,
    old_id: bytes | None,
    is_ahead: Callable[[], bool],
    key_file: KeyFile | None,
    *,
    force: bool,
) -> Iterator[tuple[S3Device, list[str], bool]]:
    """For recovery, with the directory made and locked: the device, any warnings, and whether
    the directory's latest writes are dropped."""
    settings = S3Settings(uploads=16)
    with ExitStack() as resources:
        bucket = resources.enter_context(closing(connect(location, settings)))
        # A wrong address or key must leave no directory behind.
        read_root(bucket, key_file)
        directory.make()
        resources.enter_context(directory.locked())
        # Until the lock was ours, this directory's own server could still replace the root.
        root, _ = read_root(bucket, key_file)
        spool, warnings = _spool_to_go_on_with(directory, bucket.name, root, old_id, force=force)
        takes_over = spool is None
        if (drops := takes_over and is_ahead()) and not force:
            raise DamageError(
                f"{directory.path} may know of writes that did not reach the bucket, and has no "
                "spool that continues it; add --force to drop them"
            )
        if spool is None:
            spool = _new_spool(directory, root)
        resources.callback(spool.close)
        catalog = ownership.claim(bucket, spool, key_file, takes_over=takes_over)
        device = resources.enter_context(closing(_device(bucket, catalog, spool, settings)))
        device.make_writable(_FEW_SLOTS)
        device.read_summaries_ahead()
        yield device, warnings, drops


def try_key(location: Location, settings: S3Settings) -> None:
    """Raises what opening would raise for a wrong or missing key file, and changes nothing."""
    with closing(connect(location, settings)) as bucket:
        read_root(bucket, settings.key_file)


def change_key_file(path: Path, old: KeyFile, new: KeyFile) -> None:
    directory = VolumeDirectory(path)
    with directory.locked():
        data = directory.read_manifest().data
        directory.refuse_shared(data)
        if not (location := Location.parse(data)):
            return refuse_for_local_data(old)
        with (
            closing(_open_spool(directory)) as spool,
            closing(connect(location, S3Settings())) as bucket,
        ):
            ownership.rewrap(bucket, spool, old, new)


def connect(location: Location, settings: S3Settings) -> Bucket:
    try:
        from ftl.devices.s3.client import BotoStore
    except ModuleNotFoundError as error:
        raise VolumeError(f"object storage needs {error.name}; {install_hint('s3')}") from None
    return Bucket(BotoStore(location, settings), settings.timeout_seconds)


def _device(bucket: Bucket, catalog: Catalog, spool: Spool, settings: S3Settings) -> S3Device:
    threads = min(settings.uploads, max(1, _MOST_UPLOADING_BYTES // spool.segment_bytes))
    fetcher = Fetcher(catalog, _started_pool(FETCHES_AHEAD))
    return S3Device(bucket, catalog, spool, _started_pool(threads), fetcher, without_frames)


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


def _spool_to_go_on_with(
    directory: VolumeDirectory, name: str, root: Root, old_id: bytes | None, *, force: bool
) -> tuple[Spool | None, list[str]]:
    """The directory's spool if it continues the bucket, since it may hold more than that does."""
    volumes = {old_id.hex()} if old_id else set()
    warnings = []
    try:
        with ExitStack() as unless_current:
            if directory.spool_path.exists():
                spool = unless_current.enter_context(closing(_open_spool(directory)))
                volumes.add(spool.volume)
                if root.stamp in spool.stamps:
                    unless_current.pop_all()
                    return spool, []
                warnings.append(f"whatever {directory.path} had not uploaded is dropped")
    except DamageError as error:
        loss = f"{error}, so whatever had not reached the bucket is lost"
        if not force:
            raise DamageError(f"{loss}; add --force to accept that") from None
        warnings.append(loss)
    if volumes - {root.volume} and not force:
        raise VolumeError(
            f"{directory.path} belongs to another volume than the data in {name}; "
            "name a new directory, or add --force to replace it"
        )
    return None, warnings


def _open_spool(
    directory: VolumeDirectory, *, read_only: bool = False, watch: Watch | None = None
) -> Spool:
    if not directory.spool_path.exists():
        raise DamageError("the spool is missing")
    if not read_only:
        directory.give(directory.spool_path)
    file = SpoolFile(directory.spool_path, read_only=read_only, watch=watch)
    with closed_on_failure(file):
        directory.admit(directory.spool_path, file.fileno())
        return Spool(file)


def _new_spool(directory: VolumeDirectory, root: Root) -> Spool:
    temporary = directory.spool_path.with_name("spool.new")
    temporary.unlink(missing_ok=True)
    try:
        directory.provide(temporary)
        with closing(SpoolFile(temporary, create=True)) as file:
            directory.admit(temporary, file.fileno())
            Spool.format(file, root.volume, root.segment_bytes)
        os.replace(temporary, directory.spool_path)
    finally:
        temporary.unlink(missing_ok=True)
    sync_directory(directory.path)
    return _open_spool(directory)

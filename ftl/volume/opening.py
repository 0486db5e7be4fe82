"""An open volume: its engine, and everything that must be released after it."""

import dataclasses
import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ftl.core.errors import DamageError, VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime, Runtime
from ftl.devices.base import Device, closed_on_failure
from ftl.devices.descriptors import NO_ROOM
from ftl.devices.s3.key_file import refuse_for_local_data
from ftl.devices.s3.settings import Location, S3Settings
from ftl.devices.watch import Watch
from ftl.engine.translating import TranslatingEngine
from ftl.format.geometry import Geometry, is_flash
from ftl.format.superblock import Superblocks
from ftl.volume import lending
from ftl.volume.assembly import DIRECT, Storage, open_engine
from ftl.volume.directory import Manifest, VolumeDirectory
from ftl.volume.rationing import RationedEngine
from ftl.volume.reserving import ReservingFile, ReservingStore, has_reserve
from ftl.volume.targets import open_device, set_erase_block
from wal.lmdb_store import LmdbStore
from wal.store import CorruptError

if TYPE_CHECKING:
    from ftl.devices.s3.device import S3Device
    from ftl.volume.caching import OpenCache

log = logging.getLogger(__name__)

IF_MOVED = "if the data has moved, run nbdseq recover with --data"


class OpenVolume:
    def __init__(
        self,
        path: Path | VolumeDirectory,
        runtime: Runtime,
        options: OpenOptions,
        s3: S3Settings | None = None,
        *,
        checking: bool = False,
    ) -> None:
        """Waits until recovery is done. Takes over the runtime.

        For `checking`, an outage of object storage is a `VolumeError` and is not waited out,
        and a cache is left alone.
        """
        s3 = s3 or S3Settings()
        self._remote: S3Device | None = None
        self.cache: OpenCache | None = None
        self._file: ReservingFile | None = None
        self._rationed: RationedEngine | None = None
        self.directory = directory = (
            path if isinstance(path, VolumeDirectory) else VolumeDirectory(path)
        )
        read_only = options.read_only
        with _fullness_explained(directory), ExitStack() as resources:
            resources.callback(runtime.close)
            resources.enter_context(directory.locked())
            self.manifest = manifest = directory.read_manifest()
            directory.refuse_unfinished()
            directory.refuse_shared(manifest.data)
            if directory.cache_path.exists():
                from ftl.volume import caching

                caching.refuse_shared(directory)
            watch = Watch()
            self.device = self._open_device(manifest, s3, watch, read_only=read_only)
            resources.callback(self.device.close)
            self.superblocks = superblocks = Superblocks.read(self.device)
            if superblocks.current.volume_id != manifest.volume_id:
                place = manifest.data or directory.own_data_path
                raise VolumeError(
                    f"{place} holds another volume's data, not that of {directory.path}"
                )
            geometry = superblocks.current.geometry
            if not geometry.follows(manifest.geometry):
                raise DamageError(
                    "the data is older than the volume directory, which has grown since"
                    if manifest.geometry.follows(geometry)
                    else "volume.json contradicts the superblock"
                )
            # The superblock learns of growth first.
            self.manifest = manifest = dataclasses.replace(manifest, geometry=geometry)
            set_erase_block(self.device, superblocks.current)
            #: The offsets of the damaged copies that this opening has written again.
            self.mended_superblocks = [] if read_only else superblocks.damaged.copy()
            if self.mended_superblocks:
                log.warning("a copy of the superblock is damaged, and will be written again")
            store = resources.enter_context(closing(self._open_store(options)))
            is_staged = not read_only and manifest.geometry.layout != DIRECT
            self.staging = staging = resources.enter_context(
                directory.staging(manifest.geometry, read_only=read_only, in_memory=is_staged)
            )
            if is_staged:
                watch.add(directory.map_path)
                watch.add(directory.staging_path)
            storage = Storage(
                self.device,
                store,
                staging.memory,
                record_growth=self._record_growth,
                staging_written=staging.take_written,
            )
            self.engine = open_engine(superblocks, storage, runtime, options)
            resources.callback(self.engine.close)
            if is_staged:
                staging.engage()
            #: The engine below any cache. None with the direct layout.
            self.translating = self.engine if isinstance(self.engine, TranslatingEngine) else None
            if not checking and directory.cache_path.exists():
                from ftl.volume import caching

                self.cache = caching.OpenCache(directory, self.engine, manifest.volume_id)
                resources.callback(self.cache.close)
                self.engine = self.cache.engine
            if self.translating and isinstance(store, ReservingStore):
                self.engine = self._rationed = RationedEngine(self.engine, store, self._file)
            # Workers must be gone before anything that they use.
            resources.callback(runtime.close)
            if not read_only:
                directory.settle(self.manifest)
            if self._remote and checking:
                self._remote.read_excerpts_ahead()
            elif self._remote:
                self._remote.serve(None if read_only else s3.interval_seconds)
            if is_staged and not isinstance(runtime, InlineRuntime):
                staging.count_stores()
            self._resources = resources.pop_all()

    @property
    def is_remote(self) -> bool:
        return self._remote is not None

    def close(self) -> None:
        """Waits for I/O. Flushes and releases everything; raises if not all is durable."""
        with self._resources:
            if self._remote:
                self._remote.wind_down()
            try:
                self.engine.runtime.wait(self.engine.stop())
            except OSError:
                if self._remote:
                    # Send what can be sent. If that fails, its error says more.
                    self._remote.finish()
                raise
            if not self.engine.read_only:
                self.device.finish()

    def abandon(self) -> None:
        """Release everything without saving anything. The next opening recovers."""
        self._resources.close()

    def raise_if_short(self) -> None:
        """For work that frees nothing, and so must leave the last of a full disk alone."""
        if self._rationed:
            self._rationed.raise_if_short()

    def note_freed(self) -> None:
        """For work other than a trim. A full disk then gets the space back at once."""
        if self._rationed:
            self._rationed.note_freed()

    def _record_growth(self, geometry: Geometry) -> None:
        self.manifest = dataclasses.replace(self.manifest, geometry=geometry)
        self.staging.volume_blocks = geometry.blocks
        self.directory.settle(self.manifest)

    def _open_store(self, options: OpenOptions) -> LmdbStore:
        path, patience = self.directory.map_path, options.stall_seconds
        if not options.read_only:
            self.directory.prepare_map()
        try:
            if options.read_only:
                return LmdbStore(path, read_only=True, patience_seconds=patience)
            return ReservingStore(path, patience)
        except CorruptError as error:
            raise DamageError(f"the map is damaged: {error.strerror}") from None

    def _open_device(
        self, manifest: Manifest, s3: S3Settings, watch: Watch, *, read_only: bool
    ) -> Device:
        if location := Location.parse(manifest.data):
            from ftl.volume import remote

            self._remote = remote.open_device(
                self.directory, location, s3, read_only=read_only, watch=watch
            )
            return self._remote
        refuse_for_local_data(s3.key_file)
        data_path = self.directory.data_path(manifest.data)
        if not data_path.exists():
            raise VolumeError(f"cannot open {data_path}: No such file or directory; {IF_MOVED}")
        admit = lending.for_data(self.directory, manifest.volume_id)
        if not read_only and has_reserve(data_path, manifest.geometry):
            self._file = ReservingFile(data_path, manifest.geometry, watch, admit)
            if not is_flash(manifest.geometry.device):
                return self._file
            from ftl.devices import nand

            with closed_on_failure(self._file):
                return nand.open_nand(self._file)
        return open_device(
            data_path, manifest.geometry.device, read_only=read_only, watch=watch, admit=admit
        )


@contextmanager
def _fullness_explained(directory: VolumeDirectory) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise VolumeError(
            f"cannot open {directory.path} for writing: {error.strerror}; free some space on its "
            "disk, or read the volume with --read-only"
        ) from error

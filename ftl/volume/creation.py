"""Creates a volume, and overwrites nothing unless forced to.

Until the volume is whole, a note in the directory names it. So an attempt that was interrupted can
be repeated without force. An import is recorded in the superblock too, since its data would
otherwise pass for a whole disk wherever it is recovered.
"""

import dataclasses
import logging
import os
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.paths import sync_directory
from ftl.devices.base import Device
from ftl.devices.file import FileDevice, refuse_missing_device
from ftl.devices.medium import medium_of
from ftl.devices.s3.key_file import KeyFile, refuse_for_local_data
from ftl.devices.s3.settings import Location
from ftl.engine.layout import Progress
from ftl.format.superblock import UNFINISHED_FEATURE, Superblocks
from ftl.volume import lending, staging_file
from ftl.volume.assembly import format_volume
from ftl.volume.create_options import CreateOptions
from ftl.volume.directory import Manifest, VolumeDirectory
from ftl.volume.opening import OpenVolume
from ftl.volume.places import within
from ftl.volume.reserving import reserve_for_map
from ftl.volume.targets import create_device, open_device
from wal.lmdb_store import LmdbStore

log = logging.getLogger(__name__)


def create_volume(
    path: Path,
    settings: CreateOptions,
    data: str | None = None,
    *,
    force: bool = False,
    progress: Progress = lambda done, total: None,
    key_file: KeyFile | None = None,
    importing: bool = False,
) -> Manifest:
    """A volume that is for `importing` is refused by all others until `finish_import`."""
    directory = VolumeDirectory(path)
    data = directory.locate(data)
    if location := Location.parse(data):
        from ftl.volume import remote

        if settings.parity:
            raise VolumeError("a bucket keeps copies of its own, so leave --parity on out")
        geometry, data_path = remote.geometry_for(settings), directory.spool_path
    else:
        refuse_for_local_data(key_file)
        directory.admit(data_path := directory.data_path(data))
        settings = _suited_to(data_path, settings)
        geometry = settings.geometry()
        if directory.is_metadata(data_path):
            raise VolumeError(f"the volume needs {data_path} itself; give --data another name")
    manifest = Manifest(os.urandom(16), geometry, data)
    note = directory.unfinished_path if importing else directory.pending_path
    with directory.made(), directory.locked(), ExitStack() as on_failure:
        abandoned_id = _abandoned(directory, importing=importing)
        if not (force or abandoned_id):
            _refuse_occupied(directory, data_path)
        if not (note.exists() or _holds_remains(directory) or directory.own_data_path.exists()):
            on_failure.callback(note.unlink, missing_ok=True)
            directory.replace_file(note, manifest.encode())
        device: Device
        if location:
            spool_is_new = not data_path.exists()
            device = remote.create_device(
                directory, location, manifest, key_file, force=force, abandoned_id=abandoned_id
            )
            if spool_is_new:
                on_failure.callback(data_path.unlink, missing_ok=True)
        else:
            if not data_path.exists():
                refuse_missing_device(data_path)
                directory.provide(data_path, named=True)
                on_failure.callback(data_path.unlink, missing_ok=True)
            # Data elsewhere may since have been recovered into another directory, and used.
            own_id = abandoned_id if within(path, data_path) else None
            force = force or _is_unfinished(data_path, own_id, importing=importing)
            device = create_device(
                data_path, settings, geometry, lending.for_new(directory), force=force
            )
        with closing(device):
            on_failure.callback(_remove_metadata, directory)
            # The old volume must not stand beside a note that allows its overwriting.
            directory.manifest_path.unlink(missing_ok=True)
            directory.replace_file(note, manifest.encode())
            _remove_metadata(directory, but=note)
            if not location:
                directory.spool_path.unlink(missing_ok=True)
            if isinstance(device, FileDevice) and settings.erase_block_bytes:
                device.erase_block_bytes = settings.erase_block_bytes
                device.preallocate(progress)
            directory.new_map(directory.map_path)
            with closing(LmdbStore(directory.map_path, create=True)) as store:
                format_volume(
                    device,
                    store,
                    geometry,
                    manifest.volume_id,
                    settings.erase_block_bytes,
                    settings.chosen_compression(in_bucket=bool(location)),
                    bool(settings.parity),
                    (UNFINISHED_FEATURE,) * importing,
                )
            device.finish()
        with directory.staging(geometry, read_only=False):
            # The map's alone: the data's is large, and nothing is staged before the first opening.
            reserve_for_map(directory.map_path)
            directory.write_manifest(manifest)
        on_failure.pop_all()
    return manifest


def _suited_to(path: Path, settings: CreateOptions) -> CreateOptions:
    reported_bytes = medium_of(path).erase_block_bytes
    suited = settings.on_host(reported_bytes)
    if settings.parity is None and suited.parity and path.is_block_device():
        with suppress(OSError), path.open("rb") as device:
            if (size_bytes := device.seek(0, os.SEEK_END)) < suited.geometry().device_bytes:
                # A size that was chosen to fit this device must go on fitting it.
                plain = dataclasses.replace(settings, parity=False).on_host(reported_bytes)
                if plain.geometry().device_bytes <= size_bytes:
                    log.warning("%r has no room for parity, so the volume gets none", str(path))
                return plain
    return suited


def finish_import(volume: OpenVolume) -> None:
    """Closes the volume, all of whose image has been written and flushed."""
    with closing(volume):
        superblock = volume.superblocks.current
        features = tuple(name for name in superblock.features if name != UNFINISHED_FEATURE)
        volume.superblocks.write(dataclasses.replace(superblock, features=features))
    volume.directory.unfinished_path.unlink()
    sync_directory(volume.directory.path)


def _abandoned(directory: VolumeDirectory, *, importing: bool) -> bytes | None:
    """The id of an attempt that this one may replace. An empty volume never replaces an import,
    or a server that starts after a power cut would serve zeroes."""
    if directory.unfinished_path.exists():
        notes = [directory.unfinished_path] * importing
    else:
        notes = [] if directory.manifest_path.exists() else [directory.pending_path]
    for note in notes:
        with suppress(FileNotFoundError, VolumeError):
            return Manifest.decode(note.read_bytes()).volume_id
    return None


def _is_unfinished(path: Path, abandoned_id: bytes | None, *, importing: bool) -> bool:
    with suppress(VolumeError, OSError):
        if (abandoned_id or importing) and path.exists():
            with closing(open_device(path, None, read_only=True)) as device:
                superblock = Superblocks.read(device).current
            is_import = UNFINISHED_FEATURE in superblock.features
            return superblock.volume_id == abandoned_id or (importing and is_import)
    return False


def _holds_remains(directory: VolumeDirectory) -> bool:
    files = directory.manifest_path, directory.map_path, directory.spool_path
    return any(file.exists() for file in files)


def _refuse_occupied(directory: VolumeDirectory, data_path: Path) -> None:
    path = directory.path
    if directory.unfinished_path.exists():
        raise VolumeError(
            f"{path} holds only part of an image, since its import did not finish; "
            "add --force to overwrite it"
        )
    if directory.manifest_path.exists():
        raise VolumeError(f"{path} already holds a volume; add --force to overwrite it")
    if _holds_remains(directory):
        raise VolumeError(
            f"{path} holds the remains of a volume; run nbdseq recover to get it back, "
            "or add --force to overwrite it"
        )
    inside = within(path, data_path)
    expected = {"lost+found", data_path.name, *(inside.parts[:1] if inside else ())}
    expected |= {f"{note.name}.new" for note in (directory.pending_path, directory.unfinished_path)}
    if any(entry.name not in expected for entry in path.iterdir()):
        raise VolumeError(f"{path} is not empty; name a new directory, or add --force")


def _remove_metadata(directory: VolumeDirectory, but: Path | None = None) -> None:
    for file in directory.manifest_path, directory.cache_path:
        file.unlink(missing_ok=True)
    staging_file.remove(directory.staging_path)
    directory.remove_map(directory.map_path)
    for note in directory.pending_path, directory.unfinished_path:
        if note != but:
            note.unlink(missing_ok=True)

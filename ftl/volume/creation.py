"""Creates a volume, and overwrites nothing unless forced to."""

import os
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.devices.base import Device
from ftl.devices.file import FileDevice, refuse_missing_device
from ftl.devices.medium import medium_of
from ftl.devices.s3.key_file import KeyFile, refuse_for_local_data
from ftl.devices.s3.settings import Location
from ftl.engine.layout import Progress
from ftl.volume.assembly import format_volume
from ftl.volume.create_options import CreateOptions
from ftl.volume.directory import Manifest, VolumeDirectory
from ftl.volume.places import within
from ftl.volume.targets import create_device
from wal.lmdb_store import LmdbStore


def create_volume(
    path: Path,
    settings: CreateOptions,
    data: str | None = None,
    *,
    force: bool = False,
    progress: Progress = lambda done, total: None,
    key_file: KeyFile | None = None,
) -> Manifest:
    directory = VolumeDirectory(path)
    data = directory.locate(data)
    if location := Location.parse(data):
        from ftl.volume import remote

        geometry, data_path = remote.geometry_for(settings), directory.spool_path
    else:
        refuse_for_local_data(key_file)
        data_path = directory.data_path(data)
        settings = settings.on_host(medium_of(data_path).erase_block_bytes)
        geometry = settings.geometry()
        if directory.is_metadata(data_path):
            raise VolumeError(f"the volume needs {data_path} itself; give --data another name")
    volume_id = os.urandom(16)
    with ExitStack() as on_failure:
        if directory.make():
            on_failure.callback(_remove_if_empty, path)
        with directory.locked():
            if not force:
                _refuse_occupied(directory, data_path)
            if not location and not data_path.exists():
                refuse_missing_device(data_path)
                on_failure.callback(data_path.unlink, missing_ok=True)
                directory.provide(data_path, named=True)
            spool_is_new = location and not data_path.exists()
            device: Device = (
                remote.create_device(
                    directory, location, geometry, volume_id, key_file, force=force
                )
                if location
                else create_device(data_path, settings, geometry, force=force)
            )
            with closing(device):
                if spool_is_new:
                    on_failure.callback(data_path.unlink, missing_ok=True)
                if data_path != directory.spool_path:
                    directory.spool_path.unlink(missing_ok=True)
                _remove_metadata(directory)
                on_failure.callback(_remove_metadata, directory)
                if isinstance(device, FileDevice) and settings.erase_block_bytes:
                    device.erase_block_bytes = settings.erase_block_bytes
                    device.preallocate(progress)
                directory.new_map(directory.map_path)
                with closing(LmdbStore(directory.map_path, create=True)) as store:
                    format_volume(
                        device,
                        store,
                        geometry,
                        volume_id,
                        settings.erase_block_bytes,
                        settings.chosen_compression(),
                    )
                device.finish()
            manifest = Manifest(volume_id, geometry, data)
            with directory.staging(geometry, read_only=False):
                directory.write_manifest(manifest)
        on_failure.pop_all()
    return manifest


def _refuse_occupied(directory: VolumeDirectory, data_path: Path) -> None:
    path = directory.path
    if directory.manifest_path.exists():
        raise VolumeError(f"{path} already holds a volume; add --force to overwrite it")
    if directory.map_path.exists() or directory.spool_path.exists():
        raise VolumeError(
            f"{path} holds the remains of a volume; run nbdseq recover to get it back, "
            "or add --force to overwrite it"
        )
    inside = within(path, data_path)
    expected = {"lost+found", data_path.name, *(inside.parts[:1] if inside else ())}
    if any(entry.name not in expected for entry in path.iterdir()):
        raise VolumeError(f"{path} is not empty; name a new directory, or add --force")


def _remove_metadata(directory: VolumeDirectory) -> None:
    directory.manifest_path.unlink(missing_ok=True)
    directory.unfinished_path.unlink(missing_ok=True)
    directory.staging_path.unlink(missing_ok=True)
    directory.cache_path.unlink(missing_ok=True)
    directory.remove_map(directory.map_path)


def _remove_if_empty(path: Path) -> None:
    with suppress(OSError):
        path.rmdir()

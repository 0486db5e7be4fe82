"""Rebuilds a volume directory from the data. The old map stays until the new one is whole."""

import dataclasses
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from ftl.core.errors import CutShortError, DamageError, VolumeError
from ftl.devices.base import Device
from ftl.devices.file import Admit, FileDevice
from ftl.devices.foreign import describe_contents
from ftl.devices.s3.key_file import KeyFile, refuse_for_local_data
from ftl.devices.s3.settings import Location
from ftl.format.superblock import UNFINISHED_FEATURE, Superblocks
from ftl.volume import lending, rescue
from ftl.volume.assembly import DIRECT, Storage, refuse_short_device
from ftl.volume.directory import Manifest, VolumeDirectory
from ftl.volume.rebuilding import Request, last_state, mend, rebuild_store
from ftl.volume.targets import open_device, set_erase_block
from wal.lmdb_store import LmdbStore, structural_faults
from wal.store import CorruptError, Store


def recover_volume(
    path: Path,
    data: str | None = None,
    request: Request | None = None,
    key_file: KeyFile | None = None,
) -> list[str]:
    """Returns what force passed over. Without `data`, the directory says where it is."""
    directory, request = VolumeDirectory(path), request or Request()
    directory.refuse_unfinished()
    old = None
    if directory.manifest_path.exists():
        with suppress(DamageError):
            old = directory.read_manifest()
    named = data is not None
    data = old.data if old and data is None else directory.locate(data)
    if location := Location.parse(data):
        from ftl.volume.takeover import Takeover

        def rebuild(remote: Device, request: Request) -> list[str]:
            superblocks = _finished(Superblocks.read(remote))
            if (
                not named
                and directory.is_lent(location)
                and superblocks.current.volume_id != old_id
            ):
                raise _not_own(location)
            # It does not verify, which would download every block.
            return _rebuild(directory, data, remote, superblocks, request)

        old_id = old.volume_id if old else None
        is_ahead = partial(_may_be_ahead, directory, old_id)
        return Takeover(directory, location, key_file, old_id, is_ahead, rebuild).run(request)
    refuse_for_local_data(key_file)
    data_path = directory.data_path(data)
    if data is None and not data_path.exists():
        raise VolumeError(f"{path} holds no data; say where it is with --data")
    with ExitStack() as resources:
        if existed := path.is_dir():
            resources.enter_context(directory.locked())
        admit = lending.for_data(directory, old.volume_id if old else None, named=named)
        unless_accepted = resources.enter_context(ExitStack())
        device, superblocks, lengthened, harmed = _open_data(
            directory, data_path, admit, old, request, resources, unless_accepted
        )
        if not existed:
            resources.enter_context(directory.made(owner_of=data_path))
            resources.enter_context(directory.locked())
        request = dataclasses.replace(
            request, verify=True, on_accept=partial(_keep, unless_accepted)
        )
        warnings = _rebuild(directory, data, device, superblocks, request)
        if lengthened:
            # The copy at the end was cut off.
            superblocks.write(superblocks.current)
        # The data may be a copy that was made a moment ago.
        device.sync()
        device.finish()
    if harmed and superblocks.current.geometry.layout == DIRECT:
        warnings.append("this layout keeps no checksums, so the lost end reads as zeroes")
    return warnings


def _may_be_ahead(directory: VolumeDirectory, volume_id: bytes | None) -> bool:
    """Whether the directory's last run ended without the stop that uploads everything."""
    with _old_store(directory) as store:
        state = last_state(store, volume_id or b"")
    return not state["clean"] if state else directory.staging_path.exists()


def _not_own(place: Location) -> VolumeError:
    return VolumeError(
        f"{place} does not hold this volume's data, so root will not write to it for another user; "
        "if it is the right place, name it with --data"
    )


def _open_data(
    directory: VolumeDirectory,
    path: Path,
    admit: Admit,
    old: Manifest | None,
    request: Request,
    resources: ExitStack,
    unless_accepted: ExitStack,
) -> tuple[Device, Superblocks, bool, bool]:
    """Also returns whether the data was short, and whether part of the data area was missing."""

    def lengthen(short: CutShortError, *, allowed: bool) -> None:
        size_bytes = path.stat().st_size
        rescue.lengthen(path, short, allowed=allowed)
        unless_accepted.callback(_shorten, path.resolve(), size_bytes)

    def opened() -> Device:
        device = open_device(path, None, read_only=False, admit=admit)
        return resources.enter_context(closing(device))

    lengthened = harmed = False
    try:
        device = opened()
    except CutShortError as short:
        # The file under emulated flash.
        lengthen(short, allowed=request.force)
        device, harmed = opened(), True
    superblocks = _finished(_read_superblocks(directory, path, device, old, force=request.force))
    geometry = superblocks.current.geometry
    if old and old.volume_id != superblocks.current.volume_id and not request.force:
        raise VolumeError(
            f"{directory.path} belongs to another volume than the data in {path}; "
            "name a new directory, or add --force to replace it"
        )
    try:
        refuse_short_device(superblocks)
    except CutShortError as short:
        # The first and the last segment hold only superblocks.
        kept_bytes = max(0, device.size_bytes - geometry.segment_bytes)
        harmed = kept_bytes < geometry.data_bytes
        if geometry.layout == DIRECT and kept_bytes < geometry.size_bytes:
            request.on_loss("lost", [(kept_bytes, geometry.size_bytes - kept_bytes)])
        lengthen(short, allowed=request.force or not harmed)
        device.close()
        device = opened()
        superblocks, lengthened = Superblocks(device, superblocks.current), True
    set_erase_block(device, superblocks.current)
    return device, superblocks, lengthened, harmed


def _finished(superblocks: Superblocks) -> Superblocks:
    if UNFINISHED_FEATURE in superblocks.current.features:
        raise VolumeError(
            "the data holds only part of an image, since its import did not finish; "
            "run nbdseq create --from again, or nbdseq restore"
        )
    return superblocks


def _read_superblocks(
    directory: VolumeDirectory,
    path: Path,
    device: Device,
    manifest: Manifest | None,
    *,
    force: bool,
) -> Superblocks:
    try:
        return Superblocks.read(device)
    except DamageError as error:
        fault = f"{path} is damaged, or no volume's data"
        if not (force or manifest) and (other := _other_contents(device)):
            raise VolumeError(
                f"{path} holds {other}, not a volume's data; nbdseq create --from copies an image "
                "into a volume; if it is a volume's data after all, add --force to search all of it"
            ) from None
        if not force:
            raise DamageError(f"{fault}: {error}; add --force to search all of it") from None
    with _old_store(directory) as store:
        state = last_state(store, manifest.volume_id) if manifest else None
    if found := rescue.search_superblock(device, manifest, state):
        return found
    raise DamageError(f"{fault}: neither a superblock nor volume.json describes a log in it")


def _other_contents(device: Device) -> str | None:
    contents = describe_contents(device) if isinstance(device, FileDevice) else None
    return None if contents in ("data", "an nbdseq volume's data") else contents


def _rebuild(
    directory: VolumeDirectory,
    data: str | None,
    device: Device,
    superblocks: Superblocks,
    request: Request,
) -> list[str]:
    volume_id, geometry = superblocks.current.volume_id, superblocks.current.geometry
    if not request.force and _holds_something_else(directory, volume_id):
        raise VolumeError(
            f"{directory.path} holds files that are not this volume's; "
            "name a new directory, or add --force to replace them"
        )
    new_map = directory.map_path.with_name("rebuilt.lmdb")
    with ExitStack() as resources:
        resources.callback(directory.remove_map, new_map)
        directory.new_map(new_map)
        unless_accepted = resources.enter_context(ExitStack())
        if (staging := directory.staging_path).exists():
            unless_accepted.callback(_shorten, staging, staging.stat().st_size)
        else:
            unless_accepted.callback(staging.unlink, missing_ok=True)

        def accept() -> None:
            request.on_accept()
            staged.engage()
            unless_accepted.pop_all()

        staged = resources.enter_context(
            directory.staging(geometry, read_only=False, give_up=request.force)
        )
        memory = staged.memory
        with _old_store(directory) as old, closing(LmdbStore(new_map, create=True)) as store:
            storage = Storage(device, store, memory)
            outcome = rebuild_store(
                superblocks, storage, old, dataclasses.replace(request, on_accept=accept)
            )
        if geometry.layout == DIRECT:
            # It has no map, and so nothing to refuse.
            accept()
        new_map.replace(directory.map_path)
        directory.write_manifest(Manifest(volume_id, geometry, data))
        if outcome.harmed:
            directory.prepare_map()
            with closing(LmdbStore(directory.map_path)) as store:
                mend(superblocks, Storage(device, store, memory), request)
    return outcome.warnings


def _keep(undoing: ExitStack) -> None:
    undoing.pop_all()


def _shorten(path: Path, size_bytes: int) -> None:
    with suppress(OSError), open(os.open(path, os.O_WRONLY | os.O_NOFOLLOW), "wb") as file:
        if (status := os.fstat(file.fileno())).st_size > size_bytes and status.st_nlink == 1:
            file.truncate(size_bytes)


@contextmanager
def _old_store(directory: VolumeDirectory) -> Iterator[Store | None]:
    with ExitStack() as resources:
        store = None
        if directory.map_path.exists() and not structural_faults(directory.map_path):
            with suppress(CorruptError):
                store = resources.enter_context(
                    closing(LmdbStore(directory.map_path, read_only=True))
                )
        yield store


def _holds_something_else(directory: VolumeDirectory, volume_id: bytes) -> bool:
    """Without a readable manifest, the map says whose directory this is."""
    with suppress(VolumeError):
        return directory.read_manifest().volume_id != volume_id
    with _old_store(directory) as store, suppress(CorruptError):
        if store and next(store.records(), None):
            return last_state(store, volume_id) is None
    ours = directory.staging_path.exists()
    return not ours and (directory.manifest_path.exists() or directory.map_path.exists())

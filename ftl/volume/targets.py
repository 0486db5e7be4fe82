"""From the place a user names to the device on it."""

from contextlib import ExitStack
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import format_size
from ftl.devices.base import Device, closed_on_failure
from ftl.devices.file import Admit, FileDevice, refuse_missing_device
from ftl.devices.foreign import blank_ends, describe_contents
from ftl.devices.hollow import HollowDevice
from ftl.devices.medium import ASSUMED_ERASE_BLOCK_BYTES, medium_of
from ftl.devices.watch import Watch
from ftl.format.geometry import Geometry
from ftl.format.superblock import Superblock
from ftl.volume.create_options import CreateOptions


def create_file(path: Path, size_bytes: int, admit: Admit, *, force: bool) -> FileDevice:
    """Claim a file or block device of at least this size, blank at both ends."""
    with ExitStack() as on_failure:
        if not path.exists():
            refuse_missing_device(path)
            on_failure.callback(path.unlink, missing_ok=True)
        device = FileDevice(path, create=True, admit=admit)
        on_failure.callback(device.close)
        if device.is_block_device and device.size_bytes < size_bytes:
            raise VolumeError(
                f"{path} has {format_size(device.size_bytes)}, and with its spare space the volume "
                f"needs {format_size(size_bytes)}; lower --size or --spare"
            )
        if not force and (contents := describe_contents(device)):
            raise VolumeError(f"{path} already holds {contents}; add --force to overwrite it")
        if device.is_block_device:
            blank_ends(device)
        else:
            try:
                device.reset(size_bytes)
            except OSError as error:
                raise VolumeError(
                    f"cannot make {path} {format_size(size_bytes)} long: {error.strerror}"
                ) from None
        on_failure.pop_all()
    return device


def create_device(
    path: Path, settings: CreateOptions, geometry: Geometry, admit: Admit, *, force: bool
) -> Device:
    if settings.device == "file":
        return create_file(path, geometry.device_bytes, admit, force=force)
    from ftl.devices import nand

    flash = settings.flash()
    size_bytes = nand.backing_bytes(settings.device, geometry.device_bytes, flash)
    with closed_on_failure(create_file(path, size_bytes, admit, force=force)) as backing:
        nand.format_nand(settings.device, backing, geometry.device_bytes, flash)
        return nand.open_nand(backing)


def hollow_device(settings: CreateOptions, geometry: Geometry) -> Device:
    """For trace replay: counts as the real device would, and keeps no payloads."""
    if settings.device == "file":
        device = HollowDevice(geometry.device_bytes)
        if settings.erase_block_bytes:
            device.erase_block_bytes, device.is_host_storage = settings.erase_block_bytes, True
        return device
    from ftl.devices import nand

    below = nand.hollow_nand(settings.device, geometry.device_bytes, settings.flash())
    if isinstance(below, nand.NamelessDevice):
        return below
    return HollowDevice(below.size_bytes, below)


def open_device(
    path: Path,
    kind: str | None,
    *,
    read_only: bool,
    watch: Watch | None = None,
    admit: Admit | None = None,
) -> Device:
    """With no `kind`, the contents tell."""
    with closed_on_failure(FileDevice(path, read_only=read_only, watch=watch, admit=admit)) as file:
        if kind == "file":
            return file
        from ftl.devices import nand

        return nand.open_nand(file, read_only) if kind or nand.is_nand(file) else file


def set_erase_block(device: Device, superblock: Superblock) -> None:
    """A volume that did not record one gets whole erase blocks if its segments are that large."""
    if isinstance(device, FileDevice):
        found = superblock.erase_block_bytes or medium_of(device.path).erase_block_bytes
        found = found or ASSUMED_ERASE_BLOCK_BYTES
        if found <= superblock.geometry.segment_bytes:
            device.erase_block_bytes = found

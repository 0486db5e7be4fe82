"""The file or block device that holds a cache. Only a blank target or the volume's own is written.

Whether it is the volume's own is asked anew at every start, and before it is wiped.
"""

from contextlib import closing
from pathlib import Path

from ftl.cache.format import Plan, format_cache, own_header
from ftl.cache.settings import CacheSettings
from ftl.core.errors import VolumeError
from ftl.core.units import format_size
from ftl.devices import nand
from ftl.devices.base import Device, closed_on_failure
from ftl.devices.file import Admit, FileDevice, refuse_missing_device
from ftl.devices.foreign import blank_ends, describe_contents


def plan_for(settings: CacheSettings) -> tuple[Plan, int]:
    """The plan, and how large the target must be. Refuses a shape that cannot be built."""
    if settings.device == "file":
        return Plan.of(settings), settings.size_bytes
    flash = nand.NandSettings.parse(settings.nand)
    target_bytes = nand.backing_bytes(settings.device, settings.size_bytes, flash)
    return Plan.of(settings, flash.erase_block_bytes), target_bytes


def check_target(path: Path, settings: CacheSettings, volume_id: bytes, *, force: bool) -> None:
    """Refuse what `create_cache` would, and change nothing."""
    _, target_bytes = plan_for(settings)
    if not path.exists():
        refuse_missing_device(path)
        if not path.parent.is_dir():
            raise VolumeError(f"cannot open {path}: No such file or directory")
        return
    with closing(FileDevice(path, read_only=True)) as target:
        if target.is_block_device and target.size_bytes < target_bytes:
            raise VolumeError(
                f"{path} has {format_size(target.size_bytes)}, and the cache needs "
                f"{format_size(target_bytes)}; lower --cache-size"
            )
        if force or is_own(target, volume_id):
            return
        if contents := describe_contents(target):
            raise VolumeError(
                f"{path} already holds {contents}; add --cache-overwrite to overwrite it"
            )


def create_cache(
    path: Path,
    settings: CacheSettings,
    volume_id: bytes,
    *,
    force: bool,
    admit: Admit | None = None,
) -> None:
    check_target(path, settings, volume_id, force=force)
    plan, target_bytes = plan_for(settings)
    with closing(FileDevice(path, create=True, admit=admit)) as target:
        if target.is_block_device:
            blank_ends(target)
            target.sync()
        else:
            target.reset(target_bytes)
        if settings.device == "file":
            format_cache(target, plan, volume_id)
        else:
            flash = nand.NandSettings.parse(settings.nand)
            nand.format_nand(settings.device, target, settings.size_bytes, flash)
            with closing(nand.open_nand(target)) as device:
                format_cache(device, plan, volume_id)


def open_cache(
    path: Path, settings: CacheSettings, volume_id: bytes, admit: Admit | None = None
) -> Device:
    """Refuses, before any write, a target that is not this volume's cache of this shape."""
    with closed_on_failure(FileDevice(path, admit=admit)) as target:
        if not _holds(target, settings, volume_id):
            raise VolumeError(f"{path} does not hold this volume's cache, or its header is damaged")
        return target if settings.device == "file" else nand.open_nand(target)


def remove_cache(path: Path, volume_id: bytes, admit: Admit | None = None) -> None:
    """Delete a file, or leave a block device blank, if it is still this volume's cache."""
    with closing(FileDevice(path, admit=admit)) as target:
        if not is_own(target, volume_id):
            raise VolumeError(f"{path} does not hold this volume's cache")
        if target.is_block_device:
            blank_ends(target)
            target.sync()
        else:
            path.resolve().unlink()


def _holds(target: Device, settings: CacheSettings, volume_id: bytes) -> bool:
    if settings.device != "file":
        if not nand.is_nand(target):
            return False
        target = flash = nand.open_nand(target, read_only=True)
        wanted = settings.device, nand.NandSettings.parse(settings.nand)
        if (flash.kind, flash.settings) != wanted:
            return False
    return own_header(target, volume_id) == plan_for(settings)[0].header(volume_id)


def is_own(target: Device, volume_id: bytes) -> bool:
    """Of any shape, plain or on emulated flash."""
    if nand.is_nand(target):
        try:
            target = nand.open_nand(target, read_only=True)
        except VolumeError:
            return False
    return own_header(target, volume_id) is not None

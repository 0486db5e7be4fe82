"""What a data or cache file must show before root writes to it for a user who may not.

It is asked of the open file, since the owner can change what a name leads to at any moment.
"""

from collections.abc import Callable
from contextlib import suppress

from ftl.core.errors import VolumeError
from ftl.devices.base import Device
from ftl.devices.file import Admit, FileDevice
from ftl.format.superblock import Superblocks
from ftl.volume.directory import VolumeDirectory


def for_new(directory: VolumeDirectory) -> Admit:
    """It has nothing to show yet."""
    return lambda file: directory.admit(file.path, file.fileno())


def for_data(directory: VolumeDirectory, volume_id: bytes | None, *, named: bool = False) -> Admit:
    def is_own(file: FileDevice) -> bool:
        from ftl.devices import nand

        with suppress(VolumeError):
            device: Device = nand.open_nand(file, read_only=True) if nand.is_nand(file) else file
            found = Superblocks.read(device)
            # A user may have a say in how a file of root's ends, as with a log.
            is_vouched_for = file.is_block_device or 0 not in found.damaged
            return is_vouched_for and found.current.volume_id == volume_id
        return False

    return _demanding(directory, is_own, "data", "run nbdseq recover and name it", named=named)


def for_cache(
    directory: VolumeDirectory, is_own: Callable[[FileDevice], bool], *, named: bool = False
) -> Admit:
    return _demanding(directory, is_own, "cache", "name it", named=named)


def _demanding(
    directory: VolumeDirectory,
    is_own: Callable[[FileDevice], bool],
    kind: str,
    advice: str,
    *,
    named: bool,
) -> Admit:
    def admit(file: FileDevice) -> None:
        if directory.is_lent(file.path, file.fileno(), named=named) and not is_own(file):
            raise VolumeError(
                f"root will not use {file.path} for another user, since it does not hold this "
                f"volume's {kind}; if it is the right place, {advice} with --{kind}"
            )

    return admit

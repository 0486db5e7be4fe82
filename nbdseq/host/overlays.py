"""A device that takes writes and forgets them, as its keeper and the commands deal with it."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import format_size
from nbdseq.host import filesystems, leftovers, mounts, programs
from nbdseq.host.record import RunDirectory

log = logging.getLogger(__name__)

#: What its run directory remembers: the process, the folder of the changes and the room there,
#: whether it takes no more writes, and why a request first failed.
PROCESS, ROOM, SEALED, COMPLAINT = "overlay", "room", "sealed", "complaint"
#: To the process.
SEAL = signal.SIGUSR1
_SEAL_SECONDS = 60


def place_at(point: str) -> RunDirectory:
    """For a mount that is one of any number of the same contents."""
    return RunDirectory.of(Path(f"overlay:{point}"))


def socket_path(place: RunDirectory) -> Path:
    return place.path / "overlay.sock"


def send(place: RunDirectory, number: signal.Signals) -> int:
    """Returns the id of the process, or 0 if that has ended."""
    if known := place.recall(PROCESS):
        with suppress(ProcessLookupError):
            if leftovers.identify(pid := int(known.split()[0])) == known:
                os.kill(pid, number)
                return pid
    return 0


def mount(
    place: RunDirectory, name: str, device: str, point: str, asked: list[str], *, scratch: bool
) -> None:
    """With its journal replayed, and read-only unless it is for `scratch`."""
    with explained(place):
        filesystems.refuse_other_devices(name, device, asked)
        if scratch:
            # Or XFS would refuse the original for as long as this is mounted.
            filesystems.mount(name, device, point, ["nouuid"] * (name == "xfs") + asked)
            return
        filesystems.mount_read_only(name, device, point, asked)
        if name == "xfs":
            # It writes to its log when it is unmounted, unless it has left that alone.
            mounts.unmount(point, device)
            filesystems.mount_read_only(name, device, point, asked, replay=False)
    seal(place)


@contextmanager
def explained(place: RunDirectory) -> Iterator[None]:
    """Of a request that has failed, the system's programs see only the consequence."""
    try:
        yield
    except (VolumeError, OSError) as error:
        if not (complaint := place.recall(COMPLAINT)):
            raise
        kind = type(error) if isinstance(error, VolumeError) else VolumeError
        raise kind(complaint) from None


def seal(place: RunDirectory) -> None:
    """Or a remount would take writes, only to lose them."""
    if not (send(place, SEAL) and programs.wait_until(lambda: place.recall(SEALED), _SEAL_SECONDS)):
        raise VolumeError("the process that keeps the replayed journal does not answer")


def describe_room(place: RunDirectory) -> str:
    folder, room_bytes = place.recall(ROOM)
    return (
        f"Changes are thrown away at umount. Until then they are kept in {folder}, which has room "
        f"for {format_size(max(0, room_bytes))}."
    )


def announce(message: str) -> None:
    """Also in the kernel's log, next to the errors that follow."""
    log.error("%s", message)
    with suppress(OSError), open("/dev/kmsg", "wb", buffering=0) as kernel_log:
        kernel_log.write(f"<3>nbdseq: {ascii(message)[1:-1][:900]}\n".encode())

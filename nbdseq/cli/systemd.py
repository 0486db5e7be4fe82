"""systemd's two protocols: a socket that it has opened for the service, and word of its state.
Also what `mount` does for its own unit."""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ftl.core.errors import VolumeError

if TYPE_CHECKING:
    from nbdseq.host.record import RunDirectory

log = logging.getLogger(__name__)

_FIRST_DESCRIPTOR = 3
#: Set by nbdseq-mount@.service.
_UNIT_VARIABLE = "_NBDSEQ_UNIT"


def activation_socket() -> socket.socket | None:
    """The listening socket that systemd, or a client such as nbdinfo, has passed on."""
    count = os.environ.get("LISTEN_FDS", "0")
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or count == "0":
        return None
    if count != "1":
        raise VolumeError(f"socket activation must pass one socket, not {count}")
    try:
        passed = socket.socket(fileno=_FIRST_DESCRIPTOR)
    except OSError as error:
        raise VolumeError(f"socket activation passed no socket: {error.strerror}") from None
    if (
        passed.family not in (socket.AF_UNIX, socket.AF_INET, socket.AF_INET6)
        or passed.type != socket.SOCK_STREAM
        or not passed.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
    ):
        raise VolumeError("socket activation must pass a listening Unix or TCP socket (Accept=no)")
    return passed


def notify(*assignments: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.settimeout(1)
            connection.sendto("\n".join(assignments).encode(), address)
    except OSError as error:
        log.warning("cannot notify systemd: %s", error.strerror or error)


def is_mount_unit() -> bool:
    return _UNIT_VARIABLE in os.environ


@contextmanager
def mount_unit(place: "RunDirectory") -> Iterator[None]:
    """Around mounting, during a turn. The unit then lasts as long as the keeper's guard does, and
    when it is started again, it first releases a device that has failed."""
    if not is_mount_unit():
        yield
        return
    from nbdseq.host import attachment, mounts, succession

    if (record := attachment.current(place)) and attachment.trouble(place, record):
        try:
            attachment.release(place, record, unmount=True)
        except mounts.BusyError:
            raise
        except VolumeError as error:
            log.error("%s", error)
    yield
    place.remember("unit", True)
    notify(f"MAINPID={succession.lasting_pid(place)}", "READY=1")

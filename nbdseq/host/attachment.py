"""Attaching and releasing a volume, as a command does it: by starting a keeper, and ending it."""

import json
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES
from nbdseq.host import freezing, kernel, leftovers, line, mounts, programs, succession
from nbdseq.host.guard import LET_GO
from nbdseq.host.record import Record, RunDirectory
from nbdseq.host.servers import Launch
from nbdseq.monitor import channel


@contextmanager
def attached(
    place: RunDirectory, record: Record, first: Launch, again: Launch
) -> Iterator[tuple[str, line.Report]]:
    """During a turn. Yields the device. It stays attached only if the block succeeds, even if this
    process is killed."""
    place.clear()
    plan = {"first": first, "again": again}
    place.remember(
        "plan",
        {"record": vars(record)}
        | {
            name: {"command": launch.command, "environment": dict(launch.environment)}
            for name, launch in plan.items()
        },
    )
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with theirs:
        keeper = succession.start_keeper(place, "first", theirs.fileno())
    answer = {}
    try:
        with ours:
            answer = json.loads(ours.recv(1 << 16) or b"{}")
            if "device" not in answer:
                raise VolumeError(answer.get("error") or _last_words(place, keeper.wait()))
            yield answer["device"], line.Report.of(answer["report"])
            # If the keeper has been killed, its successor keeps the device unasked.
            line.Line(ours).send(b"keep")
    except BaseException:
        if not answer:
            keeper.terminate()
        succession.end_keeper(place, signal.SIGTERM)
        keeper.wait()
        if left := place.read():
            leftovers.clean_up(place, left)
        place.clear()
        raise


def current(place: RunDirectory) -> Record | None:
    """During a turn. Gives a device a new keeper if it needs one, and clears away what is left of
    one that is no longer there."""
    succession.revive(place)
    record = place.read()
    if record and not place.has_keeper() and not leftovers.held_device(place, record):
        leftovers.clean_up(place, record)
        place.clear()
        return None
    return record


def trouble(place: RunDirectory, record: Record) -> str | None:
    if record.failure:
        return f"{record.device} has failed: {record.failure}"
    return None if place.has_keeper() else f"the keeper of {record.device} was killed"


def resize(place: RunDirectory, record: Record, size_bytes: int) -> None:
    """During a turn, once the volume has that size."""
    if not (device := leftovers.held_device(place, record)):
        raise VolumeError("another program has disconnected the device")
    # Linux may wait for every request while it holds the lock that a new connection needs. So
    # first wait, without that lock, until a server answers.
    mounts.flush(device.path)
    device.resize(size_bytes)
    with open(device.path, "rb", buffering=0) as opened:
        # Only whole sectors count.
        if opened.seek(0, os.SEEK_END) <= size_bytes - BLOCK_BYTES:
            raise VolumeError("this kernel keeps the device's size until it is attached again")


def release(place: RunDirectory, record: Record, *, unmount: bool) -> None:
    """During a turn. Raises `BusyError` if it has to leave the device attached, and `VolumeError`
    after releasing one that may have lost writes."""
    failure = None
    succession.revive(place)
    succession.signal_keeper(place, signal.SIGCONT)
    record = place.read() or record
    if record.device and (device := leftovers.held_device(place, record)):
        if not place.has_keeper():
            if record.failure or not _has_client(Path(record.volume)):
                # Nobody will answer the requests that the driver is holding back.
                failure = "the keeper and the server were both killed"
                if isinstance(device, kernel.KernelDevice):
                    device.disconnect()
            freezing.thaw(record.device)
        # The keeper has the mount open until it has thawed it.
        programs.wait_until(
            lambda: not (place.has_keeper() and place.recall("freezing")), freezing.MOST_SECONDS
        )
        if unmount:
            _unmount(record.device, record.mount_point)
        mounts.refuse_busy(record.device)
        try:
            # A snapshot or an overlay has nothing to flush, and may have no server to ask.
            if device.is_ours() and not (record.snapshot or record.overlaid):
                mounts.flush(record.device)
        except OSError as error:
            failure = failure or f"the last flush failed: {error.strerror}"
    succession.end_keeper(place, LET_GO)
    record = place.read() or record
    leftovers.clean_up(place, record)
    place.clear()
    if failure := record.failure or failure:
        raise VolumeError(f"{record.volume} is detached, but not cleanly: {failure}")


def _unmount(device: str, point: str | None) -> None:
    points = mounts.points_of(device)
    if point in points and point:
        if others := [other for other in points if other != point]:
            raise mounts.BusyError(f"{point} is busy: it is also mounted on {others[0]}")
        mounts.unmount(point, device)


def _has_client(volume: Path) -> bool:
    """A server that was started after the keeper's end has none. A slow one may have."""
    if not (connection := channel.connect(volume)):
        return False
    connection.close()
    facts = channel.ask(volume)
    return not facts or bool(facts["server"]["connections"])


def _last_words(place: RunDirectory, status: int) -> str:
    if status < 0:
        return "the keeper was killed"
    return f"the keeper has failed: {''.join(place.log_lines()[-1:])}"

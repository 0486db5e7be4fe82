"""Attaching and releasing a volume, as a command does it: by starting a keeper, and ending it."""

import ctypes
import json
import logging
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES
from nbdseq.host import freezing, kernel, line, loop, mounts, programs
from nbdseq.host.keeper import LET_GO, Keeper
from nbdseq.host.record import Record, RunDirectory
from nbdseq.host.servers import Launch
from nbdseq.host.snapshot_keeper import SnapshotKeeper
from nbdseq.monitor import channel
from nbdseq.server import doors

log = logging.getLogger(__name__)

_PR_SET_NAME, _PR_SET_IO_FLUSHER = 15, 57
_STOP_SECONDS = 300


@contextmanager
def attached(
    place: RunDirectory, record: Record, first: Launch, again: Launch
) -> Iterator[tuple[str, line.Report]]:
    """During a turn. Yields the device. It stays attached only if the block succeeds, even if this
    process is killed."""
    place.clear()
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    lock = place.lock_for_keeper()
    if not (pid := os.fork()):
        _become_keeper(place, record, first, again, theirs, lock)
    os.close(lock)
    theirs.close()
    answer = {}
    try:
        with ours:
            answer = json.loads(ours.recv(1 << 16) or b'{"error": "the keeper was killed"}')
            if "error" in answer:
                raise VolumeError(answer["error"])
            yield answer["device"], line.Report(**answer["report"])
            ours.send(b"keep")
    except BaseException:
        if not answer:
            os.kill(pid, signal.SIGTERM)
        os.waitpid(pid, 0)
        if left := place.read():
            _clean_up(place, left)
        place.clear()
        raise


def current(place: RunDirectory) -> Record | None:
    """During a turn. Clears away what is left of a device that is no longer there."""
    record = place.read()
    if record and not place.has_keeper() and not _holds_device(place, record):
        _clean_up(place, record)
        place.clear()
        return None
    return record


def trouble(place: RunDirectory, record: Record) -> str | None:
    if record.failure:
        return f"{record.device} has failed: {record.failure}"
    return None if place.has_keeper() else f"the keeper of {record.device} was killed"


def resize(place: RunDirectory, record: Record, size_bytes: int) -> None:
    """During a turn, once the volume has that size."""
    if not (device := _holds_device(place, record)):
        raise VolumeError("another program has disconnected the device")
    device.resize(size_bytes)
    with open(device.path, "rb", buffering=0) as opened:
        # Only whole sectors count.
        if opened.seek(0, os.SEEK_END) <= size_bytes - BLOCK_BYTES:
            raise VolumeError("this kernel keeps the device's size until it is attached again")


def release(place: RunDirectory, record: Record, *, unmount: bool) -> None:
    """During a turn. Raises `BusyError` if it has to leave the device attached, and `VolumeError`
    after releasing one that may have lost writes."""
    failure = None
    if record.device and (device := _holds_device(place, record)):
        if not (place.has_keeper() or record.failure or channel.ask(Path(record.volume))):
            # Nobody will answer the requests that the driver is holding back.
            failure = "the keeper and the server were both killed"
            if isinstance(device, kernel.KernelDevice):
                device.disconnect()
        if not place.has_keeper():
            freezing.thaw(record.device)
        if unmount:
            _unmount(record.device, record.mount_point)
        mounts.refuse_busy(record.device)
        try:
            if device.is_ours():
                mounts.flush(record.device)
        except OSError as error:
            failure = failure or f"the last flush failed: {error.strerror}"
    if place.has_keeper():
        with suppress(ProcessLookupError):
            os.kill(record.keeper_pid, LET_GO)
        place.wait_for_keeper()
    record = place.read() or record
    _clean_up(place, record)
    place.clear()
    if failure := record.failure or failure:
        raise VolumeError(f"{record.volume} is detached, but not cleanly: {failure}")


def _unmount(device: str, point: str | None) -> None:
    points = mounts.points_of(device)
    if point in points and point:
        if others := [other for other in points if other != point]:
            raise mounts.BusyError(f"{point} is busy: it is also mounted on {others[0]}")
        mounts.unmount(point, device)


def _device(place: RunDirectory, record: Record) -> kernel.KernelDevice | loop.LoopDevice | None:
    if not record.device:
        return None
    if not record.token:
        return loop.LoopDevice(record.device, place.fuse_path)
    return kernel.KernelDevice(record.device, record.token)


def _holds_device(
    place: RunDirectory, record: Record
) -> kernel.KernelDevice | loop.LoopDevice | None:
    device = _device(place, record)
    return device if device and device.is_ours() else None


def _clean_up(place: RunDirectory, record: Record) -> None:
    """What a keeper that has failed or was killed leaves undone."""
    if device := _device(place, record):
        device.disconnect()
        # Until then, it cannot be attached again.
        programs.wait_until(lambda: not device.is_ours(), 5)
    _stop_server(place, record)


def _stop_server(place: RunDirectory, record: Record) -> None:
    """One that any keeper has started ends with the last device of its volume."""
    volume = Path(record.volume)
    if other := line.dial(volume):
        other.socket.close()
        return
    doors.remove(volume, line.SOCKET_NAME)
    if place.shares_server(record) or not (record.device or record.server_pid):
        return
    if not ((facts := channel.ask(volume)) and facts["server"].get("background")):
        RunDirectory.of(volume).socket_path.unlink(missing_ok=True)
    elif pid := channel.server_pid(volume):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGTERM)
        # Its files are closed when it ends, whether or not anyone reaps it.
        running = Path(f"/proc/{pid}/fd/0")
        programs.wait_until(lambda: not running.exists(), _STOP_SECONDS)


def _become_keeper(
    place: RunDirectory,
    record: Record,
    first: Launch,
    again: Launch,
    command: socket.socket,
    lock: int,
) -> NoReturn:
    try:
        _leave_caller(place.log_path, {command.fileno(), lock})
        record.keeper_pid = os.getpid()
        kind = SnapshotKeeper if record.snapshot or record.overlaid else Keeper
        _keep(kind(place, record, first, again), record, command)
        _stop_server(place, record)
        # A command that has ended this process clears up itself, and may want the record.
        if not record.failure:
            place.clear_unless_in_turn()
    except BaseException:
        log.exception("the keeper has failed")
    finally:
        os._exit(0)


def _keep(keeper: Keeper, record: Record, command: socket.socket) -> None:
    failure = None
    try:
        report = keeper.attach()
        with suppress(OSError):
            command.send(json.dumps({"device": record.device, "report": vars(report)}).encode())
        keeper.keep(command)
    except Exception as error:
        if not isinstance(error, VolumeError | OSError):
            log.exception("the keeper has failed")
        failure = (isinstance(error, OSError) and error.strerror) or str(error) or repr(error)
        with suppress(OSError):
            command.send(json.dumps({"error": failure}).encode())
    keeper.close(failure)


def _leave_caller(log_path: Path, kept: set[int]) -> None:
    """Hold neither its terminal, its pipes, its locks nor its working directory."""
    os.setsid()
    os.chdir("/")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    output = os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    os.dup2(output, 1)
    os.dup2(output, 2)
    for descriptor in set(map(int, os.listdir("/proc/self/fd"))) - {0, 1, 2} - kept:
        with suppress(OSError):
            os.close(descriptor)
    # Memory may be short because of dirty pages that only this device can clean.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("-1000")
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    prctl(_PR_SET_NAME, b"nbdseq-keeper")

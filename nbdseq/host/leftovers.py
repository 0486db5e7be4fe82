"""The device and the server of a record, for a process that has set up neither."""

import os
import signal
from contextlib import suppress
from pathlib import Path

from nbdseq.host import kernel, line, loop, programs
from nbdseq.host.record import Record, RunDirectory
from nbdseq.monitor import channel
from nbdseq.server import doors

Device = kernel.KernelDevice | loop.LoopDevice
_STOP_SECONDS = 300


def device_of(place: RunDirectory, record: Record) -> Device | None:
    if not record.device:
        return None
    if not record.token:
        return loop.LoopDevice(record.device, place.fuse_path)
    # An earlier release had only one keeper, and that one connected the device.
    connector = str(record.keeper_pid) if record.connector is None else record.connector
    return kernel.KernelDevice(record.device, record.token, connector)


def held_device(place: RunDirectory, record: Record) -> Device | None:
    device = device_of(place, record)
    return device if device and device.is_ours() else None


def clean_up(place: RunDirectory, record: Record) -> None:
    """What a keeper that has failed or was killed leaves undone."""
    if device := device_of(place, record):
        device.disconnect()
        # Until then, it cannot be attached again.
        programs.wait_until(lambda: not device.is_ours(), 5)
    stop_server(place, record)


def stop_server(place: RunDirectory, record: Record) -> None:
    """One that any keeper has started ends with the last device of its volume."""
    volume = Path(record.volume)
    if other := line.dial(volume):
        other.socket.close()
        return
    doors.remove(volume, line.SOCKET_NAME)
    if place.shares_server(record) or not (record.device or record.server_pid):
        return
    facts = channel.ask(volume)
    if facts and facts["server"].get("background") and (pid := channel.server_pid(volume)):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGTERM)
        programs.wait_until(lambda: not identify(pid), _STOP_SECONDS)
    RunDirectory.of(volume).socket_path.unlink(missing_ok=True)


def identify(pid: int) -> str:
    """Tells a process from any other of this boot. Empty once it has ended, reaped or not."""
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        state, threads, started = fields[0], int(fields[17]), int(fields[19])
        if state != b"Z" or threads > 1:
            return f"{pid} {started}"
    return ""

"""Starting a device's keeper, seeing to it that it has one, and ending it. All during a turn.

As a program, it gives a keeper to the device of a volume if it needs one. That is for systemd, when
all of a unit's processes have been killed.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from nbdseq.host import flusher, guard, leftovers, programs
from nbdseq.host.record import RunDirectory

_GUARD_SECONDS = 60


def start_keeper(place: RunDirectory, role: str, *descriptors: int) -> subprocess.Popen[bytes]:
    """It holds neither this process's terminal, its pipes, its locks nor its working directory."""
    output = os.open(place.log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    with open(output, "ab") as log, place.lock_for_keeper() as lock, flusher.for_children():
        given = lock.fileno(), *descriptors
        return subprocess.Popen(
            guard.keeper_command(place, role, *given),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=given,
            cwd="/",
            start_new_session=True,
        )


def revive(place: RunDirectory) -> None:
    """Afterwards the device has a keeper, unless it has failed or no keeper could be of use."""
    if not _await_keeper(place) and not place.has_guard() and _can_be_revived(place):
        start_keeper(place, "revived")


def end_keeper(place: RunDirectory, number: signal.Signals) -> None:
    """And each that takes its place meanwhile."""
    while _await_keeper(place):
        signal_keeper(place, number)
        programs.wait_until(lambda: not place.has_keeper(), 0.5)


def signal_keeper(place: RunDirectory, number: signal.Signals) -> None:
    """Unless it is not yet ready for that."""
    if record := place.read():
        with suppress(OSError):
            if (
                Path(f"/proc/{record.keeper_pid}/comm").read_bytes().strip()
                == guard.KEEPER_NAME.encode()
            ):
                os.kill(record.keeper_pid, number)
                # One that was suspended would hold up the device.
                os.kill(record.keeper_pid, signal.SIGCONT)


def lasting_pid(place: RunDirectory) -> int:
    """Of a process that ends when the device fails or is released: the keeper's guard."""

    def guard_pid() -> int:
        record = place.read()
        is_there = record and place.has_guard() and leftovers.identify(record.guard_pid)
        return record.guard_pid if record and is_there else 0

    programs.wait_until(lambda: guard_pid() or not place.recall("plan"), _GUARD_SECONDS)
    record = place.read()
    if not record or record.failure or not _await_keeper(place):
        raise VolumeError((record and record.failure) or "the device has lost its keeper")
    # The keeper of an earlier release has none.
    return guard_pid() or record.keeper_pid


def _await_keeper(place: RunDirectory) -> bool:
    """Whether there is one, now that a guard has had time to start it."""
    programs.wait_until(
        lambda: place.has_keeper() or not (place.has_guard() and place.recall("plan")),
        _GUARD_SECONDS,
    )
    return place.has_keeper()


def _can_be_revived(place: RunDirectory) -> bool:
    record = place.read()
    # A loop device cannot be reconnected, so a keeper could only fail it.
    if not record or record.failure or not record.token:
        return False
    return bool(place.recall("plan") and leftovers.held_device(place, record))


if __name__ == "__main__":
    _place = RunDirectory.of(Path(os.path.realpath(sys.argv[1])))
    with _place.turn():
        revive(_place)

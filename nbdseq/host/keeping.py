"""The keeper's program. Its words are a run directory, a role, and descriptors:

first LOCK COMMAND   attach the device, and tell the command how it went
guarded SHELF SHELF  take over from a keeper that was killed
revived LOCK         the same, when its guard was killed too

Every mount has one, so it imports nothing of the engine, and little of Python's own library.
"""

import json
import logging
import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from nbdseq.host import guard, leftovers, programs
from nbdseq.host.keeper import Keeper
from nbdseq.host.record import Record, RunDirectory
from nbdseq.host.servers import Launch
from nbdseq.host.shelf import Shelf

log = logging.getLogger(__name__)

#: A command that looks for a keeper has its lock for a moment.
_LOCK_SECONDS = 5


def main(path: str, role: str, *numbers: str) -> int:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    place, descriptors = RunDirectory(Path(path)), [int(number) for number in numbers]
    _close_all_but(descriptors)
    if role == "guarded" and not programs.wait_until(place.try_lock_for_keeper, _LOCK_SECONDS):
        return guard.RELEASED
    left = place.read()
    if not (plan := place.recall("plan")):
        return guard.FAILED if left and left.failure else guard.RELEASED
    record = left or Record(**plan["record"])
    shelf = Shelf(*descriptors) if role == "guarded" else Shelf()
    keeper = _kind(record)(place, record, Launch(**plan["first"]), Launch(**plan["again"]), shelf)
    # Only now, since commands signal whatever has this name.
    _announce_process()
    record.keeper_pid = os.getpid()
    _keep(keeper, record, socket.socket(fileno=descriptors[1]) if role == "first" else None)
    leftovers.stop_server(place, record)
    place.forget("plan")
    # A command that has ended this process clears up itself, and may want the record.
    if not record.failure:
        place.clear_unless_in_turn()
    status = guard.FAILED if record.failure else guard.RELEASED
    keeper.dismiss_guard(status)
    return status


def _kind(record: Record) -> type[Keeper]:
    if record.overlaid:
        from nbdseq.host.overlay_keeper import OverlayKeeper

        return OverlayKeeper
    if not record.snapshot:
        return Keeper
    from nbdseq.host.snapshot_keeper import SnapshotKeeper

    return SnapshotKeeper


def _keep(keeper: Keeper, record: Record, command: socket.socket | None) -> None:
    def answer(**fields: object) -> None:
        if command:
            with suppress(OSError):
                command.send(json.dumps(fields).encode())

    failure = None
    try:
        if command:
            report = keeper.attach()
            keeper.post_guard()
            answer(device=record.device, report=vars(report))
        else:
            keeper.take_over()
        keeper.keep(command)
    except Exception as error:
        if not isinstance(error, VolumeError | OSError):
            log.exception("the keeper has failed")
        failure = (isinstance(error, OSError) and error.strerror) or str(error) or repr(error)
        answer(error=failure)
    try:
        keeper.close(failure)
    except Exception as error:
        log.exception("the keeper has failed")
        keeper.note_failure(f"the keeper could not release it: {error}")


def _close_all_but(kept: list[int]) -> None:
    for descriptor in set(map(int, os.listdir("/proc/self/fd"))) - {0, 1, 2, *kept}:
        with suppress(OSError):
            os.close(descriptor)


def _announce_process() -> None:
    # Memory may be short because of dirty pages that only this device can clean.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("-1000")
    Path("/proc/self/comm").write_text(guard.KEEPER_NAME)


if __name__ == "__main__":
    # A thread may be waiting for the device.
    os._exit(main(*sys.argv[1:]))

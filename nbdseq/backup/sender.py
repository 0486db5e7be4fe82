"""The process that touches the target. It ends with its server's connection, wherever it hangs.

The server starts it with a socket. Where the server is confined, a unit starts it with the volume's
directory, and it waits for a server there.
"""

import argparse
import json
import os
import pwd
import select
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from ftl.core.errors import VolumeError
from ftl.core.units import MIB
from nbdseq import heap
from nbdseq.backup import wire
from nbdseq.backup.history import History
from nbdseq.backup.settings import Settings
from nbdseq.backup.stores import TargetError, open_store

_KNOCK_SECONDS = 2
_NICENESS = 10


class Line:
    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._answers = connection, connection.makefile("rb")
        threading.Thread(target=self._end_with_server, daemon=True).start()

    def __call__(self, action: str, payload: bytes = b"", **given: Any) -> wire.Message:
        try:
            self._socket.sendall(wire.encode_head({"action": action, **given}, payload) + payload)
            text, payload = map(self._read, wire.LENGTHS.unpack(self._read(wire.LENGTHS.size)))
        except ConnectionError:
            os._exit(0)
        if "refusal" in (fields := json.loads(text)):
            raise VolumeError(fields["refusal"])
        return fields, payload

    def _read(self, length: int) -> bytes:
        if len(data := self._answers.read(length)) < length:
            raise ConnectionError
        return data

    def _end_with_server(self) -> None:
        watcher = select.poll()
        watcher.register(self._socket, select.POLLRDHUP)
        watcher.poll()
        os._exit(0)


def _serve(call: Line, user: list[int] | None) -> NoReturn:
    hello, _ = call("hello")
    if hello["version"] != wire.VERSION:
        raise VolumeError("the volume's server is of another release; restart it")
    settings = Settings.of(hello["settings"])
    os.environ.update(settings.environment)
    history = History(call, settings, open_store(settings.target))
    heap.give_back()
    if user:
        _become(*user)

    def fail(error: Exception) -> None:
        is_denied = isinstance(error.__cause__, PermissionError)
        call("failed", error=f"{error}{_denial_hint() if is_denied else ''}")

    def wait() -> None:
        """Meanwhile a repair may ask for blocks that the volume has lost."""
        while wanted := call("wait")[0].get("wanted"):
            try:
                found = history.find({block: {*checksums} for block, checksums in wanted})
            except VolumeError as error:
                call("missed", error=str(error))
            else:
                call("found", b"".join(found.values()), versions=[*found])

    def wait_out(error: TargetError) -> None:
        fail(error)
        wait()

    if settings.is_fresh:
        try:
            history.tenure.renew()
            call("reached")
        except VolumeError as error:
            fail(error)
    while True:
        wait()
        try:
            call("succeeded", **history.back_up(wait_out))
        except VolumeError as error:
            fail(error)


def _become(user: int, group: int) -> None:
    groups = []
    with suppress(KeyError):
        account = pwd.getpwuid(user)
        group, groups = account.pw_gid, os.getgrouplist(account.pw_name, account.pw_gid)
    os.setgroups(groups)
    os.setresgid(*[group or user] * 3)
    os.setresuid(user, user, user)


def _denial_hint() -> str:
    name = str(os.geteuid())
    with suppress(KeyError):
        name = pwd.getpwuid(os.geteuid()).pw_name
    return (
        f" to the user {name}, who owns the volume; let that user reach and write the folder, or "
        f"mount a disk or a share without owners with -o uid={name}"
    )


def _await_server(volume: Path) -> socket.socket:
    from nbdseq.monitor import channel

    while True:
        if connection := channel.connect(volume):
            with suppress(OSError):
                connection.sendall(wire.REQUEST)
                if connection.recv(len(wire.ACCEPTED), socket.MSG_WAITALL) == wire.ACCEPTED:
                    return connection
            connection.close()
        time.sleep(_KNOCK_SECONDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volume", nargs="?", type=Path)
    parser.add_argument("--descriptor", type=int)
    parser.add_argument("--user", nargs=2, type=int)
    arguments = parser.parse_args()
    # It has inherited the server's standing, but should be the first to give way.
    with suppress(OSError):
        os.nice(_NICENESS)
        Path("/proc/self/oom_score_adj").write_text("500")
    # A part is held in one growing buffer, until it is sent.
    heap.map_buffers_from(MIB // 2)
    if arguments.volume:
        line = Line(_await_server(arguments.volume))
    else:
        line = Line(socket.socket(fileno=arguments.descriptor))
    try:
        _serve(line, arguments.user)
    except VolumeError as error:
        line("ended", error=str(error))
        sys.exit(str(error))


if __name__ == "__main__":
    main()

"""The process that starts a new keeper whenever one is killed. A keeper does the same for it.

It is a shell, which takes next to no memory and no file of the installation. It holds the shelf,
and passes it on. It ends when the device is released or fails, so systemd can follow it.
"""

import os
import signal
import socket
import subprocess
import sys
from contextlib import closing, suppress

from nbdseq.host.record import RunDirectory
from nbdseq.host.shelf import Shelf

#: A keeper's name, from when it is ready for signals.
KEEPER_NAME = "nbdseq-keeper"
#: To a keeper. Disconnect now: the sender has seen to it that the device is idle and flushed.
LET_GO = signal.SIGUSR1
#: How a keeper ends that needs no successor, and its guard with it.
RELEASED, FAILED = 0, 3
#: In the background, to be init's child. The keeper sends its status, unless it is killed.
_SCRIPT = f"""place=$1; shift
{{
    read -r status <&1 && exit $status
    exec >&2
    while [ -d "$place" ]; do
        "$@"
        case $? in {RELEASED}) exit {RELEASED};; {FAILED}) exit {FAILED};; esac
        sleep 1
    done
}} &
echo $!"""


def keeper_command(place: RunDirectory, role: str, *descriptors: int) -> list[str]:
    """A guard may give these words to a later release."""
    words = "-m", "nbdseq.host.keeping", place.path, role, *descriptors
    return [sys.executable, *map(str, words)]


class Guard:
    def __init__(self, pid: int, line: socket.socket | None = None) -> None:
        """Without a `line`, it is this process's parent."""
        self.pid = pid
        self._line = line
        #: Readable once it has ended. Linux has had these since 5.3.
        self.ending: int | None = None
        try:
            self.ending = os.pidfd_open(pid)
        except ProcessLookupError:
            raise
        except OSError:
            pass

    @classmethod
    def start(cls, place: RunDirectory, shelf: Shelf) -> "Guard":
        ours, theirs = socket.socketpair()
        command = keeper_command(place, "guarded", *shelf.descriptors)
        with ours, closing(place.lock_for_guard()) as lock:
            with theirs:
                subprocess.run(
                    ["nbdseq-guard", "-c", _SCRIPT, "nbdseq-guard", str(place.path), *command],
                    executable="/bin/sh",
                    stdout=theirs.fileno(),
                    pass_fds=[lock.fileno(), *shelf.descriptors],
                )
            if not (pid := ours.recv(32)):
                raise ChildProcessError("the shell could not start it")
            return cls(int(pid), ours.dup())

    def dismiss(self, status: int) -> None:
        if self._line:
            with suppress(OSError):
                self._line.send(b"%d\n" % status)
            self._line.close()
        if self.ending is not None:
            os.close(self.ending)

"""A sender as the server's child. It has none of the volume's files or locks, and nobody ever
waits for it: a share that hangs can keep even a killed process alive."""

import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from ftl.volume.directory import VolumeDirectory
from ftl.volume.owner import Owner

MODULE = "nbdseq.backup.sender"
_BY_DESCRIPTOR = "/proc/self/fd/"
#: Meant for the server by a service manager.
_NOT_INHERITED = ("NOTIFY_SOCKET", "LISTEN_", "AWS_")
_LAST_WORDS_BYTES = 4096


def owner_of(directory: VolumeDirectory) -> Owner | None:
    """For root, on another user's volume. That user says what the target is, so only that user's
    rights may be used on it."""
    files = directory.manifest_path, directory.map_path, directory.staging_path
    return Owner.of(directory.path.resolve(), *files)


class Child:
    def __init__(self, owner: Owner | None, module: str = MODULE) -> None:
        self.socket, theirs = socket.socketpair()
        self._output = os.memfd_create("backup")
        program, ways = sys.executable, [str(Path(sys.modules["nbdseq"].__path__[0]).parent)]
        if any(way.startswith(_BY_DESCRIPTOR) for way in [*ways, *sys.path]):
            # A server that has given up root reaches its installation only through descriptors.
            ways += filter(os.path.isabs, sys.path)
        if not os.access(program, os.X_OK):
            program = "/proc/self/exe"
        through = {int(way.split("/")[4]) for way in ways if way.startswith(_BY_DESCRIPTOR)}
        environment = {
            name: text for name, text in os.environ.items() if not name.startswith(_NOT_INHERITED)
        }
        command = [sys.executable, "-P", "-m", module, "--descriptor", str(theirs.fileno())]
        try:
            self._process = subprocess.Popen(
                command + (["--user", str(owner.user), str(owner.group)] if owner else []),
                executable=program,
                env=environment | {"PYTHONPATH": ":".join(ways), "OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[theirs.fileno(), *through],
                cwd="/",
                # Ctrl-C is for the server.
                start_new_session=True,
            )
        except BaseException:
            self.socket.close()
            os.close(self._output)
            raise
        finally:
            theirs.close()

    def end(self) -> str:
        """Returns the last line that it has printed."""
        with suppress(OSError):
            self._process.kill()
        start = max(0, os.fstat(self._output).st_size - _LAST_WORDS_BYTES)
        lines = os.pread(self._output, _LAST_WORDS_BYTES, start).decode(errors="replace")
        os.close(self._output)
        return lines.strip().rpartition("\n")[2]

    def is_alive(self) -> bool:
        return self._process.poll() is None

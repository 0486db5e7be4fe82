"""The keeper of an overlay's device. It starts the overlay's process, and ends it.

The changes are that process's alone, so the device fails with it.
"""

import json
import signal
import socket
import subprocess
import sys

from ftl.core.errors import VolumeError
from nbdseq.host import filesystems, leftovers, line, overlays, programs
from nbdseq.host.custody import BrokenError
from nbdseq.host.keeper import greeted
from nbdseq.host.snapshot_keeper import SnapshotKeeper

#: Freeing a large file takes a while, and a read of a hung NAS may never end.
_END_SECONDS = 30
_LOST = "the process that kept its changes has ended; mount again"


class OverlayKeeper(SnapshotKeeper):
    def close(self, failure: str | None) -> None:
        try:
            super().close(failure)
        finally:
            # Once the command returns, the room is free and the snapshot can be deleted.
            if process := overlays.send(self._place, signal.SIGKILL):
                programs.wait_until(lambda: not leftovers.identify(process), _END_SECONDS)
        if self._device:
            filesystems.forget(self._device.path)

    def _await_server(self) -> None:
        if not self._record.backup:
            super()._await_server()

    def _describe(self) -> line.Report:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with ours:
            with theirs:
                words = "-m", "nbdseq.host.overlaying", self._place.path, theirs.fileno()
                command = [sys.executable, *map(str, words)]
                process = subprocess.Popen(command, pass_fds=[theirs.fileno()])
            self._place.remember(overlays.PROCESS, leftovers.identify(process.pid))
            while ours not in self._wait(ours):
                self._servers.update()
                if self._letting_go:
                    raise VolumeError("interrupted")
            answer = json.loads(ours.recv(1 << 16) or b"{}")
        if "size_bytes" not in answer:
            last_words = "".join(self._place.log_lines()[-1:])
            raise VolumeError(answer.get("error") or f"the overlay did not start: {last_words}")
        return line.Report.of(answer)

    def _dial_successor(self) -> socket.socket | None:
        try:
            return greeted(self._dial())
        except (ConnectionError, FileNotFoundError):
            raise BrokenError(_LOST) from None

    def _dial(self) -> socket.socket:
        with socket.socket(socket.AF_UNIX) as link:
            link.connect(str(overlays.socket_path(self._place)))
            return link.dup()

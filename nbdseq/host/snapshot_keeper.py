"""The keeper of a snapshot's device.

A server has one line, and that is for the volume's own keeper, so this one goes through the owner's
socket. Nothing is written, so any server will do that still has the same snapshot.
"""

import socket
from typing import Any

from ftl.core.errors import VolumeError
from nbdseq.control import messages
from nbdseq.control.caller import ask_server, find_server
from nbdseq.control.job import InterruptedJobError
from nbdseq.control.snapshots import SURVEY
from nbdseq.host import line
from nbdseq.host.custody import BrokenError
from nbdseq.host.keeper import Keeper, greeted
from nbdseq.monitor import channel

_ANSWER_SECONDS = 60


class SnapshotKeeper(Keeper):
    #: It starts no server again, since that is for whoever has the volume itself.
    PATIENCE_MINUTES = 2

    def _meet(self, *, open_ended: bool) -> tuple[line.Report, socket.socket]:
        self._await_server()
        report, link = self._describe(), self._dial()
        # Until here, a failure stops the server that was started for this device.
        self._servers.close(leave_running=True)
        return report, link

    def _await_server(self) -> None:
        if running := find_server(self._volume):
            running.close()
        else:
            self._start(self._first)
            while not ((holder := self._servers.holder) and holder.report.phase == "serving"):
                self._wait_at_start()

    def _describe(self) -> line.Report:
        found = self._survey()
        self._identity = found["identity"]
        size_bytes, sector_bytes = found["size_bytes"], found["sector_bytes"]
        return line.Report(read_only=True, size_bytes=size_bytes, sector_bytes=sector_bytes)

    def _dial_successor(self) -> socket.socket | None:
        try:
            if self._survey()["identity"] != self._identity:
                raise VolumeError("another snapshot has taken this one's name")
            return greeted(self._dial())
        except (ConnectionError, InterruptedJobError):
            return None
        except VolumeError as error:
            raise BrokenError(str(error)) from None

    def _survey(self) -> Any:
        arguments = {"name": self._record.snapshot}
        return ask_server(self._connect(), SURVEY, arguments, lambda *_: None)

    def _dial(self) -> socket.socket:
        link = self._connect()
        link.sendall(messages.unchanging_request(self._record.snapshot))
        link.settimeout(None)
        return link

    def _connect(self) -> socket.socket:
        if not (connection := channel.connect(self._volume)):
            raise ConnectionRefusedError(f"the server of {self._volume} does not answer")
        connection.settimeout(_ANSWER_SECONDS)
        return connection

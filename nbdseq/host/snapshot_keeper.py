"""The keeper of a snapshot's device, or of an overlay's.

A server has one line, and that is for the volume's own keeper, so this one goes through the owner's
socket. Nothing is written, so any server will do that still has the same snapshot. An overlay,
though, ends with its connection.
"""

import socket
from typing import Any

from ftl.core.errors import VolumeError
from nbdseq.control import messages
from nbdseq.control.caller import ask_server, find_server
from nbdseq.control.job import InterruptedJobError, Operation
from nbdseq.control.overlay import MEASURE_OVERLAY
from nbdseq.control.snapshots import SURVEY
from nbdseq.host import line
from nbdseq.host.custody import BrokenError
from nbdseq.host.keeper import Keeper, greeted
from nbdseq.monitor import channel

_ANSWER_SECONDS = 60
_OVERLAY_LOST = "the server ended, and the replayed journal with it; mount again"


class SnapshotKeeper(Keeper):
    #: It starts no server again, since that is for whoever has the volume itself.
    PATIENCE_MINUTES = 2

    def _meet(self, *, open_ended: bool) -> tuple[line.Report, socket.socket]:
        if running := find_server(self._volume):
            running.close()
        else:
            self._start(self._first)
            while not ((holder := self._servers.holder) and holder.report.phase == "serving"):
                self._wait_at_start()
        report, link = self._describe(), self._dial()
        # Until here, a failure stops the server that was started for this device.
        self._servers.close(leave_running=True)
        return report, link

    def _describe(self) -> line.Report:
        if self._record.overlaid:
            size_bytes = self._ask(MEASURE_OVERLAY)
            return line.Report(size_bytes=size_bytes, sector_bytes=self._record.sector_bytes)
        found = self._ask(SURVEY)
        self._identity = found["identity"]
        size_bytes, sector_bytes = found["size_bytes"], found["sector_bytes"]
        return line.Report(read_only=True, size_bytes=size_bytes, sector_bytes=sector_bytes)

    def _dial_successor(self) -> socket.socket | None:
        if self._record.overlaid:
            raise BrokenError(_OVERLAY_LOST)
        try:
            if self._ask(SURVEY)["identity"] != self._identity:
                raise VolumeError("another snapshot has taken this one's name")
            return greeted(self._dial())
        except (ConnectionError, InterruptedJobError):
            return None
        except VolumeError as error:
            raise BrokenError(str(error)) from None

    def _ask(self, operation: Operation) -> Any:
        arguments = {"name": self._record.snapshot}
        return ask_server(self._connect(), operation, arguments, lambda *_: None)

    def _dial(self) -> socket.socket:
        record = self._record
        if record.overlaid and record.device:
            raise BrokenError(_OVERLAY_LOST)
        request = messages.overlay_request if record.overlaid else messages.snapshot_request
        link = self._connect()
        link.sendall(request(record.snapshot or ""))
        link.settimeout(None)
        return link

    def _connect(self) -> socket.socket:
        if not (connection := channel.connect(self._volume)):
            raise ConnectionRefusedError(f"the server of {self._volume} does not answer")
        connection.settimeout(_ANSWER_SECONDS)
        return connection

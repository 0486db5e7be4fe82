"""A server's end of the line: tells the keeper, if there is one, what happens to the volume."""

import asyncio
import os
import select
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ftl.engine.health import is_full
from ftl.format.geometry import MAX_DEVICE_BYTES
from ftl.volume.assembly import DIRECT
from ftl.volume.directory import InUseError
from ftl.volume.opening import OpenVolume
from nbdseq.host import contents, line, sectors, storage
from nbdseq.host.promptness import Promptness
from nbdseq.monitor import channel
from nbdseq.server import Server

#: For a stand-in to stop listening, and then to end.
_HEED_SECONDS, _STOP_SECONDS = 10, 300


class Reporter:
    def __init__(self, path: Path) -> None:
        """Before anything touches the volume."""
        self._report = line.Report()
        self._promptness = Promptness()
        #: Whether this process has created the volume, and so has counted every write to it.
        self.created = False
        self._served: tuple[OpenVolume, Server] | None = None
        self._answers: set[asyncio.Task[None]] = set()
        descriptor = os.environ.pop(line.DESCRIPTOR_VARIABLE, None)
        self.started_by_keeper = descriptor is not None
        self._line = (
            line.Line(socket.socket(fileno=int(descriptor))) if descriptor else line.dial(path)
        )
        if self._line and not descriptor and "NOTIFY_SOCKET" in os.environ:
            _ask_for_way(self._line, path)
        self.tell(phase="opening", stamp=storage.take_stamp(path) if self._line else None)

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._report.phase == "opening":
            self.tell(phase="refused", in_use=isinstance(error, InUseError))
        if self._line:
            self._line.socket.close()

    def tell(self, **changes: Any) -> None:
        self._report = line.Report(**vars(self._report) | changes)
        if self._line:
            self._line.send(self._report.encode())

    @contextmanager
    def closing(self, volume: OpenVolume) -> Iterator[None]:
        """Closes the volume at the end of the block."""
        superblocks, read_only = volume.superblocks, volume.engine.read_only
        began_epoch = not read_only and volume.manifest.geometry.layout != DIRECT
        try:
            self.tell(
                phase="open",
                volume_id=volume.manifest.volume_id.hex(),
                found_epoch=superblocks.current.epoch - began_epoch,
                epoch=superblocks.current.epoch,
                read_only=read_only,
            )
            yield
        finally:
            failure = _failure(volume)
            self.tell(phase="closing", failure=failure)
            try:
                volume.close()
            except OSError as error:
                # What did not fit is still in staging.
                if not is_full(error):
                    failure = failure or f"the last sync failed: {error.strerror or error}"
                raise
            finally:
                self.tell(phase="closed", epoch=superblocks.current.epoch, failure=failure)

    @contextmanager
    def serving(self, volume: OpenVolume, server: Server) -> Iterator[None]:
        """On the running loop. Answers the keeper until the block ends."""
        self._served = volume, server
        self._listen()
        self.tell(phase="serving", resend_seconds=self._resend_seconds(server))
        try:
            yield
        finally:
            self._served = None
            if self._line:
                asyncio.get_running_loop().remove_reader(self._line.socket.fileno())
            self.tell(phase="closing")

    def has_keeper(self) -> bool:
        return self._line is not None

    def look_for_keeper(self) -> None:
        """For a keeper that has come after the server."""
        if self._served and not self._line:
            self._line = line.dial(self._served[0].directory.path)
            self._listen()
            self.tell(failure=_failure(self._served[0]))

    def tick(self) -> None:
        if not (self._line and self._served):
            return
        volume, server = self._served
        if not self._report.failure and (failure := _failure(volume)):
            self.tell(failure=failure)
        if (seconds := self._resend_seconds(server)) != self._report.resend_seconds:
            self.tell(resend_seconds=seconds)

    def _resend_seconds(self, server: Server) -> float:
        return self._promptness.seconds(server.stats, time.monotonic())

    def _listen(self) -> None:
        if self._line:
            loop = asyncio.get_running_loop()
            loop.add_reader(self._line.socket.fileno(), self._receive, self._line)

    def _receive(self, keeper: line.Line) -> None:
        loop = asyncio.get_running_loop()
        for message, descriptors in keeper.receive():
            answer = loop.create_task(self._answer(message, descriptors))
            self._answers.add(answer)
            answer.add_done_callback(self._answers.discard)
        if keeper.ended:
            loop.remove_reader(keeper.socket.fileno())
            keeper.socket.close()
            self._line = None
            self.tell(sector_bytes=0)

    async def _answer(self, message: bytes, descriptors: list[int]) -> None:
        sockets = [socket.socket(fileno=descriptor) for descriptor in descriptors]
        if not self._served:
            return
        volume, server = self._served
        if message in (line.CONNECT, line.CONNECT_OPEN_ENDED) and sockets:
            # The keeper sees a failure as a closed socket.
            with suppress(OSError):
                await server.adopt(sockets[0], 0 if message == line.CONNECT else MAX_DEVICE_BYTES)
        elif message == line.SURVEY:
            sector_bytes = await sectors.survey(volume)
            zeroed = contents.is_blank(volume.engine)
            self.tell(
                sector_bytes=sector_bytes,
                size_bytes=volume.engine.size_bytes,
                blank=zeroed or (self.created and not volume.engine.counters.client_written_bytes),
                zeroed=zeroed,
                other_clients=server.volume_clients,
            )


def _ask_for_way(keeper: line.Line, path: Path) -> None:
    """A stand-in must not keep the service that it stands in for from starting."""
    if not ((facts := channel.ask(path)) and facts["server"].get("background")):
        return
    keeper.send(line.MAKE_WAY)
    answer = select.poll()
    answer.register(keeper.socket, select.POLLIN)
    # The keeper of an earlier release neither answers nor stops it.
    if not (answer.poll(_HEED_SECONDS * 1000) or channel.server_pid(path)):
        answer.poll(_STOP_SECONDS * 1000)


def _failure(volume: OpenVolume) -> str | None:
    failure: str | None = volume.device.revoked or volume.engine.gauges()["failure"]
    return failure

"""Answers a sender from an open volume, in its server or in a command. It never sees the target."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ftl.core.errors import VolumeError
from ftl.core.runtime import Lane
from ftl.layouts.log.changes import GONE, LOST, Changes, Versions
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of
from nbdseq import heap
from nbdseq.backup import settings as records
from nbdseq.backup import wire
from nbdseq.backup.settings import Settings
from nbdseq.backup.wire import Message

ONLY_LOGS = "only the log layout can be backed up; copy the contents to a volume with that layout"
#: Clients count as busy for so long after a write.
_BUSY_SECONDS = 2.0


class Source:
    def __init__(self, volume: OpenVolume, settings: Settings) -> None:
        if not (engine := log_of(volume.engine)):
            raise VolumeError(ONLY_LOGS)
        records.refuse_copy(volume.directory, settings)
        self._volume, self._engine, self.settings = volume, engine, settings
        self.changes = Changes(engine)
        #: Of the point under way: the blocks that have been given, and all that are known of.
        self.progress = 0, 0
        self._written, self._written_at = engine.counters.client_written_blocks, -math.inf
        self._actions: dict[str, Callable[..., Awaitable[Message]]] = {
            "hello": self._hello,
            "remember": self._remember,
            "scan": self._scan,
            "mark": self._mark,
            "count": self._count,
            "copy": self._copy,
            "capture": self._capture,
            "read": self._read,
            "settle": self._settle,
        }

    async def answer(self, payload: bytes, action: str, **given: Any) -> Message:
        """A coroutine of the engine's runtime."""
        try:
            return await self._actions[action](*[payload] * (action == "mark"), **given)
        except OSError as error:
            raise VolumeError(f"the volume has failed it: {error.strerror or error}") from None

    async def _hello(self) -> Message:
        return {"version": wire.VERSION, "settings": asdict(self.settings)}, b""

    async def _remember(self, tokens: list[str]) -> Message:
        """A card that has turned read-only, or is full, must still be backed up."""
        directory = self._volume.directory
        settings = replace(
            self.settings, tokens=tokens, home=records.home_of(directory), is_fresh=False
        )
        try:
            await self._engine.runtime.run(Lane.GROW, partial(records.save, directory, settings))
        except OSError:
            return {"saved": False}, b""
        self.settings = settings
        return {"saved": True}, b""

    async def _scan(self, first: int) -> Message:
        blocks, checksums, stamps, stop = await self.changes.scan(first)
        facts = {"stop": stop, "end": self._engine.geometry.blocks, "clock": self._engine.log.clock}
        return facts, wire.pack(blocks, checksums, stamps)

    async def _mark(self, payload: bytes) -> Message:
        self.changes.mark(wire.unpack(payload, 1)[0].astype(np.int64))
        return {}, b""

    async def _count(self, flush: bool = False) -> Message:
        if flush:
            await self._engine.at_a_flush(lambda: None)
        count = self.changes.count()
        self.progress = self.progress[0], self.progress[0] + count
        return {"count": count}, b""

    async def _copy(self, first: int, most: int) -> Message:
        return self._give(await self.changes.copy(first, most))

    async def _capture(self) -> Message:
        moment = await self.changes.capture()
        facts = {
            "size_bytes": moment.size_bytes,
            "sector_bytes": self._volume.superblocks.current.sector_bytes,
            "clock": moment.clock,
            "digest": moment.digest,
        }
        return facts, wire.pack(moment.damaged)

    async def _read(self, most: int) -> Message:
        return self._give(await self.changes.read(most))

    async def _settle(self, kept: bool) -> Message:
        self.changes.settle(kept=kept)
        self.progress = 0, 0
        return {}, b""

    def _give(self, versions: Versions) -> Message:
        done = self.progress[0] + len(versions.blocks)
        self.progress = done, max(done, self.progress[1])
        facts, payload = _encode(versions)
        heap.give_back()
        written, now = self._engine.counters.client_written_blocks, self._engine.runtime.now()
        if written != self._written:
            self._written, self._written_at = written, now
        return facts | {"is_busy": now - self._written_at < _BUSY_SECONDS}, payload


def _encode(versions: Versions) -> Message:
    """As they are stored, so that the sender has the cost of decoding them."""
    lengths = np.array(list(map(len, versions.stored)), np.uint32)
    codecs = versions.codecs.astype(np.uint32)
    codecs[versions.codecs == LOST], codecs[versions.codecs == GONE] = wire.LOST, wire.GONE
    table = wire.pack(versions.blocks, versions.checksums, codecs, lengths)
    return {"count": len(lengths)}, b"".join([table, *versions.stored])

"""The server's part of a backup: it has a sender, tells it when, and knows how it fares.

It has no timer but the backup's own interval, and none at all if no backup is set.
"""

import asyncio
import json
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, ClassVar, TypeVar

from ftl.core.errors import VolumeError
from ftl.core.runtime import Future, Lane
from ftl.core.units import BLOCK_BYTES
from ftl.engine.layout import Progress
from ftl.volume.opening import OpenVolume
from nbdseq.backup import health, wire
from nbdseq.backup import settings as records
from nbdseq.backup.child import Child, owner_of
from nbdseq.backup.health import Health
from nbdseq.backup.settings import Settings, Status
from nbdseq.backup.source import Source
from nbdseq.backup.versions import Found, Wanted
from nbdseq.backup.wire import Fields, Message

log = logging.getLogger(__name__)

T = TypeVar("T")

#: After so long without a word from its sender: a moment's segments are let go, the silence counts
#: as a failure, and the sender is replaced.
HOLD_SECONDS, SILENT_SECONDS, HUNG_SECONDS = 20.0, 120.0, 900.0
_RETRY_SECONDS = 30.0
_FIRST_RESTART_SECONDS = 1.0
#: The time that a sender's own unit has to turn up.
_UNIT_SECONDS = 180.0
#: Killed senders that a hung share keeps alive.
_MOST_UNDEAD = 2


class Agent:
    _running: ClassVar[dict[OpenVolume, "Agent"]] = {}

    def __init__(self, volume: OpenVolume, *, in_command: bool = False) -> None:
        """One that is `in_command`, or whose volume is read-only, makes points only when asked."""
        self._in_command, self._is_scheduled = in_command, not volume.engine.read_only
        self._volume, self._runtime = volume, volume.engine.runtime
        self._settings: Settings | None = None
        self._health: Health | None = None
        self._source: Source | None = None
        self._task: asyncio.Task[None] | None = None
        self._visitor: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._child: Child | None = None
        self._ended: list[Child] = []
        self._woken = asyncio.Event()
        self._began_at = -math.inf
        self._progress: Progress | None = None
        #: Those who wait: for the next try, for the moment of the one under way, for that moment's
        #: point, and for a first answer of the target.
        self._asking: list[Future[Fields]] = []
        self._trying: list[Future[Fields]] = []
        self._served: list[Future[Fields]] = []
        self._starting: list[Future[Fields]] = []
        #: A repair that waits for lost blocks, and which those are.
        self._seeking: list[Future[Fields]] = []
        self._wanted: Wanted = {}
        self._turn = asyncio.Lock()
        self._errands: set[asyncio.Task[Any]] = set()

    @classmethod
    def of(cls, volume: OpenVolume) -> "Agent | None":
        return cls._running.get(volume)

    def start(self) -> None:
        self._running[self._volume] = self
        directory, volume_id = self._volume.directory, self._volume.manifest.volume_id
        try:
            settings = records.load(directory, Settings, volume_id)
        except VolumeError as error:
            self._health = Health(volume_id.hex(), None, quiet=self._in_command)
            self._health.fail(str(error))
        else:
            self._begin(settings, records.load(directory, Status, volume_id) if settings else None)

    async def stop(self) -> None:
        del self._running[self._volume]
        self.give_up()
        async with self._turn:
            lag_seconds = self._lag_seconds()
            await self._end("the server has stopped")
            await self._save_status(lag_seconds, stopping=True)

    def take(self, head: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        """Whether the HTTP request is a sender's. If so, it takes the place of any child."""
        if head != wire.REQUEST:
            return False
        if not self._settings or self._visitor or (self._source and not self._child):
            writer.transport.abort()
            return True
        self._visitor = reader, writer
        self._end_child()
        self._woken.set()
        return True

    def facts(self) -> dict[str, Any] | None:
        if not (state := self._health):
            return None
        facts = health.describe(
            self._settings, state.succeeded_at, state.error, self._lag_seconds()
        )
        counts = {"points": state.points, "sent_bytes": state.sent_bytes}
        return facts | counts | {"failures": state.failures}

    async def change(self, settings: Settings | None) -> None:
        """For the engine's runtime. Returns once a sender has reached the target. If none does,
        the earlier settings stay."""
        outcome: Future[None] = Future(self._runtime)

        async def errand() -> None:
            try:
                async with self._turn:
                    await self._change(settings)
            except Exception as error:
                outcome.fail(error)
            else:
                outcome.resolve(None)

        self._errands.add(task := asyncio.create_task(errand()))
        task.add_done_callback(self._errands.discard)
        await outcome

    async def back_up(self, progress: Progress) -> Fields:
        """For the engine's runtime. Returns once the target has all that was written before."""
        if not self._settings:
            raise VolumeError((self._health and self._health.error) or records.NOT_SET)
        self._asking.append(outcome := Future[Fields](self._runtime))
        self._woken.set()
        self._progress = progress
        try:
            return await outcome
        finally:
            if self._progress is progress:
                self._progress = None

    async def find(self, wanted: Wanted) -> Found:
        """For the engine's runtime. The sender looks for them once it is between two points."""
        if not self._settings:
            return {}
        _fail(self._seeking, "another repair has begun")
        self._seeking.append(outcome := Future[Fields](self._runtime))
        self._wanted = wanted
        self._woken.set()
        found: Found = (await outcome)["found"]
        return found

    def give_up(self) -> None:
        """Nobody waits for `change` any more."""
        _fail(self._starting, "interrupted")

    async def _change(self, settings: Settings | None) -> None:
        await self._end("the backup's settings have changed")
        earlier, earlier_health = self._settings, self._health
        if settings and earlier and settings.target_id == earlier.target_id:
            # The last sender may have renewed the claim since the command has read it.
            settings = records.with_tokens_of(settings, earlier)
        store = partial(records.replace_settings, self._volume.directory)
        try:
            await self._save(partial(store, settings))
            self._begin(settings, None)
            if settings:
                self._starting.append(reached := Future[Fields](self._runtime))
                await finished(reached)
        except (VolumeError, OSError):
            await self._end("the backup's settings have changed")
            if earlier and self._settings and self._settings.target_id == earlier.target_id:
                earlier = records.with_tokens_of(earlier, self._settings)
            with suppress(OSError):
                await self._save(partial(store, earlier))
            self._begin(earlier, None)
            self._health = earlier_health
            raise

    def _begin(self, settings: Settings | None, status: Status | None) -> None:
        self._settings, self._health = settings, None
        if settings:
            self._health = Health(settings.volume, status, quiet=self._in_command)
            self._task = asyncio.create_task(self._keep_a_sender(settings))

    async def _end(self, reason: str) -> None:
        if task := self._task:
            self._task = None
            task.cancel()
            await asyncio.wait([task])
        if self._visitor:
            self._visitor[1].transport.abort()
            self._visitor = None
        for waiting in self._asking, self._trying, self._served, self._starting, self._seeking:
            _fail(waiting, reason)

    async def _keep_a_sender(self, settings: Settings) -> None:
        pause = _FIRST_RESTART_SECONDS
        has_unit = settings.unit and not self._in_command
        while True:
            while not (self._is_scheduled or self._asking or self._starting or self._visitor):
                await self._rest(None)
            deadline = time.monotonic() + _UNIT_SECONDS
            while has_unit and not self._visitor and time.monotonic() < deadline:
                await self._rest(deadline - time.monotonic())
            began_at = time.monotonic()
            try:
                await self._attend(*await self._find_sender())
            except (VolumeError, OSError, EOFError, _EndedError) as error:
                last_words = self._end_child()
                if not self._visitor:
                    self._fail(_why_it_ended(error, last_words))
            except Exception as error:
                log.exception("the backup has failed")
                self._fail(f"the server met {error!r}; see its log")
            finally:
                self._end_child()
            if time.monotonic() - began_at > HUNG_SECONDS:
                pause = _FIRST_RESTART_SECONDS
            if not self._visitor:
                await self._rest(pause)
            pause = min(2 * pause, max(_RETRY_SECONDS, settings.every_seconds))

    async def _find_sender(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if visitor := self._visitor:
            self._visitor = None
            visitor[1].write(wire.ACCEPTED)
            return visitor
        assert self._settings
        records.refuse_copy(self._volume.directory, self._settings)
        self._ended = [child for child in self._ended if child.is_alive()]
        if len(self._ended) > _MOST_UNDEAD:
            raise VolumeError(f"{self._settings.target} hangs, and so do the earlier senders")
        self._child = Child(owner_of(self._volume.directory))
        return await asyncio.open_unix_connection(sock=self._child.socket)

    def _end_child(self) -> str:
        child, self._child = self._child, None
        if not child:
            return ""
        self._ended.append(child)
        # So that it does not stay a zombie.
        asyncio.get_running_loop().call_later(_FIRST_RESTART_SECONDS, child.is_alive)
        return child.end()

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        assert self._settings and self._health
        try:
            self._source = source = Source(self._volume, self._settings)
            self._began_at = -math.inf
            while True:
                fields, payload = await self._receive(reader, source)
                try:
                    fields, payload = await self._answer(source, fields, payload, reader)
                except VolumeError as error:
                    fields, payload = {"refusal": str(error)}, b""
                if writer.is_closing():
                    raise EOFError
                writer.writelines([wire.encode_head(fields, payload), payload])
        finally:
            writer.transport.abort()
            if self._source:
                self._settings = self._source.settings
                self._health.doubt(self._source.changes.oldest_at)
                self._source.changes.close()
                self._source = None

    async def _receive(self, reader: asyncio.StreamReader, source: Source) -> Message:
        loop, target = asyncio.get_running_loop(), source.settings.target
        silence = f"{target} has not answered for {SILENT_SECONDS:.0f} seconds"
        alarms = [
            loop.call_later(HOLD_SECONDS, source.changes.let_go),
            loop.call_later(SILENT_SECONDS, self._fail, silence),
            # For those who have asked since.
            *(
                loop.call_later(turn * SILENT_SECONDS, self._fail, silence)
                for turn in range(2, math.ceil(HUNG_SECONDS / SILENT_SECONDS))
            ),
        ]
        try:
            async with asyncio.timeout(HUNG_SECONDS):
                lengths = wire.LENGTHS.unpack(await reader.readexactly(wire.LENGTHS.size))
                text, payload = [await reader.readexactly(length) for length in lengths]
        except TimeoutError:
            raise VolumeError(silence) from None
        finally:
            for alarm in alarms:
                alarm.cancel()
        return json.loads(text), payload

    async def _answer(
        self, source: Source, fields: Fields, payload: bytes, reader: asyncio.StreamReader
    ) -> Message:
        assert self._health
        match fields["action"]:
            case "wait":
                await self._until_due(source, reader)
                if self._seeking:
                    return {"wanted": [[at, [*sums]] for at, sums in self._wanted.items()]}, b""
            case "found":
                blocks = (payload[at : at + BLOCK_BYTES] for at in count(0, BLOCK_BYTES))
                found = dict(zip(map(tuple, fields["versions"]), blocks, strict=False))
                _resolve(self._seeking, {"found": found})
            case "missed":
                _fail(self._seeking, fields["error"])
            case "reached":
                _resolve(self._starting, {})
            case "succeeded":
                self._health.succeed(fields["made"], fields["sent_bytes"])
                if fields["trouble"]:
                    self._health.fail(fields["trouble"])
                _resolve(self._served, fields)
                _move(self._trying, self._asking)
                await self._save_status(self._lag_seconds())
            case "ended":
                raise _EndedError(fields["error"])
            case "failed":
                source.changes.let_go()
                self._fail(fields["error"], tried=True)
                await self._save_status(self._lag_seconds())
            case _:
                if fields["action"] == "capture":
                    _move(self._asking, self._served)
                    _move(self._trying, self._served)
                if self._progress and source.progress[1]:
                    self._progress(*source.progress)
                return await finished(self._runtime.spawn(source.answer(payload, **fields)))
        return {}, b""

    async def _until_due(self, source: Source, reader: asyncio.StreamReader) -> None:
        """Each try makes a point of its own moment, so tries keep to the interval."""
        assert self._health
        every, state = source.settings.every_seconds, self._health
        # The sender says nothing while it waits, unless it ends.
        watcher = asyncio.create_task(reader.read(1))
        watcher.add_done_callback(lambda _: self._woken.set())
        try:
            while not (self._asking or self._seeking):
                if watcher.done():
                    raise watcher.exception() or EOFError
                due_at = self._began_at + (min(every, _RETRY_SECONDS) if state.error else every)
                if not self._is_scheduled:
                    await self._rest(None)
                elif time.monotonic() < due_at:
                    await self._rest(due_at - time.monotonic())
                elif state.error or self._lag_seconds():
                    break
                else:
                    self._began_at = time.monotonic()
                    state.succeed()
        finally:
            watcher.cancel()
            await asyncio.wait([watcher])
        if not self._seeking:
            self._began_at = time.monotonic()
            _move(self._asking, self._trying)

    def _fail(self, error: str, *, tried: bool = False) -> None:
        """Those who have asked during a try that the sender has `tried` get one of their own."""
        assert self._health
        self._health.fail(error)
        untried = () if tried else (self._asking, self._seeking)
        for waiting in self._trying, self._served, self._starting, *untried:
            _fail(waiting, error)

    def _lag_seconds(self) -> float:
        oldest_at = self._source.changes.oldest_at if self._source else None
        return self._health.lag_seconds(oldest_at) if self._health else 0.0

    async def _save_status(self, lag_seconds: float, *, stopping: bool = False) -> None:
        state = self._health if self._settings else None
        if state and (status := state.to_save(lag_seconds, stopping=stopping)):
            save = partial(records.save, self._volume.directory, status)
            with suppress(OSError, VolumeError):
                await self._save(save)

    async def _rest(self, seconds: float | None) -> None:
        self._woken.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(None if seconds is None else max(seconds, 0.001)):
                await self._woken.wait()

    async def _save(self, job: Callable[[], None]) -> None:
        await finished(self._runtime.run(Lane.GROW, job))


class _EndedError(Exception):
    """The sender cannot even begin."""


async def finished(outcome: Future[T]) -> T:
    """For asyncio, which cannot await the engine's futures."""
    if not outcome.done:
        done = asyncio.Event()
        outcome.when_done(lambda _: done.set())
        await done.wait()
    return outcome.result()


def _move(waiting: list[Future[Fields]], to: list[Future[Fields]]) -> None:
    to += waiting
    waiting.clear()


def _resolve(waiting: list[Future[Fields]], fields: Fields) -> None:
    while waiting:
        waiting.pop().resolve(fields)


def _fail(waiting: list[Future[Fields]], reason: str) -> None:
    while waiting:
        waiting.pop().fail(VolumeError(reason))


def _why_it_ended(error: Exception, last_words: str) -> str:
    if isinstance(error, VolumeError | _EndedError):
        return str(error)
    if isinstance(error, OSError) and not isinstance(error, ConnectionError):
        return f"the backup's sender cannot be started: {error.strerror}"
    return f"the backup's sender has ended: {last_words or 'it was killed'}"

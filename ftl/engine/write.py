"""Step 3, write: the queue of device writes, and every sync.

Writes reach the device in the order they were added, one job at a time. Staging bounds the queue.
The queue starts by itself, and counts every sync, whoever asks for it.
A job that finds the host's disk full is tried again; any other failure is final.
"""

import errno
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import Entries, Numbers
from ftl.core.buffers import join
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices.base import Buffer, Device
from ftl.engine.base import Counters
from ftl.engine.health import RETRY_SECONDS, Health, is_full
from ftl.engine.pace import BRIEF_BYTES, Pace

_PART = "the data device"
#: After so much without a sync, or less on a slow disk, the device is told to write it back.
_WRITEBACK_BYTES = 8 * MIB
#: For less, preparing a write costs no more than waking a thread for it.
_PREPARED_AHEAD_BYTES = MIB // 4
#: Byte offsets, and the buffers of one block each to write there.
Writes = list[tuple[int, Sequence[Buffer]]]


@dataclass(slots=True)
class WriteRequest:
    writes: Writes
    size_bytes: int
    #: Called on the engine's thread once the writes are done, and once they are durable.
    written: Callable[[], None] | None = None
    synced: Callable[[], None] | None = None
    #: Called on the worker, in order with the writes, for whatever else a device needs. It may
    #: return the bytes that it wrote.
    job: Callable[[], int | None] | None = None
    job_bytes: int = 0
    #: Called with False on the worker before each try of the writes. Another thread may call them
    #: with True at any time, to get their work out of the way.
    before: tuple[Callable[[bool], None], ...] = ()


def _prepare_ahead(request: WriteRequest) -> None:
    for prepare in request.before:
        prepare(True)


class SyncGuard:
    """Lets one sync run at a time, and none succeed after one has failed.

    Linux reports a lost write to one caller only, and the next sync succeeds without the data.
    """

    def __init__(self, device: Device) -> None:
        self._device = device
        self._lock = threading.Lock()
        self.error: OSError | None = None
        #: How many have succeeded.
        self.count = 0

    def sync(self) -> None:
        with self._lock:
            if self.error is None:
                try:
                    self._device.sync()
                    self.count += 1
                except OSError as error:
                    self.error = OSError(errno.EIO, f"a sync reported: {error.strerror}")
            if self.error is not None:
                raise self.error

    def write_back(self, *, wait: bool) -> None:
        """Waiting may take the report of a lost write, so it fails as a sync does."""
        with self._lock:
            if self.error is None:
                try:
                    self._device.write_back(wait=wait)
                except OSError as error:
                    self.error = OSError(errno.EIO, f"writing back reported: {error.strerror}")
                    raise self.error from None


class _Together:
    """What is added inside a `with` goes to the worker as one job, which merges its writes."""

    __slots__ = ("_start", "depth")

    def __init__(self, start: Callable[[], None]) -> None:
        self._start = start
        self.depth = 0

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *exception: object) -> None:
        self.depth -= 1
        if not self.depth:
            self._start()


class WriteQueue:
    def __init__(
        self, device: Device, runtime: Runtime, health: Health, counters: Counters, pace: Pace
    ) -> None:
        self.pace = pace
        self._device = device
        self._runtime = runtime
        self._health = health
        self._counters = counters
        self._guard = SyncGuard(device)
        self._syncs_counted = 0
        self.together = _Together(self._start)
        #: Those that are not yet known to be written, oldest first.
        self.requests: deque[WriteRequest] = deque()
        self._busy = False
        self._retry_at = 0.0
        self._sync_wanted = False
        #: In bytes: all that was added, written, and known to have left the page cache.
        self._added_bytes = self._written_bytes = self._left_bytes = 0
        self._is_writing_back, self._syncs_aside = False, 0
        self._has_cache = device.is_host_storage
        self._flushes: deque[tuple[int, Future[None]]] = deque()
        #: Requests are counted as they are added, written and synced. What an earlier run left in
        #: the page cache counts as the first.
        self.added = self.written = 1
        self.synced = 0
        #: The offset and length of the latest device writes, for people to look at.
        self.latest: deque[tuple[int, int]] = deque(maxlen=256)
        self._unsynced: deque[tuple[int, Callable[[], None]]] = deque()

    @property
    def is_empty(self) -> bool:
        return self.written == self.added

    @property
    def backlog_bytes(self) -> int:
        """What a sync would have to wait for."""
        return self._added_bytes - self._left_bytes

    def is_behind(self, most_bytes: int) -> bool:
        """Whether the backlog is more than this, and not empty. Progress tells when it falls."""
        if is_behind := self.backlog_bytes > max(0, most_bytes):
            self._write_back(1)
        return is_behind

    def add(self, request: WriteRequest) -> None:
        self.requests.append(request)
        self._added_bytes += request.size_bytes
        self.added += 1
        if request.synced:
            self._unsynced.append((self.added, request.synced))
        if self._busy and request.before and request.size_bytes >= _PREPARED_AHEAD_BYTES:
            job = self._runtime.run(Lane.AHEAD, partial(_prepare_ahead, request))
            job.when_done(self._prepared)
        if not self.together.depth:
            self._start()

    def discard(self, ranges: list[tuple[int, int]], *, trimmed: bool = False) -> None:
        """Tell the device of free byte ranges, ahead of any write that uses them again."""

        def job() -> None:
            for offset, length in ranges:
                self._device.discard(offset, length)

        if ranges and (trimmed or self._device.wants_discards):
            self.add(WriteRequest([], 0, job=job))

    def prepare(self, offset: int, length: int) -> None:
        """`Device.prepare`, in order with the writes."""
        self.add(WriteRequest([], 0, job=partial(self._device.prepare, offset, length)))

    def add_barrier(self) -> None:
        """Nothing that is added later is written before all earlier writes are durable."""
        self.add(WriteRequest([], 0, job=self._guard.sync))

    def will_write(self, addresses: Entries | Numbers) -> bool:
        """Whether a write to any of these blocks has yet to finish."""
        if not self.requests:
            return False
        offsets = np.sort(addresses).astype(np.int64) * BLOCK_BYTES
        ranges = [
            (start, start + len(buffers) * BLOCK_BYTES)
            for request in self.requests
            for start, buffers in request.writes
        ]
        places = offsets.searchsorted(np.array(ranges, np.int64).reshape(-1, 2))
        return bool((places[:, 0] < places[:, 1]).any())

    def will_write_at(self, offset: int, length: int) -> bool:
        """The same for one range of bytes."""
        for request in self.requests:
            for start, buffers in request.writes:
                if start - length < offset < start + len(buffers) * BLOCK_BYTES:
                    return True
        return False

    def unwritten(self, addresses: Numbers | None = None) -> dict[int, bytes]:
        """By address, copies of the blocks whose writes have yet to finish: all, or of these."""
        found: dict[int, bytes] = {}
        if self.requests and addresses is not None:
            addresses = np.unique(addresses)
        for request in self.requests:
            for offset, buffers in request.writes:
                first, end = offset // BLOCK_BYTES, offset // BLOCK_BYTES + len(buffers)
                inside = (
                    range(first, end)
                    if addresses is None
                    else addresses[slice(*addresses.searchsorted([first, end]))].tolist()
                )
                found |= {address: bytes(buffers[address - first]) for address in inside}
        return found

    async def drain(self, *, waits_out_full: bool = True) -> None:
        """Wait until everything added so far is written."""
        goal = self.added
        self._start()
        await self._health.until(lambda: self.written >= goal, waits_out_full=waits_out_full)

    def _start(self) -> None:
        health = self._health
        if self._flushes and (health.failure or _PART in health.full):
            self._fail_flushes()
        if self._busy or health.failure:
            return
        if not self.requests and not (self._sync_wanted and self.synced < self.written):
            # The sync that has just ended served those who asked while it ran.
            self._sync_wanted = False
            return
        if _PART in health.full and self._runtime.now() < self._retry_at:
            return
        self._busy = True
        requests, sync, self._sync_wanted = list(self.requests), self._sync_wanted, False
        work = partial(self._write, requests, sync)
        # Beside another wait for the disk, the time that this takes says nothing.
        began_at = None if self._is_writing_back or self._syncs_aside else self._runtime.now()
        is_small = sync and self._added_bytes - self._left_bytes <= BRIEF_BYTES
        if is_small and self.pace.syncs_briefly and began_at is not None:
            job = self._runtime.run_brief(work)
        else:
            job = self._runtime.run(Lane.WRITE, work)
        job.when_done(partial(self._finish, len(requests), sync, began_at))

    def retry(self) -> None:
        """Call now and then while the disk is full."""
        self._start()

    async def try_again(self) -> None:
        """If the disk was full, find out now whether it still is."""
        if _PART in self._health.full:
            self._retry_at = 0.0
            self._start()
            while self._busy and _PART in self._health.full:
                await self._runtime.run(Lane.WRITE, lambda: None)

    def sync(self) -> Future[None]:
        """Make everything added so far durable: its writes and the sync are one job."""
        durable: Future[None] = Future(self._runtime)
        if self.synced >= self.added and not self._health.failure:
            durable.resolve(None)
            return durable
        self._flushes.append((self.added, durable))
        self._sync_wanted = True
        if not self.together.depth:
            self._start()
        return durable

    async def let_flushes_pass(self) -> None:
        """Those that wait now. A sync is several requests, and each could wait for another's."""
        if self._flushes and self.pace.is_on:
            with suppress(OSError):
                await self._flushes[-1][1]

    async def sync_in_background(self) -> None:
        """Like `sync`, but later writes go on meanwhile, and a full disk is waited out."""
        goal = self.added
        await self.drain()
        if self.synced < goal:
            covered, covered_bytes = self.written, self._written_bytes
            self._syncs_aside += 1
            try:
                await self._runtime.run(Lane.COMMIT, self._guard.sync)
            finally:
                self._syncs_aside -= 1
            self._left_bytes = max(self._left_bytes, covered_bytes)
            self._count_syncs()
            self._note_synced(covered)
        self._health.raise_if_failed()

    async def write_aside(self, job: Callable[[Callable[[], None]], None]) -> None:
        """Run a job that writes to the device by itself, between two of the queue's.

        It is given the sync to use. One of its own could take the report of a lost write away.
        """
        try:
            await self._runtime.run(Lane.WRITE, partial(job, self._guard.sync))
        finally:
            self._count_syncs()
            if self._guard.error:
                self._health.fail("writing to the data device", self._guard.error)

    def _prepared(self, job: Future[None]) -> None:
        if job.error is not None:
            self._health.fail("preparing a write", job.error)

    def _write(self, requests: list[WriteRequest], sync: bool) -> list[tuple[int, int]]:
        """On the worker. Writes that touch are merged; returns those made."""
        made: list[tuple[int, int]] = []
        parts: list[Sequence[Buffer]] = []
        end = 0
        for request in requests:
            for prepare in request.before:
                prepare(False)
            for start, more in request.writes:
                if start != end and parts:
                    made.append(self._send(parts, end))
                parts.append(more)
                end = start + len(more) * BLOCK_BYTES
            if request.job:
                if parts:
                    made.append(self._send(parts, end))
                request.job_bytes += request.job() or 0
        if parts:
            made.append(self._send(parts, end))
        if sync:
            self._guard.sync()
        return made

    def _send(self, parts: list[Sequence[Buffer]], end: int) -> tuple[int, int]:
        buffers = parts[0] if len(parts) == 1 else join(parts)
        parts.clear()
        length = len(buffers) * BLOCK_BYTES
        self._device.write(end - length, buffers)
        return end - length, length

    def _finish(
        self, count: int, sync: bool, began_at: float | None, job: Future[list[tuple[int, int]]]
    ) -> None:
        self._busy = False
        health, counters = self._health, self._counters
        self._count_syncs()
        if job.error is not None:
            self._sync_wanted |= sync
            if is_full(job.error):
                self._retry_at = self._runtime.now() + RETRY_SECONDS
                health.set_full(_PART, True)
            else:
                health.fail("writing to the data device", job.error)
            self._fail_flushes()
            return
        if health.full:
            health.set_full(_PART, False)
        counters.device_writes += len(made := job.result())
        self.latest += made
        try:
            for _ in range(count):
                request = self.requests.popleft()
                counters.device_written_bytes += request.size_bytes + request.job_bytes
                self._written_bytes += request.size_bytes
                self.written += 1
                if request.written:
                    request.written()
        except Exception as error:
            health.fail("recording a finished write", error)
            self._fail_flushes()
            return
        if sync and began_at is not None:
            size_bytes = self._written_bytes - self._left_bytes
            self.pace.measure(size_bytes, self._runtime.now() - began_at)
        if sync or not self._has_cache:
            self._left_bytes = self._written_bytes
        if sync:
            self._note_synced(self.written)
        else:
            self._write_back(min(_WRITEBACK_BYTES, self.pace.most_bytes // 4))
        health.progress.notify()
        if self.requests or self._sync_wanted:
            self._start()

    def _write_back(self, least_bytes: int) -> None:
        """The log never overwrites what waits in the page cache, so waiting gains nothing."""
        if not self._is_writing_back and self._written_bytes - self._left_bytes >= least_bytes:
            self._is_writing_back = True
            sizes = self._written_bytes - self._left_bytes, self._written_bytes
            job = self._runtime.run(
                Lane.WRITEBACK, partial(self._guard.write_back, wait=self.pace.is_on)
            )
            job.when_done(partial(self._written_back, *sizes, self._runtime.now()))

    def _written_back(self, size_bytes: int, end: int, began_at: float, job: Future[None]) -> None:
        self._is_writing_back = False
        if job.error is not None:
            self._health.fail("writing to the data device", job.error)
            self._fail_flushes()
            return
        if end > self._left_bytes:
            self._left_bytes = end
            self.pace.measure(size_bytes, self._runtime.now() - began_at)
        self._write_back(min(_WRITEBACK_BYTES, self.pace.most_bytes // 4))
        self._health.progress.notify()

    def _fail_flushes(self) -> None:
        failure = self._health.failure
        while self._flushes:
            self._flushes.popleft()[1].fail(
                OSError(errno.EROFS, failure)
                if failure
                else OSError(errno.ENOSPC, f"no space left for {_PART}")
            )

    def _count_syncs(self) -> None:
        count = self._guard.count
        self._counters.device_syncs += count - self._syncs_counted
        self._syncs_counted = count

    def _note_synced(self, count: int) -> None:
        if count > self.synced:
            self.synced = count
            while self._unsynced and self._unsynced[0][0] <= count:
                self._unsynced.popleft()[1]()
            if self._health.failure:
                self._fail_flushes()
            while self._flushes and self._flushes[0][0] <= count:
                self._flushes.popleft()[1].resolve(None)
            self._health.progress.notify()

"""How the engine waits.

All engine state belongs to one thread. Whatever may wait is handed to `Runtime.run` as a job
that touches no engine state, and its result comes back through a `Future`. `ThreadRuntime` runs
jobs on worker threads; `InlineRuntime` runs them one by one in the caller, on an injected clock,
so the same engine replays traces and crashes deterministically.

A future never calls back from inside `resolve`, so engine code is not re-entered.
"""

import enum
import logging
import os
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from functools import partial
from queue import SimpleQueue
from select import POLLIN, poll
from typing import Any, Generic, TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)


class Lane(enum.Enum):
    """Lanes run side by side. Jobs of one lane run in order, except reads and compression."""

    WRITE = "write"
    #: For what a later job of the write lane would otherwise have to do first.
    AHEAD = "ahead"
    COMMIT = "commit"
    WRITEBACK = "writeback"
    CLEAN = "clean"
    COMPRESS = "compress"
    #: Apart, since writing a file's new part in advance may take a minute.
    GROW = "grow"
    READ = "read"
    #: Apart, so that an outage does not take the threads of local reads.
    REMOTE_READ = "remote read"
    CACHE_WRITE = "cache write"
    CACHE_READ = "cache read"

    # An enumeration's own is written in Python, and every job would pay for it.
    __hash__ = object.__hash__


class Future(Generic[T]):
    __slots__ = ("_callbacks", "_runtime", "_value", "done", "error")

    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime
        self._callbacks: list[Callable[[Future[T]], object]] = []
        self._value: Any = None
        self.error: Exception | None = None
        self.done = False

    def resolve(self, value: T) -> None:
        self._value, self.done = value, True
        if self._callbacks:
            self._runtime.soon(self._call_back)

    def fail(self, error: Exception) -> None:
        self.error, self.done = error, True
        if self._callbacks:
            self._runtime.soon(self._call_back)

    def result(self) -> T:
        if self.error is not None:
            raise self.error
        value: T = self._value
        return value

    def when_done(self, callback: Callable[["Future[T]"], object]) -> None:
        if self.done:
            self._runtime.soon(partial(callback, self))
        else:
            self._callbacks.append(callback)

    def __await__(self) -> Generator["Future[T]", None, T]:
        if not self.done:
            yield self
        return self.result()

    def _call_back(self) -> None:
        callbacks = self._callbacks
        try:
            while callbacks:
                callbacks.pop(0)(self)
        finally:
            if callbacks:
                self._runtime.soon(self._call_back)


class Signal:
    """Wakes everyone who waits for some state to change. Waiters check that state again."""

    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime
        self._next: Future[None] | None = None

    def wait(self) -> Future[None]:
        if self._next is None:
            self._next = Future(self._runtime)
        return self._next

    def notify(self) -> None:
        if self._next is not None:
            waiting, self._next = self._next, None
            waiting.resolve(None)


def _advance(coroutine: Coroutine[Any, None, T], outcome: Future[T], _: object = None) -> None:
    try:
        awaited = coroutine.send(None)
    except StopIteration as stop:
        outcome.resolve(stop.value)
    except Exception as error:
        outcome.fail(error)
    else:
        awaited.when_done(partial(_advance, coroutine, outcome))


def attempt(job: Callable[[], T], outcome: Future[T]) -> Callable[[], None]:
    """Run a job, and return the call that reports its outcome on the engine's thread."""
    try:
        return partial(outcome.resolve, job())
    except Exception as error:
        return partial(outcome.fail, error)


class Runtime(ABC):
    def __init__(self, clock: Callable[[], float], cpu_clock: Callable[[], float]) -> None:
        self.now = clock
        #: For telling what a piece of work has cost, on the thread that does it.
        self.cpu_seconds = cpu_clock
        self._ready: deque[Callable[[], object]] = deque()

    def spawn(self, coroutine: Coroutine[Any, None, T]) -> Future[T]:
        """Start a coroutine at once. It may await only this module's futures."""
        outcome: Future[T] = Future(self)
        _advance(coroutine, outcome)
        return outcome

    def soon(self, callback: Callable[[], object]) -> None:
        self._ready.append(callback)

    def yield_now(self) -> Future[None]:
        """Go on once the engine's present step has ended."""
        outcome: Future[None] = Future(self)
        self.soon(partial(outcome.resolve, None))
        return outcome

    def pause(self) -> Future[None]:
        """Let clients be served between two steps of long work."""
        return self.run(Lane.CLEAN, lambda: None)

    @abstractmethod
    def run(self, lane: Lane, job: Callable[[], T]) -> Future[T]:
        """Run a job that may wait."""

    def run_brief(self, job: Callable[[], T]) -> Future[T]:
        """Run a job of the write lane that is likely to wait less than a worker takes to wake."""
        return self.run(Lane.WRITE, job)

    def attend(self, step: Callable[[], None]) -> None:
        """Call the engine from outside. What that makes ready may be done at once."""
        step()

    @abstractmethod
    def poll(self) -> None:
        """Do the work that is ready."""

    @abstractmethod
    def wait(self, future: Future[T]) -> T:
        """Drive the engine until the future is done. Not for use inside the engine."""

    @abstractmethod
    def close(self) -> None:
        """Drop queued work, and wait for running jobs."""


class InlineRuntime(Runtime):
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__(clock, clock)
        self._jobs: deque[tuple[Lane, Callable[[], Any], Future[Any]]] = deque()

    def run(self, lane: Lane, job: Callable[[], T]) -> Future[T]:
        outcome: Future[T] = Future(self)
        self._jobs.append((lane, job, outcome))
        return outcome

    def step(self) -> bool:
        """Do one piece of work. False if there is none."""
        if self._ready:
            self._ready.popleft()()
        elif self._jobs:
            _, job, outcome = self._jobs.popleft()
            attempt(job, outcome)()
        else:
            return False
        return True

    def poll(self) -> None:
        while self.step():
            pass

    def wait(self, future: Future[T]) -> T:
        while not future.done:
            if not self.step():
                raise RuntimeError("the engine waits for something that nothing will bring about")
        return future.result()

    def close(self) -> None:
        self._jobs.clear()
        self._ready.clear()


class ThreadRuntime(Runtime):
    """An event loop watches `fileno()` and calls `poll()` when it is readable."""

    READ_THREADS = 16
    #: So many keep up with the engine's thread on any data.
    COMPRESS_THREADS = 3

    def __init__(self) -> None:
        super().__init__(time.monotonic, time.thread_time)
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._finished: deque[Callable[[], None]] = deque()
        self._queues: dict[Lane, SimpleQueue[Any]] = {lane: SimpleQueue() for lane in Lane}
        self._threads: dict[Lane, list[threading.Thread]] = {lane: [] for lane in Lane}
        self._awake = False
        self._closed = False
        self._last_write: Future[Any] | None = None
        #: If this is set, brief jobs run on the engine's own thread, which lets go of the lock
        #: meanwhile. Whoever has set it can then look at the engine, should a job stall.
        self.standstill: threading.Lock | None = None
        self.brief_count = 0

    def fileno(self) -> int:
        return self._wakeup

    def soon(self, callback: Callable[[], object]) -> None:
        self._ready.append(callback)
        if not self._awake:
            self._awake = True
            os.eventfd_write(self._wakeup, 1)

    def run(self, lane: Lane, job: Callable[[], T]) -> Future[T]:
        if not self._threads[lane]:
            self._start(lane)
        outcome: Future[T] = Future(self)
        self._queues[lane].put((job, outcome))
        if lane is Lane.WRITE:
            self._last_write = outcome
        return outcome

    def run_brief(self, job: Callable[[], T]) -> Future[T]:
        if not self.standstill:
            return self.run(Lane.WRITE, job)
        outcome: Future[T] = Future(self)
        # Not at once: the caller is in the middle of a change, and has replies to send.
        self.soon(partial(self._run_here, job, outcome))
        return outcome

    def _run_here(self, job: Callable[[], T], outcome: Future[T]) -> None:
        if not self.standstill or (self._last_write and not self._last_write.done):
            self._last_write = outcome
            self._queues[Lane.WRITE].put((job, outcome))
            return
        self.brief_count += 1
        self.standstill.release()
        try:
            report = attempt(job, outcome)
        finally:
            self.standstill.acquire()
        report()

    def pause(self) -> Future[None]:
        outcome: Future[None] = Future(self)
        self._finished.append(partial(outcome.resolve, None))
        os.eventfd_write(self._wakeup, 1)
        return outcome

    def poll(self) -> None:
        try:  # noqa: SIM105 (`suppress` costs each flush three calls)
            os.eventfd_read(self._wakeup)
        except BlockingIOError:
            pass
        self._awake = True
        try:
            # Only what has finished by now, so that busy workers cannot starve the clients.
            for _ in range(len(self._finished)):
                self._finished.popleft()()
            while self._ready:
                self._ready.popleft()()
        finally:
            self._awake = False
            if self._ready:
                os.eventfd_write(self._wakeup, 1)

    def attend(self, step: Callable[[], None]) -> None:
        # It spares each flush a trip through the event loop, and three system calls.
        if self._awake:
            step()
            return
        self._awake, ready = True, self._ready
        try:
            step()
            while ready:
                try:
                    ready.popleft()()
                except Exception:
                    # It is not the caller's, who would drop a client for it.
                    log.exception("a callback of the engine has failed")
        finally:
            self._awake = self._closed
            if ready and not self._closed:
                os.eventfd_write(self._wakeup, 1)

    def wait(self, future: Future[T]) -> T:
        watcher = poll()
        watcher.register(self._wakeup, POLLIN)
        while not future.done:
            watcher.poll()
            self.poll()
        return future.result()

    def close(self) -> None:
        if self._closed:
            return
        # Coroutines that are collected later must not signal a closed descriptor.
        self._closed = self._awake = True
        for lane, threads in self._threads.items():
            for _ in threads:
                self._queues[lane].put(None)
            for thread in threads:
                thread.join()
        os.close(self._wakeup)

    def _start(self, lane: Lane) -> None:
        reads = lane in (Lane.READ, Lane.REMOTE_READ, Lane.CACHE_READ)
        count = self.READ_THREADS if reads else 1
        if lane is Lane.COMPRESS:
            count = min(self.COMPRESS_THREADS, len(os.sched_getaffinity(0)))
        for _ in range(count):
            thread = threading.Thread(target=self._work, args=[lane], name=lane.value, daemon=True)
            thread.start()
            self._threads[lane].append(thread)

    def _work(self, lane: Lane) -> None:
        while (item := self._queues[lane].get()) and not self._closed:
            self._finished.append(attempt(*item))
            # The job holds its buffers; do not keep them while idle.
            del item
            os.eventfd_write(self._wakeup, 1)

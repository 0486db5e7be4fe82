"""An operation is written once, as a coroutine of the engine's runtime, and given a `Job`."""

from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ftl.core.errors import VolumeError
from ftl.core.runtime import Future, Signal
from ftl.engine.layout import Progress
from ftl.volume.opening import OpenVolume
from nbdseq.server import Server

T = TypeVar("T")


class InterruptedJobError(VolumeError):
    """The command was interrupted or killed, or the server is stopping."""


class Job:
    def __init__(
        self,
        volume: OpenVolume,
        server: Server | None,
        progress: Progress,
        figures: dict[str, float] | None = None,
    ) -> None:
        self.volume = volume
        #: None if the command has opened the volume itself.
        self.server = server
        #: What the server publishes, by the keys of `monitor.figures.RUNNING`.
        self.figures = {} if figures is None else figures
        self._progress = progress
        self._runtime = volume.engine.runtime
        self._ticked = Signal(self._runtime)
        self._interruption: str | None = None
        #: Set by whoever runs the job.
        self.put_question: Callable[[Any], None] = lambda question: self.hear(None)
        self._answers: list[Any] = []
        self._is_answered = False

    async def step(self, done: int, total: int) -> None:
        """Report progress and let clients be served. Await it only where the work may end."""
        self._progress(done, total)
        await self._runtime.pause()
        self._end_if_interrupted()

    def report(self, done: int, total: int) -> None:
        """`step` for a worker, which does not hold clients up."""
        self._progress(done, total)
        self._end_if_interrupted()

    async def rest(self, seconds: float) -> None:
        """Until the first tick after that time. The work may end here too."""
        until = self._runtime.now() + seconds
        while self._runtime.now() < until and not self._interruption:
            await self._ticked.wait()
        self._end_if_interrupted()

    async def unless_interrupted(self, work: Coroutine[Any, None, T]) -> T:
        """For work that may wait out an outage, and that the engine can be stopped under."""
        outcome = self._runtime.spawn(work)
        outcome.when_done(lambda _: self.tick())
        while not outcome.done:
            self._end_if_interrupted()
            await self._ticked.wait()
        return outcome.result()

    async def ask(self, question: Any) -> list[Any]:
        """Have the command find something out. It may reach what a server cannot, or must not wait
        for. The question and each answer are plain JSON values."""
        self._answers, self._is_answered = [], False
        self.put_question(question)
        while not self._is_answered:
            self._end_if_interrupted()
            await self._ticked.wait()
        return self._answers

    def hear(self, answer: Any) -> None:
        """None follows the last."""
        self._is_answered = answer is None
        if answer is not None:
            self._answers.append(answer)

    def tick(self) -> None:
        self._ticked.notify()

    def interrupt(self, reason: str) -> None:
        """Safe in a signal handler. Work that has no step left runs to its end."""
        self._interruption = self._interruption or reason

    def _end_if_interrupted(self) -> None:
        if self._interruption:
            raise InterruptedJobError(self._interruption)


@dataclass(frozen=True)
class Operation:
    #: A command and its server can be of different releases, so a name keeps its meaning.
    name: str
    #: Takes the job and keyword arguments. Those, and its result, are plain JSON values.
    work: Callable[..., Coroutine[Any, None, Any]]
    #: Whether it needs the volume open for writing.
    writes: bool = True
    #: A server runs the operations of one queue one after another.
    queue: str = "changes"
    #: Whether its change is durable once it returns, so that no later failure takes it back.
    settles: bool = False
    #: Runs in the command, given the volume's directory and what the work has asked.
    answer: Callable[[Path, Any], Iterable[Any]] = lambda path, question: ()

    def start(self, job: Job, arguments: dict[str, Any]) -> Future[Any]:
        engine = job.volume.engine
        if self.writes and engine.read_only:
            raise VolumeError("the volume is served read-only; stop that server first")
        try:
            coroutine = self.work(job, **arguments)
        except TypeError:
            raise other_release() from None
        return engine.runtime.spawn(coroutine)


def other_release() -> VolumeError:
    return VolumeError("the volume's server is of another release, and cannot do this; restart it")

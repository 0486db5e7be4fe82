"""Small reads that missed the page cache, several to a job: waking a worker costs more than a read.

A worker fills a buffer of its own, so a caller that gives up on a read has nothing to fear from it.
"""

from collections.abc import Callable
from functools import partial

from ftl.core.buffers import aligned_bytes
from ftl.core.runtime import Future, Lane, Runtime
from ftl.devices.base import Source

_READS_PER_JOB = 16

#: Byte ranges of the device, each an offset and a length.
Pieces = list[tuple[int, int]]
#: The pieces' bytes, one after the other, or why they could not be read.
Result = bytearray | Exception
_Read = tuple[Pieces, Callable[[Result], None]]


class ReadBatcher:
    def __init__(self, device: Source, runtime: Runtime, lane: Lane) -> None:
        self._device = device
        self._runtime = runtime
        self._lane = lane
        self._batch: list[_Read] = []

    def read(self, pieces: Pieces, done: Callable[[Result], None]) -> None:
        """`done` is called in a later step of the engine."""
        if not self._batch:
            self._runtime.soon(self._dispatch)
        self._batch.append((pieces, done))

    def _dispatch(self) -> None:
        reads, self._batch = self._batch, []
        for start in range(0, len(reads), _READS_PER_JOB):
            group = reads[start : start + _READS_PER_JOB]
            job = partial(_read_each, self._device, [pieces for pieces, _ in group])
            self._runtime.run(self._lane, job).when_done(partial(_finish, group))


def _finish(reads: list[_Read], job: Future[list[Result]]) -> None:
    for (_, done), result in zip(reads, job.result(), strict=True):
        done(result)


def _read_each(device: Source, reads: list[Pieces]) -> list[Result]:
    """On a worker."""
    ranges = [piece for pieces in reads for piece in pieces]
    if len(ranges) > 1:
        for offset, length in ranges:
            device.prefetch(offset, length)
    results: list[Result] = []
    for pieces in reads:
        try:
            buffer = aligned_bytes(sum(length for _, length in pieces))
            rest = memoryview(buffer)
            for offset, length in pieces:
                device.read(offset, [rest[:length]])
                rest = rest[length:]
            results.append(buffer)
        except Exception as error:
            results.append(error)
    return results

"""A disk with modelled time, and a runtime whose clock follows it, so that waits can be counted.

The disk serves one request at a time, in order of arrival. Writes stay in its page cache until they
are written back or synced, and every read is cold. The processor takes no time.
"""

import heapq
from collections import deque
from itertools import count

from ftl.core.runtime import InlineRuntime, Lane, attempt
from tests.ftl.harness import BLOCK, MemoryDevice

_REQUEST_BYTES = 1 << 20


class TimedDisk(MemoryDevice):
    is_host_storage = True

    def __init__(self, size_bytes):
        super().__init__(size_bytes)
        self.cached, self.erase_block_bytes = False, 4 << 20
        self.limits = None
        #: How far the job in hand has got.
        self.job_seconds = self._free_at = 0.0
        self._dirty = []

    def limit(self, iops=500, bytes_per_second=100e6):
        self.limits = iops, bytes_per_second

    def read(self, offset, buffers):
        super().read(offset, buffers)
        self._serve([sum(map(len, buffers))])

    def write(self, offset, buffers):
        super().write(offset, buffers)
        self._dirty.append(len(buffers) * BLOCK)

    def write_back(self, *, wait):
        dirty, self._dirty = self._dirty, []
        self._serve(dirty)

    def sync(self):
        super().sync()
        self.write_back(wait=True)

    def _serve(self, lengths):
        at = max(self.job_seconds, self._free_at)
        for length in lengths if self.limits else ():
            iops, bytes_per_second = self.limits
            at += max(-(-length // _REQUEST_BYTES) / iops, length / bytes_per_second)
        self.job_seconds = self._free_at = at


class TimedRuntime(InlineRuntime):
    """A job does its work when it starts, and reports when the disk would have finished."""

    def __init__(self, disk, clock):
        super().__init__(clock)
        self._disk, self._clock = disk, clock
        self._events, self._order, self._busy = [], count(), set()

    def after(self, seconds, call):
        heapq.heappush(self._events, (self._clock.seconds + seconds, next(self._order), call))

    def step(self):
        if self._ready:
            self._ready.popleft()()
        elif job := next((each for each in self._jobs if each[0] not in self._busy), None):
            self._jobs = deque(each for each in self._jobs if each is not job)
            self._start(*job)
        elif self._events:
            self._clock.seconds, _, call = heapq.heappop(self._events)
            call()
        else:
            return False
        return True

    def _start(self, lane, job, outcome):
        self._disk.job_seconds = self._clock.seconds
        report = attempt(job, outcome)
        self._busy |= {lane} - {Lane.READ}
        seconds = self._disk.job_seconds - self._clock.seconds
        self.after(seconds, lambda: (self._busy.discard(lane), report()))

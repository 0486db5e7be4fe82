"""Running jobs that mostly sleep side by side."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from tests.rigs.commands import RigError

_MOST_LATE_SHARE = 0.05


class Pace:
    """Keeps one job's set-up from taking the CPU while another is being measured."""

    def __init__(self, jobs):
        self._barrier = threading.Barrier(jobs)
        self._interrupted = threading.Event()

    def await_the_others(self):
        with suppress(threading.BrokenBarrierError):
            self._barrier.wait()

    def sleep_until(self, moment=0):
        """Raises if the run has been interrupted, even when there is no need to sleep."""
        if self._interrupted.wait(max(0, moment - time.monotonic())):
            raise KeyboardInterrupt

    def run(self, job):
        try:
            return job(self)
        finally:
            self._barrier.abort()

    def interrupt(self):
        self._interrupted.set()
        self._barrier.abort()


def side_by_side(jobs):
    """Call each with the one `Pace`, and return their results. A failure waits for the others."""
    pace = Pace(len(jobs))
    with ThreadPoolExecutor(len(jobs)) as pool:
        try:
            futures = [pool.submit(pace.run, job) for job in jobs]
            for future in futures:
                future.exception()
        finally:
            pace.interrupt()
    return [future.result() for future in futures]


def require_punctual(what, seconds, planned_seconds):
    """A late run would be charged too much of what is written on a timer."""
    if planned_seconds and seconds > planned_seconds * (1 + _MOST_LATE_SHARE) + 1:
        raise RigError(
            f"{what} took {seconds:.0f} s, not {planned_seconds:.0f}: too busy a machine"
        )

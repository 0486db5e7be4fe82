"""A volume's chores on a machine whose clocks the test sets, and which it switches on and off."""

import time
from random import Random

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import snapshots_of
from nbdseq.backup.retention import Reading
from nbdseq.control.job import Job
from nbdseq.routine.checks import Checker
from nbdseq.routine.ledger import Ledger
from nbdseq.routine.routine import Timekeeper
from nbdseq.routine.snapshots import Snapshotter

MINUTE, HOUR, DAY, YEAR = 60, 3600, 86400, 365 * 86400
TODAY = 1_800_000_000


class Machine:
    def __init__(self, path, monkeypatch):
        self.path, self.time, self.uptime, self._boots = path, TODAY, 0, 0
        #: The arguments of each check that has ended, and how many steps one may take.
        self.checks, self.most_steps = [], None
        self._random, read, gmtime = Random(0), Reading.now, time.gmtime
        monkeypatch.setattr(time, "time", lambda: float(self.time))
        monkeypatch.setattr(time, "gmtime", lambda at=None: gmtime(self.time if at is None else at))
        monkeypatch.setattr(time, "clock_gettime", lambda clock: float(self.uptime))
        monkeypatch.setattr("nbdseq.routine.checks.time", self._clocks())
        monkeypatch.setattr("nbdseq.routine.routine.time", self._clocks())
        monkeypatch.setattr(Reading, "now", lambda: read()._replace(boot=str(self._boots)))
        self.boot()

    def _clocks(machine):
        class Clocks:
            def monotonic(self):
                return machine.uptime

            def __getattr__(self, name):
                return getattr(time, name)

        return Clocks()

    def boot(self):
        self.uptime, self._boots = 20, self._boots + 1
        self._runtime = InlineRuntime(lambda: 0.0)
        self.volume = OpenVolume(self.path, self._runtime, OpenOptions())
        self.snapshots, self.ledger = snapshots_of(self.volume.engine), Ledger(self.volume)
        self._chores = [
            Snapshotter(self.ledger, self._perform),
            Checker(self.volume, self.ledger, self._perform),
            Timekeeper(self.ledger),
        ]

    def reboot(self, *, off=0, clock=None):
        """As after a power cut, the routine saves nothing."""
        self.volume.close()
        self.time = self.time + off if clock is None else clock
        self.boot()

    def do(self, work):
        result = self._runtime.wait(self._runtime.spawn(work))
        self._runtime.poll()
        return result

    def set(self, **settings):
        self.do(self.ledger.change(**settings))

    def write(self):
        self._runtime.wait(self.volume.engine.write(0, self._random.randbytes(4096)))

    def look(self):
        for chore in self._chores:
            self.do(chore.look())

    def run(self, seconds, *, step=HOUR, writes=True):
        for _ in range(seconds // step):
            if writes:
                self.write()
            self.time, self.uptime = self.time + step, self.uptime + step
            self.look()

    def names(self):
        return [each.name for each in self.snapshots.all()]

    def hours_old(self):
        return [round((self.time - each.created_at) / HOUR) for each in self.snapshots.all()]

    async def _perform(self, operation, arguments):
        steps = []

        def progress(done, total):
            steps.append(done)
            if self.most_steps and len(steps) > self.most_steps:
                job.interrupt("the machine is switched off")

        await operation.start(job := Job(self.volume, None, progress), arguments)
        if operation.queue == "check":
            self.checks.append(arguments)

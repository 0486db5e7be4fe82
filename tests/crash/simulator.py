"""Runs a client on the real engine, and cuts it. A kind and a seed decide everything.

A cut copies the machine as that failure would leave it. The copy is recovered, and may be cut again
while it recovers. It must hold what was promised and audit clean, and then take writes to every
block. Either the first machine then goes on, or the copy takes its place, so that cuts form chains.

A short run is cut at every write, sync and commit; a long one at random.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial
from random import Random
from unittest.mock import patch

from tests.crash import damage, inside
from tests.crash.client import Client
from tests.crash.kinds import KILL, KINDS
from tests.crash.machine import Machine
from tests.crash.media import unobserved
from tests.ftl.harness import BLOCK

_SITES = {"half written", "written", "discarded", "sync", "synced", "commit", "committed", "reply"}
_SITES |= {"full"}
_DEEPEST = 3


class ViolationError(AssertionError):
    #: As it was when the run ended.
    machine = None


class _Leave(BaseException):
    """Unwinds through the engine, which catches only `Exception`."""

    def __init__(self, successor=None, violation=None):
        self.successor, self.violation = successor, violation


class Run:
    def __init__(self, name, seed, cuts=100, quick=False):
        """Ends after this many cuts. With fewer, it is the beginning of the same run.

        If `quick`, every cut is verified, but only one in ten is audited and written over.
        """
        self._quick = quick
        self._name, self._seed, self._limit = name, seed, cuts
        self._kind = KINDS[name]
        self._random = Random(f"{name} {seed}")
        self._short = seed % 3 == 0
        #: Cuts by failure, by site and by what the engine was doing.
        self.tally = Counter()

    def play(self):
        with ExitStack() as lowered:
            for name, value in self._kind.limits.items():
                lowered.enter_context(patch(name, value))
            return self._play()

    def _play(self):
        machine = Machine(self._kind, self._random.random())
        try:
            with self._blaming(machine, "the start"):
                self._age(machine)
            while machine:
                try:
                    with self._blaming(machine, "no cut"):
                        self._serve(machine)
                except _Leave as leave:
                    if leave.violation:
                        raise
                    machine = leave.successor
        except _Leave as leave:
            raise leave.violation from leave.violation.__cause__
        return self.tally

    def _age(self, machine):
        machine.open()
        if self._kind.ballast:
            machine.fill_around_the_windows()
        client = Client(machine)
        for _ in range(3 * bool(self._kind.damage)):
            client.grow()
            client.drain()
        if self._random.random() < 0.85 or self._kind.fills_up or self._kind.as_shipped:
            client.fill()
            for _ in range(self._kind.snapshots and self._random.randint(1, 3)):
                client.scatter(self._random.choice([0, 5, 30]))
                if self._kind.fills_up:
                    client.fill()
                client.zero()
                client.take_snapshot()
                client.drain()
            spare_blocks = machine.geometry.data_bytes // BLOCK - machine.geometry.blocks
            if self._kind.as_shipped:
                client.wear(spare_blocks * BLOCK)
            else:
                client.scatter(min(spare_blocks * 3 // 2, 4000))
            for _ in range(self._random.choice([0, 10, 40])):
                client.request()
            client.drain()

    def _serve(self, machine):
        random, client = self._random, Client(machine)
        share = 1 if self._short else random.choice([0.03, 0.1, 0.2])
        machine.observe = partial(self._observe, machine, share, 1)
        for _ in range(random.randrange(10, 120)):
            if self._kind.snapshots and not machine.promises.by_name and random.random() < 0.9:
                client.take_snapshot()
            if random.random() < 0.2:
                machine.staging.remember(random)
            if random.random() < 0.05 and KILL in self._kind.cuts and not self._kind.sites:
                with self._killing_in_mid_copy(machine):
                    client.request()
            else:
                client.request()
        client.drain()
        machine.verify()
        if random.random() < 0.3:
            machine.stop()
            machine.open()
            machine.verify()

    def _observe(self, machine, share, depth, site):
        if site == "full":
            share = max(share, 0.3)
        if self._kind.as_shipped and machine.engine and "during cleaning" in _activities(machine):
            # That is a short part of the life of a large segment.
            share = max(share, 0.5)
        if depth > 1 and site == "discarded":
            # Few recoveries discard, and those that do may destroy what a rebuild would need.
            share = max(share, 0.3)
        sites = self._kind.sites if depth == 1 and self._kind.sites else _SITES
        if site in sites and self._random.random() < share:
            self._cut(machine, self._random.choice(self._kind.cuts), site, depth)

    def _cut(self, machine, cut, site, depth, staging_file=None):
        random = self._random
        if self.tally["cuts"] >= self._limit:
            raise _Leave
        self.tally.update(["cuts", cut.name, f"at {site}", *_activities(machine)])
        self.tally.update(_features(machine))
        wreck = machine.after(cut, random.random(), staging_file)
        with self._blaming(wreck, f"a cut at {site!r}"):
            self._recover(wreck, depth)
            thorough = random.random() < 0.1 or not self._quick
            if thorough:
                self.tally["audited"] += 1
                wreck.audit()
            if self._kind.damage and random.random() < self._kind.damage:
                wreck.observe = unobserved
                wreck = damage.suffer(wreck, self.tally)
                wreck.audit()
            if not self._short and random.random() < 0.15:
                self.tally["chained"] += 1
                raise _Leave(wreck)
            if thorough:
                wreck.observe = unobserved
                Client(wreck).fill()
                wreck.flush()
                wreck.verify()

    def _recover(self, wreck, depth):
        random = self._random
        if not wreck.must_rebuild and random.random() < 0.1:
            wreck.open(read_only=True)
            wreck.verify()
            wreck.audit()
        if depth < _DEEPEST:
            share = 1 if depth == 1 and random.random() < 0.01 else 0.015
            wreck.observe = partial(self._observe, wreck, share, depth + 1)
        if wreck.must_rebuild and random.random() < 0.2:
            self.tally["rebuilt twice"] += 1
            wreck.rebuild()
            wreck.must_rebuild = True
        wreck.open()
        wreck.verify()

    @contextmanager
    def _killing_in_mid_copy(self, machine):
        """Watch staging from line to line, and kill while a line is changing it."""
        before = bytes(machine.staging.memory)
        kills_left = 3

        def on_line(frame, event, argument):
            nonlocal before, kills_left
            if kills_left and machine.staging.memory != before:
                if self._random.random() < 0.3:
                    kills_left -= 1
                    half = machine.staging.half_changed(before, self._random)
                    self._cut(machine, KILL, "half copied", 1, half)
                before = bytes(machine.staging.memory)
            return on_line

        def on_call(frame, event, argument):
            return on_line if inside.runs_in_staging(frame, machine.engine) else None

        tracer = sys.gettrace()
        sys.settrace(on_call)
        try:
            yield
        finally:
            sys.settrace(tracer)

    @contextmanager
    def _blaming(self, machine, moment):
        try:
            yield
        except Exception as error:
            violation = ViolationError(
                f"{type(error).__name__}: {error}\n"
                f"after {moment}; so far: {', '.join(machine.history[-6:]) or 'nothing'}\n"
                f"replay: python -m tests.crash.soak --kind {self._name} --seed {self._seed}"
                + " --quick"
                * self._quick
            )
            violation.__cause__, violation.machine = error, machine
            raise _Leave(violation=violation) from None


def _features(machine):
    has = {
        "with snapshots": machine.promises.by_name,
        "after cleaning": machine.engine and machine.engine.counters.cleaned_segments,
        "after a delta": machine.engine and inside.has_deltas(machine.engine),
        "with rot": machine.rotten(),
        "after healing": machine.engine and machine.engine.counters.healed_blocks,
        "after growth": machine.size_bytes > machine.geometry.size_bytes,
        "after damage": any(event.startswith("damage") for event in machine.history),
    }
    return [feature for feature, now in has.items() if now]


def _activities(machine):
    """For the tally alone, which shows that cuts reach the hard moments."""
    if machine.engine is None:
        return ["during rebuild" if machine.must_rebuild else "during recovery"]
    doing = inside.activities(machine.engine)
    doing += ["a rollback"] * bool(machine.promises.rolling_back)
    doing += ["defrag"] * machine.is_defragmenting
    doing += ["repair"] * machine.is_repairing
    return [f"during {activity}" for activity in doing]

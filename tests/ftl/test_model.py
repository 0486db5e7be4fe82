"""The volume against a bytearray. Tiny segments keep the cleaner busy throughout."""

import random
from contextlib import closing

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from ftl.core.findings import Findings
from ftl.core.units import GIB, KIB, MIB
from ftl.placement import PLACEMENTS
from ftl.volume.create_options import CreateOptions
from tests.crash.client import Echoes
from tests.ftl.kinds import KINDS, Kind
from tests.rigs.tiers import quick_only

WINDOW = MIB
BLOCK = 4096

aligned = st.integers(0, WINDOW // BLOCK - 1).map(lambda block: block * BLOCK)
offsets = aligned | st.integers(0, WINDOW - 1)
lengths = st.integers(1, 80).map(lambda blocks: blocks * BLOCK) | st.integers(1, 3 * BLOCK)
seeds = st.integers(0, 1 << 32)


def machine_for(kind, base, snapshots=False):
    """The model covers one window of the volume, from `base`."""

    class Machine(RuleBasedStateMachine):
        @initialize(seed=seeds, placement=st.sampled_from(sorted(PLACEMENTS)))
        def start(self, seed, placement):
            self.volume = kind.harness(seed, placement=placement)
            self.model = bytearray(WINDOW)
            self.random = random.Random(seed)
            self.payload = Echoes(0.8 * (kind.options.get("compression") == "delta"))

        @rule(offset=offsets, length=lengths)
        def write(self, offset, length):
            length = min(length, WINDOW - offset)
            if "compression" in kind.options:
                data = self.payload(self.random, length + -length % 512)[:length]
            else:
                data = self.random.randbytes(length)
            self.volume.write(base + offset, data)
            self.model[offset : offset + len(data)] = data

        @rule(count=st.integers(50, 400))
        def write_scattered(self, count):
            for _ in range(count):
                self.write(int(self.random.random() ** 2 * WINDOW) // BLOCK * BLOCK, BLOCK)

        @rule(count=st.integers(1, 400))
        def write_one_payload_to_many_blocks(self, count):
            places = [int(self.random.random() ** 4 * WINDOW) // BLOCK for _ in range(count)]
            payload = self.random.randbytes(BLOCK)
            blocks = np.array(places) + base // BLOCK
            self.volume.runtime.wait(self.volume.engine.scatter(blocks, memoryview(payload)))
            for place in places:
                self.model[place * BLOCK : (place + 1) * BLOCK] = payload

        @rule(offset=aligned)
        def write_what_looks_like_a_summary(self, offset):
            data = self.volume.volume_id + self.random.randbytes(BLOCK - 16)
            self.volume.write(base + offset, data)
            self.model[offset : offset + BLOCK] = data

        @rule(offset=offsets, length=lengths, allocate=st.booleans())
        def zero(self, offset, length, allocate):
            length = min(length, WINDOW - offset)
            self.volume.zero(base + offset, length, allocate)
            self.model[offset : offset + length] = bytes(length)

        @rule(offset=offsets, length=lengths, cached=st.booleans())
        def read(self, offset, length, cached):
            self.volume.device.cached = cached
            length = min(length, WINDOW - offset)
            assert self.volume.read(base + offset, length) == self.model[offset : offset + length]

        @rule(offset=offsets)
        def block_status(self, offset):
            for extent in self.volume.engine.extents(base + offset, WINDOW - offset):
                assert 0 < extent.length <= WINDOW - offset
                if extent.zero:
                    assert self.model[offset : offset + extent.length] == bytes(extent.length)
                offset += extent.length

        @rule()
        def flush(self):
            self.volume.flush()

        @rule(seconds=st.sampled_from([0.5, 2, 6]))
        def idle(self, seconds):
            self.volume.idle(seconds)

        @rule(clean=st.booleans(), placement=st.sampled_from(sorted(PLACEMENTS)))
        def restart(self, clean, placement):
            if clean:
                self.volume.stop()
            self.volume.open(read_only=True)
            self.compare()
            self.volume.open(placement=placement)

        @precondition(lambda self: kind.rebuilds)
        @rule()
        def lose_the_directory(self):
            self.volume.flush()
            assert self.volume.rebuild() == []

        def compare(self):
            assert self.volume.read(base, WINDOW) == self.model

        def teardown(self):
            if hasattr(self, "model"):
                self.compare()
                if kind.checksums:
                    assert self.volume.audit() == Findings()

    class WithSnapshots(Machine):
        """Each snapshot is a copy of the model."""

        @initialize()
        def have_none(self):
            self.copies, self.taken = {}, 0

        def run(self, work):
            return self.volume.runtime.wait(self.volume.runtime.spawn(work))

        @precondition(lambda self: len(self.copies) < 5)
        @rule(count=st.integers(0, 200))
        def take_snapshot(self, count):
            self.taken += 1
            self.run(self.volume.engine.snapshots.create(name := f"s{self.taken}"))
            self.copies[name] = bytes(self.model)
            self.write_scattered(count)

        @precondition(lambda self: self.copies)
        @rule()
        def delete_snapshot(self):
            self.run(
                self.volume.engine.snapshots.delete(name := self.random.choice([*self.copies]))
            )
            del self.copies[name]

        @precondition(lambda self: self.copies)
        @rule()
        def roll_back(self):
            name = self.random.choice([*self.copies])
            for destroyed in self.run(self.volume.engine.snapshots.rollback(name, force=True)):
                del self.copies[destroyed]
            assert [*self.copies][-1] == name
            self.model[:] = self.copies[name]

        @precondition(lambda self: self.copies)
        @rule()
        def restore_from_an_incremental_backup(self):
            names = [*self.copies, None]
            since, until = (names[i] for i in sorted(self.random.sample(range(len(names)), 2)))
            restored, goal, at = (
                bytearray(self.copies[since]),
                self.copies.get(until, self.model),
                0,
            )
            while at < WINDOW:
                changes = self.volume.engine.snapshots.changes(since, until, base + at, WINDOW - at)
                for length, changed in changes:
                    if changed:
                        restored[at : at + length] = goal[at : at + length]
                    at += length
            assert (at, restored) == (WINDOW, goal)

        def compare(self):
            super().compare()
            engine = self.volume.engine
            assert [snapshot.name for snapshot in engine.snapshots.all()] == [*self.copies]
            for name, copy in self.copies.items():
                with closing(engine.snapshots.open(name)) as view:
                    assert self.volume.runtime.wait(view.read(base, WINDOW)) == copy
                    at = 0
                    for length, _, zero in view.extents(base, WINDOW):
                        assert not zero or copy[at : at + length] == bytes(length)
                        at += length

    return WithSnapshots if snapshots else Machine


@pytest.mark.parametrize(
    "name", quick_only([*KINDS], "log-delta", "log-lz4-cached", "direct", "partition", "nameless")
)
def test_a_volume_behaves_like_a_bytearray(name):
    examples = 30 if name == "log" else 8
    run_state_machine_as_test(machine_for(KINDS[name], 0), settings=settings(max_examples=examples))


@pytest.mark.parametrize("name", ["log-small-map-cache", "log-lz4-cached"])
def test_snapshots_behave_like_copies_of_it(name):
    machine = machine_for(KINDS[name], 0, snapshots=True)
    run_state_machine_as_test(machine, settings=settings(max_examples=4))


def test_offsets_past_4_gib_behave_the_same():
    kind = Kind(CreateOptions(5 * GIB, 0.2, 1024 * KIB), options={"map_cache_bytes": 3000})
    run_state_machine_as_test(
        machine_for(kind, 4 * GIB - WINDOW // 2), settings=settings(max_examples=4)
    )

"""One damaged block, anywhere on a device with snapshots, never gives wrong data unannounced."""

import errno
from contextlib import closing
from functools import cache
from random import Random

import pytest

from ftl.core.errors import DamageError
from ftl.layouts.log.cleaner.quarantine import CONFIRM_SECONDS
from tests.crash.client import Client
from tests.crash.kinds import DIRECTORY_LOST, KILL, KILL_AND_RECOVER, KINDS
from tests.crash.machine import Machine
from tests.ftl.harness import BLOCK


def contents(machine):
    """By snapshot and block, the bytes; or None for an error."""
    snapshots, found = machine.engine.snapshots, {}
    for name in (snapshot.name for snapshot in snapshots.all()):
        with closing(snapshots.open(name)) as view:
            for offset in range(0, view.size_bytes, BLOCK):
                try:
                    found[name, offset] = machine.wait(view.read(offset, BLOCK))
                except OSError as error:
                    assert error.errno == errno.EIO
                    found[name, offset] = None
    return found


@cache
def used(seed):
    machine = Machine(KINDS["snapshots"], seed)
    machine.open()
    client = Client(machine)
    client.fill()
    for request in [client.take_snapshot] * 4 + [client.delete_snapshot, client.take_snapshot]:
        request()
        client.drain()
        client.zero()
        client.scatter(40)
    machine.flush()
    return machine, contents(machine)


def spoil_and_go_on(seed, cut, draw):
    original, right = used(seed)
    machine = original.after(cut, draw)
    blocks, random = machine.disks["data"].blocks, Random(draw)
    address = random.choice([at for at in sorted(blocks) if 16 <= at < max(blocks)])
    blocks[address] = random.randbytes(BLOCK)
    losses = ""
    try:
        if not cut.rebuilds:
            machine.open()
    except DamageError:
        machine.must_rebuild = True
    if machine.must_rebuild:
        losses = "; ".join(machine.rebuild(force=True, verify=True))
        machine.open()
    is_exact = "older contents" not in losses

    def check():
        found = contents(machine)
        machine.runtime.poll()
        named = machine.engine.audit().damaged_snapshots
        failing = {place for place, data in found.items() if data is None}
        assert failing == {(name, at * BLOCK) for name in named for at in named[name]}
        if is_exact:
            assert {**found, **{place: right[place] for place in failing}} == right
        return named

    named = check()
    assert not cut.rebuilds or all(name in losses for name in named)
    for _ in range(3):
        for _ in range(100):
            machine.write(random.randrange(64) * BLOCK, random.randbytes(BLOCK))
            machine.idle(0.5 * (random.random() < 0.1))
        machine.idle(CONFIRM_SECONDS)
    machine.flush()
    check()
    return bool(named), is_exact


@pytest.mark.slow
@pytest.mark.parametrize("cut", [KILL, KILL_AND_RECOVER, DIRECTORY_LOST], ids=lambda cut: cut.name)
def test_damage_costs_only_the_blocks_that_are_named(cut):
    outcomes = [spoil_and_go_on(0, cut, draw) for draw in range(4)]
    assert (True, True) in outcomes

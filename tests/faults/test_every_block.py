"""Each kind of block is damaged in turn, under snapshots, rollbacks, growth and compression."""

from collections import Counter
from dataclasses import replace
from functools import cache
from random import Random

import pytest

from nbdseq import Volume
from nbdseq.cli import main
from tests.crash import damage
from tests.crash.client import Client, Echoes
from tests.crash.kinds import DIRECTORY_LOST, KILL_AND_RECOVER, KINDS
from tests.crash.machine import Machine
from tests.faults.files import listed
from tests.ftl.harness import BLOCK, ZEROES

BLOCK_KINDS = ["hole map", "catalog", "summary", "frame", "delta", "raw block", "superblock"]
#: How the volume's life ends. A deletion leaves a digest that says nothing of the snapshots.
ENDINGS = ["stop", "kill", "kill after a deletion"]
each_cut = pytest.mark.parametrize("cut", [KILL_AND_RECOVER, DIRECTORY_LOST], ids=lambda c: c.name)


@cache
def used(seed, ending):
    """With an odd seed, it has been rolled back."""
    machine = Machine(KINDS["everything"], seed)
    machine.open(compression="delta")
    client = Client(machine)
    client.payload = Echoes(0.6)
    client.fill()
    take, delete, grow = client.take_snapshot, client.delete_snapshot, client.grow
    back = client.roll_back if seed % 2 else take
    for request in [take, grow, take, take, back, grow, take, delete, grow, take]:
        request()
        client.drain()
        client.zero()
        client.scatter(12)
    assert machine.size_bytes > machine.geometry.size_bytes
    machine.flush()
    if ending == "kill after a deletion":
        delete()
        client.drain()
    right = damage.contents(machine)
    if ending == "stop":
        machine.stop()
    elif ending == "kill":
        machine.write(0, right[None][0])
        machine.flush()
    return machine, right


def unvouched(machine):
    """The addresses of the appends that no later one knows to be synced."""
    summaries = damage.summaries(machine)
    durable = max(summary.durable for summary in summaries)
    return {s.address + at for s in summaries if s.sequence > durable for at in range(s.length)}


def damage_in_turn(seed, ending, cut, what, most):
    original, right = used(seed, ending)
    addresses, outcomes = damage.places(original)[what], Counter()
    # Without the directory, damage to the last flush looks like a write that the crash tore.
    last = unvouched(original) if cut.loses_map and ending != "stop" else ()
    addresses = [address for address in addresses if address not in last]
    for address in Random(seed).sample(addresses, min(most, len(addresses))):
        print(f"the {what} at {address}")
        machine = original.after(cut, address)
        damage.spoil(machine, address)
        losses, offsets = damage.recover(machine, verify=True)
        machine.open()
        found = damage.contents(machine)
        outcomes["forced"] += bool(losses)
        if not damage.may_be_older(original, damage.worst(original, what, address), cut, losses):
            lost, harmed = damage.judge(right, found, losses, offsets)
            outcomes["errors"] += bool(lost or harmed)
            if what in ("hole map", "superblock") and not cut.loses_map:
                assert found == right
        if losses:
            # The device itself must now give the same, with nothing more to accept.
            machine.stop()
            again = machine.after(DIRECTORY_LOST, 0)
            assert again.rebuild(verify=True) == []
            again.open()
            assert damage.contents(again) == found
    return outcomes


@each_cut
@pytest.mark.parametrize("what", BLOCK_KINDS)
def test_a_damaged_block_gives_no_wrong_data(what, cut):
    damage_in_turn(0, "stop", cut, what, 12 if what in ("hole map", "catalog") else 4)


@pytest.mark.slow
@each_cut
@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("what", BLOCK_KINDS)
def test_nor_does_it_after_a_rollback_or_a_crash(what, ending, cut):
    damage_in_turn(1, ending, cut, what, 10)


def test_a_digest_that_leaves_out_the_snapshots_does_not_vouch_for_them():
    """Nor may a damaged summary hide the deletion, which is the last flush and lies behind it."""
    machine = Machine(KINDS["everything"], 0)
    machine.open(compression="off")
    snapshots, spawn = machine.engine.snapshots, machine.runtime.spawn
    for name in ("doomed", "kept", None):
        machine.write(0, machine.random.randbytes(BLOCK))
        machine.flush()
        if name:
            machine.wait(spawn(snapshots.create(name)))
    machine.wait(spawn(snapshots.delete("doomed")))
    right = damage.contents(machine)
    for cut in (KILL_AND_RECOVER, DIRECTORY_LOST):
        for address in set(damage.places(machine)["summary"]) - unvouched(machine):
            wreck = machine.after(cut, 0)
            wreck.disks["data"].blocks[address] = ZEROES
            losses, _ = damage.recover(wreck, verify=True)
            wreck.open()
            if not damage.may_be_older(machine, "summary", cut, losses):
                assert damage.contents(wreck) == right, (cut.name, address)


def test_zeroes_stay_though_the_only_catalog_block_is_lost_with_the_directory():
    machine = Machine(KINDS["everything"], 0)
    machine.open(compression="off")
    client = Client(machine)
    client.fill()
    # A hole map has what came before it applied by itself, with no sign of a snapshot.
    machine.wait(machine.engine.zero(32 * BLOCK, BLOCK, allocate=False))
    machine.flush()
    client.take_snapshot()
    client.drain()
    machine.wait(machine.engine.zero(0, 16 * BLOCK, allocate=False))
    machine.stop()
    wreck = machine.after(DIRECTORY_LOST, 0)
    for address in damage.places(wreck)["catalog"]:
        wreck.disks["data"].blocks[address] = ZEROES
    assert "the list of snapshots is damaged" in damage.recover(wreck, verify=True)[0]
    wreck.open()
    assert wreck.wait(wreck.engine.read(0, 16 * BLOCK)) == bytes(16 * BLOCK)


def test_a_segment_is_mended_though_part_of_it_was_read_before_its_damaged_summary():
    """The cleaner reads that part again, and must not move its blocks twice."""
    kind = KINDS["everything-shipped"]
    machine = Machine(replace(kind, settings=replace(kind.settings, parity=False)), 0)
    machine.open()
    client = Client(machine)
    client.take_snapshot()
    client.drain()
    for _ in range(10):
        client.scatter(3)
        machine.write(0, machine.random.randbytes(120 * BLOCK))
        machine.flush()
    right = damage.contents(machine)
    machine.stop()
    wreck, end = machine.after(KILL_AND_RECOVER, 0), 2 * machine.geometry.segment_blocks
    alive = [each.address for each in damage.summaries(wreck) if (each.blocks >= 120).any()]
    wreck.disks["data"].blocks[max(address for address in alive if address < end)] = ZEROES
    assert "no block is lost" in damage.recover(wreck, verify=True)[0]
    wreck.open()
    assert damage.contents(wreck) == right
    wreck.audit()


ZEROED = range(16, 32)


def zero_under_a_snapshot(files):
    """Damages the hole map of that. Returns what the snapshot "before" has."""
    before = bytes(files.model)
    assert main(["snapshot", "create", str(files.directory), "before"]) == 0
    with Volume.open(files.directory) as volume:
        volume.trim(ZEROED[0] * BLOCK, len(ZEROED) * BLOCK)
        files.model[ZEROED[0] * BLOCK : ZEROED.stop * BLOCK] = bytes(len(ZEROED) * BLOCK)
        volume.flush()
        files.write(volume, 200, 1)
    bitmap = bytes(2) + b"\xff\xff" + bytes(8) + b"\xf0\xff\xff" + bytes(17) + b"\xff" * 100
    files.flip(files.data.read_bytes().rindex(bitmap) + 3000)
    return before


def forget(files):
    """The map, and staging with its copies of the latest trims."""
    (files.directory / "map.lmdb").unlink()
    (staging := files.directory / "staging").write_bytes(bytes(staging.stat().st_size))


def refusal(files, reason):
    before = files.contents()
    code, text = files.run("recover")
    assert code == 1 and reason in text and "--force" in text and files.contents() == before
    return text


def test_a_sound_map_outlives_a_damaged_hole_map(files):
    zero_under_a_snapshot(files)
    refusal(files, "no block is lost")
    assert files.run("recover", "--force")[0] == 0
    files.assert_whole()


def test_without_a_map_the_blocks_in_doubt_are_listed_and_fail(files):
    zero_under_a_snapshot(files)
    forget(files)
    text = refusal(files, "--keep-doubtful")
    assert set(ZEROED) < set(lost := listed(text, "lost")) and 200 not in lost
    assert files.run("recover", "--force")[0] == 0
    assert files.failing_blocks() == lost


def test_the_blocks_in_doubt_are_kept_on_request(files):
    before = zero_under_a_snapshot(files)
    forget(files)
    assert files.run("recover", "--keep-doubtful")[0] == 1
    code, text = files.run("recover", "--keep-doubtful", "--force")
    assert code == 0 and "may be outdated" in text and not listed(text, "lost")
    zeroed = slice(ZEROED[0] * BLOCK, ZEROED.stop * BLOCK)
    files.model[zeroed] = before[zeroed]
    files.assert_whole()

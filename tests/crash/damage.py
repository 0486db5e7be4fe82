"""Spoils a block of a stopped volume, has it recovered, and holds `recover` to its word.

Every block of the volume and of its snapshots must then read as before, or give an error. Any loss
must be named and need force, and the refusal before that must change nothing.

Only a summary knows its blocks, and the catalog alone a rollback. If one is lost together with
the directory, older contents may show, and `recover` must say so.
"""

import errno
from collections import defaultdict
from contextlib import closing

from ftl.core.errors import DamageError
from ftl.format.frames import DELTA, span_bytes
from ftl.format.summary import CATALOG, Summary
from ftl.format.superblock import MAGIC
from ftl.volume.snapshots import all_snapshots
from tests.crash.kinds import DIRECTORY_LOST, KILL_AND_RECOVER
from tests.crash.oracle import BrokenPromiseError, WrongDataError
from tests.ftl.harness import BLOCK

#: Hole maps are listed behind the volume as it was created, or in this range once it has grown.
_GROWN_HOLE_MAPS = 1 << 31
_NO_LIST = "the list of snapshots is damaged"


def summaries(machine):
    volume_id, blocks = machine.volume_id, machine.disks["data"].blocks.items()
    found = (Summary.decode(data, volume_id, at) for at, data in blocks if data[:16] == volume_id)
    return [summary for summary in found if summary]


def places(machine):
    """The addresses of the device's blocks by what they hold, whether or not that is outdated."""
    found, blocks = defaultdict(set), machine.disks["data"].blocks
    for summary in summaries(machine):
        found["summary"].add(summary.address)
        first_hole_map = _GROWN_HOLE_MAPS if summary.grown else machine.geometry.blocks
        listed = summary.blocks, summary.dates()[:, 1], *summary.locate()
        for number, owner, at, word in zip(*(each.tolist() for each in listed), strict=True):
            what = "delta" if word & DELTA else "frame" if word else "raw block"
            what = (
                "catalog" if owner == CATALOG else "hole map" if number >= first_hole_map else what
            )
            found[what].update(range(at, at + span_bytes(word) // BLOCK))
    found["superblock"] = {at for at, block in blocks.items() if block.startswith(MAGIC)}
    for what in set(found) - {"summary", "delta"}:
        found[what] -= found["summary"]
    return {what: sorted(addresses) for what, addresses in sorted(found.items()) if addresses}


def worst(machine, what, address):
    """Deltas are so short that most lie in the block of their summary."""
    return "summary" if what == "delta" and address in places(machine)["summary"] else what


def contents(machine):
    """By snapshot, or None for the volume, and by offset: a block's bytes, or None for an error."""
    found = {None: _blocks(machine, machine.engine)}
    for name in (snapshot.name for snapshot in all_snapshots(machine.engine)):
        with closing(machine.engine.snapshots.open(name)) as view:
            found[name] = _blocks(machine, view)
    return found


def _blocks(machine, engine):
    def read(offset, length):
        try:
            data = bytes(machine.wait(engine.read(offset, length)))
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            if length <= BLOCK:
                return {offset: None}
            half = (length // BLOCK + 1) // 2 * BLOCK
            return read(offset, half) | read(offset + half, length - half)
        return {offset + at: data[at : at + BLOCK] for at in range(0, length, BLOCK)}

    found = {}
    for offset, length in machine.windows:
        if offset < engine.size_bytes:
            found |= read(offset, min(length, engine.size_bytes - offset))
    return found


def spoil(machine, address):
    blocks, random = machine.disks["data"].blocks, machine.random
    flipped = bytearray(blocks[address])
    flipped[random.randrange(random.choice([100, BLOCK]))] ^= 1 << random.randrange(8)
    blocks[address] = random.choice([bytes(flipped), bytes(BLOCK), random.randbytes(BLOCK)])
    machine.rot = machine.rot | {address: blocks[address]}


def recover(machine, **request):
    """Without force, and then with it if need be. Returns the losses, and the offsets listed."""
    listed = set()

    def on_loss(fate, ranges):
        listed.update(at for offset, size in ranges for at in range(offset, offset + size, BLOCK))

    before = _stored(machine)
    try:
        if warnings := machine.rebuild(on_loss=on_loss, **request):
            raise BrokenPromiseError(f"a loss needed no force: {warnings}")
        return "", listed
    except DamageError as refusal:
        if _stored(machine) != before:
            raise BrokenPromiseError("a refusal has changed something") from refusal
        losses = "; ".join(machine.rebuild(force=True, **request))
        if str(refusal) != f"{losses}; add --force to accept that":
            raise BrokenPromiseError(f"force has accepted {losses!r}") from refusal
        return losses, listed


def _stored(machine):
    store = machine.store
    leaves = store and store.leaves(store.leaf_numbers(0, 1 << 52, 1 << 32))
    records = store and list(store.records())
    return machine.disks["data"].blocks.copy(), bytes(machine.staging.memory), records, leaves


def judge(right, found, losses, listed):
    """Returns the volume's offsets that give errors, and the snapshots that have any."""
    if list(found) != [name for name in right if name in found or _NO_LIST not in losses]:
        raise WrongDataError(f"the snapshots are {list(found)[1:]}, not {list(right)[1:]}")
    failing = {}
    for name, blocks in found.items():
        failing[name] = {offset for offset, data in blocks.items() if data is None}
        for offset in right[name].keys() - failing[name]:
            if blocks.get(offset) != right[name][offset]:
                raise WrongDataError(f"{name or 'the volume'} has changed at {offset}: {losses!r}")
    lost, harmed = failing.pop(None), [name for name in failing if failing[name]]
    if lost != listed & found[None].keys() or not all(name in losses for name in harmed):
        raise BrokenPromiseError(f"{sorted(lost)} and {harmed} are lost, but it says {losses!r}")
    return lost, harmed


def may_be_older(machine, what, cut, losses):
    """Whether the damage is of the two kinds that excuse older contents, and it has said so."""
    if not cut.loses_map:
        return False
    if what == "catalog":
        return machine.promises.has_rolled_back and "a rollback may be undone" in losses
    return what == "summary" and "older contents" in losses


def suffer(machine, tally):
    """With nothing in flight. Returns a machine that has been damaged, recovered and restored."""
    right, random = contents(machine), machine.random
    machine.stop()
    cut, choices = random.choice([KILL_AND_RECOVER, DIRECTORY_LOST]), places(machine)
    what = random.choices(list(choices), [3 if each == "hole map" else 1 for each in choices])[0]
    address = random.choice(choices[what])
    what, wreck = worst(machine, what, address), machine.after(cut, random.random())
    spoil(wreck, address)
    wreck.history = (*wreck.history, f"damage to the {what} at {address}")
    losses, listed = recover(wreck, verify=True)
    tally.update(["damaged", f"damaged {what}", *["forced"] * bool(losses)])
    tally["with frames"] += "frame" in choices
    wreck.open()
    found = contents(wreck)
    if may_be_older(machine, what, cut, losses):
        tally["older contents"] += 1
        # No oracle can follow it from here, so the run goes on without the damage.
        wreck = machine.after(cut, random.random())
        wreck.open()
        return wreck
    lost, harmed = judge(right, found, losses, listed)
    for name in harmed:
        wreck.wait(wreck.runtime.spawn(wreck.engine.snapshots.delete(name)))
    for name in [*harmed, *right.keys() - found.keys()]:
        del wreck.promises.by_name[name]
    for offset in sorted(lost):
        wreck.write(offset, right[None][offset])
    wreck.flush()
    wreck.idle(1)
    wreck.verify()
    return wreck

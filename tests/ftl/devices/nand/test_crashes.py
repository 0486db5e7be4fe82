"""The power is cut after every write to the backing, during recovery too.

Each life of a device starts from a crash of the one before, so leftovers pile up.
"""

import numpy as np
import pytest

from ftl.devices.nand import NAND_KINDS, NO_NAME, open_nand
from tests.ftl.devices.nand.rig import (
    PAGE,
    formatted,
    nand,
    next_extent,
    payload,
    read_all,
    versions_in,
)

PAGES, WIDTH = 40, 4
OPTIONS = "erase-block=16K,planes=2,endurance=200,level-below=100%,level-ratio=100%,bad-blocks=5%"


class MappedClient:
    def __init__(self, device):
        self.device = device

    def contents(self):
        return read_all(self.device)

    def write(self, start, versions):
        self.device.write(start * PAGE, [payload(versions)])

    def trim(self, start, count):
        self.device.discard(start * PAGE, count * PAGE)

    def tend(self):
        pass


class NamelessClient:
    """Finds its pages by scanning. The last two blocks live in the virtual segment."""

    def __init__(self, device):
        self.device = device
        self.names = np.full(PAGES - 2, NO_NAME)
        scan = device.scan()
        blocks = scan.metadata.view(np.int64)[:, 0]
        assert len(set(blocks.tolist())) == len(blocks), "both versions of a block are valid"
        self.names[blocks] = scan.names

    def contents(self):
        blocks = np.flatnonzero(self.names != NO_NAME)
        buffer = bytearray(len(blocks) * PAGE)
        self.device.physical_read(self.names[blocks], [buffer], blocks)
        versions = np.zeros(len(self.names), int)
        versions[blocks] = versions_in(buffer)
        return versions.tolist() + read_all(self.device)

    def write(self, start, versions):
        names = self.names[start : start + len(versions)]
        metadata = np.zeros((len(names), 3), np.int64)
        metadata[:, 0] = start + np.arange(len(names))
        names[:] = self.device.nameless_overwrite(
            names, [payload(versions[: len(names)])], metadata
        )
        if rest := versions[len(names) :]:
            self.device.write(max(0, start - len(self.names)) * PAGE, [payload(rest)])

    def trim(self, start, count):
        names = self.names[start : start + count]
        self.device.free(names)
        names[:] = NO_NAME
        self.device.discard(max(0, start - len(self.names)) * PAGE, (count - len(names)) * PAGE)

    def tend(self):
        old, new, metadata = self.device.migrations()
        blocks = metadata.view(np.int64)[:, 0]
        current = self.names[blocks] == old
        self.names[blocks[current]] = new[current]
        self.device.acknowledge(old)


class Trial:
    def __init__(self, kind, seed):
        self.random = np.random.default_rng(seed)
        self.client_type = NamelessClient if kind == "nand-nameless" else MappedClient
        self.backing = formatted(kind, PAGES, OPTIONS + ",virtual=8K")[1]
        self.version = self.cuts = self.rollbacks = 0
        self.latest = [0] * PAGES
        self.allowed = [{0} for _ in range(PAGES)]
        self.crashes = []

    def look(self, backing):
        backing.broken = True
        contents = self.client_type(open_nand(backing, read_only=True)).contents()
        backing.broken = False
        return contents

    def cut(self):
        contents = self.look(self.backing.after_power_cut(self.random))
        assert all(found in allowed for found, allowed in zip(contents, self.allowed, strict=True))
        self.cuts += 1
        self.rollbacks += contents != self.latest
        if self.random.random() < 0.05:
            killed = self.random.random() < 0.5
            backing = self.backing
            crashed = backing.after_kill() if killed else backing.after_power_cut(self.random)
            self.crashes.append((crashed, [set(allowed) for allowed in self.allowed]))

    def live(self, steps):
        self.backing.after_write = self.cut
        client = self.client_type(open_nand(self.backing))
        self.latest = client.contents()
        if not self.version:
            self.write(client, 0, PAGES)
        for _ in range(steps):
            start, count = next_extent(self.random, PAGES, WIDTH)
            draw = self.random.random()
            if draw < 0.1:
                client.device.sync()
                self.allowed = [{version} for version in self.latest]
                self.cut()
            elif draw < 0.14:
                self.expect(start, [0] * count)
                client.trim(start, count)
            elif draw < 0.2:
                client.tend()
            else:
                self.write(client, start, count)
            assert client.contents() == self.latest
            assert self.look(self.backing.after_kill()) == self.latest
        if self.crashes:
            self.backing, self.allowed = self.crashes[-1]
            self.crashes = []
        return nand(client.device)

    def write(self, client, start, count):
        versions = list(range(self.version + 1, self.version + 1 + count))
        self.version += count
        self.expect(start, versions)
        client.write(start, versions)

    def expect(self, start, versions):
        for block, version in enumerate(versions, start):
            self.allowed[block].add(version)
            self.latest[block] = version


@pytest.mark.slow
@pytest.mark.parametrize("kind", NAND_KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_power_cut_at_every_write(kind, seed):
    trial = Trial(kind, seed)
    for steps in (60, 3, 40, 2, 80, 30):
        counters = trial.live(steps)
    assert trial.cuts > 500 and trial.rollbacks > 200
    assert counters["erases"] > 50 and counters["migrations"] and counters["pages_moved"]
    if kind == "nand-fast":
        assert all(counters[f"{merge}_merges"] for merge in ("switch", "partial", "full"))


def test_power_cut_while_recovering_from_a_kill_while_recovering():
    device, backing = formatted("nand-page", PAGES, OPTIONS)
    versions = list(range(1, PAGES + 1))
    device.write(0, [payload(versions)])
    device.sync()
    random, kills, cuts = np.random.default_rng(0), [], []
    backing.after_write = lambda: kills.append(backing.after_kill())
    open_nand(backing)
    for killed in kills:
        killed.after_write = lambda killed=killed: cuts.extend(
            killed.after_power_cut(random) for _ in range(40)
        )
        open_nand(killed)
    assert cuts and all(read_all(open_nand(cut)) == versions for cut in cuts)

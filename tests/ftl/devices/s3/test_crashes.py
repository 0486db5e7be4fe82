"""The real engine on the device, cut off at seeded moments, with a service that fails at times."""

from collections import Counter
from random import Random

import pytest

from ftl.core.units import KIB, MIB
from ftl.devices.s3.root import ROOT_NAME
from ftl.layouts.log.cleaner import live_parts
from ftl.volume.create_options import CreateOptions
from tests.crash import kinds
from tests.crash.client import Client
from tests.crash.kinds import KILL, MAP_LOST, POWER, Cut, Kind, Stack
from tests.crash.machine import Machine
from tests.crash.simulator import Run
from tests.ftl.devices.s3 import rig

SETTINGS = CreateOptions(512 * KIB, 0.65, 64 * KIB)
KEY = rig.key_file()
MACHINE_LOST = Cut("machine lost", staging="lost", rebuilds=True)


@pytest.fixture(autouse=True)
def _small_victims_are_fetched_in_parts(monkeypatch):
    monkeypatch.setattr(live_parts, "REQUEST_BLOCKS", 1)


class OnObjects(Stack):
    """The second disk only carries the objects, so that they are copied with the machine."""

    def __init__(self, volume_id=bytes(16), key=None):
        self._volume_id, self._key = volume_id, key
        self.device = self.service = None

    def sizes(self, settings):
        return {"spool": 0, "bucket": 0}

    def format(self, settings, disks):
        segments = settings.geometry().segments + 2
        service = rig.MemoryObjects(disks["bucket"].blocks)
        rig.create(service, disks["spool"], segments, self._volume_id, key=self._key)

    def open(self, settings, disks, read_only):
        spool, random = disks["spool"], disks["spool"].random
        self.service = service = rig.MemoryObjects(disks["bucket"].blocks, random, 0.05)
        service.after = lambda kind, key: kind in ("put", "delete") and spool.observe("written")
        self.device = device = rig.attach(
            service, spool, random.randint(4, 12), read_only=read_only, key=self._key
        )
        if not read_only:
            device.collector.sweep()
            write = device.write

            def write_and_perhaps_publish(offset, buffers):
                write(offset, buffers)
                if random.random() < 0.1:
                    device.uploader.publish()
                    device.collector.collect()

            device.write = write_and_perhaps_publish
        return device


@pytest.mark.parametrize(("seed", "key"), [(0, None), (1, None), (2, None), (3, KEY)])
def test_with_its_directory_a_volume_keeps_every_promise(seed, key, monkeypatch):
    power_and_map = Cut("power and map lost", unpowered=("spool",), staging="lost", rebuilds=True)
    cuts = (KILL, POWER, POWER, MAP_LOST, power_and_map)
    monkeypatch.setitem(kinds.KINDS, "s3", Kind(SETTINGS, cuts, OnObjects(key=key)))
    assert Run("s3", seed, 30, quick=True).play()["cuts"] == 30


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_it_keeps_them_while_it_grows(seed, monkeypatch):
    kind = Kind(SETTINGS, (KILL, POWER, MAP_LOST), OnObjects(), grows_to=MIB, mix={"grow": 6})
    monkeypatch.setitem(kinds.KINDS, "s3", kind)
    # Whether a seed cuts in the middle of growing changes with every change to the engine.
    runs = (Run("s3", each, 30, quick=True) for each in range(seed, 20, 2))
    assert any(run.play()["during growth"] for run in runs)


@pytest.mark.parametrize(("seed", "key"), [(0, None), (1, None), (2, KEY)])
def test_the_bucket_alone_is_always_a_power_cut_at_the_last_published_moment(seed, key):
    random, tally = Random(seed), Counter()
    # The machine's id is the first thing it draws. The index needs it to know a summary.
    stack = OnObjects(Random(seed).randbytes(16), key)
    machine = Machine(Kind(SETTINGS, stack=stack), seed)
    machine.open()
    device, service = stack.device, stack.service
    device.uploader.publish()
    # No client runs while a batch is published here, so the root's moment is the batch's.
    published = machine.oracle.copy()

    def lose_the_machine(kind, name):
        nonlocal published
        if (kind, name) == ("put", ROOT_NAME):
            published = machine.oracle.copy()
        if kind != "get" and random.random() < 0.12:
            tally[kind] += 1
            wreck = machine.after(MACHINE_LOST, random.random())
            wreck.disks["spool"] = rig.blank_disk(wreck.random)
            wreck.oracle = published.copy()
            wreck.oracle.forgive_unflushed()
            wreck.open()
            wreck.verify()
            wreck.audit()

    service.after = lose_the_machine
    client = Client(machine)
    client.fill()
    while tally.total() < 20 or not (tally["delete"] and machine.engine.counters.cleaned_segments):
        client.request()
    client.drain()
    machine.verify()
    assert device.uploader.failure is None

"""The durability promises, on the real server, killed and cut off while it cleans."""

import hashlib
import itertools
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from ftl.core.units import MIB
from tests.rigs.client import Refused
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import FSCK, MKFS, attached, mounted, power_switch
from tests.rigs.ledger import Ledger
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server, nbdseq
from tests.system.kinds import Kind, every_kind, every_kind_in_ci

SIZE_BYTES = 16 * MIB


def crash_under_load(server, kind, step, crash, delay_seconds):
    """Repeat `step` until the cleaner is at work, and go on while `crash` strikes."""
    moved_bytes = server.moved_bytes() if kind.cleans else 0

    def cleaning():
        for _ in range(4):
            step()
        return not kind.cleans or server.moved_bytes() > moved_bytes

    wait_until(cleaning, "the cleaner to move blocks")
    struck = False

    def strike():
        nonlocal struck
        time.sleep(delay_seconds)
        struck = True
        crash()

    with ThreadPoolExecutor(1) as pool:
        striking = pool.submit(strike)
        try:
            while not striking.done():
                step()
        except (OSError, Refused):
            if not struck:
                raise
        striking.result()


def cut_power(switch, server):
    try:
        switch.cut()
    finally:
        server.kill()


@every_kind
def test_kill_loses_no_acknowledged_write(tmp_path, kind):
    draw = random.Random(1)
    ledger = Ledger(SIZE_BYTES, seed=1, acknowledged_is_safe=True)

    def crash(server, client):
        def step():
            ledger.scatter(client)
            if draw.random() < 0.05:
                ledger.flush(client)

        crash_under_load(server, kind, step, server.kill, draw.uniform(0, 0.05))

    with Server(kind.create(tmp_path, SIZE_BYTES)) as server:
        with server.connect() as client:
            ledger.fill(client)
        for _ in range(kind.kills):
            with server.connect() as client:
                crash(server, client)
            server.start()
            with server.connect() as client:
                ledger.verify(client)
        server.stop()
    nbdseq("check", server.volume)


@pytest.mark.slow
def test_a_hundred_kills_in_a_row(tmp_path):
    test_kill_loses_no_acknowledged_write(tmp_path, Kind(kills=100))


@every_kind
def test_power_cut_keeps_what_another_connection_flushed(tmp_path, kind):
    need_root()
    need_programs("losetup", "mkfs.xfs", "xfs_io")
    draw = random.Random(2)
    ledger = Ledger(SIZE_BYTES, seed=2, acknowledged_is_safe=False)

    def crash(switch, server, writer, flusher, fua_share):
        def step():
            ledger.scatter(writer, fua_share=fua_share)
            if draw.random() < 0.3:
                ledger.flush(flusher)

        crash_under_load(
            server, kind, step, lambda: cut_power(switch, server), draw.uniform(0, 0.2)
        )

    with power_switch(tmp_path) as switch, Server(kind.create(switch.path, SIZE_BYTES)) as server:
        with server.connect() as client:
            ledger.fill(client)
        for cut in range(kind.power_cuts):
            with server.connect() as writer, server.connect() as flusher:
                # A FUA write may sync everything, and so would hide a FLUSH that did not.
                crash(switch, server, writer, flusher, fua_share=0.01 if cut % 2 else 0)
            switch.restore()
            server.start()
            with server.connect() as client:
                ledger.verify(client)
        server.stop()
        nbdseq("check", server.volume)


class Files:
    """Replaces files as careful programs do, and remembers which contents each may have."""

    def __init__(self, point):
        self._point = point
        self._random = random.Random(3)
        self._numbers = itertools.count()
        self.allowed = {}

    def replace_one(self):
        number = next(self._numbers)
        # Every fifth file is never replaced, so old data stays for the cleaner to move.
        lasting = number % 5 == 0 and number < 400
        name = f"lasting-{number}" if lasting else f"file-{self._random.randrange(150)}"
        data = self._random.randbytes(self._random.randint(1, 200_000))
        digest = hashlib.sha256(data).digest()
        with open(self._point / "new", "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        self.allowed.setdefault(name, {None}).add(digest)
        os.replace(self._point / "new", self._point / name)
        directory = os.open(self._point, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
        self.allowed[name] = {digest}

    def verify(self):
        for name, allowed in self.allowed.items():
            found = None
            with suppress(FileNotFoundError):
                found = hashlib.sha256((self._point / name).read_bytes()).digest()
            assert found in allowed, f"{name} was fsynced, and is {'wrong' if found else 'gone'}"


@every_kind_in_ci
def test_ext4_above_a_power_cut_is_clean_and_has_every_fsynced_file(tmp_path, kind):
    need_root()
    need_programs("losetup", "mkfs.xfs", "xfs_io", "nbdfuse", "mkfs.ext4", "e2fsck")
    size_bytes = 48 * MIB
    point = tmp_path / "ext4"
    files = Files(point)
    with power_switch(tmp_path) as switch, Server(kind.create(switch.path, size_bytes)) as server:
        with attached(server.uri, tmp_path) as device:
            run(*MKFS["ext4"], device)
            # Free space that holds data keeps the volume full, so that cleaning starts soon.
            with mounted(device, point), open(point / "filler", "wb") as filler:
                filler.write(random.Random(4).randbytes(size_bytes * 3 // 4))
                filler.flush()
                os.fsync(filler.fileno())
                os.unlink(filler.name)
        for _ in range(kind.mounted_power_cuts):
            with attached(server.uri, tmp_path) as device, mounted(device, point):
                for _ in range(30):
                    files.replace_one()
                crash_under_load(
                    server, kind, files.replace_one, lambda: cut_power(switch, server), 0.2
                )
            switch.restore()
            server.start()
            with attached(server.uri, tmp_path) as device:
                with mounted(device, point):  # replays the journal
                    files.verify()
                run(*FSCK["ext4"], device)
        server.stop()
        nbdseq("check", server.volume)

"""A default volume in memory, and the ways in which a card spoils it."""

import copy
import errno
from random import Random

from ftl.core.units import KIB
from ftl.format.summary import Summary
from ftl.volume.create_options import CreateOptions
from tests.ftl.compression.rig import NearCopies, Volume, mixed, noise
from tests.ftl.harness import BLOCK, ZEROES, MemoryDevice

RUN_BYTES = 64 * KIB
WAYS = ("noise", "zeroes", "ones", "older", "errors")


def default(size_bytes):
    return CreateOptions.suited(size_bytes).on_host(None)


class Card(MemoryDevice):
    """It remembers what each block held before, and a write mends a block that cannot be read."""

    def __init__(self, size_bytes):
        super().__init__(size_bytes)
        self.older, self.unreadable, self.is_read_only = {}, set(), False

    def read(self, offset, buffers):
        end = offset + sum(map(len, buffers))
        if not self.unreadable.isdisjoint(range(offset // BLOCK, end // BLOCK)):
            raise OSError(errno.EIO, "Input/output error")
        super().read(offset, buffers)

    def try_read(self, offset, buffers):
        return not self.unreadable and super().try_read(offset, buffers)

    def write(self, offset, buffers):
        if self.is_read_only:
            raise OSError(errno.EROFS, "Read-only file system")
        for address in range(offset // BLOCK, offset // BLOCK + len(buffers)):
            self.older[address] = self.blocks.get(address, ZEROES)
            self.unreadable.discard(address)
        super().write(offset, buffers)

    def spoil(self, offset, length, way="noise"):
        for address in range(offset // BLOCK, -(-(offset + length) // BLOCK)):
            if way == "errors":
                self.unreadable.add(address)
                continue
            wrong = {"zeroes": ZEROES, "ones": b"\xff" * BLOCK, "older": self.older.get(address)}
            wrong = wrong.get(way, Random(address).randbytes(BLOCK)) or ZEROES
            part = slice(max(0, offset - address * BLOCK), offset + length - address * BLOCK)
            block = bytearray(self.blocks.get(address, ZEROES))
            block[part] = wrong[part]
            self.blocks[address] = bytes(block)


class Healing(Volume):
    def __init__(self, settings, codec="delta", **options):
        super().__init__(settings, codec, device=Card, **options)
        self.segment_bytes = self.harness.geometry.segment_bytes
        self.snapshot = None

    @property
    def engine(self):
        return self.harness.engine

    def wait(self, work):
        return self.harness.runtime.wait(self.harness.runtime.spawn(work))

    def live_a_little(self, rounds=3):
        """Leaves raw blocks, frames, deltas, hole maps, a catalog and reused segments."""
        copies, random = NearCopies(), self.random
        for _ in range(rounds):
            self.fill(noise)
        self.write(0, mixed(random, self.count // 2))
        self.wait(self.engine.snapshots.create("kept"))
        self.snapshot = bytes(self.image)
        self.flush_each(random.sample(range(self.count), 12), copies)
        self.harness.zero(5 * BLOCK, 3 * BLOCK)
        self.image[5 * BLOCK : 8 * BLOCK] = bytes(3 * BLOCK)
        self.flush_each([20], copies)
        assert self.deltas()

    def twin(self):
        """Of a stopped volume, and not yet open."""
        twin, harness = copy.copy(self), copy.copy(self.harness)
        twin.harness, twin.device = harness, copy.copy(self.device)
        harness.device, harness.staging = twin.device, bytearray(harness.staging)
        twin.device.blocks, twin.device.older = self.device.blocks.copy(), self.device.older.copy()
        twin.device.unreadable, twin.image = self.device.unreadable.copy(), self.image.copy()
        harness.store = copy.deepcopy(harness.store)
        return twin

    def has_everything(self):
        if self.snapshot:
            view = self.engine.snapshots.open("kept")
            kept = self.harness.runtime.wait(view.read(0, len(self.snapshot)))
            view.close()
        return self.is_intact() and (not self.snapshot or kept == self.snapshot)

    def address_of(self, block):
        return self.entries(block, block + 1).item(0)

    def summaries(self):
        volume_id, blocks = self.harness.volume_id, sorted(self.device.blocks.items())
        return list(filter(None, (Summary.decode(data, volume_id, at) for at, data in blocks)))

    def repair(self, backup=None):
        """`backup` has contents by block and checksum."""

        async def step(done, total):
            await self.harness.runtime.pause()

        async def find(wanted):
            return backup(wanted) if backup else {}

        return self.wait(self.engine.repair(step, find))

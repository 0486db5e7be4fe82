"""The real engine over memory, with its jobs run in a seeded order."""

import random
from collections import deque

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime, Lane, attempt
from ftl.devices.base import Device
from ftl.engine.staging import staging_bytes
from ftl.format.superblock import Superblocks
from ftl.volume.assembly import Storage, format_volume, open_engine
from ftl.volume.rebuilding import Request, rebuild_store
from wal.store import MemoryStore

BLOCK = 4096
ZEROES = bytes(BLOCK)


class MemoryDevice(Device):
    """Sparse, and it records each write's offset and length."""

    def __init__(self, size_bytes):
        self.size_bytes = size_bytes
        self.blocks = {}
        self.writes = []
        self.syncs = 0
        self.cached = True

    def read(self, offset, buffers):
        for buffer in buffers:
            self._check(offset, len(buffer))
            for start in range(0, len(buffer), BLOCK):
                buffer[start : start + BLOCK] = self.blocks.get((offset + start) // BLOCK, ZEROES)
            offset += len(buffer)

    def try_read(self, offset, buffers):
        if self.cached:
            self.read(offset, buffers)
        return self.cached

    def write(self, offset, buffers):
        data = b"".join(buffers)
        self._check(offset, len(data))
        self.writes.append((offset, len(data)))
        for start in range(0, len(data), BLOCK):
            self.blocks[(offset + start) // BLOCK] = data[start : start + BLOCK]

    def discard(self, offset, length):
        self._check(offset, length)
        for block in [b for b in self.blocks if offset <= b * BLOCK < offset + length]:
            del self.blocks[block]

    def sync(self):
        self.syncs += 1

    def grow(self, size_bytes, progress):
        self.size_bytes = max(self.size_bytes, size_bytes)

    def close(self):
        pass

    def _check(self, offset, length):
        assert offset % BLOCK == 0 and length % BLOCK == 0
        assert 0 <= offset <= offset + length <= self.size_bytes


class Clock:
    def __init__(self):
        self.seconds = 0.0

    def __call__(self):
        return self.seconds


class ShuffledRuntime(InlineRuntime):
    """Does what threads may: lanes overtake each other, and results arrive late."""

    def __init__(self, seed, clock):
        super().__init__(clock)
        self._random = random.Random(seed)
        self._finished = deque()
        #: Lanes whose jobs do not run for now.
        self.held = set()

    def step(self):
        if self._ready:
            self._ready.popleft()()
            return True
        choices, seen = [], set(self.held)
        for index, (lane, _, _) in enumerate(self._jobs):
            if lane not in seen:
                choices.append(index)
            if lane not in (Lane.READ, Lane.REMOTE_READ, Lane.COMPRESS):
                seen.add(lane)
        if self._finished and (not choices or self._random.random() < 0.5):
            self._finished.popleft()()
        elif choices:
            index = self._random.choice(choices)
            _, job, outcome = self._jobs[index]
            del self._jobs[index]
            self._finished.append(attempt(job, outcome))
        else:
            return False
        return True


class Harness:
    """One volume's storage, and the engine that has it open."""

    def __init__(self, settings, seed=0, device=None, store=None, **options):
        self.geometry = settings.geometry()
        self.device = device or MemoryDevice(self.geometry.device_bytes)
        self.store = store or MemoryStore()
        self.staging = bytearray(staging_bytes(min(self.geometry.blocks, 4096)))
        self.options = options
        self.clock = Clock()
        self._random = random.Random(seed)
        self.volume_id = self._random.randbytes(16)
        format_volume(
            self.device, self.store, self.geometry, self.volume_id, parity=bool(settings.parity)
        )
        self.open()

    def open(self, **changes):
        """Without a `stop` first, this is a restart after a kill."""
        self.runtime = ShuffledRuntime(self._random.random(), self.clock)
        storage = Storage(self.device, self.store, self.staging)
        options = OpenOptions(**{**self.options, **changes})
        self.engine = open_engine(Superblocks.read(self.device), storage, self.runtime, options)

    def stop(self):
        self.runtime.wait(self.engine.stop())

    def rebuild(self, force=False):
        """Lose the volume directory, and recover it."""
        self.store, self.staging = MemoryStore(), bytearray(len(self.staging))
        storage = Storage(self.device, self.store, self.staging)
        warnings = rebuild_store(
            Superblocks.read(self.device), storage, None, Request(force)
        ).warnings
        self.open()
        return warnings

    def read(self, offset, length):
        quick = self.engine.try_read(offset, length)
        return bytes(quick or self.runtime.wait(self.engine.read(offset, length)))

    def write(self, offset, data):
        if not self.engine.try_write(offset, memoryview(data)):
            self.runtime.wait(self.engine.write(offset, data))

    def zero(self, offset, length, allocate=False):
        self.runtime.wait(self.engine.zero(offset, length, allocate=allocate))

    def flush(self):
        self.runtime.wait(self.engine.flush())

    def idle(self, seconds):
        for _ in range(int(seconds * 2)):
            self.clock.seconds += 0.5
            self.engine.tick()
            self.runtime.poll()

    def audit(self):
        self.stop()
        self.open(read_only=True)
        findings = self.engine.audit()
        self.open()
        return findings

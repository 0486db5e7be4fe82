"""Data that compresses more or less, and a volume that knows what it should hold."""

import errno
from random import Random

import numpy as np
import pytest

from ftl.core.units import KIB, MIB
from ftl.format.codecs import CODECS
from ftl.format.frames import CODEC_SHIFT, DELTA, FORM_MASK
from ftl.map.leaf import FRAME
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, Harness, MemoryDevice
from tests.rigs.contents import text

SMALL = CreateOptions(MIB, 0.4, 64 * KIB)
MEDIUM = CreateOptions(4 * MIB, 0.3, 64 * KIB)
#: Its segments take the longest appends.
WIDE = CreateOptions(8 * MIB, 0.6, MIB)
every_codec = pytest.mark.parametrize("codec", CODECS)


def noise(random, count):
    return random.randbytes(count * BLOCK)


def zeroes(random, count):
    return bytes(count * BLOCK)


def repetitive(random, count):
    return b"".join(random.randbytes(2) * (BLOCK // 2) for _ in range(count))


def barely_compressible(random, count):
    return b"".join((b" " * 700 + random.randbytes(3200)).ljust(BLOCK) for _ in range(count))


def mixed(random, count):
    kinds = [text, noise, zeroes, repetitive, barely_compressible]
    return b"".join(random.choice(kinds)(random, 1) for _ in range(count))


class NearCopies:
    """A few pages of noise, which come again and again with some more bytes changed."""

    def __init__(self, pages=4, news=40, first=noise):
        self._count, self._news, self._first, self._pages = pages, news, first, []

    def __call__(self, random, count):
        return b"".join(self._next(random) for _ in range(count))

    def _next(self, random):
        if len(self._pages) < self._count:
            self._pages.append(bytearray(self._first(random, 1)))
        else:
            self._pages.append(self._pages.pop(0))
            at = random.randrange(BLOCK - self._news)
            self._pages[-1][at : at + self._news] = random.randbytes(self._news)
        return bytes(self._pages[-1])


class Volume:
    """A harness, and what it should hold."""

    def __init__(
        self,
        settings,
        codec="zstd",
        seed=0,
        rig=Harness,
        erase_bytes=BLOCK,
        device=MemoryDevice,
        **options,
    ):
        device = device(settings.geometry().device_bytes)
        device.erase_block_bytes = erase_bytes
        self.harness = rig(settings, seed, device, compression=codec, **options)
        # With the same seed, noise would begin with the volume's id.
        self.device, self.random = device, Random(seed + 1)
        self.image = bytearray(settings.size_bytes)
        self.count = settings.size_bytes // BLOCK

    def write(self, block, data):
        self.harness.write(block * BLOCK, data)
        self.image[block * BLOCK : block * BLOCK + len(data)] = data

    def fill(self, kind):
        self.write(0, kind(self.random, self.count))
        self.harness.flush()

    def overwrite(self, kind, run=1):
        """Every block once, in runs that come in random order."""
        for block in self.random.sample(range(0, self.count, run), self.count // run):
            self.write(block, kind(self.random, run))

    def entries(self, first, end):
        return self.harness.engine.log.current_map().get(np.arange(first, end))

    def codecs(self, first, end):
        return set(((self.entries(first, end)[:, FRAME] & FORM_MASK) >> CODEC_SHIFT).tolist())

    def deltas(self):
        return (self.entries(0, self.count)[:, FRAME] & DELTA).nonzero()[0].tolist()

    def flush_each(self, blocks, kind):
        for block in blocks:
            self.flushed_bytes(block, kind(self.random, 1))

    def flushed_bytes(self, block, data):
        self.device.writes.clear()
        self.write(block, data)
        self.harness.flush()
        return sum(length for _, length in self.device.writes)

    def failing_blocks(self):
        """No other block may be wrong."""
        failing = []
        for block in range(self.count):
            try:
                found = self.harness.read(block * BLOCK, BLOCK)
            except OSError as error:
                assert error.errno == errno.EIO
                failing.append(block)
            else:
                assert found == self.image[block * BLOCK : (block + 1) * BLOCK]
        return failing

    def is_intact(self):
        return self.harness.read(0, len(self.image)) == self.image

    def verify(self):
        assert self.is_intact()
        findings = self.harness.audit()
        assert not findings.faults and not findings.damaged_blocks

"""Writes that stay in memory, against a plain copy of the bytes."""

import errno
import random
from contextlib import closing

import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import KIB
from ftl.volume.opening import OpenVolume
from nbdseq import Volume
from nbdseq.server import overlay

#: The last block is not whole.
SIZE_BYTES = 256 * KIB + 512
BELOW = random.Random(0).randbytes(SIZE_BYTES)


@pytest.fixture
def over(tmp_path):
    with Volume.create(tmp_path / "volume", SIZE_BYTES) as volume:
        volume.write(0, BELOW)
    options = OpenOptions(read_only=True)
    with closing(OpenVolume(tmp_path / "volume", InlineRuntime(), options)) as volume:
        yield overlay.Overlay(volume.engine)
        assert volume.engine.runtime.wait(volume.engine.read(0, SIZE_BYTES)) == BELOW


def test_it_reads_as_written(over):
    wait, expected, chance = over.runtime.wait, bytearray(BELOW), random.Random(1)

    def some_range():
        offset = chance.randrange(SIZE_BYTES) // (unit := chance.choice([1, 512, 4096])) * unit
        return offset, min(chance.choice([1, 512, 4096, 9000]), SIZE_BYTES - offset)

    for offset, length in [(SIZE_BYTES - 100, 50), *(some_range() for _ in range(80))]:
        data = chance.choice([bytes, chance.randbytes])(length)
        wait(over.write(offset, data) if any(data) else over.zero(offset, length))
        expected[offset : offset + length] = data
        offset, length = some_range()
        assert wait(over.read(offset, length)) == expected[offset : offset + length]
        assert over.try_read(offset, length) in (None, expected[offset : offset + length])
    assert wait(over.read(0, SIZE_BYTES)) == expected


def test_writes_to_parts_of_one_block_at_once_all_count(over):
    for write in [over.write(512 * n, bytes([n]) * 512) for n in range(1, 8)]:
        over.runtime.wait(write)
    expected = BELOW[:512] + b"".join(bytes([n]) * 512 for n in range(1, 8))
    assert over.runtime.wait(over.read(0, 4096)) == expected


def test_a_refused_write_changes_nothing(over, monkeypatch):
    def refusal(future):
        with pytest.raises(OSError) as caught:
            over.runtime.wait(future)
        return caught.value.errno

    monkeypatch.setattr(overlay, "MOST_BYTES", 8192)
    for _ in range(2):
        over.runtime.wait(over.zero(0, 8192))
    assert refusal(over.write(4096, b"x" * 4097)) == errno.ENOSPC
    over.sealed = True
    assert refusal(over.write(0, b"x")) == errno.EROFS
    assert over.runtime.wait(over.read(0, SIZE_BYTES)) == bytes(8192) + BELOW[8192:]

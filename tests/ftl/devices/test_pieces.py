"""Reading many pieces of a file at once."""

import os
from contextlib import closing
from random import Random

import numpy as np
import pytest

from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices import vectored
from ftl.devices.file import FileDevice
from ftl.volume.api import Volume

CONTENTS = Random(1).randbytes(4 * MIB)


@pytest.fixture
def device(tmp_path):
    (tmp_path / "data").write_bytes(CONTENTS)
    with closing(FileDevice(tmp_path / "data")) as device:
        if not device.try_read(0, [bytearray(BLOCK_BYTES)]):
            pytest.skip("this file system cannot read without waiting")
        yield device


def pieces(seed, count):
    """Of one or two blocks each, with a block between them in the buffer."""
    random = np.random.default_rng(seed)
    lengths = random.integers(1, 3, count) * BLOCK_BYTES
    starts = (lengths + BLOCK_BYTES).cumsum() - lengths
    offsets = random.integers(0, len(CONTENTS) // BLOCK_BYTES - 1, count) * BLOCK_BYTES
    return offsets, lengths, memoryview(bytearray(starts[-1] + lengths[-1])), starts


@pytest.mark.parametrize("count", [1, 30, 512, 600])
def test_each_piece_goes_to_its_place(device, count):
    for seed in range(3):
        offsets, lengths, buffer, _ = asked = pieces(seed, count)
        assert device.try_read_each(*asked)
        assert buffer == b"".join(
            bytes(BLOCK_BYTES) + CONTENTS[offset : offset + length]
            for offset, length in zip(offsets, lengths, strict=True)
        )


def test_a_miss_fails_the_read_and_not_the_next_one(device):
    os.truncate(device.path, 2 * MIB)
    assert not device.try_read_each(*pieces(0, 100))
    device.write(0, [CONTENTS])
    assert device.try_read_each(*pieces(0, 100))


def test_many_pieces_take_no_call_each(device, monkeypatch):
    monkeypatch.delattr(os, "preadv")
    assert device.try_read_each(*pieces(0, 100))


def test_a_cold_piece_is_not_waited_for(device):
    device.sync()
    offsets, *_ = asked = pieces(0, 100)
    offsets %= MIB
    offsets[-1] = 3 * MIB

    def is_read_cold():
        device.evict(2 * MIB, 2 * MIB)
        return device.try_read_each(*asked)

    # A quick disk may now and then answer before the kernel looks.
    assert not all(is_read_cold() for _ in range(20))


@pytest.mark.parametrize("refused", [0, 2, 3], ids=["io_setup", "io_getevents", "io_submit"])
def test_a_kernel_that_refuses_a_call_still_gives_the_pieces(device, monkeypatch, refused):
    real, number = vectored._syscall, vectored._CALLS[os.uname().machine][refused]
    monkeypatch.setattr(vectored, "_syscall", lambda *of: -1 if of[0] == number else real(*of))
    test_each_piece_goes_to_its_place(device, 100)


def test_a_context_that_was_refused_is_asked_for_again(device, monkeypatch):
    real, (set_up, _, _, submit), calls = vectored._syscall, vectored._CALLS[os.uname().machine], []
    for refused in (set_up, None):

        def call(*of, refused=refused):
            calls.append(of[0])
            return -1 if of[0] == refused else real(*of)

        monkeypatch.setattr(vectored, "_syscall", call)
        test_each_piece_goes_to_its_place(device, 100)
        assert (submit in calls) == (refused is None)


def test_no_piece_is_read_beyond_the_buffer(device):
    offsets, lengths, buffer, starts = pieces(0, 100)
    with pytest.raises(ValueError, match="outside"):
        device.try_read_each(offsets, lengths, buffer[:-1], starts)


def test_a_volume_written_at_random_reads_back_in_order(tmp_path):
    count = len(CONTENTS) // BLOCK_BYTES
    with Volume.create(tmp_path, "16M") as volume:
        for index, block in enumerate(Random(2).sample(range(count), count)):
            volume.write(block * BLOCK_BYTES, CONTENTS[block * BLOCK_BYTES :][:BLOCK_BYTES])
            if index % 16 == 0:
                volume.flush()
        for length in (MIB, MIB // 4, 2 * MIB - 5000):
            for offset in range(0, len(CONTENTS) - length + 1, length):
                assert volume.read(offset, length) == CONTENTS[offset : offset + length]

import random
from contextlib import closing

import numpy as np
import pytest

from ftl.core.buffers import BufferPool, ScatterList, aligned_bytes, enclosed, join, picked
from ftl.devices.file import FileDevice
from tests.ftl.harness import BLOCK

A, B, C = (letter * BLOCK for letter in (b"a", b"b", b"c"))


@pytest.fixture
def pool():
    first, second = (memoryview(bytearray(random.Random(n).randbytes(700 * BLOCK))) for n in (1, 2))
    pool = BufferPool(first)
    pool.extend(second)
    return pool


@pytest.fixture
def device(tmp_path):
    with closing(FileDevice(tmp_path / "data", create=True)) as device:
        device.reset(2000 * BLOCK)
        yield device


def test_a_file_gets_what_the_plain_list_holds_and_gives_it_back(pool, device):
    slots = np.random.default_rng(0).permutation(1400)
    payloads = ScatterList(pool, slots, {3: A, 1399: B})
    expected = [bytes(pool.views[slot]) for slot in slots]
    expected[3], expected[1399] = A, B
    expected = [C, *expected[:10], A, B, *expected[10:]]
    joined = join([enclosed(payloads, 0, 10, C, [A]), enclosed(payloads, 10, 1400, B, [])])
    assert list(joined) == expected and list(join([joined, [C]])) == [*expected, C]

    device.write(BLOCK, joined)
    assert device.path.read_bytes()[BLOCK:][: 1403 * BLOCK] == b"".join(expected)
    target = ScatterList(pool, np.arange(1400)[::-1])
    device.read(BLOCK, target)
    assert [target[index] for index in range(1400)] == expected[:1400]


@pytest.mark.parametrize("count", [0, 3, 200])
@pytest.mark.parametrize("loose", [{}, {2: C}])
def test_picked_blocks_reach_a_file_between_the_others(pool, device, count, loose):
    payloads = ScatterList(pool, np.arange(1400)[::-1], loose)
    places = np.arange(count) * 2
    expected = b"".join([A, B, *(payloads[place] for place in places.tolist()), C])
    buffers = picked(payloads, places, [A, memoryview(B)], [C])
    assert b"".join(buffers) == expected
    device.write(0, buffers)
    assert device.path.read_bytes()[: len(expected)] == expected


def test_memory_that_is_gone_or_too_short_is_never_touched(pool, device):
    with pytest.raises(ValueError, match="3 bytes"):
        device.write(0, ScatterList(pool, np.arange(2), {0: b"abc"}))
    pool.close()
    with pytest.raises(ValueError, match="released"):
        device.write(0, ScatterList(pool, np.arange(2)))
    assert not any(device.path.read_bytes())


@pytest.mark.parametrize("loose", [{}, {0: A, 150: B, 151: C, 399: A, 400: B}])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_pieces_are_the_first_blocks_and_are_copied_only_if_scattered(pool, loose, is_shuffled):
    # One run goes on from the first area into the second.
    slots = np.r_[600:900, 10:120]
    slots = np.random.default_rng(0).permutation(slots) if is_shuffled else slots
    blocks, scratch = ScatterList(pool, slots, loose), np.zeros((400, BLOCK // 8), np.uint64)
    assert b"".join(bytes(piece) for piece in blocks.pieces(400, scratch)) == b"".join(blocks[:400])
    assert scratch.any() == is_shuffled


@pytest.mark.parametrize("blocks", [16, 17, 256, 8192])
def test_a_large_buffer_begins_on_a_cache_line(blocks):
    buffer = aligned_bytes(blocks * 4096)
    assert buffer == bytes(blocks * 4096)
    assert np.frombuffer(buffer, np.uint8).ctypes.data % 64 == 0

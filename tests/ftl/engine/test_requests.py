import errno

import pytest

from ftl.core.runtime import Lane
from ftl.core.units import GIB, MIB, TIB
from ftl.engine.base import Extent
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK, Harness


@pytest.fixture
def volume():
    return Harness(CreateOptions(GIB))


@pytest.mark.parametrize("flushed", [False, True])
def test_block_status_tells_data_from_zeroes_from_holes(volume, flushed):
    volume.write(BLOCK, b"x" * 3 * BLOCK)
    volume.zero(8 * BLOCK, 2 * BLOCK, allocate=True)
    volume.zero(3 * BLOCK, BLOCK)
    if flushed:
        volume.flush()
    assert volume.engine.extents(512, 20 * BLOCK) == [
        Extent(BLOCK - 512, hole=True, zero=True),
        Extent(2 * BLOCK, hole=False, zero=False),
        Extent(5 * BLOCK, hole=True, zero=True),
        Extent(2 * BLOCK, hole=False, zero=True),
        Extent(10 * BLOCK + 512, hole=True, zero=True),
    ]


def test_status_and_trim_of_a_huge_range_touch_only_what_is_mapped():
    volume = Harness(CreateOptions(2 * TIB))
    volume.write(TIB, b"x" * BLOCK)
    volume.flush()
    assert [extent.length for extent in volume.engine.extents(0, 2 * TIB)] == [
        TIB,
        BLOCK,
        TIB - BLOCK,
    ]
    volume.zero(0, 2 * TIB)
    volume.flush()
    assert volume.device.writes[-1][1] == 2 * BLOCK
    assert volume.engine.extents(0, 2 * TIB) == [Extent(2 * TIB, hole=True, zero=True)]


def test_sectors_of_one_block_written_at_once_all_arrive(volume):
    volume.write(0, bytes(BLOCK))
    volume.flush()
    volume.device.cached = False
    writes = [volume.engine.write(sector * 512, bytes([sector + 1]) * 512) for sector in range(8)]
    for write in writes:
        volume.runtime.wait(write)
    assert volume.read(0, BLOCK) == b"".join(bytes([sector + 1]) * 512 for sector in range(8))


def test_a_write_larger_than_staging_goes_through(volume):
    data = bytes(range(251)) * (32 * MIB // 251)
    volume.write(513, data)
    assert volume.read(513, len(data)) == data


def test_a_size_that_ends_inside_a_block_works_to_its_last_byte():
    size_bytes = 16 * MIB + 512
    volume = Harness(CreateOptions(size_bytes))
    volume.write(size_bytes - 600, b"x" * 600)
    assert volume.read(size_bytes - 601, 601) == b"\0" + b"x" * 600
    volume.zero(0, size_bytes)
    assert volume.engine.extents(0, size_bytes) == [Extent(size_bytes, hole=True, zero=True)]


def test_reads_and_writes_are_answered_during_a_slow_flush(volume):
    volume.write(0, b"a" * BLOCK)
    volume.flush()
    volume.device.cached = False
    volume.runtime.held.add(Lane.WRITE)
    volume.write(BLOCK, b"b" * BLOCK)
    flush = volume.engine.flush()
    volume.write(2 * BLOCK, b"c" * BLOCK)
    assert volume.read(0, 3 * BLOCK) == b"a" * BLOCK + b"b" * BLOCK + b"c" * BLOCK
    assert not flush.done


def test_neighbours_on_the_device_are_read_in_one_request(volume):
    for start in (0, 1):
        for block in range(start, 16, 2):
            volume.write(block * BLOCK, bytes([block]) * BLOCK)
        volume.flush()
    volume.device.cached = False
    requests, read = [], volume.device.read
    volume.device.read = lambda offset, buffers: (requests.append(offset), read(offset, buffers))
    assert volume.read(0, 16 * BLOCK) == b"".join(bytes([block]) * BLOCK for block in range(16))
    assert len(requests) == 1


@pytest.mark.parametrize("state", ["read-only", "stopped"])
def test_changes_are_refused_when_read_only_or_stopped(volume, state):
    volume.write(0, b"x" * BLOCK)
    volume.stop()
    if state == "read-only":
        volume.open(read_only=True)
    writes = len(volume.device.writes)
    for change in (lambda: volume.write(0, bytes(BLOCK)), lambda: volume.zero(0, BLOCK)):
        with pytest.raises(OSError) as caught:
            change()
        assert caught.value.errno == errno.EROFS
    volume.flush()
    assert volume.read(0, BLOCK) == b"x" * BLOCK
    assert len(volume.device.writes) == writes


def test_the_picture_shows_random_writes_turning_sequential(volume):
    for block in (900, 5, 70_000):
        volume.write(block * BLOCK, bytes(BLOCK))
    volume.flush()
    picture = volume.engine.picture(100)
    assert picture.client_writes == [900 * BLOCK, 5 * BLOCK, 70_000 * BLOCK]
    assert picture.device_writes == [(volume.geometry.segment_bytes, 4 * BLOCK)]
    assert picture.segments.state[:2] == ["open", "free"]
    assert len(picture.segments.fill) <= 100
    assert picture.segments.free_segments == volume.geometry.segments - 1


@pytest.mark.parametrize("blocks", [1, 8])
def test_a_read_outlasts_a_single_glitch(volume, monkeypatch, blocks):
    volume.write(0, data := b"x" * blocks * BLOCK)
    volume.flush()
    volume.idle(1)
    volume.device.cached = False
    errors, read = [OSError(errno.EIO, "a glitch")], volume.device.read

    def glitch(offset, buffers):
        if errors:
            raise errors.pop()
        read(offset, buffers)

    monkeypatch.setattr(volume.device, "read", glitch)
    assert volume.read(0, len(data)) == data and not errors


def test_cold_reads_share_jobs_and_a_failed_one_fails_alone(volume, monkeypatch):
    payloads = [bytes([number + 1]) * BLOCK for number in range(32)]
    volume.write(0, b"".join(payloads))
    volume.flush()
    volume.runtime.poll()
    volume.device.cached = False
    lanes, run, read = [], volume.runtime.run, volume.device.read

    def read_badly(offset, buffers):
        read(offset, buffers)
        if buffers[0] == payloads[5]:
            raise OSError(errno.EIO, "a bad sector")

    monkeypatch.setattr(volume.device, "read", read_badly)
    monkeypatch.setattr(volume.runtime, "run", lambda *job: lanes.append(job[0]) or run(*job))
    reads = [volume.engine.read(block * BLOCK, BLOCK) for block in range(32)]
    volume.runtime.poll()
    # Two for all of them, and one to try the bad one again.
    assert lanes == [Lane.READ] * 3
    assert reads.pop(5).error.errno == errno.EIO
    assert [each.result() for each in reads] == payloads[:5] + payloads[6:]

"""Reading ahead and prefetching, judged by the requests that they make."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from random import Random

import pytest

from ftl.devices.s3 import fetcher
from tests.ftl.devices.s3.rig import (
    BLOCK,
    MemoryObjects,
    attach,
    blank_disk,
    create,
    key_file,
    read,
)

BLOCKS = 128
SEGMENT = BLOCKS * BLOCK
#: The order in which the segments are written, as after much cleaning.
ORDER = [7, 2, 9, 4, 1, 8, 3, 10, 6, 5]
CONTENTS = Random(0).randbytes(11 * SEGMENT)


class Volume:
    """Written, and all of it only in the bucket."""

    def __init__(self, key=None):
        self.service, self._disk, self._key = MemoryObjects({}), blank_disk(), key
        create(self.service, self._disk, 11, segment_bytes=SEGMENT, key=key)
        device = attach(self.service, self._disk, key=key)
        for segment in ORDER:
            device.write(segment * SEGMENT, [CONTENTS[segment * SEGMENT :][:SEGMENT]])
        device.finish()

    def open(self, **options):
        self.device = attach(self.service, self._disk, key=self._key, **options)
        self.service.requests.clear()
        self._before = self.device.counters()["s3"]["downloaded_bytes"]
        return self

    def verify(self, segment, block=0, count=BLOCKS):
        offset, length = segment * SEGMENT + block * BLOCK, count * BLOCK
        assert read(self.device, offset, length) == CONTENTS[offset : offset + length]

    def is_at_hand(self, segment, block=0):
        offset, buffer = segment * SEGMENT + block * BLOCK, bytearray(BLOCK)
        found = self.device.try_read(offset, [buffer])
        assert not found or buffer == CONTENTS[offset : offset + BLOCK]
        return found

    @property
    def downloaded_blocks(self):
        return (self.device.counters()["s3"]["downloaded_bytes"] - self._before) // BLOCK


@pytest.fixture
def volume():
    return Volume().open()


@pytest.mark.parametrize(("count", "key"), [(1, None), (7, key_file()), (BLOCKS - 1, None)])
def test_a_run_follows_the_log_and_fetches_everything_once(count, key):
    volume = Volume(key).open()
    for place, segment in enumerate(ORDER):
        if place >= 2:
            assert volume.is_at_hand(segment, 1)
        # Past a summary, as the engine does.
        for block in range(1, BLOCKS, count):
            volume.verify(segment, block, min(count, BLOCKS - block))
    assert len(volume.service.requests) <= len(ORDER) + 20
    assert volume.downloaded_blocks <= len(ORDER) * BLOCKS + 16


def test_a_run_survives_reads_that_overtake_each_other(volume):
    reads = [(segment, block, 8) for segment in ORDER for block in range(0, BLOCKS, 8)]
    for start in range(0, len(reads), 3):
        for each in reversed(reads[start : start + 3]):
            volume.verify(*each)
    assert len(volume.service.requests) <= len(ORDER) + 20


def test_scattered_reads_fetch_only_what_they_ask_for(volume):
    random = Random(0)
    for _ in range(300):
        volume.verify(random.choice(ORDER), random.randrange(BLOCKS), 1)
    assert volume.downloaded_blocks == 300


def test_reading_one_segment_fetches_no_other(volume):
    for block in range(0, BLOCKS, 32):
        volume.verify(ORDER[0], block, 32)
    assert volume.downloaded_blocks == BLOCKS


def test_a_prefetch_takes_just_its_range_once_and_starts_no_run(volume):
    for _ in range(2):
        volume.device.prefetch(7 * SEGMENT + 10 * BLOCK, 20 * BLOCK)
    assert (len(volume.service.requests), volume.downloaded_blocks) == (1, 20)
    assert volume.is_at_hand(7, 29) and not volume.is_at_hand(7, 30)
    volume.verify(7, 25, 10)
    assert (len(volume.service.requests), volume.downloaded_blocks) == (2, 25)
    volume.device.prefetch(SEGMENT, 2 * SEGMENT)
    volume.device.prefetch(7 * SEGMENT, SEGMENT)
    volume.device.prefetch(volume.device.size_bytes - BLOCK, 9 * SEGMENT)
    volume.service.requests.clear()
    for segment in 7, 2, 1:
        volume.verify(segment)
    assert not volume.service.requests


def test_prefetches_go_side_by_side_and_reads_wait_for_them():
    together = threading.Barrier(4)
    volume = Volume().open(read_only=True, executor=ThreadPoolExecutor(4))
    volume.service.before = lambda *_: together.wait(60)
    with closing(volume.device):
        volume.device.prefetch(SEGMENT, 4 * SEGMENT)
        volume.verify(1, 0, 4 * BLOCKS)
    assert len(volume.service.requests) == 4


def test_what_was_fetched_never_stands_in_for_a_later_version(volume):
    device = volume.device
    device.prefetch(SEGMENT, 2 * SEGMENT)
    device.discard(2 * SEGMENT, SEGMENT)
    # Enough to push the new version out of the spool.
    for segment in 1, *range(3, 11):
        device.write(segment * SEGMENT, [b"\1" * SEGMENT])
    assert device.is_remote(SEGMENT, BLOCK) and not device.try_read(SEGMENT, [bytearray(BLOCK)])
    assert read(device, SEGMENT, 2 * SEGMENT) == b"\1" * SEGMENT + bytes(SEGMENT)


def test_a_bad_download_is_not_kept(volume):
    objects, sound = volume.service.objects, dict(volume.service.objects)
    one, two = sorted(key for key in objects if "/segment-" in key)[:2]
    objects[one], objects[two] = b"", bytes(SEGMENT)
    volume.device.prefetch(SEGMENT, 2 * SEGMENT)
    with pytest.raises(OSError, match="cut short"):
        volume.verify(1)
    objects |= sound
    volume.verify(1)
    volume.device.evict(2 * SEGMENT, BLOCK)
    volume.verify(2)


def test_memory_is_bounded_and_unread_pieces_stay_until_they_are_stale(volume, monkeypatch):
    monkeypatch.setattr(fetcher, "MOST_BLOCKS", 2 * BLOCKS)
    monkeypatch.setattr(fetcher, "_STALE_SECONDS", 3600)

    def at_hand_after_prefetching(first, count):
        volume.device.prefetch(first * SEGMENT, count * SEGMENT)
        return [segment for segment in range(1, 11) if volume.is_at_hand(segment)]

    assert at_hand_after_prefetching(1, 5) == [1, 2]
    volume.verify(2)
    assert at_hand_after_prefetching(3, 5) == [1, 3]
    monkeypatch.setattr(fetcher, "_STALE_SECONDS", 0)
    assert at_hand_after_prefetching(6, 2) == [6, 7]

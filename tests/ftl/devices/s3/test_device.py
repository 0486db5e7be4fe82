"""The device against a bytearray, and what it does to the bucket."""

import errno
import threading
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from ftl.core.errors import DamageError, VolumeError
from ftl.devices.s3 import collector, inventory, occupancy
from ftl.devices.s3.bucket import OutageError
from ftl.devices.s3.root import ROOT_NAME
from ftl.devices.s3.service import ABSENT, RefusedError, TransientError
from tests.ftl.devices.s3.rig import (
    BLOCK,
    SEGMENT,
    MemoryObjects,
    attach,
    blank_disk,
    create,
    in_the_bucket,
    read,
    summary_ahead,
)
from tests.rigs.commands import wait_until

SEGMENTS = 20
VOLUME_ID = bytes(range(16))


@pytest.fixture
def disk():
    return blank_disk()


@pytest.fixture
def service(disk):
    service = MemoryObjects({})
    create(service, disk, SEGMENTS)
    return service


def fill(device, segment, byte=1, blocks=16):
    device.write(segment * SEGMENT, [bytes([byte]) * BLOCK] * blocks)


def kept(service, kind):
    return [key for key in service.objects if f"/{kind}-" in key]


def fail_with(error):
    def fail(*_):
        raise error

    return fail


class Model:
    """Appends to, overwrites and discards segments."""

    def __init__(self, device, random):
        self.device, self._random = device, random
        self.contents = bytearray(device.size_bytes)
        self._ends = [0] * SEGMENTS

    def change(self, *, may_need_a_place=True):
        random, segment = self._random, self._random.randrange(SEGMENTS)
        base, start = segment * SEGMENT, self._ends[segment]
        if start == SEGMENT or random.random() < 0.1:
            self.device.discard(base, SEGMENT)
            start, data = 0, b""
        elif may_need_a_place or self.device.try_read(base, [bytearray(BLOCK)]):
            if may_need_a_place and random.random() < 0.1:
                start = random.randrange(0, start + 1, BLOCK)
            data = random.randbytes(random.randrange(BLOCK, SEGMENT - start + 1, BLOCK))
            self.device.write(base + start, [data])
        else:
            return
        self.contents[base + start : base + SEGMENT] = data.ljust(SEGMENT - start, b"\0")
        self._ends[segment] = start + len(data)


@pytest.mark.parametrize("seed", range(2))
def test_the_bucket_holds_the_moment_of_its_batch_while_writing_goes_on(service, disk, seed):
    random = Random(seed)
    model = Model(attach(service, disk, 8), random)
    publish, moments = model.device.uploader.publish, []
    published = bytes(model.contents)

    def meddle(kind, key):
        nonlocal published
        if kind == "put" and key == ROOT_NAME:
            published = moments[-1]
        if kind == "delete" or (kind, key) == ("put", ROOT_NAME):
            assert in_the_bucket(service.objects) == published

    def write_meanwhile(*_):
        # The write may fill a segment, whose upload must not start another in the middle of it.
        service.before = lambda *_: None
        model.change(may_need_a_place=False)
        service.before = write_meanwhile

    def publish_while_writing(may_write=False):
        moments.append(bytes(model.contents))
        if may_write:
            service.before = write_meanwhile
        publish()
        service.before = lambda *_: None

    service.after, service.fault_share = meddle, 0.1
    model.device.uploader.publish = publish_while_writing
    for _ in range(25):
        for _ in range(random.randrange(6)):
            model.change()
        publish_while_writing(may_write=True)
        model.device.collector.collect()
        model.device.collector.sweep()
        assert read(model.device, 0, len(model.contents)) == model.contents
    model.device.finish()
    assert in_the_bucket(service.objects) == model.contents
    used = sum(any(model.contents[s * SEGMENT :][:BLOCK]) for s in range(SEGMENTS))
    assert (len(kept(service, "segment")), len(kept(service, "table"))) == (used, 1)
    assert model.device.counters()["s3"]["pending_bytes"] == 0


@pytest.mark.parametrize("situation", ["overwritten", "place wanted", "fetched back"])
def test_a_power_cut_keeps_the_synced_start_of_a_segment(service, disk, situation):
    device = attach(service, disk)
    fill(device, 1, 5, blocks=4)
    device.sync()
    if situation == "fetched back":
        device.finish()
        disk = blank_disk()
        device = attach(service, disk)
    device.write(SEGMENT + (4 if situation == "fetched back" else 3) * BLOCK, [bytes(BLOCK)])
    if situation == "place wanted":
        fill(device, 2, blocks=4)
    for seed in range(40):
        wreck = disk.copy(Random(seed))
        wreck.lose_power()
        assert read(attach(service, wreck, read_only=True), SEGMENT, 3 * BLOCK) == b"\5" * 3 * BLOCK


def test_writes_and_reads_may_cross_segments_and_buffers(service, disk):
    device, data = attach(service, disk), Random(0).randbytes(3 * SEGMENT)
    device.write(SEGMENT, [data[: 5 * BLOCK], data[5 * BLOCK :]])
    device.finish()
    for reader in (device, attach(service, disk)):
        buffers = [bytearray(SEGMENT + BLOCK), bytearray(2 * SEGMENT)]
        reader.read(SEGMENT + BLOCK, buffers)
        assert b"".join(buffers) == data[BLOCK:] + bytes(2 * BLOCK)


def test_a_flush_is_one_local_sync_and_no_request_even_after_a_restart(service, disk):
    device = attach(service, disk)
    fill(device, 3, blocks=2)
    device.finish()
    device = attach(service, disk)
    service.requests.clear()
    syncs = disk.syncs
    device.write(3 * SEGMENT + 2 * BLOCK, [bytes(BLOCK)])
    fill(device, 4, blocks=1)
    device.sync()
    assert (disk.syncs - syncs, service.requests) == (1, [])


def test_a_read_of_many_blocks_is_one_request(service, disk):
    device = attach(service, disk)
    fill(device, 3, 7)
    device.finish()
    device = attach(service, disk)
    service.requests.clear()
    blocks = [bytearray(BLOCK) for _ in range(9)]
    device.read(3 * SEGMENT + BLOCK, blocks)
    assert (b"".join(blocks), len(service.requests)) == (b"\7" * 9 * BLOCK, 1)


@pytest.mark.parametrize("damaged", [False, True])
def test_a_walk_reads_summaries_from_the_index_unless_that_is_damaged(service, disk, damaged):
    device, random = attach(service, disk), Random(0)
    summaries = {}
    for offset in range(SEGMENT, 11 * SEGMENT, 2 * BLOCK):
        summaries[offset] = (VOLUME_ID + random.randbytes(80)).ljust(BLOCK, b"\0")
        device.write(offset, [summaries[offset], random.randbytes(BLOCK)])
    device.finish()
    for key in kept(service, "segment") if damaged else ():
        service.objects[key] = service.objects[key][:-9] + bytes(9)
    device = attach(service, disk, read_only=True)
    device.read_excerpts_ahead()
    service.requests.clear()
    assert {offset: summary_ahead(device, offset) for offset in summaries} == summaries
    assert len(service.requests) == (90 if damaged else 10)
    assert damaged or device.counters()["s3"]["downloaded_bytes"] < 3 * BLOCK


def test_a_large_inventory_is_not_rewritten_for_small_changes(disk):
    service = MemoryObjects({})
    create(service, disk, 2000, segment_bytes=BLOCK)
    device = attach(service, disk, 2000)
    device.write(0, [bytes(2000 * BLOCK)])
    device.uploader.publish()
    [table] = kept(service, "table")
    for segment in range(20):
        device.discard(segment * BLOCK, BLOCK)
        device.uploader.publish()
    assert kept(service, "table") == [table]
    assert len(service.objects[ROOT_NAME]) < len(service.objects[table]) / 50


@pytest.mark.parametrize("moment", range(12))
def test_a_takeover_at_any_request_fences_the_old_server_and_loses_nothing(service, disk, moment):
    old, successor = attach(service, disk), []
    for segment in range(4):
        fill(old, segment)
    old.uploader.publish()
    service.requests.clear()

    def take_over(*_):
        if len(service.requests) > moment and not successor:
            new = attach(MemoryObjects(service.objects), blank_disk())
            fill(new, 10, 9)
            new.uploader.publish()
            fill(new, 11, 9)
            successor.extend([new, read(new, 0, new.size_bytes)])

    service.after = take_over
    with pytest.raises(OSError, match="taken over") as refusal:
        for number in range(20):
            old.discard(number % 4 * SEGMENT, SEGMENT)
            fill(old, number % 4, 2 + number)
            old.collector.sweep()
            old.uploader.publish()
            if not old.revoked:
                old.collector.collect()
    assert refusal.value.errno == errno.EROFS
    with pytest.raises(VolumeError, match="never reached the bucket"):
        old.finish()
    new, contents = successor
    new.finish()
    assert in_the_bucket(service.objects) == contents
    with pytest.raises(VolumeError, match="out of date"):
        attach(service, disk)


def test_of_two_copies_of_a_directory_only_one_goes_on(service, disk):
    attach(service, disk).finish()
    twin = disk.copy(Random(0))
    first = attach(service, disk)
    for read_only in (True, False):
        with pytest.raises(VolumeError, match="out of date"):
            attach(service, twin, read_only=read_only)
    fill(first, 1)
    first.finish()


def test_a_root_that_arrives_after_a_restart_has_looked_does_no_harm(service, disk):
    device = attach(service, disk)
    fill(device, 1, 5)
    before = service.objects[ROOT_NAME]
    service.after = lambda kind, key: key == ROOT_NAME and fail_with(KeyboardInterrupt)()
    with pytest.raises(KeyboardInterrupt):
        device.uploader.publish()
    late, service.objects[ROOT_NAME] = service.objects[ROOT_NAME], before

    def arrive(kind, key):
        if service.objects[ROOT_NAME] == before:
            service.objects[ROOT_NAME] = late

    service.after = arrive
    device = attach(service, disk)
    device.collector.sweep()
    assert read(device, SEGMENT, SEGMENT) == b"\5" * SEGMENT


def test_orphans_are_collected_across_pages_and_nothing_else_is(service, disk):
    device = attach(service, disk, SEGMENTS)
    fill(device, 0)
    device.finish()
    service.objects["notes"] = service.objects[f"{VOLUME_ID.hex()}/notes"] = b"theirs"
    needed = set(service.objects)
    device = attach(service, disk, SEGMENTS)
    for segment in range(1, 19):
        fill(device, segment)
    assert len(service.objects) == len(needed) + 18
    attach(service, blank_disk()).collector.sweep()
    assert set(service.objects) == needed


def test_more_garbage_than_can_wait_is_found_by_a_sweep(service, disk, monkeypatch):
    monkeypatch.setattr(collector, "_MOST_WAITING", 3)
    device = attach(service, disk)
    device.write(0, [bytes(SEGMENTS * SEGMENT)])
    device.uploader.publish()
    device.discard(0, SEGMENTS * SEGMENT)
    device.finish()
    assert kept(service, "segment") == []


@pytest.mark.parametrize("threaded", [False, True])
def test_a_long_discard_goes_out_in_bounded_batches(service, disk, monkeypatch, threaded):
    device = attach(service, disk)
    device.write(0, [bytes(SEGMENTS * SEGMENT)])
    device.uploader.publish()
    monkeypatch.setattr(occupancy, "_MOST_DIRTY_SEGMENTS", 5)
    service.requests.clear()
    device.serve(3600 if threaded else None)
    device.discard(0, SEGMENTS * SEGMENT)
    device.finish()
    device.close()
    assert (service.requests.count(("put", ROOT_NAME)), kept(service, "segment")) == (4, [])


def test_creating_needs_force_and_then_deletes_only_what_was_ours(service, disk):
    old = attach(service, disk)
    fill(old, 1)
    old.uploader.publish()
    theirs = {"notes": b"x", f"nested/{kept(service, 'segment')[0]}": b"y", "nested/root": b"z"}
    service.objects |= theirs
    before = dict(service.objects)
    with pytest.raises(VolumeError, match="already holds a volume"):
        create(service, blank_disk(), SEGMENTS, bytes(16))
    assert service.objects == before
    create(service, blank_disk(), SEGMENTS, bytes(16), force=True)
    assert service.objects == theirs | {ROOT_NAME: service.objects[ROOT_NAME]}
    fill(old, 2)
    with pytest.raises(VolumeError, match="taken over"):
        old.finish()
    with pytest.raises(VolumeError, match="another volume"):
        attach(service, disk)
    with pytest.raises(VolumeError, match="not empty"):
        create(MemoryObjects(theirs), blank_disk(), SEGMENTS)
    with pytest.raises(VolumeError, match="someone else's"):
        create(MemoryObjects({ROOT_NAME: b"theirs"}), blank_disk(), SEGMENTS, force=True)


@pytest.mark.parametrize("lacking", ["If-None-Match", "If-Match", "ranged GET"])
def test_a_service_that_lacks_what_is_needed_is_refused_untouched(service, disk, lacking):
    class Careless(MemoryObjects):
        def put(self, key, body, condition):
            ignored = lacking == ("If-None-Match" if condition == ABSENT else "If-Match")
            return super().put(key, body, None if ignored else condition)

        def get(self, key, span):
            return super().get(key, None if lacking == "ranged GET" else span)

    before, empty = dict(service.objects), {}
    with pytest.raises(VolumeError, match=lacking):
        create(Careless(empty), blank_disk(), SEGMENTS)
    with pytest.raises(VolumeError, match=lacking):
        attach(Careless(service.objects), blank_disk())
    assert (service.objects, empty) == (before, {})


def test_a_lost_object_fails_only_its_own_reads(service, disk):
    device = attach(service, disk)
    fill(device, 1, blocks=3)
    fill(device, 2)
    device.finish()
    del service.objects[min(kept(service, "segment"))]
    device = attach(service, disk)
    with pytest.raises(OSError, match="missing"):
        read(device, SEGMENT, BLOCK)
    assert read(device, 2 * SEGMENT, BLOCK) == b"\1" * BLOCK


def test_damaged_records_are_noticed(service, disk, monkeypatch):
    monkeypatch.setattr(inventory, "_LEAST_REPEATED_BYTES", 0)
    device = attach(service, disk)
    fill(device, 1)
    device.finish()
    for key in (ROOT_NAME, *kept(service, "table")):
        with pytest.raises(DamageError, match="catalog"):
            in_the_bucket(service.objects | {key: service.objects[key] + b"\0"})
    for block in (0, 1):
        twin = disk.copy(Random(0))
        twin.blocks[block] = twin.blocks[block][:12] + b"\xff" + twin.blocks[block][13:]
        with pytest.raises(DamageError, match="spool"):
            attach(service, twin)


def test_a_sync_that_failed_for_the_uploader_fails_for_the_engine_too(service, disk):
    device = attach(service, disk)
    fill(device, 1)
    before, sync = service.objects[ROOT_NAME], disk.sync
    disk.sync = fail_with(OSError(errno.EIO, "Input/output error"))
    device.uploader.publish()
    disk.sync = sync
    device.wind_down()
    with pytest.raises(OSError, match="spool failed"):
        device.sync()
    assert service.objects[ROOT_NAME] == before


def test_before_serving_an_outage_is_not_taken_for_damage(service, disk):
    device = attach(service, disk)
    fill(device, 1)
    device.finish()
    device = attach(service, disk, read_only=True, timeout_seconds=0.05)
    service.before = fail_with(TransientError("down"))
    with pytest.raises(OutageError, match="down"):
        read(device, SEGMENT, BLOCK)


@pytest.fixture
def stalled(service, disk, request):
    """A serving device in an outage, with a writer and a reader that wait for it to end."""
    device = attach(service, disk)
    fill(device, 15, 3)
    device.finish()
    device = attach(service, disk, 4, executor=ThreadPoolExecutor(2), timeout_seconds=0.1)
    service.before = fail_with(getattr(request, "param", TransientError)("down"))
    device.serve(0.1)
    written = threading.Semaphore(0)

    def write():
        for segment in range(7):
            fill(device, segment)
            written.release()
        device.sync()

    with ThreadPoolExecutor(2) as pool:
        writer, reader = pool.submit(write), pool.submit(read, device, 15 * SEGMENT, BLOCK)
        assert all(written.acquire(timeout=30) for _ in range(4))
        # Well past the timeout, which must not count while serving.
        wait_until(lambda: device.counters()["s3"]["upload_lag_seconds"] > 0.3, "the lag to grow")
        figures = device.counters()["s3"]
        assert (figures["pending_bytes"], figures["outage"]) == (4 * SEGMENT, 1)
        assert not (writer.done() or reader.done())
        yield device, writer, reader
        device.close()


@pytest.mark.parametrize("stalled", [TransientError, RefusedError], indirect=True)
def test_an_outage_holds_writers_back_and_ends_by_itself(service, disk, stalled):
    device, writer, reader = stalled
    assert read(device, SEGMENT, BLOCK) == b"\1" * BLOCK
    assert not device.is_remote(0, 4 * SEGMENT) and device.is_remote(0, 4 * SEGMENT + BLOCK)
    service.before = lambda *_: None
    writer.result(30)
    assert reader.result(30) == b"\3" * BLOCK
    wait_until(lambda: not device.counters()["s3"]["upload_lag_seconds"], "the upload")
    assert in_the_bucket(service.objects)[: 7 * SEGMENT] == b"\1" * 7 * SEGMENT


def test_a_stop_in_an_outage_keeps_everything_and_says_so(service, disk, stalled):
    device, writer, reader = stalled
    device.wind_down()
    writer.result(30)
    assert reader.exception(30).errno == errno.EIO
    with pytest.raises(VolumeError, match=r"down; 448 KiB .* only in the volume directory"):
        device.finish()
    device.close()
    service.before = lambda *_: None
    disk.lose_power()
    attach(service, disk, 4).finish()
    assert in_the_bucket(service.objects)[: 7 * SEGMENT] == b"\1" * 7 * SEGMENT
    assert attach(service, disk, 4).counters()["s3"]["spool_bytes"] == 4 * SEGMENT

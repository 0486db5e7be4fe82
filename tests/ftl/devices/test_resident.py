"""Reads without waiting, on file systems that lack RWF_NOWAIT."""

import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from ftl.core.units import BLOCK_BYTES, GIB, MIB
from ftl.devices import resident
from ftl.devices.base import read_bytes
from ftl.devices.file import FileDevice
from tests.rigs.commands import background, run
from tests.rigs.disks import loop_device, small_disk, sparse_file
from tests.rigs.needs import need_programs, need_root

DATA = random.Random(1).randbytes(4 * MIB)


def tried(device, offset, length=BLOCK_BYTES):
    buffer = memoryview(bytearray(length))
    return bytes(buffer) if device.try_read(offset, [buffer[:512], buffer[512:]]) else None


def prepared(path):
    """The first try finds out what the host lacks, and the read that follows it makes ready."""
    path.write_bytes(DATA)
    device = FileDevice(path)
    device.sync()
    tried(device, 0)
    assert read_bytes(device, 0, len(DATA)) == DATA
    return closing(device)


@pytest.fixture
def device(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "RWF_NOWAIT")
    with prepared(tmp_path / "data") as device:
        yield device


def test_only_what_is_cached_is_read_and_it_can_still_be_evicted(device):
    for offset, length in (0, BLOCK_BYTES), (2 * MIB - BLOCK_BYTES, MIB), (3 * MIB, MIB):
        assert tried(device, offset, length) == DATA[offset:][:length]
    device.write(0, [b"n" * BLOCK_BYTES])
    assert tried(device, 0) == b"n" * BLOCK_BYTES
    device.evict(2 * MIB, 2 * MIB)
    assert tried(device, 3 * MIB) is None
    assert tried(device, 2 * MIB - BLOCK_BYTES, 2 * BLOCK_BYTES) is None
    assert tried(device, len(DATA)) is None


def test_a_page_that_goes_after_it_was_seen_kills_nothing(device, monkeypatch):
    def look_and_lose(*arguments, look=resident._mincore):
        status = look(*arguments)
        os.truncate(device.path, 0)
        return status

    monkeypatch.setattr(resident, "_mincore", look_and_lose)
    assert tried(device, MIB) is None


def test_far_parts_of_a_file_are_read_until_their_page_tables_would_be_too_many(device):
    device._resident._most_regions = 2
    offsets = [n * GIB + 5 * BLOCK_BYTES for n in (1, 5, 9)]
    for n, offset in enumerate(offsets):
        device.write(offset, [bytes([n]) * BLOCK_BYTES])
        read_bytes(device, offset, BLOCK_BYTES)
    found = [tried(device, offset) for offset in offsets * 2]
    assert found == [bytes(BLOCK_BYTES), b"\1" * BLOCK_BYTES, None] * 2


def test_a_tmpfs_is_read_at_once(tmp_path):
    need_root()
    with small_disk(tmp_path, 8 * MIB, "tmpfs") as point, prepared(point / "data") as device:
        assert tried(device, MIB) == DATA[MIB:][:BLOCK_BYTES]


def test_a_fuse_server_that_has_stalled_holds_up_no_try(tmp_path):
    need_root()
    need_programs("mkfs.exfat", "mount.exfat-fuse")
    (point := tmp_path / "stick").mkdir()
    with ExitStack() as stack:
        stick = stack.enter_context(loop_device(sparse_file(tmp_path / "image", 16 * MIB)))
        run("mkfs.exfat", stick)
        # With -d it stays in the foreground.
        fuse = stack.enter_context(
            background("mount.exfat-fuse", "-d", stick, point, ready=point.is_mount)
        )
        stack.callback(run, "umount", point)
        device = stack.enter_context(prepared(point / "data"))
        device.evict(2 * MIB, 2 * MIB)
        # After a write, a plain read would ask for the file's attributes.
        device.write(0, [DATA[:BLOCK_BYTES]])
        pool = stack.enter_context(ThreadPoolExecutor(1))
        fuse.send_signal(signal.SIGSTOP)
        stack.callback(fuse.send_signal, signal.SIGCONT)
        assert pool.submit(tried, device, MIB).result(30) == DATA[MIB:][:BLOCK_BYTES]
        assert pool.submit(tried, device, 3 * MIB).result(30) is None

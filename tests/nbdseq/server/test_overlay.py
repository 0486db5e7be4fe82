"""Writes that are kept apart and forgotten, against a plain copy of the bytes."""

import errno
import os
import random
from contextlib import ExitStack, closing

import pytest

from ftl.core.errors import VolumeError
from ftl.core.runtime import InlineRuntime
from ftl.core.units import GIB, KIB, MIB
from nbdseq.server import changes
from nbdseq.server.overlay import Overlay
from tests.rigs.disks import small_disk
from tests.rigs.needs import need_root

#: The last block is not whole.
SIZE_BYTES = 256 * KIB + 512
BELOW = random.Random(0).randbytes(SIZE_BYTES)


class Below:
    """`BELOW`, and then zeroes."""

    def __init__(self, size_bytes):
        self.size_bytes, self.is_damaged = size_bytes, False

    def read(self, offset, length):
        if self.is_damaged:
            raise VolumeError("an object is damaged")
        return BELOW[offset : offset + length].ljust(length, b"\0")


class Rig:
    def __init__(self, folders, size_bytes):
        self.below, self.changes, self.said = Below(size_bytes), changes.Changes(folders), []
        self.now = 0
        runtime = InlineRuntime(lambda: self.now)
        self.over = Overlay(self.below, self.changes, runtime, self.said.append)
        self.close = self.changes.close

    def __call__(self, request, *arguments):
        return self.over.runtime.wait(getattr(self.over, request)(*arguments))

    def refusal(self, *request):
        with pytest.raises(OSError) as caught:
            self(*request)
        return caught.value.errno

    def a_minute_passes(self):
        self.now += 60
        self.over.tick()
        self.over.runtime.poll()


@pytest.fixture
def rig_on():
    with ExitStack() as stack:
        yield lambda *folders, size=SIZE_BYTES: stack.enter_context(closing(Rig(folders, size)))


def test_it_reads_as_written_before_and_after_it_moves_to_a_disk(rig_on, tmp_path, monkeypatch):
    monkeypatch.setattr(changes, "MEMORY_BYTES", 100 * KIB)
    monkeypatch.setattr(changes, "_LEAF_BLOCKS", 5)
    rig, expected, chance = rig_on(tmp_path), bytearray(BELOW), random.Random(1)

    def some_range():
        offset = chance.randrange(SIZE_BYTES) // (unit := chance.choice([1, 512, 4096])) * unit
        return offset, min(chance.choice([1, 512, 4096, 9000, 30000]), SIZE_BYTES - offset)

    folders = set()
    for offset, length in [(SIZE_BYTES - 100, 50), *(some_range() for _ in range(200))]:
        data = chance.choice([bytes, chance.randbytes, chance.randbytes])(length)
        rig("write", offset, data) if any(data) else rig("zero", offset, length)
        expected[offset : offset + length] = data
        offset, length = some_range()
        assert rig("read", offset, length) == expected[offset : offset + length]
        assert rig("read", 0, SIZE_BYTES) == expected
        folders.add(rig.changes.folder)
    assert folders == {None, tmp_path} and not os.listdir(tmp_path)


def test_writes_to_parts_of_one_block_at_once_all_count(rig_on):
    rig = rig_on()
    for write in [rig.over.write(512 * n, bytes([n]) * 512) for n in range(1, 8)]:
        rig.over.runtime.wait(write)
    assert rig("read", 0, 4096) == BELOW[:512] + b"".join(bytes([n]) * 512 for n in range(1, 8))


def test_a_refused_write_changes_nothing_and_a_trim_makes_room(rig_on, tmp_path, monkeypatch):
    monkeypatch.setattr(changes, "MOST_MEMORY_BYTES", 64 * KIB)
    rig = rig_on(tmp_path / "missing")
    rig("write", 0, b"x" * 64 * KIB)
    assert rig.refusal("write", 60 * KIB, b"y" * 8 * KIB) == errno.ENOSPC
    assert "missing: No such file" in rig.said[0]
    assert rig("read", 0, SIZE_BYTES) == b"x" * 64 * KIB + BELOW[64 * KIB :]
    rig("trim", 0, SIZE_BYTES)
    rig("write", 0, b"z" * 4096)
    rig.over.sealed = True
    assert rig.refusal("write", 0, b"x") == rig.refusal("trim", 0, 4096) == errno.EROFS
    assert rig("read", 0, SIZE_BYTES) == b"z" * 4096 + bytes(60 * KIB) + BELOW[64 * KIB :]


def test_damage_below_is_named_and_spoils_nothing_that_was_written_over_it(rig_on):
    rig = rig_on()
    rig.below.is_damaged = True
    rig("write", 4096, b"x" * 4096)
    assert rig("read", 4096, 4096) == b"x" * 4096
    assert rig.refusal("read", 4096, 4097) == rig.refusal("write", 1, b"x") == errno.EIO
    assert set(rig.said) == {"an object is damaged"}


def test_changes_that_their_disk_has_lost_are_never_read(rig_on, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    rig = rig_on(tmp_path)
    rig.changes.move_to_disk()
    rig("write", 0, b"x" * 4096)
    monkeypatch.setattr(os, "fdatasync", fail)
    rig.a_minute_passes()
    assert "has failed: Input/output error" in rig.said[0]
    assert rig.refusal("read", 0, 4096) == rig.refusal("write", 0, bytes(4096)) == errno.EIO


def test_it_leaves_a_disk_its_last_room_and_gives_its_own_back(tmp_path):
    need_root()

    def free_bytes():
        return (status := os.statvfs(disk)).f_bavail * status.f_frsize

    (tmp_path / "in").mkdir()
    with (
        small_disk(tmp_path / "in", 256 * MIB, "tmpfs") as memory,
        small_disk(tmp_path, 96 * MIB) as disk,
        closing(Rig([memory, disk], GIB)) as rig,
    ):
        rig.changes.move_to_disk()
        assert rig.changes.folder == disk
        before = free_bytes()
        with pytest.raises(OSError, match="its last 64 MiB are left to others"):
            for offset in range(0, GIB, 2 * MIB):
                rig("write", offset, b"x" * MIB)
        rig.a_minute_passes()
        assert 63 * MIB < free_bytes() < 66 * MIB and rig("read", 0, MIB) == b"x" * MIB

        with (disk / "a volume").open("wb") as file:
            os.posix_fallocate(file.fileno(), 0, 40 * MIB)
        rig.a_minute_passes()
        assert "others need the room" in rig.said[-1] and free_bytes() > before - 41 * MIB
        assert rig.refusal("read", 0, MIB) == errno.EIO
        refused = pytest.raises(OSError, match=r"it is in memory; .* is free")
        with closing(changes.Changes([memory, disk])) as another, refused:
            another.move_to_disk()

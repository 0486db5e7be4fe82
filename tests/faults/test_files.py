"""Errors below the engine: short system calls, a map that cannot grow, and damage inside LMDB."""

import errno
import faulthandler
import os
import resource
from contextlib import closing, contextmanager
from multiprocessing import get_context
from random import Random

import pytest

from ftl.core.errors import DamageError, VolumeError
from ftl.core.units import KIB, MIB
from ftl.devices import file
from ftl.devices.file import FileDevice
from ftl.volume.api import Volume
from ftl.volume.checking import check_volume
from ftl.volume.create_options import CreateOptions
from ftl.volume.creation import create_volume
from ftl.volume.directory import VolumeDirectory
from nbdseq.monitor.resting import read_facts
from tests.ftl.harness import BLOCK, Harness
from wal.lmdb_store import LmdbStore

SETTINGS = CreateOptions(MIB, 0.6, 64 * KIB)
NAMED_RECOVER = 3


def in_child(function, *arguments):
    """For what sets limits on a process, or might end it. Returns the exit code."""
    child = get_context("fork").Process(target=function, args=arguments)
    child.start()
    child.join()
    return child.exitcode


@contextmanager
def files_limited_to(size_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_short_reads_and_writes_are_completed(tmp_path, monkeypatch):
    random, shortened = Random(0), []

    def short(call):
        def transfer(descriptor, buffers, offset, *flags):
            kept = [memoryview(each) for each in buffers[: random.randint(1, len(buffers))]]
            kept[-1] = kept[-1][: random.choice([1, 511, 512, 4095, len(kept[-1])])]
            shortened.append(sum(map(len, kept)) < sum(map(len, buffers)))
            return call(descriptor, kept, offset, *flags)

        return transfer

    def short_vector(call):
        def transfer(descriptor, vector, count, offset):
            kept = random.randint(1, count)
            shortened.append(kept < count)
            return call(descriptor, vector, kept, offset)

        return transfer

    monkeypatch.setattr(file, "_pwritev", short_vector(file._pwritev))
    monkeypatch.setattr(file, "_preadv", short_vector(file._preadv))
    monkeypatch.setattr(os, "pwritev", short(os.pwritev))
    monkeypatch.setattr(os, "preadv", short(os.preadv))
    create_volume(tmp_path / "volume", SETTINGS)
    with Volume.open(tmp_path / "volume") as volume:
        for _ in range(4):
            data = random.randbytes(MIB)
            volume.write(0, data)
            assert volume.read(0, MIB) == data
    monkeypatch.undo()
    assert sum(shortened) > 100
    assert check_volume(tmp_path / "volume").sound


def test_a_transfer_that_makes_no_progress_is_an_error(tmp_path, monkeypatch):
    with closing(FileDevice(tmp_path / "data", create=True)) as device:
        device.reset(4 * BLOCK)
        os.truncate(tmp_path / "data", BLOCK)
        assert not device.try_read(0, [bytearray(2 * BLOCK)])
        with pytest.raises(OSError, match="ends before"):
            device.read(0, [bytearray(2 * BLOCK)])
        monkeypatch.setattr(os, "pwritev", lambda *arguments: 0)
        with pytest.raises(OSError) as failure:
            device.write(0, [bytes(BLOCK)])
        assert failure.value.errno == errno.EIO


def outgrow_the_map(path, slack_bytes):
    volume = Harness(SETTINGS, store=LmdbStore(path, create=True))
    random, model = Random(0), {}

    def write(count):
        for _ in range(count):
            block, data = random.randrange(256), random.randbytes(BLOCK)
            volume.write(block * BLOCK, data)
            model[block] = data

    def compare():
        assert all(volume.read(block * BLOCK, BLOCK) == data for block, data in model.items())

    with files_limited_to(path.stat().st_size + slack_bytes), pytest.raises(OSError) as failure:
        write(5000)
    compare()
    if slack_bytes % BLOCK:
        # LMDB calls a short write EIO, and the disk is not full, so this counts as a failure.
        assert failure.value.errno == errno.EROFS and volume.engine.gauges()["failure"]
        volume.open()
    else:
        assert failure.value.errno == errno.ENOSPC and volume.engine.gauges()["full"]
        volume.idle(1)
    write(600)
    volume.stop()
    volume.store.close()
    volume.store = LmdbStore(path)
    volume.open()
    compare()


@pytest.mark.parametrize("slack_bytes", [0, 1000])
def test_a_map_that_cannot_grow_loses_nothing(tmp_path, slack_bytes):
    assert in_child(outgrow_the_map, tmp_path / "map.lmdb", slack_bytes) == 0


@pytest.fixture
def checkpointed(tmp_path):
    """A volume with leaves that no WAL record repeats, and its contents."""
    create_volume(tmp_path / "volume", SETTINGS)
    data = Random(0).randbytes(MIB)
    with Volume.open(tmp_path / "volume") as volume:
        volume.write(0, data)
        for _ in range(60):
            volume.write(0, data[: 64 * BLOCK])
            volume.flush()
    return tmp_path / "volume", data


def read_or_refuse(path, data):
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    noticed = False
    try:
        with Volume.open(path, read_only=True) as volume:
            for start in range(0, MIB, 64 * BLOCK):
                try:
                    right = volume.read(start, 64 * BLOCK) == data[start : start + 64 * BLOCK]
                    assert right, f"wrong data at {start}"
                except OSError as error:
                    assert error.errno == errno.EIO
                    noticed = True
            engine = volume._session._opened.engine
            assert not any(extent.zero for extent in engine.extents(0, MIB))
    except DamageError:
        noticed = True
    assert not (noticed and check_volume(path).sound)


@pytest.mark.parametrize("part", ["leaf", "leaf key", "record", "record key"])
def test_a_flipped_bit_in_the_map_gives_no_wrong_data(checkpointed, part):
    path, data = checkpointed
    with closing(LmdbStore(path / "map.lmdb", read_only=True)) as store:
        items = store.leaves(range(4)) if "leaf" in part else list(store.records())
    assert items
    whole = (path / "map.lmdb").read_bytes()
    for number, value in items if "leaf" in part else (items[0], items[len(items) // 2], items[-1]):
        # Old pages hold copies, so every one is damaged. A long value lies apart from its key.
        wanted = number.to_bytes(8) if "key" in part else value[:40]
        contents, at = bytearray(whole), 0
        while (at := whole.find(wanted, at + 1)) > 0:
            after_a_node_header = whole[at - 2 : at] == b"\x08\0"
            if "key" not in part or after_a_node_header:
                contents[at + 6] ^= 0x10
        assert contents != whole
        (path / "map.lmdb").write_bytes(contents)
        assert in_child(read_or_refuse, path, data) == 0
        assert not check_volume(path).sound


def use_or_name_recover(path, data):
    """A read, a write and a trim of everything. Each gives the right result or the advice."""
    read_or_refuse(path, data)
    try:
        read_facts(VolumeDirectory(path))
    except DamageError as error:
        assert "the map is damaged" in str(error)
    try:
        with Volume.open(path) as volume:
            assert volume.read(0, MIB) == data
            volume.write(5 * BLOCK, data[:BLOCK])
            volume.trim(0, MIB)
            for _ in range(8):
                volume.write(0, data[: 64 * BLOCK])
                volume.flush()
            assert volume.read(0, MIB) == data[: 64 * BLOCK] + bytes(MIB - 64 * BLOCK)
    except (VolumeError, OSError) as error:
        assert "nbdseq recover" in str(error)
        assert not check_volume(path).sound
        os._exit(NAMED_RECOVER)


@pytest.mark.slow
@pytest.mark.parametrize("filler", ["zeroes", "garbage"])
def test_a_damaged_page_of_the_map_gives_right_data_or_names_recover(checkpointed, filler):
    path, data = checkpointed
    files = {each: each.read_bytes() for each in path.iterdir()}
    whole, codes = files[path / "map.lmdb"], set()
    for at in range(0, len(whole), BLOCK):
        for each, contents in files.items():
            each.write_bytes(contents)
        page = bytes(BLOCK) if filler == "zeroes" else Random(at).randbytes(BLOCK)
        (path / "map.lmdb").write_bytes(whole[:at] + page + whole[at + BLOCK :])
        codes.add(code := in_child(use_or_name_recover, path, data))
        assert code in (0, NAMED_RECOVER), f"the page at {at}"
    assert codes == {0, NAMED_RECOVER}

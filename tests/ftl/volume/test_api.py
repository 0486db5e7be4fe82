import copy
import ctypes
import errno
import pickle
import random
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from ftl.core.errors import VolumeError
from ftl.core.units import GIB, KIB, MIB
from ftl.devices.file import FileDevice, refuse_missing_device
from ftl.volume.api import Volume
from tests.rigs.commands import run

SIZE_BYTES = 8 * MIB


@pytest.fixture
def path(tmp_path):
    Volume.create(tmp_path / "volume", SIZE_BYTES).close()
    return tmp_path / "volume"


def test_it_behaves_like_a_bytearray_through_cleaning_and_reopening(path):
    chance, model = random.Random(1), bytearray(SIZE_BYTES)
    for _ in range(3):
        with Volume.open(path) as volume:
            for _ in range(300):
                offset = chance.randrange(SIZE_BYTES)
                length = min(chance.choice([0, 1, 4096, 200 * KIB]), SIZE_BYTES - offset)
                action = chance.choice(["write", "write", "write", "trim", "read", "flush"])
                if action == "write":
                    model[offset : offset + length] = data = chance.randbytes(length)
                    volume.write(offset, data)
                elif action == "trim":
                    model[offset : offset + length] = bytes(length)
                    volume.trim(offset, length)
                elif action == "flush":
                    volume.flush()
                assert volume.read(offset, length) == model[offset : offset + length]
            assert volume.read(0, volume.size_bytes) == model


def test_any_buffer_is_written_as_its_bytes(path):
    numbers = np.arange(4096, dtype="<u4").reshape(64, 64)
    with Volume.open(path) as volume:
        for array in (numbers, numbers[::2, ::3], numbers[:0]):
            volume.write(100, memoryview(array))
            assert volume.read(100, array.nbytes) == array.tobytes()


def test_odd_buffers_give_their_bytes_or_are_refused(path):
    large = np.random.default_rng(0).integers(0, 256, 5 * MIB, np.uint8)
    named = np.ones(3, [("Odd", ">u2"), ("b", "f8")])
    with Volume.open(path) as volume:
        for data in (large, large[:99][::-1], named, np.array(7), np.eye(3, 5, order="F")):
            volume.write(3 * MIB - 7, data)
            assert volume.read(3 * MIB - 7, data.nbytes) == data.tobytes()
        volume.write(0, (ctypes.c_uint8 * 2 * 2)((1, 2), (3, 4)))
        volume.write(4, resizable := bytearray(b"ab"))
        resizable.clear()
        for data in ("text", 5, None, [1, 2], np.array([b"x", 1], object)):
            with pytest.raises(TypeError):
                volume.write(0, data)
        assert volume.read(0, 6) == b"\1\2\3\4ab"


def test_integers_of_any_type_do_not_wrap_around(tmp_path):
    with Volume.create(tmp_path / "volume", np.uint64(5 * GIB), spare=np.float32(0.25)) as volume:
        assert type(volume.size_bytes) is int
        offset = np.uint32(4 * GIB - 4 * MIB)
        volume.write(offset, b"x" * 8 * MIB)
        volume.trim(offset, np.uint32(4 * MIB + 1))
        assert volume.read(np.uint32(4 * GIB - 1), np.int8(3)) == b"\0\0x"
        assert volume.read(np.int8(100), np.int8(100)) == bytes(100)
        assert volume.read(False, True) == b"\0"
        with pytest.raises(ValueError, match="outside"):
            volume.read(np.uint64((1 << 64) - 1), np.uint64(2))


@pytest.mark.parametrize("number", [4096.0, 0.5, np.float32(0), Fraction(1), Decimal(1), None])
def test_what_is_no_integer_is_refused_and_the_volume_goes_on(path, number):
    with Volume.open(path) as volume:
        for call in (
            lambda: volume.read(number, 1),
            lambda: volume.read(0, number),
            lambda: volume.trim(number, 1),
            lambda: volume.trim(0, number),
            lambda: volume.write(number, b"x"),
            lambda: Volume.create(path.with_name("new"), number),
        ):
            with pytest.raises(TypeError, match="must be an integer"):
                call()
        assert volume.read(0, 8192) == bytes(8192)
    assert not path.with_name("new").exists()


@pytest.mark.parametrize("spare", [True, "20%", None, float("nan"), float("inf"), 20, Fraction(-1)])
def test_what_is_no_share_is_refused(tmp_path, spare):
    with pytest.raises((TypeError, VolumeError), match="spare"):
        Volume.create(tmp_path / "volume", "16M", spare=spare)
    assert not (tmp_path / "volume").exists()


def test_a_volume_is_neither_pickled_nor_copied(path):
    with Volume.open(path) as volume:
        for duplicate in (pickle.dumps, copy.copy, copy.deepcopy):
            with pytest.raises(TypeError, match="pass its path"):
                duplicate(volume)


@pytest.mark.parametrize("size_bytes", [256 * KIB, 256 * KIB + 512, 600 * KIB, 2 * MIB, 4 * MIB])
def test_a_tiny_volume_can_be_overwritten_again_and_again(tmp_path, size_bytes):
    chance = random.Random(0)
    model = bytearray(chance.randbytes(size_bytes))
    with Volume.create(tmp_path / "volume", size_bytes) as volume:
        volume.write(0, model)
        for step in range(1500):
            offset = chance.randrange(size_bytes // 4096) * 4096
            model[offset : offset + 4096] = data = chance.randbytes(4096)
            volume.write(offset, data)
            if step % 50 == 0:
                volume.flush()
        assert volume.read(0, size_bytes) == model


def test_threads_take_turns(path):
    with Volume.open(path) as volume, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda index: volume.write(index * 1000, bytes([index]) * 1000), range(256)))
        assert volume.read(0, 256000) == b"".join(bytes([index]) * 1000 for index in range(256))


def test_a_write_survives_a_killed_process(path):
    program = (
        "import os, sys; from ftl.volume.api import Volume; volume = Volume.open(sys.argv[1]); "
        "volume.write(5, b'kept'); os.kill(os.getpid(), 9)"
    )
    run(sys.executable, "-c", program, path, status=-signal.SIGKILL)
    with Volume.open(path) as volume:
        assert volume.read(5, 4) == b"kept"


@pytest.mark.parametrize(("offset", "length"), [(-1, 1), (SIZE_BYTES, 1), (1, SIZE_BYTES)])
def test_a_range_outside_is_refused_whole(path, offset, length):
    with Volume.open(path) as volume:
        for call, argument in (
            (volume.read, length),
            (volume.trim, length),
            (volume.write, b"x" * length),
        ):
            with pytest.raises(ValueError, match="outside"):
                call(offset, argument)
        assert volume.read(0, SIZE_BYTES) == bytes(SIZE_BYTES)


def test_read_only_and_closed_volumes_refuse(path):
    with Volume.open(path, read_only=True) as volume:
        for change in (lambda: volume.write(0, b"x"), lambda: volume.trim(0, 4096)):
            with pytest.raises(OSError) as refused:
                change()
            assert refused.value.errno == errno.EROFS
        assert volume.read(0, 1) == b"\0"
    volume.close()
    with pytest.raises(OSError, match="closed"):
        volume.read(0, 1)


def test_what_cannot_be_opened_or_created_says_why(path):
    with pytest.raises(VolumeError, match="no volume"):
        Volume.open(path / "missing")
    with pytest.raises(VolumeError, match="already holds a volume"):
        Volume.create(path, "16M")
    with pytest.raises(VolumeError, match="not a size"):
        Volume.create(path / "new", "large")
    with Volume.open(path), pytest.raises(VolumeError, match="in use"):
        Volume.open(path)


def test_the_example_in_the_manual_runs(tmp_path, monkeypatch, capsys):
    manual = (Path(__file__).parents[3] / "docs/reference/python.md").read_text()
    [example] = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    assert capsys.readouterr().out == "b'hello'\n"


def test_an_interrupted_call_loses_nothing_that_had_returned(path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), Volume.open(path) as volume:
        volume.write(0, b"a" * MIB)
        volume.flush()
        # The map already points at the new place when the summary is made.
        monkeypatch.setattr("ftl.layouts.log.core.appender.encode_summary", interrupt)
        volume.write(0, b"b" * 64 * KIB)
        volume.flush()
    monkeypatch.undo()
    with Volume.open(path) as volume:
        assert volume.read(0, MIB) == b"b" * 64 * KIB + b"a" * (MIB - 64 * KIB)


def test_closing_succeeds_as_soon_as_a_full_disk_has_room_again(path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "full")

    volume = Volume.open(path)
    volume.write(0, b"x")
    monkeypatch.setattr(FileDevice, "write", full)
    with pytest.raises(OSError, match="no space"):
        volume.flush()
    monkeypatch.undo()
    volume.close()
    (path / "staging").unlink()
    with Volume.open(path) as volume:
        assert volume.read(0, 1) == b"x"


def test_a_mistyped_device_does_not_become_a_file_in_memory():
    with pytest.raises(VolumeError, match="there is no device"):
        refuse_missing_device(Path("/dev/disk/by-id/unplugged"))

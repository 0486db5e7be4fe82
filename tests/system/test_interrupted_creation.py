"""`create` is killed before each step that changes what a power cut or a kill would leave."""

import itertools
import os
import shutil
import stat
from contextlib import ExitStack
from random import Random

import pytest

from ftl.core.units import KIB, MIB
from ftl.devices.s3.bucket import Bucket
from nbdseq import Volume
from tests.faults.test_files import in_child
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.rigs.disks import loop_device, power_switch, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.s3 import moto_bucket

IMAGE = Random(0).randbytes(300 * KIB)
SHAPE = ("--spare", "80%", "--segment-size", "64K")
KILLED = 9


def killed_at(step, arguments):
    steps = itertools.count()

    def fatal(holder, name, matters=lambda *given, **named: True):
        real = getattr(holder, name)

        def call(*given, **named):
            if matters(*given, **named) and next(steps) == step:
                os._exit(KILLED)
            return real(*given, **named)

        setattr(holder, name, call)

    fatal(os, "fdatasync")
    fatal(os, "fsync", lambda file: stat.S_ISREG(os.fstat(file).st_mode))
    fatal(os, "replace")
    fatal(os, "unlink", lambda path, **named: os.path.lexists(path))
    fatal(Bucket, "put", lambda bucket, key, *more: key == "root")
    succeeds(*arguments)


def contents(path):
    with Volume.open(path, read_only=True) as volume:
        return volume.read(0, volume.size_bytes)


def is_whole(path, *arguments):
    """If this command accepts the volume, all of the image must be there."""
    if accepted := command(*arguments).returncode == 0:
        assert hash(contents(path)) == hash(IMAGE)
    return accepted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "power"),
    [
        ("inside", False),
        pytest.param("outside", True, marks=pytest.mark.slow),
        pytest.param("direct", True, marks=pytest.mark.slow),
        pytest.param("device", False, marks=pytest.mark.slow),
        pytest.param("bucket", False, marks=pytest.mark.slow),
    ],
)
def test_an_import_is_whole_or_no_volume(tmp_path, data, power):
    (image := tmp_path / "image").write_bytes(IMAGE)
    if power or data == "device":
        need_root()
        need_programs("losetup", "mkfs.xfs", "xfs_io")
    with ExitStack() as rigs:
        switch = power and rigs.enter_context(power_switch(tmp_path))
        bucket = data == "bucket" and rigs.enter_context(moto_bucket())
        if data == "device":
            device = rigs.enter_context(loop_device(sparse_file(tmp_path / "disk", 4 * MIB)))
        unforced = 0
        # Each command on a bucket takes long to start.
        for step in itertools.count(0, 5 if bucket else 1):
            home = switch.path if switch else tmp_path
            volume, other, place = (home / f"{name}{step}" for name in ("volume", "other", "data"))
            if data == "inside":
                place = volume / "data"
            elif data == "device":
                (place := device).write_bytes(bytes(4 * MIB))
            elif bucket:
                place = f"{bucket.data}/{step}"
            layout = ("--layout", "direct") if data == "direct" else SHAPE
            create = ("create", volume, "--from", image, "--data", place, *layout)
            if not (status := in_child(killed_at, step, create)):
                break
            assert status == KILLED
            if switch:
                switch.cut()
                switch.restore()
            for arguments in ("check",), ("info",), ("recover", "--force"):
                assert not is_whole(volume, *arguments, volume)
            if is_whole(other, "recover", other, "--data", place, "--force"):
                succeeds(*create, "--force")
            else:
                assert not other.exists()
                succeeds(*create)
                unforced += 1
            assert is_whole(volume, "check", volume)
        assert unforced >= 4 and step > unforced
        if switch:
            switch.cut()
            switch.restore()
        assert is_whole(volume, "check", volume)


def test_a_server_that_was_creating_its_volume_can_do_so_again(tmp_path):
    for step in itertools.count():
        create = ("create", volume := tmp_path / str(step), "--size", "1M", *SHAPE)
        if not in_child(killed_at, step, create):
            break
        assert "no volume" in refusal("info", volume)
        succeeds(*create)
        succeeds("check", volume)
    assert step > 4 and "already holds a volume" in refusal(*create)


@pytest.fixture
def unfinished(tmp_path):
    (image := tmp_path / "image").write_bytes(IMAGE)
    create = ("create", tmp_path / "volume", "--from", image, "--data", tmp_path / "data")
    assert in_child(killed_at, 10, create) == KILLED
    return create


def test_a_server_does_not_put_an_empty_volume_in_the_place_of_an_import(tmp_path, unfinished):
    serve = ("serve", tmp_path / "volume", "--size", "1M", "--socket", tmp_path / "socket")
    assert "import did not finish" in refusal(*serve)
    shutil.rmtree(tmp_path / "volume")
    assert "already holds" in refusal(*serve, "--data", tmp_path / "data")


def test_a_second_try_spares_what_has_since_been_put_in_the_datas_place(tmp_path, unfinished):
    succeeds("create", tmp_path / "other", "--size", "1M", "--data", tmp_path / "data", "--force")
    assert "already holds" in refusal(*unfinished)
    succeeds("check", tmp_path / "other")

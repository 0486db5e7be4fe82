"""create --from OTHER@NAME."""

import json
import os
import signal
import sys
from contextlib import closing, nullcontext
from pathlib import Path
from random import Random

import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import GIB, KIB, MIB
from ftl.volume.opening import OpenVolume
from nbdseq import Volume, VolumeError
from nbdseq.control import overlay
from nbdseq.control.caller import perform
from nbdseq.control.sectors import REMEMBER_SECTORS
from nbdseq.control.unchanging import Unchanging
from nbdseq.images.snapshot import SnapshotImage
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.rigs.commands import run
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import Server

#: The last block is not whole.
SIZE_BYTES = GIB + 512
HELD = {
    offset: Random(offset).randbytes(length)
    for offset, length in [(MIB, 2 * MIB + 4 * KIB), (700 * MIB, 8 * KIB), (GIB, 512)]
}
either_way = pytest.mark.parametrize("served", [False, True], ids=["stopped", "served"])


@pytest.fixture(autouse=True)
def other(tmp_path, monkeypatch, request):
    """With the snapshot `one`, from which it has moved on."""
    monkeypatch.chdir(tmp_path)
    succeeds("create", "other", "--size", SIZE_BYTES, "--parity", getattr(request, "param", "on"))
    with Volume.open("other") as volume:
        for offset, data in HELD.items():
            volume.write(offset, data)
    succeeds("snapshot", "create", "other", "one")
    with Volume.open("other") as volume:
        volume.write(MIB - 4 * KIB, b"later" * 4 * KIB)
        volume.trim(700 * MIB, 4 * KIB)
    return tmp_path / "other"


def serving(other, served):
    return Server(other) if served else nullcontext()


def assert_is_the_snapshot(path):
    with Volume.open(path, read_only=True) as volume:
        assert volume.size_bytes == SIZE_BYTES
        assert all(volume.read(offset, len(data)) == data for offset, data in HELD.items())
    assert json.loads(succeeds("info", path, "--json"))["live_bytes"] == 2 * MIB + 16 * KIB


def before_each_read(monkeypatch, disturb):
    read = SnapshotImage.data_in

    def disturbed(image, offset, length):
        disturb(offset)
        return read(image, offset, length)

    monkeypatch.setattr(SnapshotImage, "data_in", disturbed)


@either_way
def test_a_copy_has_the_data_the_holes_and_the_sector_size(other, served, monkeypatch):
    # By its contents alone, it would get large ones.
    perform(other, REMEMBER_SECTORS, {"sector_bytes": 512, "asked_for": True})
    monkeypatch.setattr(overlay, "_RANGES_AT_ONCE", 1)
    with serving(other, served):
        assert "of data from other@one" in succeeds("create", "copy", "--from", "other@one")
        succeeds("snapshot", "delete", "other", "one")
    assert_is_the_snapshot("copy")
    succeeds("check", "copy")
    with closing(OpenVolume(Path("copy"), InlineRuntime(), OpenOptions())) as copy:
        assert copy.superblocks.current.sector_bytes == 512


def damage(other):
    with (other / "data").open("r+b") as file:
        file.seek(file.read(64 * MIB).index(HELD[MIB][MIB + 8 * KIB :][:100]))
        file.write(b"rot")


def test_a_block_that_parity_mends_is_copied_sound(other):
    damage(other)
    succeeds("create", "copy", "--from", "other@one")
    assert_is_the_snapshot("copy")


@either_way
@pytest.mark.parametrize("other", ["off"], indirect=True)
def test_without_parity_a_damaged_block_is_named_and_no_copy_is_left(other, served):
    damage(other)
    with serving(other, served):
        said = command("create", "copy", "--from", "other@one")
    assert said.returncode == 1 and not os.path.exists("copy")
    assert f"block at byte {2 * MIB + 8 * KIB:,} of other@one is damaged" in said.stderr


def test_a_copy_holds_its_snapshot_and_goes_on_under_the_next_server(other, monkeypatch):
    def disturb(offset):
        assert "has the snapshot" in refusal("snapshot", "delete", other, "one")
        if offset == 2 * MIB:
            server.kill()
            server.start()

    before_each_read(monkeypatch, disturb)
    with Server(other) as server:
        succeeds("create", "copy", "--from", "other@one")
    assert_is_the_snapshot("copy")


def test_a_reader_gives_up_on_its_server_and_takes_no_other_snapshot_for_its_own(other):
    with Server(other) as server, closing(Unchanging(other, "one")) as reader:
        reader.patience_seconds = 0
        server.stop()
        with pytest.raises(VolumeError, match="not come back"):
            reader.read(0, 512)
        succeeds("snapshot", "delete", other, "one")
        succeeds("snapshot", "create", other, "one")
        server.start()
        with pytest.raises(VolumeError, match="another snapshot has taken"):
            reader.read(0, 512)


def test_an_interrupted_copy_is_no_volume_and_can_be_repeated(monkeypatch):
    with monkeypatch.context() as patch:
        before_each_read(patch, lambda offset: offset > MIB and signal.raise_signal(signal.SIGINT))
        usual = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            assert command("create", "copy", "--from", "other@one").returncode == 130
        finally:
            signal.signal(signal.SIGINT, usual)
    assert os.listdir() == ["other"]
    program = """if True:
        import os, nbdseq.cli, nbdseq.images.snapshot as module
        module.SnapshotImage.refuse_if_changed = lambda _: os._exit(9)
        nbdseq.cli.main(["create", "copy", "--from", "other@one"])
    """
    run(sys.executable, "-c", program, status=9)
    with pytest.raises(VolumeError, match="did not finish"):
        Volume.open("copy")
    succeeds("create", "copy", "--from", "other@one")
    assert_is_the_snapshot("copy")


def test_a_refusal_changes_nothing(other):
    def stamps():
        return {
            file.name: file.stat().st_mtime_ns
            for file in other.iterdir()
            if "lock" not in file.name
        }

    before = stamps()
    for words, arguments in [
        ("no snapshot named 'two'", ["copy", "--from", "other@two"]),
        ("missing@one: No such file", ["copy", "--from", "missing@one"]),
        ("name a snapshot: other@NAME", ["copy", "--from", "other"]),
        ("raise --size", ["copy", "--from", "other@one", "--size", "1G"]),
        ("would overwrite other@one", [other, "--from", "other@one", "--force"]),
        *(
            ("would overwrite", ["copy", "--from", "other@one", "--force", "--data", other / name])
            for name in ("data", "map.lmdb", "volume.json")
        ),
    ]:
        assert words in refusal("create", *arguments)
        assert os.listdir() == ["other"] and stamps() == before


@pytest.mark.slow
def test_a_key_file_locks_a_copy_in_a_bucket_and_unlocks_an_original_there(tmp_path):
    (tmp_path / "key").write_text("a long secret")
    (tmp_path / "key").chmod(0o600)
    key = "--key-file", "key"
    with moto_bucket() as bucket:
        succeeds("create", "remote", "--from", "other@one", "--data", bucket.data, *key)
        succeeds("snapshot", "create", "remote", "two", *key)
        copy = "create", "copy", "--from", "remote@two"
        assert "would overwrite" in refusal(*copy, "--data", bucket.data, "--force", *key)
        assert "--key-file" in refusal(*copy)
        succeeds(*copy, *key)
    assert_is_the_snapshot("copy")


def test_a_file_whose_name_has_an_at_sign_is_an_image(tmp_path):
    (tmp_path / "other@one").write_bytes(b"an image")
    succeeds("create", "copy", "--from", "other@one")
    with Volume.open("copy", read_only=True) as volume:
        assert volume.read(0, 9) == b"an image\0"

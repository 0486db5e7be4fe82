"""Data and a directory from different moments are refused before anything is written."""

import shutil

import pytest

from ftl.core.errors import DamageError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.volume.opening import OpenVolume
from nbdseq import Volume
from tests.faults.files import DAMAGED, Files, listed
from tests.ftl.harness import BLOCK

FLASH = "planes=2,erase-block=32K,over-provisioning=25%"
KINDS = {
    "log": (),
    "partition": ("--layout", "partition"),
    "nameless": ("--device", "nand-nameless", "--nand", FLASH),
}


def assert_refused(files, reason, *, needs_force=True):
    data = files.data.read_bytes()
    for read_only in (True, False):
        with pytest.raises(DamageError, match=reason):
            Volume.open(files.directory, read_only=read_only)
    assert files.check()[0] == DAMAGED
    assert not needs_force or files.run("recover")[0] == 1
    # Emulated flash saves its own tables whenever it is opened.
    assert files.data.read_bytes() == data or data.startswith(b"nbdseq NAND")


@pytest.mark.parametrize(("count", "flush"), [(1, False), (1, True), (200, True)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_backup_of_the_data_is_not_spoiled_by_a_killed_runs_directory(
    tmp_path, capsys, kind, count, flush
):
    files = Files(tmp_path, capsys, *KINDS[kind])
    backup, model = files.data.read_bytes(), files.model.copy()
    with files.killed() as volume:
        files.write(volume, 7, count)
        if flush:
            volume.flush()
    files.data.write_bytes(backup)
    # With its map and staging, a partition volume has lost nothing until something is flushed.
    assert_refused(files, "data is older", needs_force=flush or kind != "partition")
    code, text = files.run("recover", "--force")
    assert code == 0
    if kind == "partition":
        # Only the directory says where its blocks are.
        assert files.failing_blocks() == listed(text, "lost")
    else:
        assert kind == "nameless" or listed(text, "reverted") == [*range(7, 7 + count)]
        files.model = model
        files.assert_whole()


def test_restored_data_that_lacks_nothing_needs_no_force(files):
    backup = files.data.read_bytes()
    Volume.open(files.directory).close()
    files.data.write_bytes(backup)
    files.assert_refused_until_recovered("data is older")


@pytest.mark.parametrize("kind", KINDS)
def test_data_copied_during_a_run_is_refused_after_its_clean_stop(tmp_path, capsys, kind):
    files = Files(tmp_path, capsys, *KINDS[kind])
    with Volume.open(files.directory) as volume:
        copy = files.data.read_bytes()
        files.write(volume, 0, 9)
    files.data.write_bytes(copy)
    assert_refused(files, "data is older")


@pytest.mark.parametrize("kind", KINDS)
def test_two_copies_that_went_their_own_ways_do_not_mix(tmp_path, capsys, kind):
    files = Files(tmp_path, capsys, *KINDS[kind])
    start, ends = files.contents(), []
    for block in (3, 4):
        files.restore(start)
        with Volume.open(files.directory) as volume:
            files.write(volume, block, 1)
        ends.append(files.contents())
    files.restore(ends[0], under=files.directory)
    assert_refused(files, "different copies")


@pytest.mark.parametrize("flushes", [1, 2, 30])
@pytest.mark.parametrize("restored", ["directory", "data"])
def test_a_partition_volume_notices_a_part_from_earlier_in_the_run(
    tmp_path, capsys, restored, flushes
):
    files = Files(tmp_path, capsys, *KINDS["partition"])
    with files.killed() as volume:
        files.write(volume, 0, 5)
        volume.flush()
        earlier = files.contents()
        for _ in range(flushes):
            files.write(volume, 0, 5)
            volume.flush()
    files.restore(earlier, under=getattr(files, restored))
    assert_refused(files, f"{restored} is older")


def test_a_partition_volume_follows_its_moved_data(tmp_path, capsys):
    files = Files(tmp_path, capsys, *KINDS["partition"])
    files.data = files.data.rename(tmp_path / "moved")
    assert files.run("recover", "--data", files.data)[0] == 0
    files.assert_whole()
    shutil.rmtree(files.directory)
    code, text = files.run("recover", "--data", files.data, "--force")
    assert code == 1 and "cannot be rebuilt" in text


def test_a_nameless_device_that_fell_behind_its_map_has_errors_for_what_it_lacks(tmp_path, capsys):
    files = Files(tmp_path, capsys, *KINDS["nameless"])
    volume = OpenVolume(files.directory, runtime := InlineRuntime(), OpenOptions())
    copy = files.data.read_bytes()
    runtime.wait(volume.engine.write(98 * BLOCK, b"x" * 4 * BLOCK))
    runtime.wait(volume.engine.flush())
    runtime.wait(runtime.spawn(volume.translating.commits.commit()))
    volume.abandon()
    files.data.write_bytes(copy)
    assert_refused(files, "lost pages")
    code, text = files.run("recover", "--force")
    assert code == 0 and files.failing_blocks() == listed(text, "lost") == [98, 99, 100, 101]
    shutil.rmtree(files.directory)
    assert files.run("recover", "--data", files.data)[0] == 0
    assert files.failing_blocks() == [98, 99, 100, 101]


def test_recover_notices_an_outdated_partition_directory_without_the_mark(tmp_path, capsys):
    files = Files(tmp_path, capsys, *KINDS["partition"])
    earlier = files.contents()
    with Volume.open(files.directory) as volume:
        files.write(volume, 0, 5)
    files.flip(BLOCK)
    files.restore(earlier, under=files.directory)
    assert_refused(files, "directory is older")


def test_recover_writes_nothing_to_a_sound_partition_volumes_data(tmp_path, capsys):
    files = Files(tmp_path, capsys, *KINDS["partition"])
    data = files.data.read_bytes()
    assert files.run("recover")[0] == 0 and files.data.read_bytes() == data
    files.assert_whole()

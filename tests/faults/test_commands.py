"""Damage to real files, as `nbdseq check`, `nbdseq recover` and an opening see it."""

import dataclasses
import errno
import json
import shutil
from random import Random

import pytest

from ftl.core.errors import VolumeError
from ftl.core.version import FORMAT_VERSION
from ftl.format.superblock import Superblock
from ftl.volume.api import Volume
from nbdseq.cli import main
from tests.faults.files import COULD_NOT_CHECK, DAMAGED, SIZE, SOUND, create, listed
from tests.ftl.harness import BLOCK


def test_check_names_exactly_the_damaged_ranges(files):
    assert files.check() == (SOUND, f"{files.directory} is sound.\n")
    for block in (0, 17, 18, 19, 255):
        files.flip(files.place_of(block) + 77)
    expected = [(0, BLOCK), (17 * BLOCK, 3 * BLOCK), (255 * BLOCK, BLOCK)]
    assert files.run("recover")[0] == 1
    for first in (True, False):
        code, text = files.check()
        assert code == DAMAGED
        assert text.splitlines()[:-1] == [f"damaged: offset {o}, length {n}" for o, n in expected]
        shutil.rmtree(files.directory)
        code, text = files.run("recover", "--data", files.data, *["--force"] * first)
        assert code == 0 and listed(text, "lost") == [0, 17, 18, 19, 255] * first
    with Volume.open(files.directory) as volume:
        for offset, length in expected:
            with pytest.raises(OSError) as failure:
                volume.read(offset, length)
            assert failure.value.errno == errno.EIO
            files.write(volume, offset // BLOCK, length // BLOCK)
    files.assert_whole()


def test_check_leaves_a_killed_volume_as_it_is(files):
    with files.killed() as volume:
        files.write(volume, 3, 40)
        volume.flush()
        files.write(volume, 9, 2)
    assert files.check()[0] == SOUND
    files.assert_whole()


def test_check_tells_when_it_could_not_check(files):
    with Volume.open(files.directory):
        code, text = files.run("check")
        assert code == COULD_NOT_CHECK and "in use" in text
        code, text = files.run("recover")
        assert code == 1 and "in use" in text
    files.data.unlink()
    assert files.check()[0] == COULD_NOT_CHECK
    shutil.rmtree(files.directory)
    assert files.check()[0] == COULD_NOT_CHECK


def shorten(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 // 64 * 64])


HARMS = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut short": shorten,
    "garbage": lambda path: path.write_bytes(Random(0).randbytes(path.stat().st_size)),
    "zeroes": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("name", ["map.lmdb", "volume.json"])
def test_a_damaged_directory_is_refused_until_recovered(files, name, harm):
    HARMS[harm](files.directory / name)
    files.assert_refused_until_recovered()


@pytest.mark.parametrize("harm", HARMS)
def test_damaged_staging_costs_nothing_that_was_flushed(files, staging_in_directory, harm):
    with Volume.open(files.directory) as volume:
        files.write(volume, 3, 40)
        volume.flush()
        killed = files.contents()
    for path, contents in killed.items():
        path.write_bytes(contents)
    HARMS[harm](files.directory / "staging")
    files.assert_whole()


@pytest.mark.parametrize("running", [False, True])
def test_an_outdated_directory_is_refused_until_recovered(files, running):
    old = files.root / "old"
    if not running:
        shutil.copytree(files.directory, old)
    with Volume.open(files.directory) as volume:
        if running:
            shutil.copytree(files.directory, old)
        files.write(volume, 0, 200)
    shutil.rmtree(files.directory)
    old.rename(files.directory)
    files.assert_refused_until_recovered("older than its data")


def test_data_older_than_its_directory_is_refused_until_recovered(files):
    data, model = files.data.read_bytes(), files.model.copy()
    with Volume.open(files.directory) as volume:
        files.write(volume, 0, 200)
    files.data.write_bytes(data)
    files.model = model
    text = files.assert_refused_until_recovered("data is older", force=True)
    assert f"reverted: offset 0, length {200 * BLOCK}\n" in text


def test_staging_that_is_newer_than_the_recovered_data_is_dropped(files, staging_in_directory):
    data, model = files.data.read_bytes(), files.model.copy()
    for _ in range(3):
        with Volume.open(files.directory) as volume:
            files.write(volume, 0, 20)
            volume.flush()
            files.write(volume, 30, 1)
            staging = (files.directory / "staging").read_bytes()
    (files.directory / "staging").write_bytes(staging)
    files.data.write_bytes(data)
    files.model = model
    assert files.run("recover")[0] == 1
    assert files.run("recover", "--force")[0] == 0
    with Volume.open(files.directory):
        killed = files.contents()
    for path, contents in killed.items():
        path.write_bytes(contents)
    files.assert_whole()


def test_another_volumes_map_is_refused_until_recovered(files):
    create(files.root / "other")
    shutil.copy(files.root / "other/volume/map.lmdb", files.directory)
    files.assert_refused_until_recovered("another volume")


def test_another_volumes_directory_is_replaced_only_by_force(files):
    create(files.root / "other")
    shutil.copy(files.data, files.root / "other/data")
    files.directory, files.data = files.root / "other/volume", files.root / "other/data"
    with pytest.raises(VolumeError, match="another volume"):
        Volume.open(files.directory)
    assert files.check()[0] != SOUND
    before = files.contents()
    code, text = files.run("recover")
    assert code == 1 and "--force" in text and files.contents() == before
    assert files.run("recover", "--force")[0] == 0
    files.assert_whole()


@pytest.mark.parametrize("copy", [0, 1])
def test_a_damaged_superblock_copy_is_reported_and_mended(files, copy):
    offset = copy * (files.data.stat().st_size - BLOCK)
    files.flip(offset + 30)
    code, text = files.check()
    assert code == DAMAGED and f"superblock copy at byte {offset} " in text and "intact" in text
    files.assert_whole()


def test_data_without_a_superblock_or_cut_short_is_refused(files):
    whole = files.data.read_bytes()
    for contents, reason in [
        (bytes(BLOCK) + whole[BLOCK:-BLOCK] + bytes(BLOCK), "no valid nbdseq superblock"),
        (whole[: len(whole) // 2], "cut short"),
    ]:
        files.data.write_bytes(contents)
        code, text = files.check()
        assert code == DAMAGED and reason in text
        code, text = files.run("recover")
        assert code == 1 and reason in text
    files.data.write_bytes(whole)
    files.assert_whole()


def test_recover_needs_force_to_pass_over_a_damaged_summary(files):
    data = files.data.read_bytes()
    volume_id = Superblock.decode(data[:BLOCK]).volume_id
    summary = data.rindex(volume_id, 0, files.place_of(50))
    files.flip(summary + 40)
    code, text = files.check()
    assert code == DAMAGED and f"summary at byte {summary} " in text and "intact" in text
    before = files.contents()
    code, text = files.run("recover")
    assert code == 1 and "--force" in text and files.contents() == before
    with Volume.open(files.directory) as volume:
        assert volume.read(0, SIZE) == files.model
    code, text = files.run("recover", "--force")
    assert code == 0 and "warning" in text


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"version": FORMAT_VERSION + 1}, f"format version {FORMAT_VERSION + 1}"),
        ({"features": ("time-travel",)}, "time-travel"),
    ],
)
def test_a_later_releases_volume_is_refused_by_name(files, change, name):
    data = files.data.read_bytes()
    later = dataclasses.replace(Superblock.decode(data[:BLOCK]), **change).encode()
    files.data.write_bytes(later + data[BLOCK:-BLOCK] + later)
    before = files.contents()
    with pytest.raises(VolumeError, match=name):
        Volume.open(files.directory)
    for command, failed in [(["check"], COULD_NOT_CHECK), (["recover", "--force"], 1)]:
        code, text = files.run(*command)
        assert code == failed and name in text
    assert files.contents() == before


def test_a_later_releases_directory_is_refused_by_name(files):
    manifest = files.directory / "volume.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format": 99}))
    code, text = files.check()
    assert code == COULD_NOT_CHECK and "format version 99" in text
    assert files.run("recover")[0] == 1


def test_recover_leaves_other_files_alone_when_no_manifest_names_their_owner(tmp_path, capsys):
    for name in ("ours", "theirs"):
        Volume.create(tmp_path / name, "16M").close()
    (tmp_path / "theirs" / "volume.json").write_text("{")
    (tmp_path / "unrelated").mkdir()
    (tmp_path / "unrelated" / "volume.json").write_text('{"loudness": 11}')
    for name, file in (("theirs", "map.lmdb"), ("unrelated", "volume.json")):
        before = (tmp_path / name / file).read_bytes()
        assert main(["recover", str(tmp_path / name), "--data", str(tmp_path / "ours/data")]) == 1
        assert "not this volume's" in capsys.readouterr().err
        assert (tmp_path / name / file).read_bytes() == before


def test_moved_data_gets_advice_that_works(files):
    moved = files.data.rename(files.root / "moved")
    code, output = files.run("check")
    assert code == COULD_NOT_CHECK and "has moved, run nbdseq recover" in output
    (files.root / "other").write_bytes(bytes(8 * BLOCK))
    assert (
        "other is damaged, or no volume" in files.run("recover", "--data", files.root / "other")[1]
    )
    assert files.run("recover", "--data", moved)[0] == 0
    with Volume.open(files.directory) as volume:
        assert volume.read(0, SIZE) == files.model


def test_a_layout_that_cannot_be_rebuilt_is_not_sent_to_recover(tmp_path, capsys):
    volume = tmp_path / "volume"
    assert main(["create", str(volume), "--size", "16M", "--layout", "partition"]) == 0
    (volume / "map.lmdb").unlink()
    assert main(["check", str(volume)]) == DAMAGED
    output = capsys.readouterr().out
    assert "from a copy" in output and "nbdseq recover" not in output

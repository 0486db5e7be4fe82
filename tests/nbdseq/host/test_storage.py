"""A keeper finds a volume's data without the engine, and where the engine does."""

import os
import shutil

import pytest

from nbdseq.host import storage
from tests.nbdseq.cli.running import succeeds


@pytest.mark.parametrize("data", ["volume/data", "volume/inner", "outside"])
def test_the_data_is_found_before_and_after_a_move(tmp_path, monkeypatch, data):
    volume, moved = tmp_path / "volume", tmp_path / "moved"
    volume.mkdir()
    succeeds("create", volume, "--size", "4M", "--data", tmp_path / data)
    with monkeypatch.context() as patch:
        patch.delattr(storage, "vetted_data")
        assert storage.paths(volume)["data"] == tmp_path / data
    assert storage.vetted_data(volume) == tmp_path / data
    volume.rename(moved)
    assert storage.paths(moved)["data"] == tmp_path / data.replace("volume", "moved")


def test_a_copy_that_was_given_its_own_data_is_not_watched_at_the_original(tmp_path):
    succeeds("create", tmp_path / "volume", "--size", "4M", "--data", tmp_path / "outside")
    copy = shutil.copytree(tmp_path / "volume", tmp_path / "copy")
    shutil.copy(tmp_path / "outside", copy / "data")
    assert storage.paths(copy)["data"] == copy / "data"


@pytest.mark.parametrize("text", ["", "[]", '{"data": 1, "home": "."}', '{"data": "\\u0000"}'])
def test_a_damaged_manifest_names_no_data(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "volume.json").write_text(text)
    assert set(storage.paths(tmp_path)) == {"staging", "map"}


def test_only_the_kinds_of_file_that_are_asked_for_are_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert storage.open_to_read(tmp_path / "pipe", 0o100000) is None

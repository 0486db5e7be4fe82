"""The options, and what they may and may not overwrite."""

import json
import os
from contextlib import closing

import pytest

from ftl.cache.format import Plan
from ftl.cache.settings import CacheSettings, parse_sections
from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import GIB, KIB, MIB
from ftl.volume.opening import OpenVolume
from nbdseq import Volume
from nbdseq.cli import build_parser, cache_options, main

CACHE = ("--cache", "fast", "--cache-size", "16M")
BLOCK = os.urandom(4 * KIB)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def create(*options):
    try:
        return main(["create", "volume", "--size", "16M", *options])
    except SystemExit as leaving:
        return leaving.code


def serve_with(*options):
    cache_options.apply(build_parser().parse_args(["serve", "volume", *options]))


def warm(here, *options):
    assert create(*options) == 0
    with Volume.open(here / "volume") as volume:
        volume.write(0, BLOCK)


def figures_after_a_read(path):
    with closing(OpenVolume(path, InlineRuntime(), OpenOptions())) as opened:
        assert opened.engine.runtime.wait(opened.engine.read(0, len(BLOCK))) == BLOCK
        return opened.cache.figures()


@pytest.mark.parametrize("erase_bytes", [4 * KIB, 512 * KIB, 3 * MIB, 4 * MIB])
def test_sections_are_aligned_to_erase_blocks_and_get_their_shares(erase_bytes):
    plan = Plan.of(CacheSettings(GIB, parse_sections("1M,16K=50%,128K")), erase_bytes)
    for area, share in zip(plan.areas, (0.5, 0.25, 0.25), strict=True):
        assert area.first_place * 4 * KIB % max(MIB, erase_bytes) == 0
        assert (area.end_place - area.first_place) * 4 * KIB / GIB == pytest.approx(share, abs=0.01)
    assert plan.areas[-1].end_place * 4 * KIB < GIB


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--cache", "fast"), "needs --cache-size"),
        (("--cache-size", "16M"), "needs --cache"),
        ((*CACHE, "--cache-size", "2M"), "no room"),
        ((*CACHE, "--cache-size", "0"), "multiple of 4K"),
        ((*CACHE, "--cache-size", "2T"), "up to 1 TiB"),
        ((*CACHE, "--cache-extents", "48K"), "power of two"),
        ((*CACHE, "--cache-extents", "64K,64K"), "each once"),
        ((*CACHE, "--cache-extents", "64K=70%,1M=70%"), "add up"),
        ((*CACHE, "--cache-extents", "64K=100%,1M"), "add up"),
        ((*CACHE, "--cache-rules", "1M=bypass"), "not a cache rule"),
        ((*CACHE, "--cache-rules", "2M-1M=bypass"), "end after"),
        ((*CACHE, "--cache-rules", "1K-=bypass"), "multiple of 4K"),
        ((*CACHE, "--cache-rules", "0-=32K"), "sections are 64K, 256K, 1M"),
        ((*CACHE, "--cache-time-limit", "nan"), "time limit"),
        ((*CACHE, "--cache-erase-block", "0"), "erase block"),
        ((*CACHE, "--cache-nand", "mlc"), "--cache-device"),
        ((*CACHE, "--cache-device", "nand-page", "--cache-nand", "qlc"), "preset"),
        ((*CACHE, "--layout", "direct"), "no checksums"),
        ((*CACHE, "--data", "fast", "--force"), "part of the volume"),
        ((*CACHE, "--cache", "volume/data"), "part of the volume"),
        ((*CACHE, "--cache", "volume/map.lmdb-lock"), "part of the volume"),
        ((*CACHE, "--cache", "volume"), "part of the volume"),
        ((*CACHE, "--cache", "nowhere/fast"), "No such file"),
        ((*CACHE, "--cache", "."), "neither"),
    ],
)
def test_bad_options_get_one_line_and_create_nothing(options, cause, here, capsys):
    assert create(*options) != 0
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert list(here.iterdir()) == []


@pytest.mark.parametrize("contents", [b"notes", bytes(MIB) + BLOCK], ids=["short", "long"])
def test_a_target_with_other_data_is_refused_unless_forced(contents, here, capsys):
    (here / "fast").write_bytes(contents)
    assert create(*CACHE) == 1
    assert "already holds data" in capsys.readouterr().err
    assert (here / "fast").read_bytes() == contents and not (here / "volume").exists()
    warm(here, *CACHE, "--cache-overwrite")
    assert figures_after_a_read(here / "volume")["hits"] == 1


def test_another_volumes_cache_is_refused(here, capsys):
    warm(here, *CACHE)
    assert main(["create", "other", "--size", "16M", *CACHE]) == 1
    assert "an nbdseq volume's cache" in capsys.readouterr().err


def test_the_volumes_own_data_is_refused_under_any_name(here):
    warm(here)
    os.link(here / "volume" / "data", here / "fast")
    with pytest.raises(VolumeError, match="part of the volume"):
        serve_with(*CACHE, "--cache-overwrite")


@pytest.mark.parametrize("device", ["file", "nand-page"])
@pytest.mark.parametrize("offset", [0, 64 * KIB, -4 * KIB, None])
def test_a_target_that_was_given_other_contents_is_never_written(device, offset, here, caplog):
    warm(here, *CACHE, "--cache-device", device)
    contents = bytearray((here / "fast").read_bytes())
    if offset is None:
        del contents[MIB:]
    elif device == "file":
        contents[offset : offset + 8] = b"the data"
    else:
        contents[:MIB] = BLOCK * 256
    (here / "fast").write_bytes(contents)
    serve_with(*CACHE)
    assert figures_after_a_read(here / "volume")["failed"] == 1
    assert "going on without the cache" in caplog.text
    serve_with("--drop-cache")
    assert (here / "fast").read_bytes() == contents


@pytest.mark.parametrize("device", ["file", "nand-fast"])
def test_new_rules_keep_the_contents_and_a_new_shape_or_place_starts_empty(device, here):
    warm(here, *CACHE, "--cache-device", device)
    serve_with("--cache-rules", "8M-=bypass", "--cache-time-limit", "1")
    assert figures_after_a_read(here / "volume")["hits"] == 1
    serve_with("--cache-extents", "32K")
    figures = figures_after_a_read(here / "volume")
    assert (figures["hits"], figures["failed"], list(figures["sections"])) == (0, 0, ["32K"])
    serve_with("--cache", "volume/cache")
    assert not (here / "fast").exists()
    moved = (here / "volume").rename(here / "moved")
    assert [figures_after_a_read(moved)["hits"] for _ in range(2)] == [0, 1]


def test_a_missing_target_is_made_again_only_when_it_is_named(here):
    warm(here, *CACHE)
    (here / "fast").unlink()
    serve_with("--cache-rules", "none")
    assert figures_after_a_read(here / "volume")["failed"] == 1
    serve_with("--cache", "fast")
    assert figures_after_a_read(here / "volume")["failed"] == 0


def test_a_damaged_record_costs_only_the_cache(here):
    warm(here, *CACHE)
    record = here / "volume" / "cache.json"
    fields = json.loads(record.read_text())
    wrong = [fields | {"path": 3}, fields | {"path": "a\0"}, [], {}]
    for key in fields["settings"]:
        wrong += [fields | {"settings": fields["settings"] | {key: [None]}}]
    wrong += [fields | {"settings": fields["settings"] | {"size_bytes": 16.0 * MIB}}]
    for text in ("", *map(json.dumps, wrong)):
        record.write_text(text)
        assert figures_after_a_read(here / "volume")["failure"] == "cache.json is damaged"
    serve_with(*CACHE)
    assert figures_after_a_read(here / "volume")["hits"] == 1


def test_check_leaves_the_cache_alone_and_a_new_volume_forgets_it(here):
    warm(here, *CACHE)
    contents = (here / "fast").read_bytes()
    assert main(["check", "volume"]) == 0
    assert (here / "fast").read_bytes() == contents
    assert create("--force") == 0
    assert not (here / "volume" / "cache.json").exists()

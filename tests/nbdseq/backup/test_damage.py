"""A damaged, foreign or vanished target is named as such, and is never built on."""

import errno
import os
import shutil

import pytest

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, KIB
from ftl.devices.s3.cipher import PLAIN
from nbdseq.backup import rounds, writing
from nbdseq.backup.points import Level
from nbdseq.backup.reading import describe_points, open_point
from nbdseq.backup.stores import MARKERS, TargetError
from nbdseq.backup.target import OWNER, Claim, Marker
from nbdseq.backup.verifying import verify
from tests.nbdseq.backup.bench import DAY, HOUR
from tests.rigs.backups import contents
from tests.rigs.server import nbdseq


@pytest.fixture
def bench(make, monkeypatch):
    """With a full point in two parts, two ordinary ones, an hourly one and an ordinary one."""
    monkeypatch.setattr(writing, "PART_BYTES", 200 * KIB)
    bench = make(size_bytes=512 * KIB)
    bench.write(0, 100)
    for after in 60, 60, 60, HOUR, 60:
        bench.scatter(2)
        bench.back_up(after)
    return bench


def affected(bench):
    faults = verify(bench.target, lambda *_: None).faults
    return sorted({point.number for _, points in faults for point in points}) if faults else None


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def test_any_damage_to_any_object_is_found_and_charged_to_the_right_points(bench):
    dependents = {1: [1, 2, 3, 4, 5], 2: [2, 3], 3: [3], 4: [4, 5], 5: [5]}
    files = sorted(bench.folder.iterdir())
    assert affected(bench) is None and len(files) == 9
    for file in files:
        sound = file.read_bytes()
        expected = [] if file.suffix == ".json" else dependents[int(file.name[:10])]
        for offset in 0, 9, 40, len(sound) // 2, len(sound) - 20, len(sound) - 1:
            flip(file, offset)
            assert affected(bench) == expected, (file.name, offset)
            file.write_bytes(sound)
        file.write_bytes(sound[:-1])
        assert affected(bench) == expected
        file.unlink()
        if file.suffix == ".point":
            expected = expected[1:] or None
        assert affected(bench) == expected
        file.write_bytes(sound)


def test_a_point_under_another_name_is_refused(bench):
    name = bench.points()[-1].name
    (bench.folder / name).rename(bench.folder / name.replace("2026", "2025", 1))
    assert affected(bench) == [5]


def test_a_change_that_was_missed_fails_the_digest_and_the_next_daily_point_mends_it(bench):
    bench.write(120)
    bench.flush()
    bench.source.changes.count()
    bench.source.changes._changed.take(10)
    bench.back_up(expect=False)
    assert affected(bench) == [6]
    refused = nbdseq("restore", bench.folder, bench.path.with_name("new"), status=1)
    assert "does not match the digest" in refused.stderr
    assert not bench.path.with_name("new").exists()
    bench.write(3)
    bench.back_up(DAY)
    assert bench.points()[-1].level == Level.DAILY and bench.held_by() == bench.contents()


def test_the_commands_name_the_object_and_the_points(bench):
    _, second, third, *_ = bench.points()
    flip(bench.folder / second.name, 5000)
    found = nbdseq("backup", "verify", bench.folder, status=1).stdout
    assert f"{second.name} is damaged, which affects the 2 points of {second} to {third}" in found
    assert "3 of its 5 points are sound" in found
    restored = bench.path.with_name("restored")
    refused = nbdseq("restore", bench.folder, restored, "--at", third, status=1).stderr
    assert second.name in refused and f"{second} to {third}" in refused
    assert not restored.exists()
    nbdseq("restore", bench.folder, restored)
    nbdseq("restore", bench.folder, restored, "--at", third, "--force", status=1)
    assert contents(restored) == bench.contents()


def test_a_read_fetches_only_what_it_needs(bench):
    [part] = bench.folder.glob("*.part")
    part.unlink()
    point = open_point(str(bench.folder), None, None)
    assert point.read(300 * KIB + 7, 100 * KIB) == bench.contents()[300 * KIB + 7 :][: 100 * KIB]
    assert sum(length for _, length in point.stored_ranges()) >= 400 * KIB
    with pytest.raises(VolumeError, match=f"{part.name} is missing, which affects the 5 points"):
        point.read(0, 100 * KIB)
    assert not any(facts["complete"] for facts in describe_points(bench.target).values())


@pytest.mark.parametrize("pattern", ["*1-*.part", "*1-*full*", "*4-*hourly*", "0000000005-*"])
def test_the_next_point_does_not_depend_on_an_object_that_has_gone(bench, pattern):
    [file] = bench.folder.glob(f"000000000{pattern[1:]}" if pattern[0] == "*" else pattern)
    file.unlink()
    assert bench.back_up()["made"]
    assert bench.held_by() == bench.contents()


@pytest.mark.parametrize("offset", [20, -20])
def test_nor_on_one_whose_header_or_index_is_damaged(bench, offset):
    flip(bench.folder / bench.points()[3].name, offset)
    bench.new_sender()
    assert bench.back_up()["made"]
    assert bench.held_by() == bench.contents() and affected(bench) == [4, 5]


@pytest.mark.parametrize("name", [*MARKERS, OWNER])
def test_a_damaged_record_harms_no_point_and_is_written_again(bench, name):
    flip(bench.folder / name, 30)
    assert bench.held_by() == bench.contents()
    bench.new_sender()
    bench.write(1)
    bench.back_up()
    bench.prove()


def test_a_later_format_is_refused_by_name(bench, monkeypatch):
    monkeypatch.setattr("nbdseq.backup.target.FORMAT", 0)
    with pytest.raises(VolumeError, match="needs a later release, which knows format 1"):
        bench.held_by()


def test_nothing_is_written_where_the_target_was_at_any_step(bench):
    away = bench.folder.with_name("away")
    for step in range(3):
        bench.write(0, 128)
        puts = []

        def unmount(action, name, puts=puts, step=step):
            if len(puts) == step:
                bench.folder.rename(away)
                bench.folder.mkdir()
            puts.append(name)

        bench.new_sender()
        bench.store.watch = unmount
        for _ in range(2):
            with pytest.raises(TargetError, match="there is no backup at"):
                bench.back_up(30 * DAY)
        assert not list(bench.folder.iterdir()) and not bench.engine.log.table.held
        away.rename(bench.folder)
        bench.store.watch = lambda action, name: None
        assert bench.back_up()["made"]
        bench.prove()


def test_a_long_point_waits_out_an_outage(bench, monkeypatch):
    monkeypatch.setattr(writing, "PART_BYTES", 1)
    monkeypatch.setattr(writing, "_CHUNK_BLOCKS", 16)
    monkeypatch.setattr(rounds, "MOMENT_BLOCKS", 10)
    bench.write(0, 128)
    puts, waits = [], []

    def fail_twice(action, name):
        puts.append(name)
        if len(puts) in (7, 8):
            raise TargetError("down")

    bench.store.watch = fail_twice
    bench.history.back_up(waits.append)
    assert len(waits) == 2 and len(puts) == len(set(puts)) + 2
    assert bench.held_by() == bench.contents()


def test_another_backup_in_its_place_is_left_alone(bench):
    shutil.rmtree(bench.folder)
    bench.folder.mkdir()
    (marker := Marker.new(PLAIN)).write(bench.store)
    Claim(marker.id, "other", "token").write(bench.store)
    bench.store.watch = lambda action, name: pytest.fail(f"{action} {name}")
    bench.write(0)
    with pytest.raises(VolumeError, match="now holds another backup"):
        bench.back_up()


def test_a_takeover_in_the_middle_of_a_point_keeps_it_out(bench):
    def take_over(action):
        if action == "read":
            Claim(bench.target.id, "other", "token").write(bench.store)

    bench.write(0)
    bench.meddle = take_over
    with pytest.raises(VolumeError, match="another volume has taken over"):
        bench.back_up()
    assert len(bench.points()) == 5


def chunk_of_block_zero(bench):
    """The first piece of the full point."""
    return next(bench.folder.glob("0000000001-*-0.part"))


def test_damage_that_the_sender_meets_is_not_built_on(bench):
    """It reads a chunk only to find the good copy of a block that the volume has lost."""
    kept = bench.write(110)
    bench.back_up()
    flip(chunk_of_block_zero(bench), 40)
    bench.write(0)
    bench.spoil(0)
    bench.spoil(110)
    assert bench.back_up(expect=False)["damaged_blocks"] == 1
    assert bench.points()[-1].number not in affected(bench)
    assert bench.held_by().find(kept) == 110 * BLOCK_BYTES


def test_a_lost_block_keeps_its_good_copy_when_the_chain_breaks_elsewhere(bench):
    kept = bench.write(110)
    bench.back_up()
    bench.spoil(110)
    chunk_of_block_zero(bench).unlink()
    assert not bench.back_up(expect=False)["damaged_blocks"]
    assert bench.held_by().find(kept) == 110 * BLOCK_BYTES


def test_a_glitch_of_the_target_does_not_cost_a_lost_block_its_good_copy(bench, monkeypatch):
    kept, name = bench.contents()[:BLOCK_BYTES], chunk_of_block_zero(bench).name
    bench.spoil(0)
    bench.write(120)
    real_open, failures = os.open, [OSError(errno.EIO, "Input/output error")]

    def glitching(path, *arguments, **options):
        if path == name and failures:
            raise failures.pop()
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", glitching)
    bench.back_up(31 * DAY, expect=False)
    assert not failures and bench.points()[-1].level == Level.FULL
    assert bench.held_by().find(kept) == 0

"""No change is missed, whatever has made it, and each point is of one moment."""

import itertools
import os
import shutil

import pytest

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.format.checksums import Checksums
from ftl.layouts.log.changes import GONE
from ftl.volume.directory import VolumeDirectory
from ftl.volume.growing import grow_to
from nbdseq import Volume
from nbdseq.backup import rounds, writing
from nbdseq.backup.points import Level
from nbdseq.backup.reading import find_versions, open_point
from tests.nbdseq.backup.bench import DAY, HOUR
from tests.rigs.contents import text
from tests.rigs.server import nbdseq

BLOCKS = 1024


async def step(done, total):
    pass


@pytest.mark.parametrize("compression", ["delta", "zstd", "lz4", "off"])
def test_points_of_every_level_hold_what_the_volume_did(make, compression):
    bench = make(compression=compression)
    page = bytearray(text(bench.random, 1))
    for after in 0, 60, 60, HOUR, 60, DAY, 60, HOUR, 29 * DAY:
        bench.write(bench.random.randrange(800), data=text(bench.random, 150))
        bench.scatter(20)
        for block in range(900, 910):
            page[:8] = bench.random.randbytes(8)
            bench.write(block, data=bytes(page))
            bench.flush()
        bench.trim(bench.random.randrange(900), 40)
        bench.write(bench.random.randrange(900), data=bytes(2 * BLOCK_BYTES))
        bench.wait(bench.engine.zero(5000, 9000, allocate=True))
        assert bench.back_up(after)["made"]
        assert bench.held_by() == bench.contents()
    bench.prove()
    assert len(bench.expected) == 9 and bench.points()[-1].level == Level.FULL


def test_nothing_is_written_while_nothing_changes_even_over_restarts(bench):
    bench.scatter(300)
    bench.back_up()
    bench.write(3)
    bench.flush()
    bench.back_up()
    bench.store.watch = lambda action, name: pytest.fail(f"{action} {name}")
    for killed in False, True:
        assert not bench.back_up(DAY)["made"]
        bench.close(killed=killed)
        bench.open()
    assert not bench.back_up(40 * DAY)["made"]


def test_a_point_has_only_what_has_changed(bench):
    bench.write(0, BLOCKS)
    bench.back_up()
    bench.write(7, 3)
    assert 3 * BLOCK_BYTES < bench.back_up()["sent_bytes"] < 3.3 * BLOCK_BYTES
    bench.write(70, 3)
    bench.close(killed=True)
    bench.open()
    assert 3 * BLOCK_BYTES < bench.back_up()["sent_bytes"] < 3.3 * BLOCK_BYTES
    bench.prove()


def test_growth_is_followed(bench):
    bench.scatter(100)
    bench.trim(0, 500)
    bench.back_up()
    bench.run(grow_to(bench.engine.growth, 6 * MIB + 512, lambda *_: None))
    assert bench.back_up()["made"]
    bench.write(BLOCKS - 2, 70)
    bench.wait(bench.engine.write(6 * MIB, b"end"))
    bench.back_up()
    bench.prove()
    assert len(bench.held_by()) == 6 * MIB + 512


def test_a_rollback_is_followed(bench):
    bench.scatter(200)
    bench.run(bench.engine.snapshots.create("before"))
    before = bench.contents()
    bench.scatter(200)
    bench.trim(100, 100)
    bench.back_up()
    bench.close()
    nbdseq("snapshot", "rollback", bench.path, "before")
    bench.open()
    bench.back_up()
    bench.prove()
    assert bench.held_by() == before


@pytest.mark.parametrize("steps", [0, 1])
def test_a_rollback_that_a_crash_has_cut_short_is_not_sent_half_done(bench, steps):
    bench.scatter(200)
    bench.run(bench.engine.snapshots.create("before"))
    before = bench.contents()
    bench.scatter(200)
    bench.run(bench.engine.snapshots.create("between"))
    bench.scatter(200)
    bench.back_up()
    step, left = bench.engine.log.rollback_step, iter(range(steps))

    def dying():
        if next(left, None) is None:
            raise KeyboardInterrupt
        step()

    bench.engine.log.rollback_step = dying
    with pytest.raises(KeyboardInterrupt):
        bench.run(bench.engine.snapshots.rollback("before", force=True))
    bench.close(killed=True)
    nbdseq("backup", "now", bench.path)
    assert bench.held_by() == before


def test_defrag_and_cleaning_send_nothing_and_hide_nothing(bench):
    bench.scatter(3 * BLOCKS)
    bench.back_up()
    bench.run(bench.engine.defragment(step))
    assert bench.engine.counters.cleaner_moved_bytes and not bench.back_up()["made"]
    bench.scatter(100)
    bench.run(bench.engine.defragment(step))
    assert bench.back_up()["sent_bytes"] < 110 * BLOCK_BYTES
    bench.prove()


def test_writes_before_a_recovery_are_found(bench):
    bench.scatter(300)
    bench.back_up()
    bench.scatter(30)
    bench.trim(0, 200)
    bench.close()
    (bench.path / "map.lmdb").unlink()
    nbdseq("recover", bench.path)
    bench.open()
    assert bench.back_up()["made"]
    bench.prove()


def test_data_that_was_put_back_from_an_older_copy_is_found(bench):
    bench.scatter(300)
    bench.close()
    shutil.copytree(bench.path, copy := bench.path.with_name("copy"))
    bench.open()
    older = bench.contents()
    bench.scatter(100)
    bench.back_up()
    bench.close()
    shutil.rmtree(bench.path)
    copy.rename(bench.path)
    bench.open()
    bench.back_up()
    assert bench.held_by() == older


@pytest.mark.parametrize("stopped", [False, True])
def test_a_new_version_with_the_old_checksum_is_not_missed(bench, stopped):
    seen = {}
    for number in itertools.count():
        new = number.to_bytes(8).ljust(BLOCK_BYTES, b"x")
        if (other := seen.setdefault(Checksums.one(new), number)) != number:
            break
    bench.write(5, data=other.to_bytes(8).ljust(BLOCK_BYTES, b"x"))
    bench.back_up()
    if stopped:
        bench.close()
        with Volume.open(bench.path) as volume:
            volume.write(5 * BLOCK_BYTES, new)
        bench.open()
    else:
        bench.write(5, data=new)
    bench.back_up()
    assert bench.held_by()[5 * BLOCK_BYTES :][:BLOCK_BYTES] == new


@pytest.mark.parametrize("passes", [0, 2])
def test_a_point_is_of_one_moment_while_clients_write_and_segments_are_reused(
    bench, monkeypatch, passes
):
    monkeypatch.setattr(rounds, "MOMENT_BLOCKS", 600)
    monkeypatch.setattr(writing, "PART_BYTES", MIB // 2)
    bench.write(0, BLOCKS)
    moments, actions = [], []

    def meddle(action):
        actions.append(action)
        if action == "capture":
            moments.append(bench.contents())
        elif action in ("copy", "read") and len(moments) < 3:
            bench.scatter(10)
            for _ in range(passes * (actions[-2] == "capture")):
                bench.write(0, BLOCKS)

    bench.meddle = meddle
    bench.back_up(expect=False)
    assert "copy" in actions and (len(moments) > 1) == bool(passes)
    assert bench.held_by() == moments[-1]
    assert not bench.engine.log.table.held
    bench.meddle = lambda action: None
    bench.back_up()
    bench.prove()
    assert bench.held_by() == bench.contents()


def test_a_version_that_has_only_moved_is_still_given(bench):
    bench.scatter(2 * BLOCKS)
    changes = bench.source.changes
    bench.run(changes.capture())
    changes.let_go()
    for _ in range(2):
        bench.run(bench.engine.defragment(step))
        bench.run(bench.engine.return_space())
    versions = bench.run(changes.read(BLOCKS))
    assert len(versions.blocks) > 800 and versions.codecs.max() < GONE - 1


def test_a_volume_that_outruns_its_target_is_reported_and_then_caught_up_with(bench, monkeypatch):
    monkeypatch.setattr(rounds, "_MOST_ROUNDS", 2)
    bench.write(0, BLOCKS)
    last = [""]

    def meddle(action):
        if last[0] == "capture":
            bench.write(0, BLOCKS)
            bench.write(0, BLOCKS)
        last[0] = action

    bench.meddle = meddle
    with pytest.raises(VolumeError, match="changes faster"):
        bench.back_up()
    assert not bench.points() and not bench.engine.log.table.held
    bench.meddle = lambda action: None
    bench.back_up()
    bench.prove()


def damaged_ranges(bench):
    return open_point(str(bench.folder), None, None).damaged_ranges


def test_a_damaged_block_keeps_its_good_copy_through_every_level(bench):
    bench.write(0, 200)
    bench.back_up()
    bench.write(50)
    bench.back_up()
    expected = bytearray(bench.contents())
    bench.spoil(50)
    for turn, after in enumerate([60, HOUR, DAY, 30 * DAY, 60, HOUR, 30 * DAY]):
        if turn == 4:
            # The cleaner gives up its checksum.
            bench.run(bench.engine.mend(unreadable=False, progress=lambda *_: None))
        expected[51 * BLOCK_BYTES : 52 * BLOCK_BYTES] = bench.write(51)
        assert bench.back_up(after, expect=bytes(expected))["damaged_blocks"] == (turn >= 4)
        bench.prove()
    bench.write(50)
    assert not bench.back_up()["damaged_blocks"]
    bench.prove()


def test_a_version_that_is_lost_before_it_is_sent_is_listed_and_the_older_one_stays(bench):
    bench.write(0, 100)
    bench.back_up()
    expected = bytearray(bench.contents())
    for block in 50, 500:
        bench.write(block)
        bench.spoil(block)
    for after in 60, 60, HOUR, 30 * DAY:
        expected[:BLOCK_BYTES] = bench.write(0)
        bench.back_up(after, expect=bytes(expected))
        bench.prove()
        assert damaged_ranges(bench) == [(block * BLOCK_BYTES, BLOCK_BYTES) for block in (50, 500)]
        bench.new_sender()
        assert not bench.back_up()["made"]
    restored = nbdseq("restore", bench.folder, bench.path.with_name("restored"))
    assert f"offset {50 * BLOCK_BYTES}, length 4096" in restored.stderr
    with Volume.open(bench.path.with_name("restored")) as volume:
        assert volume.read(0, volume.size_bytes) == expected


def test_a_block_that_could_not_be_read_for_a_while_is_sent_later(bench):
    bench.back_up()
    bench.write(9)
    bench.flush()
    sound = (bench.path / "data").read_bytes()
    bench.spoil(9)
    assert bench.back_up(expect=False)["damaged_blocks"] == 1
    with (bench.path / "data").open("r+b") as data:
        os.pwrite(data.fileno(), sound, 0)
    assert bench.back_up()["damaged_blocks"] == 0
    bench.prove()


def test_versions_are_found_in_any_point_by_their_checksums(bench):
    versions = []
    for _ in range(3):
        versions.append(bench.write(4))
        bench.scatter(20, blocks=4)
        bench.back_up()
    first, second, third = checksums = list(map(Checksums.one, versions))
    directory, wanted = VolumeDirectory(bench.path), {4: {*checksums, 77}, 900: {first}}
    assert find_versions(directory, wanted) == {(4, Checksums.one(each)): each for each in versions}
    (bench.folder / bench.points()[1].name).write_bytes(b"damaged")
    assert find_versions(directory, wanted).keys() == {(4, first), (4, third)}
    bench.folder.rename(bench.folder.with_name("away"))
    with pytest.raises(VolumeError, match="there is no backup at"):
        find_versions(directory, {4: {second}})
    (bench.path / "backup.json").unlink()
    assert find_versions(directory, wanted) == {}


def test_a_block_that_parity_mends_is_sent_as_it_was(make):
    bench = make(parity=True)
    bench.write(0, 500)
    expected = bench.contents()
    bench.spoil(9)
    assert bench.back_up(expect=expected)["damaged_blocks"] == 0
    bench.prove()


def test_repair_takes_a_lost_block_from_the_backup(bench):
    bench.write(0, 100)
    bench.back_up()
    expected = bench.contents()
    bench.spoil(9)
    bench.close()
    assert "healed from the backup" in nbdseq("repair", bench.path).stdout
    bench.open()
    assert bench.contents() == expected

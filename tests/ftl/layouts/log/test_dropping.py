"""Scheduled snapshots give way, and named ones do not."""

import errno
import random
from contextlib import closing

import pytest

from ftl.core.errors import VolumeError
from ftl.core.units import MIB
from ftl.layouts.log.snapshots import commands
from tests.ftl.harness import BLOCK
from tests.ftl.layouts.log.test_snapshots import SMALL, Volume


def schedule(volume, number):
    return volume.run(volume.engine.snapshots.create(f"_auto-{number}", scheduled=True)).name


@pytest.fixture
def volume():
    (volume := Volume(SMALL)).fix_size()
    return volume


def test_no_user_can_give_such_a_name(volume):
    with pytest.raises(VolumeError, match="cannot name"):
        volume.take("_auto-1")


@pytest.mark.parametrize("seed", range(2))
def test_the_oldest_go_first_and_no_write_fails(seed):
    (volume := Volume(SMALL, seed)).fix_size()
    rng, model, taken = random.Random(seed), bytearray(volume.fill(0)), {}
    for number in range(30):
        taken[schedule(volume, number)] = bytes(model)
        for _ in range(rng.choice([3, 10, 100])):
            at = rng.randrange(MIB // BLOCK - 4) * BLOCK
            model[at : at + 4 * BLOCK] = data = rng.randbytes(4 * BLOCK)
            volume.write(at, data)
        names = volume.names()
        assert names == [*taken][len(taken) - len(names) :]
        assert all(volume.read_snapshot(name) == taken[name] for name in names)
    assert volume.engine.snapshots.dropped_count > 10
    volume.flush()
    assert volume.rebuild() == []
    assert volume.names() == names
    assert {volume.read(0, MIB)} == {bytes(model)}


def test_they_go_before_the_cleaner_runs_out_of_garbage(volume, caplog):
    volume.fill(0)
    schedule(volume, 0)
    for blocks in range(8, MIB // BLOCK, 8):
        volume.write((blocks - 8) * BLOCK, random.Random(blocks).randbytes(8 * BLOCK))
        volume.flush()
        volume.idle(1)
        assert volume.engine.gauges()["space_used"] < 0.9
    assert not volume.names() and "dropped the scheduled snapshot _auto-0" in caplog.text


@pytest.mark.parametrize("is_named", [True, False])
def test_writes_fail_rather_than_lose_a_named_or_an_open_one(volume, is_named):
    first = volume.fill(0)
    name = volume.take("monday").name if is_named else schedule(volume, 0)
    schedule(volume, 1)
    with closing(volume.engine.snapshots.open("_auto-1" if is_named else name)) as view:
        if is_named:
            view.close()
        with pytest.raises(OSError) as raised:
            volume.fill(1)
        assert raised.value.errno == errno.ENOSPC
        assert volume.names() == [name] and volume.read_snapshot(name) == first
    if not is_named:
        assert volume.fill(2) == volume.read(0, MIB)


def test_they_take_half_of_the_room_to_grow_and_a_named_one_the_rest():
    volume = Volume(SMALL)
    created_bytes = volume.device.size_bytes
    volume.device.most_bytes = lambda: created_bytes + 6 * MIB
    for number in range(8):
        volume.fill(number)
        schedule(volume, number)
    assert created_bytes + 2 * MIB < volume.device.size_bytes <= created_bytes + 3 * MIB
    assert 2 < len(volume.names()) < 8
    for number in range(5):
        volume.take(f"named{number}")
        volume.fill(10 + number)
    assert volume.names() == [f"named{number}" for number in range(5)]


def test_a_snapshot_that_waits_for_room_gets_it_from_a_scheduled_one(volume):
    volume.fill(0)
    with closing(volume.engine.snapshots.open(schedule(volume, 0))), pytest.raises(OSError):
        volume.fill(1)
    volume.take("named")
    assert volume.names() == ["named"]


def test_they_give_up_their_places_in_a_full_catalog(volume, monkeypatch):
    monkeypatch.setattr(commands, "MAX_SNAPSHOTS", 3)
    volume.take("a")
    for number in range(3):
        schedule(volume, number)
    assert volume.names() == ["a", "_auto-1", "_auto-2"]
    volume.take("b")
    volume.take("c")
    with pytest.raises(VolumeError, match="can have 3"):
        schedule(volume, 3)
    assert volume.names() == ["a", "b", "c"]

"""Reads that go wrong for a while cost nothing. Only the owner gives up an unreadable block."""

import errno

import pytest

from ftl.core.errors import DamageError
from ftl.core.units import MIB
from ftl.volume.create_options import CreateOptions
from tests.crash.inside import SMALL_CHUNKS
from tests.crash.kinds import DIRECTORY_LOST, KILL, Kind, tiny
from tests.crash.machine import Machine
from tests.crash.media import GLITCHES
from tests.faults.test_damage import BLOCKS, Subject, opened
from tests.ftl.harness import BLOCK, ZEROES


def full(settings, **options):
    count = settings.size_bytes // BLOCK
    subject = Subject(Machine(Kind(settings, options=options), 5), [ZEROES] * count)
    subject.machine.open()
    for block in [*range(count), *subject.random.choices(range(count), k=count)]:
        subject.write(block)
    return subject


def write_until_refused(subject, spare=()):
    blocks = [block for block in range(len(subject.blocks)) if block not in spare]
    with pytest.raises(OSError, match="--give-up") as refusal:
        for _ in range(5000):
            block = subject.random.choice(blocks)
            before = subject.blocks[block]
            subject.write(block)
    assert refusal.value.errno == errno.EIO
    subject.blocks[block] = before


@pytest.mark.parametrize("share", [0.3, 1])
@pytest.mark.parametrize("how", GLITCHES)
@pytest.mark.parametrize(
    "settings", [tiny(MIB, 0.4), CreateOptions(4 * MIB, 0.72, 2 * MIB)], ids=["small", "two chunks"]
)
def test_every_block_is_back_after_a_glitch(settings, how, share, monkeypatch):
    for name, value in SMALL_CHUNKS.items():
        monkeypatch.setattr(name, value)
    subject = full(settings)
    subject.disk.glitch = how, share
    write_until_refused(subject)
    subject.machine.idle(120)
    assert subject.machine.engine.gauges()["quarantined_segments"]
    restarted = subject.after(KILL)
    subject.disk.glitch = None
    subject.machine.idle(130)
    restarted.machine.open()
    for each in (subject, restarted):
        assert each.failing_blocks() == []
        for block in range(len(each.blocks)):
            each.write(block)
        assert each.failing_blocks() == []
    subject.machine.idle(12)
    assert not subject.machine.engine.gauges()["quarantined_segments"]


@pytest.mark.parametrize(("seconds", "succeeds"), [(6, True), (22, True), (40, False)])
def test_a_server_holds_writes_back_through_a_glitch(seconds, succeeds):
    subject = full(tiny(MIB, 0.4), stall_seconds=25)
    machine = subject.machine
    subject.disk.glitch = "errors", 1
    for _ in range(5000):
        block = subject.random.randrange(256)
        write = machine.engine.write(block * BLOCK, subject.blocks[block])
        machine.runtime.poll()
        if not write.done:
            break
        assert write.error is None
    machine.idle(seconds)
    subject.disk.glitch = None
    machine.idle(2)
    assert write.done and (write.error is None) == succeeds


def test_a_block_that_stays_unreadable_keeps_its_segment_for_as_long_as_it_takes(caplog):
    subject = opened()
    subject.disk.unreadable.update(subject.copies_of(20))
    for _ in range(12):
        subject.churn(100, spare=[20])
        subject.machine.idle(300)
    assert subject.disk.unreadable and "it is kept" in caplog.text
    assert subject.findings().unreadable_blocks == [20]
    subject.disk.unreadable.clear()
    assert subject.failing_blocks() == []


@pytest.mark.parametrize("whole_segments", [False, True])
def test_giving_up_frees_the_space_and_leaves_errors(whole_segments):
    subject = full(tiny(MIB, 0.4))
    subject.machine.flush()
    segments = range(16, 16 * (subject.machine.geometry.segments + 1), 16)
    subject.disk.unreadable = {
        first + place for first in segments[::2] for place in (range(16) if whole_segments else [9])
    }
    hurt = subject.failing_blocks()
    if not whole_segments:
        write_until_refused(subject, spare=hurt)
    subject = subject.after(KILL)
    lost = []
    listing = {"give_up": True, "on_loss": lambda _, ranges: lost.extend(ranges)}
    with pytest.raises(DamageError, match="--force"):
        subject.machine.rebuild(**listing)
    assert [at // BLOCK for o, n in lost for at in range(o, o + n, BLOCK)] == hurt
    subject.machine.rebuild(True, **listing)
    subject.machine.open()
    for _ in range(1000):
        subject.write(subject.random.choice([b for b in range(256) if b not in hurt]))
    assert subject.failing_blocks() == hurt


@pytest.mark.parametrize("cut", [KILL, DIRECTORY_LOST], ids=lambda cut: cut.name)
def test_force_alone_gives_up_nothing_that_is_unreadable(cut):
    source = opened()
    source.write(9)
    source.machine.flush()
    outcomes = set()
    for address in sorted(source.disk.blocks)[1:-1:7] + source.copies_of(9):
        subject = source.after(cut)
        subject.disk.unreadable = {address}
        try:
            subject.machine.rebuild(force=True, verify=True)
            outcomes.add("recovered")
        except OSError as error:
            assert "--give-up" in str(error)
            outcomes.add("refused")
        subject.disk.unreadable = set()
        subject.machine.open()
        assert subject.failing_blocks() == []
    assert outcomes == {"recovered", "refused"}


def test_giving_up_the_last_flush_leaves_an_error_or_a_warning():
    source = opened()
    source.write(9)
    source.machine.flush()
    [address] = source.copies_of(9)
    payload_lost, summary_lost = source.after(DIRECTORY_LOST), source.after(DIRECTORY_LOST)
    payload_lost.disk.unreadable, summary_lost.disk.unreadable = {address}, {address - 1}
    payload_lost.machine.rebuild(True, give_up=True)
    payload_lost.machine.open()
    assert payload_lost.failing_blocks() == [9]
    assert "older contents" in summary_lost.machine.rebuild(True, give_up=True)[0]


@pytest.mark.parametrize("stall_seconds", [0, 25])
def test_the_first_write_long_after_a_glitch_succeeds(stall_seconds):
    subject = full(tiny(MIB, 0.4), stall_seconds=stall_seconds)
    machine = subject.machine
    subject.disk.glitch = "errors", 1
    for block in subject.random.choices(range(256), k=400):
        write = machine.engine.write(block * BLOCK, subject.blocks[block])
        machine.runtime.poll()
        if not write.done or write.error:
            machine.idle(0.5)
    machine.idle(30)
    assert write.error
    subject.disk.glitch = None
    machine.idle(6)
    subject.write(0)
    assert subject.failing_blocks() == []


def test_one_wrong_read_is_read_again():
    subject = opened()
    subject.disk.glitch = "noise", 1
    subject.disk.evict = lambda offset, length: setattr(subject.disk, "glitch", None)
    assert subject.machine.read(0, BLOCKS * BLOCK) == b"".join(subject.blocks)

"""Long work on a volume, beside a disk or a bucket that holds it up."""

import errno
from random import Random

import pytest

from ftl.core.findings import Findings
from ftl.core.runtime import Lane, attempt
from ftl.core.units import KIB, MIB
from ftl.volume.create_options import CreateOptions
from tests.ftl.harness import BLOCK
from tests.ftl.kinds import KINDS
from tests.ftl.layouts.log.test_snapshots import SMALL, Volume


async def no_step(done, total):
    pass


def test_a_rollback_that_a_full_disk_refuses_does_not_happen_later(monkeypatch):
    volume = Volume(SMALL)
    volume.fill(0)
    volume.take("a")
    second = volume.fill(1, blocks=8)
    volume.flush()
    volume.runtime.poll()

    def full(offset, buffers):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(volume.device, "write", full)
    with pytest.raises(OSError, match="no space"):
        volume.roll_back("a")
    monkeypatch.undo()
    volume.idle(2)
    with pytest.raises(OSError, match="rolling back failed"):
        volume.write(0, b"x" * BLOCK)
    volume.open()
    assert volume.read(0, len(second)) == second and volume.audit() == Findings()


def test_nothing_is_appended_to_a_volume_that_is_half_rolled_back():
    volume = Volume(SMALL)
    first = volume.fill(0)
    volume.take("a")
    volume.fill(1, blocks=8)
    volume.runtime.spawn(volume.engine.snapshots.rollback("a"))
    log = volume.engine.log
    while log.maps.rolling_back_to is None or log.is_writing:
        assert volume.runtime.step()
    volume.write(0, b"x" * BLOCK)
    with pytest.raises(OSError, match="half rolled back"):
        volume.flush()
    volume.open()
    assert volume.read(BLOCK, MIB - BLOCK) == first[BLOCK:] and volume.audit() == Findings()


def test_writers_go_on_while_defrag_waits_out_an_outage():
    volume, random = Volume(CreateOptions(4 * MIB, 0.4, 64 * KIB)), Random(1)
    for block in random.sample(range(1024), 1024):
        volume.write(block * BLOCK, random.randbytes(BLOCK))
        if random.random() < 0.1:
            volume.flush()
    volume.device.is_remote = lambda offset, length: True
    volume.runtime.held.add(Lane.REMOTE_READ)
    defrag = volume.runtime.spawn(volume.engine.defragment(no_step))
    for seed in range(3):
        last = volume.fill(seed)
        volume.flush()
    assert not defrag.done
    volume.runtime.held.clear()
    assert volume.runtime.wait(defrag).failed_bytes == 0
    assert volume.read(0, len(last)) == last


def test_a_check_waits_for_the_names_that_a_nameless_device_has_just_changed():
    volume, random = KINDS["nameless"].harness(0), Random(0)
    runtime = volume.runtime
    volume.write(0, random.randbytes(32 * BLOCK))
    volume.flush()
    runtime.poll()
    runtime.held.add(Lane.WRITE)
    volume.write(0, random.randbytes(32 * BLOCK))
    volume.engine.flush()
    runtime.poll()
    _, job, outcome = runtime._jobs.popleft()
    report_the_write = attempt(job, outcome)
    check = runtime.spawn(volume.engine.check(no_step))
    runtime.poll()
    report_the_write()
    runtime.held.clear()
    assert runtime.wait(check) == Findings()

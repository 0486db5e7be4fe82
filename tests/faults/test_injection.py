"""One scripted run, from recovery to a clean stop, with an error at each I/O site in turn."""

import errno
import logging
import os
from collections import Counter
from functools import cache

import pytest

from tests.crash.client import Client
from tests.crash.kinds import DIRECTORY_LOST, KILL, KINDS, POWER, Kind, tiny
from tests.crash.machine import Machine
from tests.crash.media import unobserved

_KINDS = {
    # With room for one leaf, so that the other is read again and again.
    "log": Kind(tiny(), options={"map_cache_bytes": 1}),
    "direct": KINDS["direct"],
    "log-on-nand-page": KINDS["log-on-nand-page"],
    "partition": KINDS["partition"],
    "nameless": KINDS["nameless"],
}
_SCRIPT = ["write_run", "write_blocks", "flush", "zero", "read", "write_sectors", "fill", "tick"]
#: Longer lists of sites are sampled evenly.
_MOST_SITES = {"log": 40, "direct": 6, "log-on-nand-page": 4, "partition": 5, "nameless": 4}


class Fault:
    """Fails a site's nth passage. A lasting one goes on failing until it is lifted."""

    def __init__(self, machine, site=None, nth=0, code=errno.EIO, lasting=()):
        self._machine, self._site, self._nth = machine, site, nth
        self._code, self._lasting = code, lasting
        self.passed = Counter()
        self.struck = False
        machine.observe = self

    def __call__(self, site):
        self.passed[site] += 1
        due = site == self._site and self.passed[site] == self._nth
        if due or (self.struck and site in self._lasting):
            self.struck = True
            if site == "sync":
                # The kernel gives up on the pages, and the next sync would succeed without them.
                self._machine.disks["data"].lose_power()
            raise OSError(self._code, os.strerror(self._code))


@cache
def aged(name):
    machine = Machine(_KINDS[name], 1)
    machine.open()
    client = Client(machine)
    client.fill()
    for _ in range(40):
        client.request()
    client.drain()
    return machine


def run_script(machine, errors):
    client = Client(machine)
    client.on_error = errors.append
    for step in _SCRIPT * 2:
        getattr(client, step)()
    client.drain()
    machine.oracle.abandon_requests()
    return client


@cache
def sites_passed(name):
    machine = aged(name).after(KILL, 0)
    fault, errors = Fault(machine), []
    machine.open()
    run_script(machine, errors).stop()
    assert not errors
    return fault.passed


def spread(count, most):
    assert count, "the script never passes this site"
    return range(1, count + 1, -(-count // most))


def each_fault(name, site, **how):
    """Machines that have opened, with their faults. An error while opening must do no harm."""
    for nth in spread(sites_passed(name)[site], _MOST_SITES[name]):
        machine = aged(name).after(KILL, 0)
        fault = Fault(machine, site, nth, **how)
        print(f"{site} {nth}")
        try:
            machine.open()
        except OSError:
            assert fault.struck
            assert_recovers(machine, site)
        else:
            yield machine, fault


def assert_recovers(machine, site):
    if site == "sync":
        machine.oracle.forgive_unflushed()
    for cut in (KILL, POWER):
        restarted = machine.after(cut, 0)
        restarted.open()
        restarted.verify()
    Client(restarted).fill()
    restarted.audit()


def sites(*names):
    pairs = [(kind, site) for kind in _KINDS for site in names]
    return [(kind, site) for kind, site in pairs if kind in _SITE_KINDS.get(site, _KINDS)]


_COMMITTING = ("log", "partition", "nameless")
#: The store's sites, and the kinds to try there.
_SITE_KINDS = {
    "commit": _COMMITTING,
    "committed": _COMMITTING,
    "records": ("log",),
    "leaves": ("log",),
}


@pytest.mark.parametrize(("name", "site"), sites("write", "half written", "commit", "committed"))
def test_a_failed_write_loses_nothing_that_was_acknowledged(name, site, caplog):
    for machine, fault in each_fault(name, site):
        caplog.clear()
        errors = []
        client = run_script(machine, errors)
        machine.verify()
        if fault.struck and name != "direct":
            assert_read_only(machine, caplog)
        client.stop()
        assert fault.struck and errors
        assert {error.errno for error in errors} <= {errno.EIO, errno.EROFS}
        assert_recovers(machine, site)


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC])
@pytest.mark.parametrize("name", _KINDS)
def test_no_flush_succeeds_after_a_failed_sync(name, code, caplog):
    for machine, fault in each_fault(name, "sync", code=code):
        caplog.clear()
        # What the failed sync lost may read as before, or as an error.
        machine.oracle.begin_read = lambda offset, length: lambda data: None
        errors = []
        client = run_script(machine, errors)
        if struck_while_serving := fault.struck:
            machine.idle(2)
            assert_read_only(machine, caplog)
        errors.clear()
        client.stop()
        # A stop may succeed only if the failure came after its flush, which the oracle then checks.
        assert fault.struck and (errors or not struck_while_serving)
        assert_recovers(machine, "sync")


def assert_read_only(machine, caplog):
    machine.runtime.poll()
    assert "failed" in machine.engine.gauges()["failure"]
    assert any("read-only" in r.message for r in caplog.records if r.levelno == logging.ERROR)
    with pytest.raises(OSError):
        machine.wait(machine.engine.flush())
    with pytest.raises(OSError) as refusal:
        machine.wait(machine.engine.write(0, bytes(4096)))
    assert refusal.value.errno == errno.EROFS


@pytest.mark.parametrize(
    ("name", "site"),
    [*sites("records", "leaves"), ("log", "read"), ("direct", "read"), ("partition", "read")],
)
def test_a_failed_read_gives_no_wrong_data(name, site):
    for machine, fault in each_fault(name, site):
        errors = []
        client = run_script(machine, errors)
        machine.observe = unobserved if fault.struck else fault
        if fault.struck:
            machine.verify()
        if site == "read":
            assert machine.engine.gauges()["failure"] is None
        client.stop()
        assert {error.errno for error in errors} <= {errno.EIO, errno.EROFS}
        assert_recovers(machine, site)


@pytest.mark.parametrize(
    ("name", "site", "lasting"),
    [
        ("log", "write", ["write"]),
        ("log", "half written", ["write", "commit"]),
        ("log", "commit", ["commit"]),
        ("direct", "half written", ["write"]),
        ("partition", "half written", ["write", "commit"]),
        ("partition", "commit", ["commit"]),
        ("nameless", "commit", ["commit"]),
    ],
)
def test_writing_resumes_when_a_full_disk_has_room_again(name, site, lasting, caplog):
    for machine, fault in each_fault(name, site, code=errno.ENOSPC, lasting=lasting):
        caplog.clear()
        errors = []
        client = run_script(machine, errors)
        machine.runtime.poll()
        machine.verify()
        if not fault.struck:
            client.stop()
            assert_recovers(machine, site)
            continue
        if name != "direct":
            assert machine.engine.gauges()["full"] and "no space left" in caplog.text
        assert {error.errno for error in errors} <= {errno.ENOSPC}
        assert_recovers(machine, site)

        machine.observe = unobserved
        machine.idle(1)
        assert not machine.engine.gauges()["full"]
        machine.verify()
        Client(machine).fill()
        machine.flush()
        machine.audit()
        restarted = machine.after(POWER, 0)
        restarted.open()
        restarted.verify()


@pytest.mark.parametrize("site", ["write", "commit"])
@pytest.mark.parametrize("name", ["log", "partition"])
def test_a_stop_on_a_full_disk_ends(name, site):
    for steps in range(1, len(_SCRIPT)):
        machine = aged(name).after(KILL, steps)
        machine.open()
        client, errors = Client(machine), []
        client.on_error = errors.append
        Fault(machine, site, 1, errno.ENOSPC, [site])
        for step in _SCRIPT[:steps]:
            getattr(client, step)()
        client.drain()
        client.stop()
        assert {error.errno for error in errors} <= {errno.ENOSPC}
        assert_recovers(machine, site)


@pytest.mark.parametrize("site", ["read", "write", "sync", "commit"])
def test_a_rebuild_that_meets_an_error_can_be_run_again(site):
    machine = aged("log").after(DIRECTORY_LOST, 0)
    counting = Fault(machine)
    machine.rebuild()
    failed = []
    for nth in spread(counting.passed[site], 12):
        machine = aged("log").after(DIRECTORY_LOST, 0)
        fault = Fault(machine, site, nth)
        try:
            assert machine.rebuild() == []
            failed.append(False)
        except OSError:
            failed.append(True)
        assert fault.struck
        assert_recovers(machine, site)
    # It can do without one copy of the superblock, and tries every other read again.
    assert not any(failed) if site == "read" else all(failed)

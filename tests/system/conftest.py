import shutil
import signal

import pytest

from tests.rigs import debian, kernels, packages, stock
from tests.rigs.needs import need_programs, need_root
from tests.rigs.s3 import moto_bucket
from tests.system.guests import FUNCTIONS


@pytest.fixture(autouse=True)
def unwind_on_sigterm():
    """A run that is ended from outside still releases its mounts and loop devices."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    yield
    signal.signal(signal.SIGTERM, previous)


@pytest.fixture
def bucket():
    with moto_bucket() as bucket:
        yield bucket


@pytest.fixture(scope="module", params=sorted(kernels.KERNELS, reverse=True))
def machine(request, tmp_path_factory):
    need_root()
    need_programs(*debian.HOST_PROGRAMS)
    with debian.Debian(tmp_path_factory.mktemp("guest"), request.param) as machine:
        yield machine


@pytest.fixture
def shell(machine):
    machine.run("rm -f rounds.*; dmesg --clear")
    return lambda script, status=0: machine.run(FUNCTIONS + script, status, timeout=600)


@pytest.fixture(scope="session")
def debs(tmp_path_factory):
    need_programs(*packages.HOST_PROGRAMS)
    [package] = packages.build(place := tmp_path_factory.mktemp("packages"), "amd64")
    return {"first.deb": package, "later.deb": packages.later_version(package, place)}


@pytest.fixture(params=stock.SUITES)
def small_debian(request, tmp_path):
    """With the package, and an upgrade of it, on its share."""
    need_root()
    need_programs(*stock.HOST_PROGRAMS)
    machine = stock.Stock(tmp_path, request.param, memory_mib=512)
    for name, package in request.getfixturevalue("debs").items():
        shutil.copy(package, machine.nas / name)
    with machine:
        assert f"Python {stock.SUITES[request.param]}." in machine.run("python3 --version")
        yield machine

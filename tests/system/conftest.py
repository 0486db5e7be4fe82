import signal

import pytest

from tests.rigs import debian, kernels
from tests.rigs.needs import need_programs, need_root
from tests.system.guests import FUNCTIONS


@pytest.fixture(autouse=True)
def unwind_on_sigterm():
    """A run that is ended from outside still releases its mounts and loop devices."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    yield
    signal.signal(signal.SIGTERM, previous)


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

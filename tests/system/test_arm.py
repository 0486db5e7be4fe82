"""The program on the processor of a Raspberry Pi."""

import os
from random import Random

import pytest

from ftl.core.units import BLOCK_BYTES, MIB
from nbdseq import Volume
from tests.rigs import arm
from tests.rigs.commands import run
from tests.rigs.contents import text
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500)]


def test_a_volume_outlives_a_kill_on_aarch64_and_opens_on_this_machine(tmp_path):
    need_root()
    need_programs(*arm.HOST_PROGRAMS)
    python = arm.python()
    assert run(*python, "-c", "import os; print(os.uname().machine)").stdout == "aarch64\n"
    nbdseq, path = (*python, "-m", "nbdseq"), tmp_path / "volume"
    flushed, later = text(Random(0), 256) + os.urandom(MIB), os.urandom(BLOCK_BYTES + 1)
    run(*nbdseq, "create", path, "--size", "16M")
    with Server(path, program=nbdseq) as server:
        with server.connect() as client:
            client.write(0, flushed)
            client.flush()
            client.write(len(flushed), later)
        server.kill()
        assert "is sound" in run(*nbdseq, "check", path).stdout
        server.start()
        with server.connect() as client:
            assert client.read(0, len(flushed + later)) == flushed + later
        server.stop()
    with Volume.open(path) as volume:
        assert volume.read(0, 16 * MIB) == (flushed + later).ljust(16 * MIB, b"\0")

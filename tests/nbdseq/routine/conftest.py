import pytest

from tests.nbdseq.cli.running import succeeds
from tests.nbdseq.routine.machine import Machine


@pytest.fixture
def path(tmp_path):
    succeeds("create", tmp_path / "v", "--size", "16M")
    return tmp_path / "v"


@pytest.fixture
def machine(path, monkeypatch):
    yield (machine := Machine(path, monkeypatch))
    machine.volume.close()

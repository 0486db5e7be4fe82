import pytest

from tests.nbdseq.adoption.machines import Machine, populate
from tests.rigs.commands import run
from tests.rigs.disks import power_switch
from tests.rigs.needs import need_programs, need_root


@pytest.fixture
def card(tmp_path):
    need_root()
    need_programs("mkfs.xfs", "xfs_io", "systemd-escape", "chattr")
    with power_switch(tmp_path) as card:
        yield card


@pytest.fixture
def real_machine(card, tmp_path, monkeypatch):
    machine = Machine(card.path, tmp_path / "run", monkeypatch)
    populate(machine.folder)
    try:
        yield machine
        machine.drop_mounts()
    finally:
        for point in reversed(machine.mounted_points()):
            run("umount", point)


@pytest.fixture
def machine(real_machine):
    real_machine.use_folders_as_volumes()
    return real_machine

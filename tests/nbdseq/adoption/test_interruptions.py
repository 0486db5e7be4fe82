"""A move is stopped before each thing that it changes, by a kill or a power cut."""

import itertools
import os
import sys
import traceback

import pytest

from nbdseq.adoption import record, swap
from tests.nbdseq.adoption.machines import contents
from tests.rigs.commands import run

STOPPED = 9
CHANGES = {"os.rename", "os.mkdir", "os.rmdir", "os.remove", "os.symlink"}
PROGRAMS = {"setpriv", "rm", "mount", "umount"}
#: The quick tier takes one step in so many.
STRIDES = [pytest.param(7, id="some"), pytest.param(1, id="all", marks=pytest.mark.slow)]


def is_change(event, details):
    if event == "subprocess.Popen":
        return os.path.basename(details[1][0]) in PROGRAMS
    if event == "fcntl.ioctl":
        return details[1] == swap._SET_FLAGS
    return event in CHANGES or (event == "ctypes.dlsym" and details[1] == "renameat2")


def stopped_at(step, move):
    """Returns False if the move has fewer steps, and so has finished."""
    if not (child := os.fork()):
        steps = itertools.count()
        sys.addaudithook(lambda *e: is_change(*e) and next(steps) == step and os._exit(STOPPED))
        try:
            move()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, STOPPED)
    return status == STOPPED


def cut_power(machine, card):
    card.cut()
    for point in machine.mounted_points():
        run("umount", point)
    card.restore()
    machine.boot()


def commit(machine):
    """As a service would. Returns what must be there from now on."""
    with (machine.folder / "again").open("ab", buffering=0) as file:
        file.write(b"row")
        os.fsync(file.fileno())
    return contents(machine.folder)


def phase(machine):
    return adoption.phase if (adoption := record.of_folder(machine.folder)) else None


@pytest.mark.parametrize("stride", STRIDES)
@pytest.mark.parametrize("name", ["adopt", "release"])
def test_after_a_power_cut_a_service_finds_all_and_loses_nothing(machine, card, name, stride):
    move, phases = getattr(machine, name), set()
    run("sync", "--file-system", card.path)
    for step in itertools.count(0, stride):
        if name == "release":
            machine.adopt()
        expected = commit(machine)
        was_stopped = stopped_at(step, move)
        cut_power(machine, card)
        phases.add(phase(machine))
        assert contents(machine.folder) == expected, step
        expected = commit(machine)
        if name == "adopt":
            machine.adopt()
            assert contents(machine.folder) == expected, step
            assert machine.mounted_points() == [str(machine.folder)]
            assert list(machine.folder.parent.iterdir()) == [machine.folder]
        if phase(machine):
            machine.release()
        assert contents(machine.folder) == expected and not machine.leftovers(), step
        if not was_stopped:
            break
    passed = {"copying", "moved"} if name == "adopt" else {"releasing", "returned"}
    assert phases >= passed or stride > 1


@pytest.mark.parametrize("stride", STRIDES)
@pytest.mark.parametrize(("first", "then"), [("adopt", "release"), ("release", "adopt")])
def test_after_a_kill_the_other_command_turns_back(machine, first, then, stride):
    expected = contents(machine.folder)
    for step in itertools.count(stride // 2, stride):
        if first == "release" and not phase(machine):
            machine.adopt()
        was_stopped = stopped_at(step, getattr(machine, first))
        if then == "adopt" or phase(machine):
            getattr(machine, then)()
        assert contents(machine.folder) == expected, step
        assert phase(machine) == ("adopted" if then == "adopt" else None)
        assert list(machine.folder.parent.iterdir()) == [machine.folder]
        if not was_stopped:
            break

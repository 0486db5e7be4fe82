"""Standard descriptors that are closed from the start, or lose their reader later."""

import json
import os
import pty
import signal
import subprocess
from contextlib import suppress

import pytest

from ftl.core.units import MIB
from nbdseq import Volume
from tests.nbdseq.cli.running import succeeds
from tests.rigs.client import Client, dial
from tests.rigs.commands import background, run, wait_until
from tests.rigs.server import NBDSEQ, nbdseq

URI = "nbd+unix:///?socket=socket"
SERVE = (*NBDSEQ, "serve", "volume", "--socket", "socket")


def closed(redirections):
    return "sh", "-c", f'exec "$@" {redirections}', "sh"


def answers():
    with suppress(OSError), Client(URI):
        return True


def provoke_a_warning():
    with dial(URI) as connection:
        connection.sendall(b"not a handshake")
        wait_until(lambda: not connection.recv(100), "the server to hang up")


def assert_stops_cleanly(server, signal_number):
    with Client(URI) as client:
        client.write(0, b"kept")
    provoke_a_warning()
    server.send_signal(signal_number)
    assert server.wait(60) == 0
    assert json.loads(nbdseq("info", "volume", "--json").stdout)["state"] == "stopped"
    nbdseq("check", "volume")


@pytest.fixture(autouse=True)
def volume(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    succeeds("create", "volume", "--size", 16 * MIB)


def test_no_file_takes_the_place_of_a_closed_descriptor():
    with background(*closed("<&- >&- 2>&-"), *SERVE, ready=answers) as server:
        assert {os.readlink(f"/proc/{server.pid}/fd/{n}") for n in range(3)} == {os.devnull}
        assert_stops_cleanly(server, signal.SIGTERM)


def test_other_commands_run_without_them():
    run(*closed("<&- >&- 2>&-"), *NBDSEQ, "recover", "volume")
    run(*closed("<&- >&- 2>&-"), *NBDSEQ, "check", "volume")
    assert run(*closed("2>&-"), *NBDSEQ, "info", "missing", status=1).stdout == ""


@pytest.mark.parametrize("channel", [pty.openpty, os.pipe], ids=["terminal", "pipe"])
def test_output_that_nobody_reads_costs_nothing(channel):
    reader, writer = channel()
    os.close(reader)
    output = {"stdout": writer, "stderr": subprocess.STDOUT}
    with background("env", "--default-signal=HUP", *SERVE, ready=answers, **output) as server:
        os.close(writer)
        assert_stops_cleanly(server, signal.SIGHUP)


def heard_by_nobody(line, output, unbuffered=""):
    """The exit status and the standard error of a command whose standard output fails."""
    done = subprocess.run(
        [*NBDSEQ, *line.split()],
        stdout=output,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
    )
    return done.returncode, done.stderr


@pytest.fixture
def left_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize(
    ("line", "unbuffered"),
    [("info volume", ""), ("info volume --json", "1"), ("serve --help", "")],
)
def test_a_reader_that_has_left_is_no_error(left_pipe, line, unbuffered):
    assert heard_by_nobody(line, left_pipe, unbuffered) == (0, "")


def test_a_command_finishes_its_work_without_a_reader(left_pipe):
    line = "create new --size 16M --cache cache --cache-size 16M"
    assert heard_by_nobody(line, left_pipe) == (0, "")
    assert json.loads(succeeds("info", "new", "--json"))["cache"]["size_bytes"] == 16 * MIB


def test_check_gives_its_verdict_without_a_reader(left_pipe, tmp_path):
    with Volume.open("volume") as volume:
        volume.write(0, marker := os.urandom(4096))
    data = tmp_path / "volume/data"
    data.write_bytes(data.read_bytes().replace(marker, bytes(4096)))
    assert heard_by_nobody("check volume", left_pipe, "1") == (1, "")


def test_output_to_a_full_disk_fails_only_a_command_that_does_nothing_else():
    complaint = "nbdseq: cannot write the output: No space left on device\n"
    with open("/dev/full", "w") as full:
        assert heard_by_nobody("info volume --json", full) == (1, complaint)
        assert heard_by_nobody("grow volume --size 17M", full) == (0, complaint)
    assert json.loads(succeeds("info", "volume", "--json"))["size_bytes"] == 17 * MIB

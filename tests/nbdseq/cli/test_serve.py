import re
import shutil
import socket
import stat
import sys

import pytest

from ftl.core.errors import VolumeError
from ftl.core.units import MIB
from ftl.volume.api import Volume
from ftl.volume.directory import VolumeDirectory
from nbdseq.cli import agreement, build_parser
from tests.nbdseq.cli.running import contents, refusal, succeeds
from tests.rigs.commands import run
from tests.rigs.server import Server

#: `serve`, on a device that another server takes over as soon as this one is running.
TAKEN_OVER = """
import errno, sys
from ftl.devices.file import FileDevice
from nbdseq import cli

def refuse(*arguments):
    raise OSError(errno.EROFS, "a consequence")

def take_over(*assignments):
    FileDevice.revoked = "another server has taken over"
    FileDevice.write = FileDevice.sync = refuse

cli.systemd.notify = take_over
sys.exit(cli.main(sys.argv[1:]))
"""


@pytest.fixture
def volume(tmp_path):
    with Volume.create(tmp_path / "volume", "16M") as volume:
        volume.write(0, b"kept")
    yield tmp_path / "volume"
    with Volume.open(tmp_path / "volume") as volume:
        assert volume.read(0, 4) == b"kept"


def compare(volume, options):
    arguments = build_parser().parse_args(["serve", str(volume), *options.split()])
    agreement.check_manifest(arguments, VolumeDirectory(volume))


@pytest.mark.parametrize(
    ("options", "fact"),
    [
        ("--size 32M", "a size of 16 MiB"),
        ("--spare 30%", r"2\d.\d% spare, not 30.0%"),
        ("--spare 0%", r"2\d.\d% spare, not 0.0%"),
        ("--segment-size 1M", "--segment-size 256 KiB"),
        ("--layout direct", "--layout log"),
        ("--device nand-page", "--device file"),
        ("--data elsewhere", "its data in its own directory"),
    ],
)
def test_options_at_odds_with_the_volume_are_named(volume, options, fact):
    with pytest.raises(VolumeError, match=f"has {fact}.*; leave {options.split()[0]} out"):
        compare(volume, options)


def test_the_options_that_made_a_volume_agree_with_it(tmp_path):
    options = "--size 17M --spare 33% --segment-size 256K --layout log --device file --parity off"
    succeeds("create", tmp_path / "volume", *options.split())
    assert "33.3%" in succeeds("info", tmp_path / "volume")
    for agreeing in (options, "--spare 33%", "--spare 33.3%"):
        compare(tmp_path / "volume", agreeing)
    succeeds("create", tmp_path / "other", "--size", "170M", "--spare", "33%")
    shown = re.search(r"Spare +(\S+)", succeeds("info", tmp_path / "other"))[1]
    for agreeing in ("33%", shown):
        compare(tmp_path / "other", f"--spare {agreeing}")


@pytest.mark.parametrize("size", ["2000M", "2001M", "2002M", "16385K"])
def test_the_size_that_info_prints_agrees_with_the_volume(tmp_path, size):
    succeeds("create", path := tmp_path / "volume", "--size", size, "--layout", "direct")
    printed = re.search(r"(?i)size +([\d.]+) (\w+)", succeeds("info", path))
    compare(path, f"--size {printed[1]}{printed[2]}")


def test_a_volume_restored_larger_starts_under_its_old_variable(volume, monkeypatch):
    monkeypatch.setenv("NBDSEQ_SIZE", "8M")
    with Server(volume) as server, server.connect() as client:
        assert client.size_bytes == 16 << 20
        assert "has 16 MiB and is served whole" in server.log()


def test_a_disk_too_small_for_the_volume_is_pointed_out(tmp_path):
    size_bytes = min(shutil.disk_usage(tmp_path).total >> 30 << 31, 8 << 40)
    succeeds("create", path := tmp_path / "volume", "--size", size_bytes)
    with Server(path) as server:
        assert "its disk has only" in server.log()


@pytest.mark.parametrize("change", ["--drop-cache", "--compression=lz4"])
def test_a_start_without_a_port_changes_nothing(tmp_path, change):
    path, cache = tmp_path / "volume", tmp_path / "cache"
    succeeds("create", path, "--size", "16M", "--cache", cache, "--cache-size", "16M")
    before = contents(path)
    with socket.create_server(("127.0.0.1", 0)) as other:
        assert "in use" in refusal("serve", path, change, "--port", other.getsockname()[1])
    assert cache.exists() and contents(path) == before


def test_a_wrong_size_changes_nothing(volume):
    before = contents(volume)
    assert "leave --size out" in refusal("serve", volume, "--port", 0, "--size", "32M")
    assert contents(volume) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "add --size"),
        ("--size 1K", "below the least"),
        ("--size 16M --tls-cert cert.pem", "both --tls-cert and --tls-key"),
        ("--size 16M --metrics-bind ::1", "needs --metrics-port"),
        ("--size 16M --tls-cert cert.pem --tls-key key.pem", "cannot read TLS certificate"),
        ("--size 16M --record missing/trace", "cannot record"),
        ("--size 1K --record trace", "below the least"),
    ],
)
def test_a_hopeless_start_creates_nothing(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in refusal("serve", tmp_path / "volume", "--port", 0, *options.split())
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--port {busy}", "already in use"),
        ("--socket socket --metrics-port {busy}", "another --metrics-port"),
        ("--socket missing/socket", "No such file"),
        (f"--socket volume/{'x' * 108}", "longer than"),
    ],
)
def test_nothing_is_created_without_a_place_to_listen(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as other:
        words = options.format(busy=other.getsockname()[1]).split()
        assert cause in refusal("serve", "volume", "--size", "16M", "--record", "trace", *words)
    assert list(tmp_path.iterdir()) == []


def test_the_socket_and_the_trace_may_lie_in_the_new_directories(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = ("--size", "16M", "--socket", "new/socket", "--record", "new/volume/trace")
    with Server("new/volume", *options) as server:
        assert server.connect().read(0, 1) == b"\0"
        server.stop()
    assert (tmp_path / "new/volume/trace").read_text().endswith("read,0,1\n")


def test_other_flash_settings_are_refused(tmp_path):
    succeeds("create", tmp_path / "volume", "--size", "16M", "--device", "nand-page")
    assert "other flash" in refusal("serve", tmp_path / "volume", "--port", 0, "--nand", "mlc")


@pytest.mark.parametrize("busy, free", [("--port", "--metrics-port"), ("--metrics-port", "--port")])
def test_a_busy_port_is_one_line(volume, busy, free):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        line = refusal("serve", volume, busy, port, free, 0, "--record", volume / "trace")
    assert not (volume / "trace").exists()
    assert f"port {port}: Address already in use" in line
    assert ("--metrics-port" in line) == (busy == "--metrics-port")


def test_a_second_server_is_refused_and_a_dead_one_is_no_obstacle(volume):
    with Server(volume) as server:
        assert "in use by another process" in refusal("serve", volume, "--socket", server.socket)
        assert "being served at" in succeeds("info", volume)
        server.kill()
        assert server.socket.is_socket()
        assert "not stopped cleanly" in succeeds("info", volume)
        server.start()
        assert server.connect().read(0, 4) == b"kept"
        assert "being served at" in succeeds("info", volume)
        assert f"nbd-client -unix {server.socket} /dev/nbd0 -name volume\n" in server.output()
        files = [server.socket, *volume.iterdir()]
        assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o600}
        server.stop()
        assert not any(file.is_socket() for file in files)


def test_systemd_hears_of_readiness_and_of_stopping(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setenv("NBDSEQ_SIZE", "16M")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(60)
        with Server(tmp_path / "volume") as server:
            assert systemd.recv(1000).decode() == f"READY=1\nSTATUS=Serving 16 MiB at {server.uri}"
            assert server.connect().read(16 * MIB - 1, 1) == b"\0"
            server.stop()
            assert systemd.recv(1000) == b"STOPPING=1"
            assert server.log() == ""


def test_a_device_that_is_taken_over_ends_the_server_with_the_reason(volume):
    done = run(sys.executable, "-c", TAKEN_OVER, "serve", volume, "--port", 0, status=1)
    assert done.stderr.splitlines()[-1] == "nbdseq: another server has taken over"
    assert "Traceback" not in done.stderr

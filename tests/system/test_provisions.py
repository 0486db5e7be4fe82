"""Neither idle connections nor an upgrade take from a running server what its clients need."""

import os
import socket
import sys
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from ftl.core.units import KIB, MIB
from tests.rigs.client import WRITE_ZEROES, dial
from tests.rigs.commands import run, wait_until
from tests.rigs.ledger import Ledger
from tests.rigs.needs import need_programs
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import Server, create, nbdseq
from tests.system.kinds import every_kind_in_ci

SIZE_BYTES = 16 * MIB
PAGES = ("", "status.js", "status.json", "info.json", "metrics", "healthz")
UPGRADED_AUTHORITIES = """
import os, shutil, ssl, sys
from botocore import httpsession
from nbdseq.cli import provisions

bundle = shutil.copy(httpsession.where(), sys.argv[1])
httpsession.where = lambda: bundle
provisions.load_code()
os.unlink(bundle)
print(len(ssl.create_default_context(cafile=httpsession.get_cert_path(True)).get_ca_certs()))
"""


@contextmanager
def watched(volume, *options):
    """A server, and then a list of what it imported, opened or started after start-up."""
    report, late = volume.with_name("late"), []
    prefix = (sys.executable, "-P", Path(__file__).with_name("watched.py"), report)
    with Server(volume, *options, prefix=prefix) as server:
        yield server, late
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert server.log().count("Traceback") == 1 and "KeyError" in server.log()
    late += [line for line in report.read_text().splitlines() if str(volume.parent) not in line]


def do_everything(server, *, cleans):
    ledger = Ledger(SIZE_BYTES, seed=1, acknowledged_is_safe=True)
    with server.connect() as client:
        ledger.fill(client)
        ledger.scatter(client)
        while cleans and not server.moved_bytes():
            ledger.scatter(client)
        ledger.verify(client)
        client.write(1, b"unaligned")
        client.trim(0, SIZE_BYTES // 2)
        client.write(64 * KIB, bytes(range(256)) * 16)
        client.call(WRITE_ZEROES, 100, SIZE_BYTES - 200, flags=2)
        client.flush()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for page in PAGES:
        opener.open(f"{server.http_url}/{page}", timeout=30).close()


@every_kind_in_ci
def test_nothing_is_loaded_or_started_late(tmp_path, kind):
    with watched(kind.create(tmp_path, SIZE_BYTES), "--record", tmp_path / "trace") as (s, late):
        do_everything(s, cleans=kind.cleans)
    assert late == []


def test_nothing_is_loaded_late_for_object_storage(tmp_path):
    with moto_bucket() as bucket:
        shape = ("--data", bucket.data, "--segment-size", "512K", "--spare", "40%")
        volume = create(tmp_path / "volume", SIZE_BYTES, *shape)
        with watched(volume, "--spool-size", "4M", "--s3-interval", 0.2) as (server, late):
            bucket.gate.fault_share = 0.05
            do_everything(server, cleans=False)
            bucket.gate.fault_share = 0
    assert late == []


def test_the_authorities_for_object_storage_outlast_an_upgrade(tmp_path):
    assert int(run(sys.executable, "-c", UPGRADED_AUTHORITIES, tmp_path).stdout) > 0


def connect_idly(server, stack):
    """As many as each listener will ever hold, and more."""
    web = urlsplit(server.http_url)
    for _ in range(70):
        with suppress(ConnectionError):
            stack.enter_context(server.connect())
    for _ in range(70):
        stack.enter_context(dial(server.uri))
        stack.enter_context(socket.create_connection((web.hostname, web.port)))
        stack.enter_context(socket.socket(socket.AF_UNIX)).connect("info.sock")


@pytest.mark.parametrize(("limits", "connections"), [("64:64", range(4, 32)), ("64:999", [64])])
def test_idle_connections_leave_a_reserve(tmp_path, monkeypatch, limits, connections):
    need_programs("prlimit")
    volume = create(tmp_path / "volume", SIZE_BYTES)
    with Server(volume, prefix=("prlimit", f"--nofile={limits}")) as server, ExitStack() as stack:
        attached, process = stack.enter_context(server.connect()), f"/proc/{server.process.pid}"
        with monkeypatch.context() as patch:
            patch.chdir(volume)
            connect_idly(server, stack)
        limit = int(Path(process, "limits").read_text().split("open files")[1].split()[0])
        wait_until(lambda: len(os.listdir(f"{process}/fd")) <= limit - 16, "a reserve", timeout=5)
        attached.write(0, b"a" * 8192)
        attached.trim(0, 4096)
        attached.flush()
        assert attached.read(4096, 4096) == b"a" * 4096
        assert server.metrics()["nbdseq_open_connections"] in connections
        assert "being served" in nbdseq("info", volume).stdout
        assert ("raise it to" in server.log()) == (limits == "64:64")
        server.stop()

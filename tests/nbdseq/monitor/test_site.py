"""The metrics port of a real server."""

import dataclasses
import json
import os
import resource
import socket
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ftl.core.units import GIB, KIB, MIB
from ftl.engine.base import Counters
from nbdseq.monitor.figures import DEVICE_GROUPS, RUNNING, TOTALS, USAGE
from nbdseq.monitor.http import MAX_CONNECTIONS
from nbdseq.monitor.site import MAP_CELLS
from tests.nbdseq.monitor.fetch import fetch
from tests.rigs.client import Refused
from tests.rigs.commands import wait_until
from tests.rigs.server import Server, nbdseq

NAME = 'a"b\\n\n{c}\udcff'


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("site") / NAME, "--size", "16M") as server:
        yield server
        server.stop()


def samples(server):
    families = text_string_to_metric_families(fetch(server.http_url, "/metrics").text)
    return [sample for family in families for sample in family.samples]


def value(found, name, **labels):
    [sample] = [s for s in found if s.name == f"nbdseq_{name}" and s.labels == labels]
    return sample.value


def dial(server):
    parts = urlsplit(server.http_url)
    return socket.create_connection((parts.hostname, parts.port), timeout=30)


def test_metrics_count_what_a_client_did(server):
    before = samples(server)
    client = server.connect()
    for block in range(5):
        client.write(block * 8 * KIB, os.urandom(8 * KIB))
    client.flush()
    with pytest.raises(Refused):
        client.read(16 * MIB, 512)
    after = samples(server)
    client.socket.close()

    def grown(name, **labels):
        return value(after, name, **labels) - value(before, name, **labels)

    assert grown("requests_total", command="write") == 5
    assert grown("request_bytes_total", command="write") == 40 * KIB
    assert grown("request_duration_seconds_bucket", command="write", le="+Inf") == 5
    assert grown("request_errors_total", command="read", error="EINVAL") == 1
    assert grown("client_written_bytes_total") == 40 * KIB
    assert grown("device_written_bytes_total") > 40 * KIB
    assert grown("accepted_connections_total") == 1
    assert value(after, "live_bytes") == 40 * KIB
    in_use = sum(sample.value for sample in after if sample.name == "nbdseq_stream_segments")
    segments = json.loads(fetch(server.http_url, "/info.json").text)["segments"]
    assert 0 < in_use == segments - value(after, "free_segments")


def test_an_odd_name_stays_one_label(server):
    [volume] = [sample for sample in samples(server) if sample.name == "nbdseq_volume_info"]
    assert volume.labels["volume"] == NAME.replace("\udcff", "?")


def test_every_figure_is_exported_and_documented(server):
    assert {field.name for field in dataclasses.fields(Counters)} == {f.key for f in TOTALS}
    nbdseq("check", server.volume)
    # These are there only while their commands run.
    names = {"check_progress", "defrag_progress"}
    names |= {name.removeprefix("nbdseq_") for name in server.metrics()}
    assert {f.key + "_total" * f.is_counter for f in (*TOTALS, *USAGE, *RUNNING)} <= names
    manual = (Path(__file__).parents[3] / "docs/reference/metrics.md").read_text()
    plain = {name for name in names if not name.startswith(("process_", "request_duration_"))}
    wanted = [f"`{name}`" for name in plain] + [f"`nbdseq_{group}_" for group in DEVICE_GROUPS]
    assert [text for text in wanted if text not in manual] == []


@pytest.mark.parametrize(
    ("method", "path", "status", "text"),
    [
        ("GET", "/healthz?probe", 200, "ok\n"),
        ("HEAD", "/metrics", 200, ""),
        ("GET", "/../volume.json", 404, "Not Found\n"),
        ("POST", "/", 405, "Method Not Allowed\n"),
    ],
)
def test_paths_and_methods(server, method, path, status, text):
    assert fetch(server.http_url, path, method) == (status, text)


def test_broken_and_idle_clients_hold_up_nobody(server):
    with dial(server) as confused:
        confused.sendall(b"\x16\x03\xff nonsense\r\n\r\n")
        assert confused.recv(100).startswith(b"HTTP/1.1 400")
    with dial(server) as endless, pytest.raises(ConnectionError):
        for _ in range(1000):
            endless.sendall(b"x" * MIB)
    for _ in range(5):
        with dial(server) as hasty:
            hasty.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
    with ExitStack() as stack:
        idle = [stack.enter_context(dial(server)) for _ in range(MAX_CONNECTIONS + 8)]
        idle[-1].sendall(b"GET /met")
        idle[-2].sendall(b"GET /status.json HTTP/1.1\r\n\r\n")
        client = server.connect()
        stack.callback(client.socket.close)
        assert client.read(MIB, 512) == bytes(512)
        assert fetch(server.http_url, "/healthz").status == 200
        assert idle[0].recv(1) == b""
    assert "Traceback" not in server.log()


def test_counters_start_from_zero_while_info_keeps_the_totals(tmp_path):
    with Server(tmp_path / "volume", "--size", "16M", "--device", "nand-page") as server:
        client = server.connect()
        client.write(0, b"x" * MIB)
        client.flush()
        assert server.metrics()["nbdseq_nand_pages_received_total"] >= 256
        server.restart()
        metrics, facts = server.metrics(), json.loads(fetch(server.http_url, "/info.json").text)
    assert metrics["nbdseq_client_written_bytes_total"] == 0
    assert metrics["nbdseq_nand_pages_received_total"] == 0
    assert facts["client_written_bytes"] == metrics["nbdseq_live_bytes"] == MIB


def test_health_follows_the_storage(tmp_path):
    with Server(tmp_path / "volume", "--size", "64M") as server:
        unlimited = resource.RLIM_INFINITY
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (MIB, unlimited))
        client = server.connect()
        with pytest.raises(Refused):
            client.write(0, os.urandom(2 * MIB))
            client.flush()
        status, text = fetch(server.http_url, "/healthz")
        assert (status, text.partition(":")[0]) == (503, "out of space")
        assert server.metrics()["nbdseq_out_of_space"] == 1
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        wait_until(lambda: fetch(server.http_url, "/healthz").status == 200, "health to return")


def test_a_failed_volume_is_unhealthy(tmp_path):
    flash = ("--device", "nand-page", "--nand", "slc,endurance=1")
    with Server(tmp_path / "volume", "--size", "8M", *flash) as server:
        client = server.connect()
        with pytest.raises(Refused):
            for _ in range(100):
                client.write(0, b"x" * 8 * MIB)
                client.flush()
        status, text = fetch(server.http_url, "/healthz")
        assert (status, text.partition(":")[0]) == (503, "read-only until restarted")
        assert server.metrics()["nbdseq_failed"] == 1


def test_the_status_of_a_terabyte_is_small(tmp_path):
    with Server(tmp_path / "volume", "--size", "1T") as server:
        client = server.connect()
        client.write(1000 * GIB, b"x" * 4096)
        client.flush()
        text = fetch(server.http_url, "/status.json").text
    status = json.loads(text)
    assert len(text) < 100 * KIB
    assert MAP_CELLS / 2 < len(status["segments"]["fill"]) <= MAP_CELLS
    assert status["client_writes"] == [1000 * GIB]

"""Replay counts what a live server counts."""

import json

import pytest

from nbdseq.cli import main
from nbdseq.traces import Workload
from tests.rigs.server import Server

#: So few spare segments that the cleaner keeps the same number free however slow commits are.
SHAPE = ("--spare", "30%", "--segment-size", "256K")
SIZE_BYTES = 16 << 20


def test_replay_agrees_with_the_server_that_recorded_the_trace(tmp_path, capsys):
    trace = tmp_path / "trace"
    options = ("--size", SIZE_BYTES, *SHAPE, "--compression=off", "--parity=off", "--record", trace)
    with Server(tmp_path / "volume", *options) as server:
        with server.connect() as client:
            client.write(0, bytes([1]) * SIZE_BYTES)
            (blocks,) = Workload.parse("zipf:0.5").batches(SIZE_BYTES // 4096 - 1, passes=3)
            for number, block in enumerate(blocks.tolist()):
                client.write(block * 4096 + 512 * (number % 50 == 0), bytes([2]) * 4096)
                if number % 200 == 0:
                    client.trim(block * 4096, 8192)
                    client.flush()
            client.flush()
            live = server.metrics()
        server.stop()

    assert main(["replay", str(trace), *SHAPE, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    replayed = report["measured"]
    assert report["size_bytes"] == SIZE_BYTES
    assert replayed["client_written_bytes"] == live["nbdseq_client_written_bytes_total"]
    assert replayed["cleaner_moved_bytes"] > SIZE_BYTES
    # The live cleaner runs beside the client, so it meets its victims at other moments.
    for name, tolerance in (("device_written_bytes", 0.1), ("cleaner_moved_bytes", 0.15)):
        assert replayed[name] == pytest.approx(live[f"nbdseq_{name}_total"], rel=tolerance)

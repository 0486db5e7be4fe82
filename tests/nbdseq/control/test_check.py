"""check on a served volume."""

import os
import random
from types import SimpleNamespace

import pytest

from ftl.core.runtime import Future, InlineRuntime
from ftl.core.units import MIB
from nbdseq.control.job import InterruptedJobError, Job
from nbdseq.control.pace import SHARE, Pace
from nbdseq.server.stats import Stats
from tests.ftl.harness import Clock
from tests.nbdseq.cli.running import command, succeeds
from tests.rigs.commands import background
from tests.rigs.disks import glitching_disk
from tests.rigs.needs import need_programs, need_root
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import NBDSEQ, Server
from tests.system.kinds import KINDS

DATA = random.Random(0).randbytes(2 * MIB)


def fill(server):
    with server.connect() as client:
        client.write(0, DATA)
        client.flush()


def test_damage_reaches_the_command_the_metrics_and_info(tmp_path):
    with Server(path := tmp_path / "volume", "--size", "8M", "--parity", "off") as server:
        fill(server)
        assert "nbdseq_last_check_faults" not in server.metrics()
        with (path / "data").open("r+b") as file:
            file.seek(file.read().index(DATA[MIB:][:64]))
            file.write(b"damage")
            file.seek(-4096, os.SEEK_END)
            file.write(b"damage")
        served = command("check", path)
        assert served.returncode == 1 and f"damaged: offset {MIB}, length 4096" in served.stdout
        metrics = server.metrics()
        assert metrics["nbdseq_last_check_damaged_bytes"] == 4096
        assert metrics["nbdseq_last_check_faults"] == 1
        assert "nbdseq_check_progress" not in metrics and "DAMAGED" in succeeds("info", path)
        server.kill()
        assert command("check", path).stdout == served.stdout
        server.start()
        fill(server)
        assert "is sound" in succeeds("check", path)
        assert server.metrics()["nbdseq_last_check_damaged_bytes"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["direct", "cached", "nameless"])
def test_every_kind_is_checked_while_it_is_written(tmp_path, name):
    with Server(KINDS[name].create(tmp_path, 8 * MIB)) as server, server.connect() as client:
        fill(server)
        for offset in range(0, MIB, 8192):
            client.submit(1, offset, 4096, DATA[:4096])
        assert ("no checksums" in succeeds("check", server.volume)) == (name == "direct")
        server.stop()


@pytest.mark.slow
def test_a_bucket_is_read_and_an_outage_holds_up_no_client(tmp_path):
    with moto_bucket() as bucket:
        with Server(tmp_path / "volume", "--size", "8M", "--data", bucket.data) as server:
            fill(server)
            server.stop()
        with Server(tmp_path / "volume") as server:
            succeeds("check", server.volume)
            assert server.metrics()["nbdseq_s3_downloaded_bytes_total"] >= len(DATA)
            bucket.gate.fault_share = 1
            with background(
                *NBDSEQ, "check", server.volume,
                ready=lambda: server.metrics()["nbdseq_s3_failed_requests_total"],
            ):  # fmt: skip
                fill(server)


@pytest.mark.slow
def test_the_medium_is_read_and_not_the_page_cache(tmp_path):
    need_root()
    need_programs("nbdkit", "nbdfuse")
    with (
        glitching_disk(tmp_path, 32 * MIB) as disk,
        Server(tmp_path / "volume", "--size", "8M", "--data", disk.path) as server,
    ):
        fill(server)
        with disk.failing():
            assert command("check", server.volume).returncode
        succeeds("check", server.volume)
        server.stop()


def job_on(clock):
    runtime = InlineRuntime(clock)
    volume = SimpleNamespace(engine=SimpleNamespace(runtime=runtime))
    return Job(volume, SimpleNamespace(stats=Stats()), lambda *_: None), runtime


@pytest.mark.parametrize("step_seconds", [0.002, 0.7])
@pytest.mark.parametrize(("requests", "share"), [(1, SHARE), (0, 1)])
def test_the_pace_yields_only_to_active_clients(step_seconds, requests, share):
    job, runtime = job_on(clock := Clock())

    async def work():
        pace = Pace(job, "check_progress")
        for _ in range(1000):
            clock.seconds += step_seconds
            job.server.stats.commands["read"].requests += requests
            await pace.step(0, 1)

    outcome = runtime.spawn(work())
    while not (runtime.poll() or outcome.done):
        clock.seconds += 0.1
        job.tick()
    assert 1000 * step_seconds / clock.seconds == pytest.approx(share, rel=0.02)


def test_a_read_that_never_returns_does_not_keep_the_server_from_stopping():
    job, runtime = job_on(Clock())

    async def stuck():
        await Future(runtime)

    outcome = runtime.spawn(job.unless_interrupted(stuck()))
    job.interrupt("stopping")
    job.tick()
    with pytest.raises(InterruptedJobError):
        runtime.wait(outcome)

"""The real commands on a volume in moto's S3 server."""

import os
import random
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import ThreadRuntime
from ftl.core.units import KIB, MIB
from ftl.devices.s3.settings import Location, S3Settings
from ftl.volume.api import Volume
from ftl.volume.checking import check_volume
from ftl.volume.create_options import CreateOptions
from ftl.volume.creation import create_volume
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from ftl.volume.rebuilding import Request
from ftl.volume.recovery import recover_volume
from ftl.volume.remote import connect
from nbdseq.cli import main
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import FSCK, MKFS, attached, mounted
from tests.rigs.ledger import Ledger
from tests.rigs.needs import need_programs, need_root
from tests.rigs.s3 import ACCESS_KEY, SECRET_KEY, real_store_port
from tests.rigs.server import Server

SIZE_BYTES = 8 * MIB
#: The least spool, which the volume overflows, and an interval that keeps uploads under way.
QUICK = ("--spool-size", "1M", "--s3-interval", 0.2)


def created(path, bucket, size_bytes=SIZE_BYTES, segment_bytes=256 * KIB, spare=0.3):
    create_volume(path, CreateOptions(size_bytes, spare, segment_bytes), bucket.data)
    return path


def await_upload(server):
    wait_until(lambda: not server.metrics()["nbdseq_s3_upload_lag_seconds"], "the upload")


def refusal(capsys, *arguments, status=1):
    """The one line that a command fails with."""
    capsys.readouterr()
    assert main([str(argument) for argument in arguments]) == status
    [line] = capsys.readouterr().err.splitlines()
    assert SECRET_KEY not in line and ACCESS_KEY not in line
    return line


def test_a_volume_behaves_like_a_bytearray_while_requests_fail(tmp_path, bucket):
    draw, model = random.Random(1), bytearray(2 * MIB)
    bucket.gate.fault_share = 0.15
    path = created(tmp_path / "0", bucket, len(model), 64 * KIB, 0.4)
    for move in (1, 2):
        with Volume.open(path) as volume:
            for _ in range(150):
                offset = draw.randrange(len(model))
                length = min(draw.choice([100, 4096, 60_000]), len(model) - offset)
                action = draw.random()
                if action < 0.7:
                    model[offset : offset + length] = data = draw.randbytes(length)
                    volume.write(offset, data)
                elif action < 0.75:
                    model[offset : offset + length] = bytes(length)
                    volume.trim(offset, length)
                elif action < 0.85:
                    volume.flush()
                else:
                    assert volume.read(offset, length) == model[offset : offset + length]
        shutil.rmtree(path)
        path = tmp_path / str(move)
        assert recover_volume(path, bucket.data) == []
    with Volume.open(path, read_only=True) as volume:
        assert volume.read(0, len(model)) == model


def test_kills_during_upload_and_cleaning_lose_nothing(tmp_path, bucket):
    ledger = Ledger(SIZE_BYTES, seed=1, acknowledged_is_safe=True)
    with Server(created(tmp_path / "volume", bucket), *QUICK) as server:
        with server.connect() as client:
            ledger.fill(client)
        for target in ("/segment-", "/root"):

            def kill(method, path, target=target, process=server.process):
                if method == "PUT" and target in path:
                    process.kill()

            with server.connect() as client:
                wait_until(lambda: ledger.scatter(client) or server.moved_bytes(), "cleaning")
                bucket.gate.watch = kill
                with pytest.raises(ConnectionError):
                    wait_until(lambda: ledger.scatter(client), "the kill")
            server.kill()
            bucket.gate.watch = lambda method, path: None
            server.start()
            with server.connect() as client:
                ledger.verify(client)
        server.stop()
    assert check_volume(server.volume).sound
    # The orphans are gone: there is at most one object for each segment.
    segments = [key.split("-")[1] for key in bucket.sizes() if "/segment-" in key]
    assert len(segments) == len(set(segments)) > 32


@pytest.mark.slow
def test_a_move_reads_little_and_fences_the_old_server(tmp_path, bucket, capsys):
    ledger = Ledger(SIZE_BYTES, seed=2, acknowledged_is_safe=False)
    old, new = created(tmp_path / "old", bucket, spare=0.6), tmp_path / "new"
    with Server(old, *QUICK) as server, server.connect() as client:
        ledger.fill(client)
        for _ in range(200):
            ledger.scatter(client, depth=1)
            ledger.flush(client)
        await_upload(server)
        objects = len(bucket.sizes())
        bucket.gate.served.clear()
        assert main(["recover", str(new), "--data", bucket.data]) == 0
        gets = [path for method, path in bucket.gate.served if method == "GET" and "segm" in path]
        assert len(gets) < objects + 40
        assert server.process.wait(30) == 1
        assert "another server has taken over" in server.log().splitlines()[-1]
    with pytest.raises(VolumeError, match="out of date"):
        Volume.open(old)
    assert "out of date" in refusal(capsys, "check", old, status=2)

    before = bucket.sizes()
    bucket.gate.served.clear()
    assert check_volume(new).sound
    with Volume.open(new, read_only=True) as volume:
        ledger.verify(volume)
    assert {method for method, _ in bucket.gate.served} == {"GET"}
    assert bucket.sizes() == before

    assert "--force" in refusal(capsys, "recover", old)
    assert "dropped" in recover_volume(old, None, Request(force=True))[0]
    with Volume.open(old) as volume:
        ledger.verify(volume)


@pytest.mark.slow
def test_an_outage_slows_writers_and_a_stop_in_one_keeps_everything(tmp_path, bucket):
    ledger = Ledger(SIZE_BYTES * 2, seed=3, acknowledged_is_safe=True)
    volume = created(tmp_path / "volume", bucket, SIZE_BYTES * 2, spare=0.7)

    def stall(client):
        bucket.gate.down = True
        filling = pool.submit(ledger.fill, client)

        def is_full():
            metrics = server.metrics()
            return metrics["nbdseq_s3_outage"] and metrics["nbdseq_s3_pending_bytes"] > 4 * MIB

        wait_until(is_full, "the spool to fill")
        assert not filling.done()
        return filling

    with Server(volume, *QUICK, "--s3-timeout", 1) as server, ThreadPoolExecutor(1) as pool:
        with server.connect() as client:
            filling = stall(client)
            with server.connect() as other:
                assert any(other.read(MIB, MIB))
            bucket.gate.down = False
            filling.result(60)
            await_upload(server)
            filling = stall(client)
            server.process.send_signal(signal.SIGTERM)
            assert server.process.wait(30) == 1
            assert isinstance(filling.exception(30), ConnectionError)
        assert "still only in the volume directory" in server.log().splitlines()[-1]
        assert "Traceback" not in server.log() and SECRET_KEY not in server.log()
    bucket.gate.down = False
    # A lost map does not cost what the spool holds.
    (volume / "map.lmdb").unlink()
    assert recover_volume(volume) == []
    with Volume.open(volume) as opened:
        ledger.verify(opened)
    assert not any(SECRET_KEY.encode() in file.read_bytes() for file in volume.iterdir())


def test_reads_that_wait_for_the_store_hold_up_no_local_read(tmp_path, bucket):
    path, runtime = created(tmp_path / "volume", bucket, spare=0.6), ThreadRuntime()
    old, new = os.urandom(MIB), os.urandom(3 * MIB)
    with Volume.open(path) as volume:
        volume.write(0, old)
    with closing(OpenVolume(path, runtime, OpenOptions())) as opened:
        engine, answering = opened.engine, threading.Event()
        runtime.wait(engine.write(MIB, new))
        runtime.wait(engine.flush())
        bucket.gate.watch = lambda method, path: answering.wait(60)
        try:
            remote = [engine.read(0, 4 * KIB) for _ in range(runtime.READ_THREADS)]
            local = engine.read(MIB, 3 * MIB)
            wait_until(lambda: runtime.poll() or local.done, "the local read")
            assert local.result() == new
            assert not any(read.done for read in remote)
        finally:
            answering.set()
        assert all(runtime.wait(read) == old[: 4 * KIB] for read in remote)


def test_recover_keeps_a_spool_whose_server_has_only_just_ended(tmp_path, bucket, monkeypatch):
    path, make = created(tmp_path / "volume", bucket), VolumeDirectory.make

    def serve_first(directory):
        Volume.open(path).close()
        make(directory)

    monkeypatch.setattr(VolumeDirectory, "make", serve_first)
    assert recover_volume(path) == []


def test_ext4_is_clean_after_the_directory_is_lost_under_it(tmp_path, bucket):
    need_root()
    need_programs("losetup", "nbdfuse", "mkfs.ext4", "e2fsck")
    volume, point = created(tmp_path / "volume", bucket, 32 * MIB, MIB), tmp_path / "ext4"
    draw, roots = random.Random(4), threading.Semaphore(0)
    precious = draw.randbytes(MIB)

    def save(name, data):
        with open(point / name, "wb") as file:
            file.write(data)
            os.fsync(file.fileno())

    with Server(volume, *QUICK) as server:
        with attached(server.uri, tmp_path) as device:
            run(*MKFS["ext4"], device)
            with mounted(device, point):
                save("precious", precious)
                await_upload(server)
                bucket.gate.watch = lambda *request: (
                    request[0] == "PUT" and request[1].endswith("/root") and roots.release()
                )
                for _ in range(3):
                    while not roots.acquire(blocking=False):
                        save(f"file-{draw.randrange(60)}", draw.randbytes(draw.randrange(90_000)))
                server.kill()
                with suppress(OSError):
                    save("too-late", b"x")
        shutil.rmtree(volume)
        assert recover_volume(volume, bucket.data) == []
        server.start()
        with attached(server.uri, tmp_path) as device:
            assert "needs_recovery" in run("dumpe2fs", "-h", device).stdout
            with mounted(device, point):
                assert (point / "precious").read_bytes() == precious
                assert any(point.glob("file-*"))
            run(*FSCK["ext4"], device)


def test_mistakes_get_one_line_and_leave_nothing_behind(tmp_path, bucket, capsys, monkeypatch):
    volume = tmp_path / "volume"

    def create(data=bucket.data):
        line = refusal(capsys, "create", volume, "--size", "8M", "--data", data)
        assert not volume.exists() and not bucket.sizes()
        return line

    assert "no bucket named absent" in create("s3://absent/prefix")
    assert "no volume at s3://" in refusal(capsys, "recover", volume, "--data", bucket.data)
    if not real_store_port():
        # A real store would find the signature wrong.
        bucket.gate.quirk = lambda environ: environ.pop("HTTP_IF_MATCH", None) and None
        assert "ignores If-Match" in create()
        bucket.gate.quirk = lambda environ: None
    for name, value, expected in (
        ("AWS_ACCESS_KEY_ID", "WRONG", "does not accept the credentials"),
        ("AWS_ACCESS_KEY_ID", "", "there are no credentials"),
        ("AWS_SECRET_ACCESS_KEY", "", "there are no credentials"),
        ("AWS_ENDPOINT_URL", "127.0.0.1", "AWS_ENDPOINT_URL"),
    ):
        with monkeypatch.context() as patch:
            patch.setenv(name, value)
            assert expected in create()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "botocore", None)
        patch.delitem(sys.modules, "ftl.devices.s3.client")
        assert "pip install 'boto3>=" in create()


def test_a_spool_that_is_damaged_or_gone_is_not_served(tmp_path, bucket, capsys):
    volume = created(tmp_path / "volume", bucket)
    with Volume.open(volume) as opened:
        opened.write(0, b"uploaded")
    with (volume / "spool").open("r+b") as spool:
        spool.write(b"damage")
    assert check_volume(volume).faults == ["the spool is damaged"]
    assert "--force" in refusal(capsys, "recover", volume)
    assert recover_volume(volume, None, Request(force=True))
    (volume / "spool").unlink()
    assert check_volume(volume).faults == ["the spool is missing"]
    recover_volume(volume)
    with Volume.open(volume) as opened:
        assert opened.read(0, 8) == b"uploaded"


def test_a_silent_request_is_tried_again_and_listings_are_paged(bucket):
    store = connect(Location.parse(bucket.data), S3Settings(timeout_seconds=0.5))
    store.set_patient(True)
    answered = threading.Event()

    def hang_once(method, path):
        bucket.gate.watch = lambda method, path: None
        answered.wait(30)

    bucket.gate.watch = hang_once
    store.put("0", b"")
    answered.set()
    assert store.counts()["failed_requests"] >= 1
    keys = {str(number) for number in range(1001)}
    for key in keys:
        bucket.put_directly(f"some/prefix/{key}")
    store = connect(Location.parse(bucket.data), S3Settings())
    pages = list(store.listings(""))
    assert (len(pages), set().union(*pages)) == (2, keys)
    store.delete(list(keys))
    assert not bucket.sizes()


def test_flushed_writes_that_went_with_the_spool_need_force_and_are_listed(
    tmp_path, bucket, capsys
):
    volume = created(tmp_path / "volume", bucket)
    with Server(volume, "--s3-interval", 3600) as server, server.connect() as client:
        client.write(8192, b"x" * 4096)
        client.flush()
        server.kill()
    (volume / "spool").unlink()
    before = bucket.sizes()
    assert "--force" in refusal(capsys, "recover", volume) and bucket.sizes() == before
    assert main(["recover", str(volume), "--force"]) == 0
    assert "reverted: offset 8192, length 4096" in capsys.readouterr().out
    assert check_volume(volume).sound

"""What lies under the volume: a block device, and a file system that runs out of room."""

import errno
import shutil
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from ftl.core.units import MIB
from tests.rigs.client import Refused
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import FSCK, MKFS, filled_up, loop_device, mounted, small_disk, sparse_file
from tests.rigs.ledger import Ledger
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server, create, nbdseq

SIZE_BYTES = 16 * MIB


@pytest.fixture
def device(tmp_path):
    need_root()
    need_programs("losetup", "mkfs.ext4", "e2fsck")
    with loop_device(sparse_file(tmp_path / "image", 2 * SIZE_BYTES)) as path:
        yield path


def test_block_device_holds_the_data_and_is_enough_to_recover_from(tmp_path, device):
    volume = create(tmp_path / "volume", SIZE_BYTES, "--data", device)
    ledger = Ledger(SIZE_BYTES, seed=1, acknowledged_is_safe=True)
    with Server(volume) as server:
        with server.connect() as client:
            ledger.fill(client)
            for _ in range(80):
                ledger.scatter(client)
        assert server.moved_bytes() > 0
        server.restart()
        with server.connect() as client:
            ledger.verify(client)
        server.stop()
        nbdseq("check", volume)

        shutil.rmtree(volume)
        nbdseq("recover", volume, "--data", device)
        server.start()
        with server.connect() as client:
            ledger.verify(client)


def assert_create_refuses(volume, size_bytes, device):
    refusal = nbdseq("create", volume, "--size", size_bytes, "--data", device, status=None)
    assert refusal.returncode != 0
    [line] = refusal.stderr.splitlines()
    assert str(device) in line
    assert not volume.exists()


def test_block_device_with_a_file_system_is_refused_and_unharmed(tmp_path, device):
    run(*MKFS["ext4"], device)
    assert_create_refuses(tmp_path / "volume", SIZE_BYTES, device)
    with mounted(device, tmp_path / "mount"):
        assert_create_refuses(tmp_path / "volume", SIZE_BYTES, device)
    run(*FSCK["ext4"], device)


def test_block_device_that_is_too_small_is_refused(tmp_path, device):
    assert_create_refuses(tmp_path / "volume", 2 * SIZE_BYTES, device)


@pytest.mark.parametrize("file_system", ["tmpfs", "ext4"])
def test_full_host_disk_refuses_writes_until_there_is_room(tmp_path, file_system):
    need_root()
    need_programs("losetup", "mkfs.ext4")
    # Large, so that the writes below need new space on the host rather than reuse old.
    size_bytes = 128 * MIB
    ledger = Ledger(size_bytes, seed=2, acknowledged_is_safe=True)

    def write_some(client):
        try:
            for _ in range(8):
                ledger.scatter(client)
            ledger.flush(client)
        except Refused as refusal:
            assert refusal.errno == errno.ENOSPC
            return False
        return True

    with (
        small_disk(tmp_path, 2 * size_bytes, file_system) as disk,
        Server(create(disk / "volume", size_bytes)) as server,
    ):
        with server.connect() as client:
            assert write_some(client)
            with filled_up(disk):
                assert not all(write_some(client) for _ in range(40))
                # Staging may have room for a few more writes, but not for ever.
                with pytest.raises(Refused) as refusal:
                    for _ in range(1000):
                        ledger.scatter(client)
                assert refusal.value.errno == errno.ENOSPC
                ledger.verify(client)
            wait_until(lambda: write_some(client), "writing to resume", timeout=20)
            ledger.verify(client)
        server.restart()
        with server.connect() as client:
            ledger.verify(client)
        server.stop()
        nbdseq("check", server.volume)


@pytest.mark.parametrize("flushes_before", [0, 200], ids=["on a worker", "on the loop's thread"])
def test_stalled_disk_freezes_neither_metrics_nor_info(tmp_path, flushes_before):
    need_root()
    need_programs("losetup", "mkfs.ext4", "fsfreeze")
    with small_disk(tmp_path, 4 * SIZE_BYTES) as disk:
        volume = create(tmp_path / "volume", SIZE_BYTES, "--data", disk / "data")
        with Server(volume) as server, server.connect() as client, ThreadPoolExecutor() as pool:
            for number in range(flushes_before):
                client.write(0, bytes([number]) * 4096)
                client.flush()
            client.write(0, b"last" * 1024)
            run("fsfreeze", "--freeze", disk)
            try:
                flush = pool.submit(client.flush)
                assert not wait([flush], 0.3).done
                assert server.metrics()["nbdseq_size_bytes"] == SIZE_BYTES
                assert "size" in nbdseq("info", volume, "--json", timeout=30).stdout
                assert not flush.done()
            finally:
                run("fsfreeze", "--unfreeze", disk)
            flush.result()
            assert client.read(0, 4096) == b"last" * 1024
            server.stop()

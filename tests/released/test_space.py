"""Under a real server, trimmed space goes back to the host, whichever release wrote the volume."""

import os

import pytest

from tests.released.releases import FIRST, TODAY, of_releases
from tests.rigs.commands import wait_until

MIB = 1 << 20
SIZE_BYTES = 128 * MIB


def trim_all(server):
    with server.connect() as client:
        client.trim(0, SIZE_BYTES)
        client.flush()


@of_releases(FIRST)
@pytest.mark.parametrize("upgraded", ["before writing", "before trimming", "after trimming"])
def test_trimmed_space_goes_back(release, tmp_path, upgraded):
    volume, data = tmp_path / "volume", os.urandom(MIB)

    def allocated_bytes():
        return (volume / "data").stat().st_blocks * 512

    writer = TODAY if upgraded == "before writing" else release
    with writer.server(volume, "--size", SIZE_BYTES, "--segment-size", "1M") as server:
        with server.connect() as client:
            for offset in range(0, SIZE_BYTES, MIB):
                client.write(offset, data)
            client.flush()
        assert allocated_bytes() >= SIZE_BYTES
        if upgraded == "after trimming":
            trim_all(server)
        server.stop()
    with TODAY.server(volume) as server:
        if upgraded != "after trimming":
            trim_all(server)
        wait_until(lambda: allocated_bytes() < 24 * MIB, "the space to go back")
        with server.connect() as client:
            client.write(MIB, data)
            assert client.read(0, 2 * MIB) == bytes(MIB) + data
        server.stop()
    TODAY.nbdseq("check", volume)

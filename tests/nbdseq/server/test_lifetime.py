"""A server listens until it is stopped, whoever still knows of it."""

import gc
import socket
import weakref

import uvloop

from ftl.core.units import MIB
from ftl.volume.create_options import CreateOptions
from nbdseq.server import Server
from nbdseq.server.listener import UnixListener
from tests.ftl.harness import Harness


def test_the_collector_leaves_a_running_server_alone(tmp_path):
    engine, path = Harness(CreateOptions(8 * MIB)).engine, tmp_path / "s"

    async def serve():
        server = Server(engine, "volume", UnixListener(path))
        await server.start()
        server = weakref.ref(server)
        gc.collect()
        with socket.socket(socket.AF_UNIX) as client:
            assert client.connect_ex(str(path)) == 0
        await server().stop()

    uvloop.run(serve())

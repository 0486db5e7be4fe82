import asyncio
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from ftl.core.runtime import ThreadRuntime
from nbdseq.monitor.http import HttpServer, Response
from nbdseq.monitor.stand_in import StandIn


def ask(address, head):
    with socket.create_connection(address, timeout=30) as caller:
        caller.sendall(head)
        return caller.makefile("rb").read()


def respond(path):
    return Response(f"{path} by {threading.current_thread().name}".encode())


def test_stand_in_answers_only_while_the_loop_is_stalled_and_passes_on_the_rest():
    async def serve(runtime, listener, pool):
        address, server = listener.getsockname(), HttpServer(respond, 8)
        stand_in, get = StandIn(runtime, respond), b"GET /healthz HTTP/1.1\r\n\r\n"
        await server.start(listener)
        stand_in.add(listener, server)

        def stall():
            return pool.submit(ask, address, b"POST / HTTP/1.1\r\n\r\n"), ask(address, get)

        with stand_in.on_duty():
            stalled = runtime.run_brief(stall)
            runtime.poll()
            posted, during = stalled.result()
            after = await asyncio.wrap_future(pool.submit(ask, address, get))
            refused = await asyncio.wrap_future(posted)
        await server.stop()
        return during, after, refused

    runtime = ThreadRuntime()
    try:
        with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
            during, after, refused = asyncio.run(serve(runtime, listener, pool))
    finally:
        runtime.close()
    assert during.endswith(b"/healthz by stand-in")
    assert after.endswith(b"/healthz by MainThread")
    assert refused.startswith(b"HTTP/1.1 405")

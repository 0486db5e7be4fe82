"""How much of the loop the HTTP server takes."""

import asyncio
import itertools
import socket
import time

import pytest

from nbdseq.monitor import http


@pytest.mark.parametrize("rests", [True, False])
def test_a_costly_answer_delays_the_next_except_for_the_owner(rests, monkeypatch):
    # By this clock, each answer costs a minute.
    monkeypatch.setattr(time, "thread_time", itertools.count(step=60).__next__)
    monkeypatch.setattr(http, "_DEADLINE_SECONDS", 0.5 if rests else 60)

    async def ask(address):
        reader, writer = await asyncio.open_connection(*address)
        writer.write(b"GET / HTTP/1.0\r\n\r\n")
        try:
            return (await reader.read()).endswith(b"answer")
        except ConnectionResetError:
            return False
        finally:
            writer.close()

    async def ask_twice(listener):
        server = http.HttpServer(lambda _: http.Response(b"answer"), 4, rests=rests)
        await server.start(listener)
        answers = [await ask(listener.getsockname()) for _ in range(2)]
        await server.stop()
        return answers

    with socket.create_server(("127.0.0.1", 0)) as listener:
        assert asyncio.run(ask_twice(listener)) == [True, not rests]

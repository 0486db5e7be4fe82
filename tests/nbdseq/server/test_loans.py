"""The engine gets a read's buffer back to fill again, but never while it is being sent."""

import random

import pytest

from nbdseq.server import negotiation
from tests.nbdseq.protocol import wire as w
from tests.nbdseq.server.rig import KIB, MIB, eventually
from tests.nbdseq.server.test_tls import client_context, keys, server_tls  # noqa: F401

DATA = random.Random(0).randbytes(2 * MIB)
#: Reads that the engine answers at once, and those that it answers later.
LENGTHS = [64 * KIB, MIB]
IN_SOCKET_BYTES = 256 * KIB


@pytest.fixture(autouse=True)
def small_socket(monkeypatch):
    """The usual one would hold all the replies. Linux doubles the size, and may overshoot."""
    monkeypatch.setattr(negotiation, "_UNIX_SEND_BUFFER_BYTES", IN_SOCKET_BYTES // 4)


def spoil_what_comes_back(served):
    """As the next read would. Returns the list of those buffers."""
    returned = []

    def recycle(buffer):
        buffer[:] = bytes(len(buffer))
        returned.append(buffer)

    served.engine.data[: len(DATA)] = DATA
    served.engine.recycle = recycle
    return returned


def read_slowly(served, client, length, returned):
    """Asks for all at once, and takes it in pieces. Returns the offsets of wrong replies."""
    offsets = range(0, len(DATA), length)
    client.send(*(w.request(w.READ, offset, length, cookie=offset) for offset in offsets))
    eventually(lambda: served.stats.commands["read"].requests)
    found = {}

    def receive_slowly(size):
        pieces = []
        for start in range(0, size, 64 * KIB):
            served.settle()
            assert len(returned) * length <= len(found) * length + start + IN_SOCKET_BYTES
            pieces.append(client.receive(min(64 * KIB, size - start)))
        return b"".join(pieces)

    for _ in offsets:
        reply = client.reply()
        assert reply.error == 0
        found[reply.cookie] = receive_slowly(length)
    return [offset for offset in offsets if found[offset] != DATA[offset : offset + length]]


@pytest.mark.parametrize("length", LENGTHS)
def test_a_slow_client_gets_whole_replies_and_the_engine_its_buffers(serve, length):
    served = serve()
    returned, client = spoil_what_comes_back(served), served.connect()
    assert read_slowly(served, client, length, returned) == []
    # The last loans end with the next reply, of whatever kind.
    client.write(0, b"a")
    served.settle()
    assert len(returned) == len(set(map(id, returned))) == len(DATA) // length


@pytest.mark.parametrize("length", LENGTHS)
def test_under_tls_no_buffer_goes_back_early_either(serve, keys, length):  # noqa: F811
    served = serve(tls=server_tls(keys))
    returned = spoil_what_comes_back(served)
    client = served.dial().greet().start_tls(client_context(keys)).go()
    assert read_slowly(served, client, length, returned) == []

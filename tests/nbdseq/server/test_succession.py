"""The requests of a client that has left never overtake those of a later one."""

import socket
from contextlib import suppress

import pytest

from nbdseq.server import Listen
from tests.nbdseq.protocol import wire as w
from tests.nbdseq.server.rig import KIB, MIB, assert_the_next_client_comes_last, eventually

TRIM = w.request(w.TRIM, 0, MIB)
ZERO = w.request(w.WRITE_ZEROES, 0, MIB)
#: What the first client sends. With one request at a time, the server stops reading behind it.
LAST_WORDS = {
    "trim": TRIM,
    "zero": ZERO,
    "throttled write": w.write(0, b"o" * 4 * KIB),
    "behind a flush": w.request(w.FLUSH) + ZERO + w.write(0, b"old"),
    "behind a read": w.request(w.READ, 0, 1) + ZERO,
    "disc": ZERO + ZERO + w.request(w.DISC),
    "broken frame": ZERO + bytes(28),
}
both_sockets = pytest.mark.parametrize("listen", [None, Listen(port=0)], ids=["unix", "tcp"])


def hold_everything(served):
    served.engine.declines = True
    served.engine.holds = {"trim", "zero", "write", "read", "flush"}


def send_until_full(client, message):
    """Leaves requests in the client's own socket too, so that its close queues behind them."""
    # The server must work through all of them in the end.
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 * KIB)
    client.socket.settimeout(0.2)
    with suppress(TimeoutError):
        while True:
            client.send(message)


@both_sockets
@pytest.mark.parametrize("at_a_time", [1, 512])
@pytest.mark.parametrize("words", LAST_WORDS.values(), ids=LAST_WORDS)
def test_what_a_closed_connection_left_behind(serve, listen, at_a_time, words):
    served = serve(listen, connection_requests=at_a_time)
    hold_everything(served)
    first = served.connect()
    first.send(words)
    first.close()
    assert_the_next_client_comes_last(served, served.connect)


@both_sockets
@pytest.mark.parametrize("length", [4 * KIB, 3 * MIB])
def test_a_close_behind_more_than_the_socket_holds(serve, listen, length):
    served = serve(listen, connection_requests=1)
    hold_everything(served)
    first = served.connect()
    send_until_full(first, w.write(0, b"o" * length))
    first.close()
    assert_the_next_client_comes_last(served, served.connect)


def test_a_connection_made_before_the_death_and_first_used_after_it(serve):
    served = serve()
    hold_everything(served)
    later, first = served.connect(), served.connect()
    first.send(ZERO)
    first.close()
    assert_the_next_client_comes_last(served, lambda: later)


def test_clients_that_die_while_waiting_keep_their_order(serve):
    served = serve()
    served.engine.holds = {"zero"}
    for words in ZERO, w.write(0, b"old") + ZERO, w.write(0, b"old"):
        client = served.connect()
        client.send(words)
        client.close()
    assert_the_next_client_comes_last(served, served.connect)


def test_a_later_read_sees_the_last_of_a_dead_client(serve):
    served = serve()
    first = served.connect()
    first.write(0, b"old")
    served.engine.holds = {"zero"}
    first.send(ZERO)
    first.close()
    later = served.connect()
    later.send(w.request(w.READ, 0, 3))
    served.settle()
    served.release()
    assert (later.reply().error, later.receive(3)) == (0, bytes(3))


@both_sockets
def test_a_live_client_holds_up_nobody(serve, listen):
    served = serve(listen, connection_requests=1)
    served.engine.holds = {"trim"}
    served.connect().send(TRIM)
    eventually(lambda: served.engine.held)
    served.connect().write(0, b"new")


def test_a_backed_up_tcp_client_holds_up_others_only_until_it_takes_a_reply(serve):
    served = serve(Listen(port=0), connection_requests=1)
    served.engine.holds = {"trim"}
    send_until_full(served.connect(), TRIM * 1000)
    later = served.connect()
    later.send(w.write(MIB, b"new"))
    served.settle()
    assert served.engine.done == []
    served.loop.call_soon_threadsafe(served.engine.held.pop())
    assert later.reply().error == 0
    assert served.engine.done == ["trim", "write"]


def test_a_dead_clients_reads_and_flushes_hold_up_nobody(serve):
    served = serve()
    hold_everything(served)
    first = served.connect()
    first.send(w.request(w.READ, 0, MIB), w.request(w.FLUSH))
    first.close()
    eventually(lambda: len(served.engine.held) == 2)
    served.engine.declines = False
    served.connect().write(0, b"new")


def test_a_half_closed_client_that_does_not_read_is_dropped_for_a_later_one(serve):
    served = serve(stall_seconds=0.05)
    deaf = served.connect()
    deaf.send(w.request(w.READ, 0, 16 * MIB), ZERO)
    deaf.socket.shutdown(socket.SHUT_WR)
    eventually(lambda: served.stats.in_flight_bytes)
    served.connect().write(0, b"new")
    assert (served.stats.dropped_connections, served.engine.done) == (1, ["write"])

import socket
import threading
from queue import SimpleQueue

import pytest

from nbdseq.routine import posting
from nbdseq.routine.notices import Damper, News
from tests.rigs.notices import Inbox


def notices(found_at, seconds, told="healthy"):
    """The times and the news that are told, if `found_at` gives the verdict of each moment."""
    damper, told, sent = Damper(0), News.parse(told), []
    for now in range(0, seconds, 5):
        if news := damper.settled(News.parse(found_at(now)), told, now):
            damper.note(news, told, now)
            sent.append((now, str(told := news)))
    return sent


def test_damage_is_told_at_once_and_its_end_soon():
    sent = notices(lambda now: "damaged data_lost" if 10 <= now < 30 else "healthy", 600)
    assert sent == [(10, "damaged data_lost"), (35, "healthy")]


def test_a_backup_whose_next_try_succeeds_is_no_news():
    assert not notices(lambda now: "warning backup" if now % 300 < 35 else "healthy", 3000)


@pytest.mark.parametrize("period", [20, 600, 7200])
def test_trouble_that_comes_and_goes_is_told_a_few_times_and_so_is_its_end(period):
    def found_at(now):
        return "warning card_room" if now < 86400 and now % period < period / 2 else "healthy"

    sent = notices(found_at, 2 * 86400)
    assert len(sent) <= 8 and sent[-1][1] == "healthy" and sent[-1][0] > 80000


def test_a_new_reason_is_news_but_two_that_take_turns_are_told_once():
    sent = notices(lambda now: f"warning {'ab'[now // 60 % 2]}", 86400)
    assert sent[:2] == [(5, "warning a"), (65, "warning a b")]
    assert len(sent) < 10


def test_a_restart_that_has_yet_to_find_the_trouble_tells_nothing():
    told = "warning file_system_room"
    assert not notices(lambda now: told if now > 60 else "healthy", 600, told)


def post(url, sentence="Hello."):
    posting.start(url, sentence, (outcome := SimpleQueue()).put)
    return outcome.get(timeout=30)


def test_a_long_sentence_stays_text_and_within_ntfys_limit():
    with Inbox() as inbox:
        assert post(inbox.url, "\udcff" + "é" * 5000) is None
    assert inbox.texts() == ["?" + "é" * 1999]


def test_each_failure_is_named_without_the_url(monkeypatch):
    with Inbox() as inbox:
        assert post(inbox.url.replace("http:", "https:")) == "it does not speak TLS"
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unheard.getsockname()[1]}/secret"
        assert post(url) == "connection refused"

        def look_up(*_):
            # Or a lookup that hangs would keep the process from ending.
            assert threading.current_thread().daemon
            raise socket.gaierror(socket.EAI_NONAME, "secret is not known")

        monkeypatch.setattr(socket, "getaddrinfo", look_up)
        assert post(url) == "its host's name cannot be looked up"

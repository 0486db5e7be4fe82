import os

import pytest

from nbdseq.host.promptness import Promptness
from nbdseq.host.timer import Timer
from nbdseq.server import Stats
from tests.rigs.commands import wait_until


def test_the_timer_follows_the_server_within_bounds_and_is_restored(tmp_path):
    timer = Timer(path := tmp_path / "io_timeout")
    steps = [(0, 10000), (2.5, 2500), (0, 2500), ("soon", 2500), (0.1, 500), (1e999, 10000)]
    for seconds, milliseconds in steps:
        wait_until(lambda seconds=seconds: timer.follow(seconds), "the timer")
        assert int(path.read_text()) == milliseconds
    timer.follow(1)
    timer.restore()
    assert int(path.read_text()) == 30000


def test_a_kernel_that_holds_up_the_write_does_not_hold_up_the_keeper(tmp_path):
    os.mkfifo(path := tmp_path / "io_timeout")
    timer = Timer(path)
    assert not timer.follow(1)
    assert not timer.follow(2)
    assert path.read_text() == "1000\n"
    wait_until(lambda: timer.follow(1), "the write to end")


@pytest.mark.parametrize(("took", "told"), [(0.4, 0.3), (0.7, 1), (3, 5), (60, 10)])
def test_a_slow_answer_lengthens_it_for_ten_minutes(monkeypatch, took, told):
    monkeypatch.setattr("time.process_time", lambda: 0.3)
    promptness, stats = Promptness(), Stats()
    assert promptness.seconds(stats, 0) == 0.3
    stats.commands["flush"].count(1, 0, took)
    assert [promptness.seconds(stats, now) for now in (1, 600, 602)] == [told, told, 0.3]

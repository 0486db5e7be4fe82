import select
from contextlib import closing

import pytest

from ftl.core.runtime import ThreadRuntime


@pytest.fixture
def runtime():
    with closing(ThreadRuntime()) as runtime:
        yield runtime


def wakes_the_loop(runtime):
    return bool(select.select([runtime], [], [], 0)[0])


def test_what_a_step_makes_ready_follows_it_without_the_event_loop(runtime, caplog):
    done = []

    def step():
        runtime.soon(lambda: 1 / 0)
        runtime.soon(lambda: runtime.attend(lambda: runtime.soon(lambda: done.append("nested"))))
        runtime.soon(lambda: done.append("ready"))
        done.append("step")

    runtime.attend(step)
    assert done == ["step", "ready", "nested"] and not wakes_the_loop(runtime)
    assert "ZeroDivisionError" in caplog.text


def test_what_a_failed_step_has_made_ready_is_left_to_the_event_loop(runtime):
    done = []

    def step():
        runtime.soon(lambda: done.append("ready"))
        raise KeyError

    with pytest.raises(KeyError):
        runtime.attend(step)
    assert not done and wakes_the_loop(runtime)
    runtime.poll()
    assert done == ["ready"]

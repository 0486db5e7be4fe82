import gc

import pytest


@pytest.fixture(autouse=True, scope="module")
def collect_dead_engines():
    """The coroutines of a cut engine may log as they are collected, so not during other tests."""
    yield
    gc.collect()

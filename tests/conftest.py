import ctypes
import gc

import pytest
from hypothesis import HealthCheck, settings

from tests.rigs.server import forking

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def pytest_configure():
    """Tests make engines by the ten thousand, so memory is searched and given back less often."""
    gc.set_threshold(10_000, 2, 5)
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def forked_commands():
    with forking():
        yield

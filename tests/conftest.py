import ctypes
import gc
import os
import tempfile
from pathlib import Path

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


@pytest.fixture(scope="session", autouse=True)
def staging_place():
    """Where all staging in memory lies, so that killed servers leave none behind."""
    with (
        tempfile.TemporaryDirectory(prefix="nbdseq-tests-", dir="/dev/shm") as place,
        pytest.MonkeyPatch.context() as patch,
    ):
        os.chmod(place, 0o1777)
        patch.setenv("NBDSEQ_STAGING", place)
        yield Path(place)


@pytest.fixture
def staging_in_directory(monkeypatch):
    monkeypatch.setenv("NBDSEQ_STAGING", "directory")

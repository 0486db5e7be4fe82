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


@pytest.fixture(autouse=True, scope="session")
def forked_commands():
    with forking():
        yield

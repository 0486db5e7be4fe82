from functools import cache

import pytest

from tests.released.releases import install


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    return cache(lambda commit: install(commit, tmp_path_factory.mktemp("release")))


@pytest.fixture
def release(request, installed):
    """`of_releases` says which."""
    return installed(request.param)

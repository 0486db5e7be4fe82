from contextlib import ExitStack
from functools import cache

import pytest

from tests.released.releases import TODAY, install


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    @cache
    def code_of(commit):
        code = install(commit, tmp_path_factory.mktemp("release"))
        parents.enter_context(code.forking())
        return code

    with ExitStack() as parents:
        parents.enter_context(TODAY.forking())
        yield code_of


@pytest.fixture
def release(request, installed):
    """`of_releases` says which."""
    return installed(request.param)

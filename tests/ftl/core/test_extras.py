import shlex
import sys
import tomllib
from pathlib import Path

import pytest

from ftl.core.extras import install_hint

PROJECT = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize("extra", ["plot", "s3"])
def test_the_hint_installs_the_extras_packages_for_this_python(extra, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/a b/python")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: True)
    command = shlex.split(install_hint(extra).partition("with: ")[2])
    packages = PROJECT["optional-dependencies"][extra]
    assert command == ["/a b/python", "-m", "pip", "install", *packages]


@pytest.mark.parametrize(
    ("uv", "container", "writable", "expected"),
    [
        (True, False, True, "install it with: uv pip install --python /v/python 'boto3"),
        (False, True, True, "install it with: /v/python -m ensurepip && /v/python -m pip"),
        (False, False, False, "as the owner of /v, install it with: "),
        (False, True, False, "build the image with --build-arg 'EXTRAS=[s3]'"),
    ],
)
def test_the_hint_without_pip(uv, container, writable, expected, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", "/v/python")
        patch.setattr(sys, "prefix", "/v")
        patch.setattr("importlib.util.find_spec", lambda name: None)
        patch.setattr("shutil.which", lambda name: uv)
        patch.setattr("os.access", lambda path, mode: writable)
        patch.setattr("ftl.core.extras._CONTAINER_SIGNS", ["/"] * container)
        hint = install_hint("s3")
    assert hint.startswith(expected)


def test_the_hint_puts_nothing_into_the_debian_package(monkeypatch):
    monkeypatch.setattr(sys, "prefix", "/usr/lib/nbdseq")
    assert install_hint("plot").endswith("install a checkout with: pip install '.[plot]'")

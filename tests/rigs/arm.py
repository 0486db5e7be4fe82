"""Debian's Python for 64-bit ARM, with the wheels that a Raspberry Pi gets, under QEMU's emulation.

Both are downloaded and unpacked once, under the user's cache directory, and never installed.
"""

import sys
import tomllib
from pathlib import Path

from tests.rigs import guest
from tests.rigs.commands import RigError, run

HOST_PROGRAMS = ("qemu-aarch64-static", "mmdebstrap", "apt-get")
CHECKOUT = Path(__file__).parents[2]

_PROJECT = CHECKOUT / "pyproject.toml"
_PLATFORMS = ("manylinux2014_aarch64", "manylinux_2_28_aarch64")


def debian_source():
    """The suite and the mirror from which this machine gets its own packages."""
    fields = "$(ORIGIN) $(LABEL) $(RELEASE) $(REPO_URI)"
    for line in run("apt-get", "indextargets", "--format", fields).stdout.splitlines():
        match line.split():
            case ["Debian", "Debian", suite, mirror] if "-" not in suite:
                return suite, mirror
    raise RigError("apt knows no mirror of Debian: run apt-get update")


def _build(scratch):
    root, project = scratch / "root", tomllib.loads(_PROJECT.read_text())["project"]
    suite, mirror = debian_source()
    choice = ("--variant=extract", "--architectures=arm64", "--include=python3,libstdc++6")
    run("mmdebstrap", "--quiet", *choice, suite, root, mirror, timeout=600)
    version = (root / "usr/bin/python3").resolve().name.removeprefix("python")
    run(
        *(sys.executable, "-m", "pip", "install", "--quiet", "--target", root / "wheels"),
        *("--only-binary=:all:", "--python-version", version),
        *(f"--platform={platform}" for platform in _PLATFORMS),
        *project["dependencies"],
        timeout=600,
    )
    # The program looks its version up.
    (metadata := root / "wheels/nbdseq.dist-info").mkdir()
    (metadata / "METADATA").write_text(f"Name: nbdseq\nVersion: {project['version']}\n")
    return root


def system():
    return guest.cached("arm", [__file__, _PROJECT], _build)


def python():
    """The words that start that Python, with the checkout on its path."""
    root = system()
    return (
        *("env", "-u", "PYTHONDONTWRITEBYTECODE", f"PYTHONPATH={CHECKOUT}:{root}/wheels"),
        f"PYTHONHOME={root}/usr",
        *("qemu-aarch64-static", "-L", root, root / "usr/bin/python3"),
    )

"""The releases that today's code must stay compatible with, and how to run one."""

import compileall
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.rigs.commands import run
from tests.rigs.needs import need_programs, unavailable
from tests.rigs.server import Server, forking, nbdseq

#: The commit of each release, oldest first. Two call themselves 0.1.0, so tests name the commit.
COMMITS = (
    "db21514a063c7e3a3ec05b5bbc983f86d070513f",
    "8161804bab9d67e5e69a28909af5e7267b5f3402",
)
#: It knows no compression, growth, snapshots or encryption.
FIRST = COMMITS[0]
LATEST = COMMITS[-1]
CHECKOUT = Path(__file__).parents[2]
_LAUNCH = Path(__file__).with_name("launch.py")


@dataclass(frozen=True)
class Code:
    """A source tree, which runs in processes of its own with today's dependencies."""

    tree: Path

    @property
    def _prefix(self):
        # The servers that it starts run the same source.
        variables = f"PYTHONPATH={self.tree}", "PYTHONSAFEPATH=1"
        return ("env", *variables, sys.executable, "-I", _LAUNCH, self.tree)

    def forking(self):
        return forking(self._prefix)

    def python(self, *arguments, prefix=(), **options):
        return run(*prefix, *self._prefix, sys.executable, *arguments, **options)

    def nbdseq(self, *arguments, prefix=(), **options):
        return nbdseq(*arguments, prefix=(*prefix, *self._prefix), **options)

    def has_command(self, name):
        return (self.tree / f"nbdseq/cli/{name}.py").exists()

    def server(self, volume, *options):
        return Server(volume, *options, prefix=self._prefix)


TODAY = Code(CHECKOUT)


def of_releases(*commits, slow=()):
    """Runs a test on these releases alone, and on those in `slow` only in the slow tier."""
    cases = [
        pytest.param(commit, id=commit[:7], marks=[pytest.mark.slow] * (commit in slow))
        for commit in commits
    ]
    return pytest.mark.parametrize("release", cases, indirect=True)


def install(commit, directory):
    need_programs("git", "tar")
    # CI runs as root, in a checkout that may belong to someone else.
    git = ("git", "-c", f"safe.directory={CHECKOUT}", "-C", CHECKOUT)
    archive = directory / "source.tar"
    done = run(*git, "archive", "--output", archive, commit, status=None)
    if done.returncode:
        unavailable(f"needs commit {commit[:7]} in the git history: {done.stderr.strip()}")
    run("tar", "--extract", "--no-same-owner", "--file", archive, "--directory", directory)
    for package in ("nbdseq", "ftl", "wal"):
        compileall.compile_dir(directory / package, quiet=1)
    return Code(directory)

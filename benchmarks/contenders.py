"""The servers under comparison, with default settings, and what the kernel says they use."""

import atexit
import os
import shutil
import signal
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import NamedTuple

from ftl.core.units import MIB
from tests.released.releases import LATEST, install
from tests.rigs.client import Client
from tests.rigs.commands import run
from tests.rigs.disks import sparse_file
from tests.rigs.peers import nbdkit, qemu_nbd
from tests.rigs.server import Server, create

OURS = "nbdseq"
PEERS = ("nbdkit file", "qemu-nbd")
CEILING = "nbdkit null"
#: The last release, from the checkout's history, and today's code without parity.
RELEASE, NO_PARITY = LATEST[:7], "no parity"
VOLUMES = (OURS, RELEASE, NO_PARITY)


@cache
def _release():
    directory = Path(mkdtemp(prefix="nbdseq-"))
    atexit.register(shutil.rmtree, directory)
    return install(LATEST, directory)


def _start_release(path, size_bytes, *options):
    _release().nbdseq("create", path, "--size", size_bytes, *options)
    return _release().server(path)


_STARTERS = {
    OURS: lambda path, size_bytes, *options: Server(create(path, size_bytes, *options)),
    RELEASE: _start_release,
    NO_PARITY: lambda path, size_bytes, *more: Server(
        create(path, size_bytes, "--parity=off", *more)
    ),
    "nbdkit file": lambda path, size_bytes: nbdkit("file", sparse_file(path, size_bytes)),
    "qemu-nbd": lambda path, size_bytes: qemu_nbd(sparse_file(path, size_bytes)),
    CEILING: lambda _, size_bytes: nbdkit("null", size_bytes),
}


class Contender(NamedTuple):
    name: str
    server: object
    directory: Path

    @property
    def uri(self):
        return self.server.uri

    def settle(self):
        """Leave nothing dirty, so that no other contender pays for this one's writeback."""
        with Client(self.uri) as client:
            client.socket.settimeout(600)
            client.flush()
        sync(self.directory)

    def evict(self):
        self.settle()
        self.drop_from_cache()

    def drop_from_cache(self):
        for file in self._files():
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def bring_into_cache(self):
        """A host may reclaim idle pages, and would so punish whoever has waited longest."""
        for file in self._files():
            # Readahead would make large folios, which slow small writes down.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            while file.read(MIB):
                pass

    def _files(self):
        for path in self.directory.rglob("*"):
            if path.is_file():
                with path.open("rb") as file:
                    yield file

    def pause(self):
        """Stop its background work, which would take CPU from others and bank free space."""
        self.server.process.send_signal(signal.SIGSTOP)
        sync(self.directory)

    def resume(self):
        self.server.process.send_signal(signal.SIGCONT)


@contextmanager
def fresh(name, parent, size_bytes, *options):
    """A new sparse file or a new volume under `parent`, served."""
    with (
        TemporaryDirectory(dir=parent) as directory,
        _STARTERS[name](Path(directory, "disk"), size_bytes, *options) as server,
    ):
        contender = Contender(name, server, Path(directory))
        sync(parent)
        try:
            yield contender
        finally:
            contender.resume()
    sync(parent)


def revived(contender, size_bytes, stack):
    """nbdkit can abort when fio leaves abruptly. A peer's state is its file, so start it again."""
    if contender.name in VOLUMES or contender.server.process.poll() is None:
        return contender
    starting = _STARTERS[contender.name](contender.directory / "disk", size_bytes)
    return contender._replace(server=stack.enter_context(starting))


def in_turn(names, round_number):
    """Rotate the order from round to round, so that nobody always follows the same rival."""
    start = round_number % len(names)
    return (*names[start:], *names[:start])


def sync(directory):
    run("sync", "--file-system", directory, timeout=3600)


def process_figure(pid, file, key):
    for line in Path(f"/proc/{pid}/{file}").read_text().splitlines():
        if line.startswith(f"{key}:"):
            return int(line.split()[1])
    raise KeyError(key)


def cpu_seconds(server):
    """User and system time of all the server's threads."""
    fields = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def written_and_moved(server):
    metrics = server.metrics()
    return (
        metrics["nbdseq_client_written_bytes_total"],
        metrics["nbdseq_cleaner_moved_bytes_total"],
    )


def amplification(before, after):
    """Cleaning amplification between two readings of `written_and_moved`."""
    return 1 + (after[1] - before[1]) / max(1, after[0] - before[0])

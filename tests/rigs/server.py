"""A real `nbdseq serve` process, which can be killed and started again."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import urllib.request
from contextlib import closing, contextmanager
from pathlib import Path
from subprocess import CompletedProcess

from prometheus_client.parser import text_string_to_metric_families

from tests.rigs import forks
from tests.rigs.client import Client
from tests.rigs.commands import RigError, require, run, wait_until, words

NBDSEQ = (sys.executable, "-m", "nbdseq")
_NBD_URI = re.compile(r"nbds?(?:\+unix)?://[^\s'\"]+")
_HTTP_URL = re.compile(r"http://127\.0\.0\.1:\d+")
_WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_parents = {}


def _environment():
    """As for a user: bytecode is kept between starts, and output is buffered unless flushed."""
    unusual = ("PYTHONDONTWRITEBYTECODE", "PYTHONUNBUFFERED")
    return {name: value for name, value in os.environ.items() if name not in unusual}


@contextmanager
def forking(prefix=()):
    """Meanwhile `nbdseq` and `Server` with this prefix are forks. Benchmarks want whole starts."""
    program = tuple(words((*prefix, *NBDSEQ)))
    with closing(forks.Parent(_environment(), words(prefix))) as _parents[program]:
        try:
            yield
        finally:
            del _parents[program]


def _start(command, stdout, stderr):
    command, environment = words(command), _environment()
    for program, parent in _parents.items():
        if tuple(command[: len(program)]) == program and parent.suits(environment):
            return parent.fork(command[len(program) :], environment, stdout, stderr)
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, env=environment
    )


def nbdseq(*arguments, prefix=(), status=0, timeout=240, **options):
    command = words((*prefix, *NBDSEQ, *arguments))
    if options or not _parents:
        options.setdefault("env", _environment())
        return run(*command, status=status, timeout=timeout, **options)
    with _capture() as stdout, _capture() as stderr:
        process = _start(command, stdout, stderr)
        try:
            process.wait(timeout)
        finally:
            process.kill()
            process.wait()
        stdout.seek(0)
        stderr.seek(0)
        done = CompletedProcess(command, process.returncode, stdout.read(), stderr.read())
    return require(done, status)


def _capture():
    return tempfile.TemporaryFile("w+", errors="replace")


def create(volume, size, *options):
    nbdseq("create", volume, "--size", size, *options)
    return volume


class Server:
    """Serves `volume` inside a `with` block: on a Unix socket, or on a free loopback port.

    Its socket and logs are kept apart from the volume, whose disk may fill up or lose power.
    `prefix` goes before the command, for instance to enter a network namespace.
    """

    def __init__(self, volume, *options, tcp=False, prefix=(), program=NBDSEQ):
        self._program = program
        self.volume = volume
        self._options = options
        self._tcp = tcp
        self._prefix = prefix
        self.process = None

    def __enter__(self):
        # Not pytest's tmp_path: a socket's path may have only 107 bytes.
        self._scratch = tempfile.TemporaryDirectory(prefix="nbdseq-")
        self.socket, self._stdout, self._stderr = (
            Path(self._scratch.name, name) for name in ("socket", "stdout", "stderr")
        )
        try:
            self.start()
        except BaseException:
            self.__exit__(*sys.exc_info())
            raise
        return self

    def __exit__(self, kind, error, traceback):
        if self.process:
            self.kill()
            if error:
                error.add_note(f"The server's log ended:\n{self.log()[-4000:]}")
        self._scratch.cleanup()

    def start(self):
        listen = ("--port", 0) if self._tcp else ("--socket", self.socket)
        options = (*listen, "--metrics-port", 0, *self._options)
        command = (*self._program, "serve", self.volume, *options)
        with self._stdout.open("w") as stdout, self._stderr.open("a") as stderr:
            self.process = _start((*self._prefix, *command), stdout, stderr)
        self.uri = self._await_output(_NBD_URI)
        self.http_url = self._await_output(_HTTP_URL)

    def _await_output(self, pattern):
        def printed():
            if self.process.poll() is not None:
                raise RigError(f"the server exited {self.process.returncode}")
            return pattern.search(self.output().rpartition("\n")[0])

        return wait_until(printed, f"the server to print {pattern.pattern}")[0]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self, signal_number=signal.SIGTERM, timeout=60):
        """Ask it to stop, and require a clean exit."""
        self.process.send_signal(signal_number)
        if status := self.process.wait(timeout):
            raise RigError(f"the server exited {status}")
        if "Traceback" in self.log():
            raise RigError("the server logged a traceback")

    def restart(self):
        self.stop()
        self.start()

    def connect(self):
        return Client(self.uri)

    def output(self):
        """What the latest process printed."""
        return self._stdout.read_text(errors="replace")

    def log(self):
        """What every process so far logged."""
        return self._stderr.read_text(errors="replace")

    def metrics(self):
        """Each metric's value by name, summed over its labels."""
        with _WITHOUT_PROXY.open(f"{self.http_url}/metrics", timeout=30) as response:
            text = response.read().decode()
        totals = {}
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                totals[sample.name] = totals.get(sample.name, 0) + sample.value
        return totals

    def moved_bytes(self):
        return self.metrics()["nbdseq_cleaner_moved_bytes_total"]

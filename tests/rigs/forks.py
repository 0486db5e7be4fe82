"""`nbdseq` in a process of its own, forked from one that has done the imports and nothing else.

The imports cost ten times what a command on a small volume does. A fork gets its own arguments,
environment, directory, umask and streams. A test of how the process starts or ends, or of pipes,
runs `NBDSEQ` itself.
"""

import atexit
import gc
import importlib
import json
import os
import resource
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from tempfile import TemporaryFile
from types import SimpleNamespace

_LARGEST_REQUEST = 1 << 20
_READ_AT_START = ("PYTHON", "LANG", "LC_", "LD_", "TZ")
_LIMITS = (resource.RLIMIT_AS, resource.RLIMIT_FSIZE, resource.RLIMIT_NOFILE, resource.RLIMIT_NPROC)


class Fork:
    """As much of a `Popen` as the rigs use."""

    def __init__(self, args, line):
        self.args, self._line, self.returncode = args, line, None
        pid, [self._handle], _, _ = socket.recv_fds(line, 32, 1)
        os.set_inheritable(self._handle, False)
        self.pid = int(pid)

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            waiting = select.poll()
            waiting.register(self._line, select.POLLIN)
            if not waiting.poll(None if timeout is None else timeout * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout)
            self.returncode = int(self._line.recv(32, socket.MSG_PEEK))
        return self.returncode

    def send_signal(self, number):
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handle, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __del__(self):
        self._line.close()
        with suppress(AttributeError):
            os.close(self._handle)


class Parent:
    """When it is closed, or this process ends, it kills the forks that are left."""

    def __init__(self, environment, prefix=()):
        self._inherited = _inherited(environment)
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        # Python sets up its streams to suit what they are, and those of a fork are files.
        with theirs, TemporaryFile() as output:
            self._process = subprocess.Popen(
                [*prefix, sys.executable, __file__, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=output,
                pass_fds=[theirs.fileno()],
                cwd="/",
                env=environment | {"OPENBLAS_NUM_THREADS": "1"},
            )

    def suits(self, environment):
        """Whether a fork would be like a process that is started now."""
        return _inherited(environment) == self._inherited

    def fork(self, arguments, environment, stdout, stderr):
        umask = os.umask(0o22)
        os.umask(umask)
        request = json.dumps([arguments, environment, umask]).encode()
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        directory = os.open(".", os.O_PATH)
        try:
            descriptors = theirs.fileno(), directory, stdout.fileno(), stderr.fileno()
            socket.send_fds(self._requests, [request], descriptors)
        finally:
            theirs.close()
            os.close(directory)
        return Fork(arguments, ours)

    def close(self):
        self._requests.shutdown(socket.SHUT_RDWR)
        self._requests.close()
        self._process.wait()


def _inherited(environment):
    """What a fork has from its parent, and a new process would have from this one."""
    return (
        {name: text for name, text in environment.items() if name.startswith(_READ_AT_START)},
        (os.getresuid(), os.getresgid(), os.getgroups()),
        [resource.getrlimit(limit) for limit in _LIMITS],
        [os.readlink(f"/proc/thread-self/ns/{kind}") for kind in ("mnt", "net")],
        [number for number in signal.Signals if signal.getsignal(number) == signal.SIG_IGN],
    )


def _fork_on_request(requests):
    """Returns only in a fork."""
    lines = {}
    while True:
        for ready in select.select([requests, *lines], [], [])[0]:
            if ready is not requests:
                _report_end(ready, *lines.pop(ready))
                continue
            request, descriptors, _, _ = socket.recv_fds(requests, _LARGEST_REQUEST, 4)
            if not request:
                for pid, _ in lines.values():
                    os.kill(pid, signal.SIGKILL)
                sys.exit()
            line = socket.socket(fileno=descriptors.pop(0))
            if not (pid := os.fork()):
                for handle, (_, other) in lines.items():
                    os.close(handle)
                    other.close()
                requests.close()
                line.close()
                return _become(*json.loads(request), *descriptors)
            for descriptor in descriptors:
                os.close(descriptor)
            lines[handle := os.pidfd_open(pid)] = pid, line
            with suppress(ConnectionError):
                socket.send_fds(line, [b"%d" % pid], [handle])


def _report_end(handle, pid, line):
    os.close(handle)
    with line, suppress(ConnectionError):
        line.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def _become(arguments, environment, umask, directory, stdout, stderr):
    sys.argv[1:] = arguments
    os.environ.clear()
    os.environ.update(environment)
    os.umask(umask)
    os.fchdir(directory)
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    for descriptor in (directory, stdout, stderr):
        os.close(descriptor)


def _leave(status):
    """Taking the modules apart would copy every page that is shared with the parent."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _main(requests):
    sys.path[:] = (entry for entry in sys.path if entry != os.path.dirname(__file__))
    ending = SimpleNamespace(code=1)
    # The first handler runs last, when the threads have ended.
    atexit.register(lambda: _leave(ending.code))
    gc.disable()
    importlib.import_module("nbdseq.cli")
    gc.freeze()
    gc.enable()
    _fork_on_request(requests)
    try:
        runpy.run_module("nbdseq", run_name="__main__", alter_sys=True)
    except SystemExit as stop:
        ending.code = int(stop.code or 0)


if __name__ == "__main__":
    _main(socket.socket(fileno=int(sys.argv[1])))

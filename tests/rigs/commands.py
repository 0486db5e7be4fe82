"""Running other programs. A failure carries their output, and none outlives its rig.

No rig imports pytest, so benchmarks use them too. Each keeps its files in a directory that the
caller gives it and lets the kernel choose ports and loop devices, so rigs never collide.
"""

import shlex
import subprocess
import time
from contextlib import contextmanager


class RigError(Exception):
    pass


def words(command):
    return [str(word) for word in command]


def run(*command, status=0, timeout=240, **options):
    """Run to the end and require `status` (None: any). Returns the `CompletedProcess`."""
    command = words(command)
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=timeout, **options
    )
    return require(done, status)


def require(done, status):
    if status is not None and done.returncode != status:
        raise RigError(
            f"{shlex.join(done.args)} exited {done.returncode}\n{done.stdout}{done.stderr}"
        )
    return done


def wait_until(condition, what, timeout=60):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise RigError(f"waited {timeout} s for {what}")
        time.sleep(0.005)
    return value


def end(process):
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


@contextmanager
def background(*command, ready, **options):
    """A program that runs from when `ready()` is true until the block ends."""
    process = subprocess.Popen(words(command), stdin=subprocess.DEVNULL, **options)
    try:
        wait_until(lambda: ready() or process.poll() is not None, f"{command[0]} to start")
        if process.returncode is not None:
            raise RigError(f"{shlex.join(words(command))} exited {process.returncode}")
        yield process
    finally:
        end(process)


@contextmanager
def network_namespace():
    """A network of only loopback. Yields the words that run a command inside it."""
    holder = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo up && exec cat"]
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        if not process.stdout.readline():
            raise RigError("could not make a network namespace")
        yield ["nsenter", f"--net=/proc/{process.pid}/ns/net"]

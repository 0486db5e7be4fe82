"""Running the system's programs."""

import os
import subprocess
import time
from collections.abc import Callable

from ftl.core.errors import VolumeError


def find(program: str) -> str | None:
    """Also where su and cron do not look."""
    # Not with shutil, which would bring three compression libraries into each keeper.
    folders = *os.get_exec_path(), "/usr/sbin", "/sbin", "/usr/bin", "/bin"
    paths = (os.path.join(folder, program) for folder in folders)
    return next((path for path in paths if os.path.isfile(path) and os.access(path, os.X_OK)), None)


def attempt(program: str, *arguments: object) -> subprocess.CompletedProcess[str]:
    if not (path := find(program)):
        raise VolumeError(f"{program} is not installed")
    return subprocess.run(
        [path, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        env={**os.environ, "LC_ALL": "C"},
    )


def run(program: str, *arguments: object) -> str:
    """Returns its output. A failure carries the start of its complaint."""
    done = attempt(program, *arguments)
    if done.returncode:
        complaint = (done.stderr or done.stdout).partition("Usage:")[0].split()
        raise VolumeError(f"{program} failed: {' '.join(complaint) or done.returncode}")
    return done.stdout


def wait_until(condition: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True

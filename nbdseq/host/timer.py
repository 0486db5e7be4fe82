"""How long the driver waits for an answer before it looks whether to send a request again.

That is the pause after a server's restart, so it should be short. But the driver logs a line for
each request that outlasts it, so it follows what the server says of its own start and its storage.
"""

import subprocess
from contextlib import suppress
from pathlib import Path

_LEAST_SECONDS, _MOST_SECONDS, _USUAL_SECONDS = 0.5, 10, 30


class Timer:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._milliseconds = 0
        self._setter: subprocess.Popen[bytes] | None = None

    def follow(self, seconds: object) -> bool:
        """Never waits. Returns whether it needs no further call for this value."""
        if self._setter and self._setter.poll() is None:
            return False
        # An earlier release names none, and whoever owns the volume can send anything.
        milliseconds = self._milliseconds or 1000 * _MOST_SECONDS
        if isinstance(seconds, int | float) and seconds > 0:
            milliseconds = round(1000 * max(_LEAST_SECONDS, min(seconds, _MOST_SECONDS)))
        if milliseconds == self._milliseconds:
            return True
        # Some kernels, such as 6.12.117, first wait for every request, and no signal ends that.
        # Those may need a new server, and so a keeper that is free, or can at least be killed.
        self._setter = subprocess.Popen(
            ["/bin/sh", "-c", 'echo "$1" > "$2"', "sh", str(milliseconds), self._path],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            # In a container, /sys can be read-only.
            stderr=subprocess.DEVNULL,
        )
        self._milliseconds = milliseconds
        return False

    def restore(self) -> None:
        """For the device's next user, once no request can be waiting."""
        if self._setter:
            self._setter.wait()
        with suppress(OSError):
            self._path.write_text(str(1000 * _USUAL_SECONDS))

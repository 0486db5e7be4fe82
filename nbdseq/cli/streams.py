"""The standard streams, which may be closed from the start, lose their reader or run out of room.

None of that stops a command half way, or hides what it did behind another exit status.
"""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast


class Output:
    """Stands in for a stream, and notes a failure instead of raising it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        #: Why text was lost. A reader that has left, as `head` does, wanted no more.
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        with self._noting():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._noting():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            pass
        except OSError as error:
            self.failure = self.failure or error


@contextmanager
def guarded() -> Iterator[Output]:
    """Yields what stands in for standard output."""
    _open_closed()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A path can be any bytes.
        sys.stdout.reconfigure(errors="surrogateescape")
    output, errors = Output(sys.stdout), Output(sys.stderr)
    try:
        with redirect_stdout(cast(TextIO, output)), redirect_stderr(cast(TextIO, errors)):
            yield output
    finally:
        _discard_unwritable()


def _open_closed() -> None:
    """Or a volume's file would take the free number, and a message would be written into it."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
        name = ("stdin", "stdout", "stderr")[descriptor]
        if getattr(sys, name) is None:
            mode = "w" if descriptor else "r"
            setattr(sys, name, os.fdopen(descriptor, mode, errors="replace", closefd=False))
    os.close(descriptor)


def _discard_unwritable() -> None:
    """Python turns a clean exit into status 120 if it is left with output that it cannot write."""
    for stream in sys.stdout, sys.stderr:
        try:
            stream.flush()
        except OSError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())

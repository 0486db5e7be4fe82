"""Reads the map's file into the page cache once, in order, while the volume is already served.

After a boot, commits and the cleaner would otherwise wait for a random read of each leaf.
"""

import os
from contextlib import suppress
from pathlib import Path

from ftl.core import machine
from ftl.core.runtime import Future, Lane, Runtime
from ftl.core.units import GIB, MIB

#: A commit may have to wait for one such read.
_PIECE_BYTES = MIB // 2
_SHARE_OF_MEMORY = 16


class Warmer:
    def __init__(self, path: Path, runtime: Runtime) -> None:
        self._path, self._runtime = path, runtime
        self._offset, self._end = 0, machine.share_of_memory(_SHARE_OF_MEMORY, MIB, GIB)
        self._reading: Future[None] | None = None

    @property
    def is_busy(self) -> bool:
        return self._offset < self._end

    def tick(self) -> None:
        if self.is_busy and not (self._reading and not self._reading.done):
            self._reading = self._runtime.run(Lane.READ, self._read)

    def _read(self) -> None:
        count = 0
        # Whoever needs the map will hear of any error.
        with suppress(OSError), self._path.open("rb", buffering=0) as file:
            count = len(os.pread(file.fileno(), _PIECE_BYTES, self._offset))
        self._offset = self._offset + count if count == _PIECE_BYTES else self._end

"""The bytes of a volume or of one partition, for the reader of a file system."""

import errno
import struct
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress

from ftl.core.errors import VolumeError
from ftl.core.units import KIB
from nbdseq.files.spans import Spans

#: Each read from a server costs a connection, so small ones take their neighbours along.
_PIECE_BYTES = 32 * KIB
_KEPT_PIECES = 128


class UnreadableError(Exception):
    """These bytes are damaged, or are not what should be there. Others may still be read."""


#: What parsing raises on bytes that make no sense.
NONSENSE = (UnreadableError, struct.error, LookupError, ValueError, ArithmeticError)


class Disk:
    def __init__(
        self, read: Callable[[int, int], bytes], size_bytes: int, damage: Spans, deadline: float
    ) -> None:
        """The deadline is by `time.monotonic`."""
        self.size_bytes, self.damage = size_bytes, damage
        self._read, self._deadline = read, deadline
        self._pieces: OrderedDict[int, bytes] = OrderedDict()

    def part(self, start: int, length: int) -> "Disk":
        length = max(0, min(length, self.size_bytes - start))
        damage = Spans((at - start, size) for at, size in self.damage.within(start, length))
        return Disk(lambda at, size: self._read(start + at, size), length, damage, self._deadline)

    def forget(self) -> None:
        """Later reads see what has been written since."""
        self._pieces.clear()

    def check_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise VolumeError("the search for names took too long")

    def read(self, offset: int, length: int) -> bytes:
        self.check_time()
        number, inside = divmod(offset, _PIECE_BYTES)
        if inside + length <= _PIECE_BYTES:
            with suppress(UnreadableError):
                return self._piece(number)[inside : inside + length]
        return self.read_afresh(offset, length)

    def read_afresh(self, offset: int, length: int) -> bytes:
        # Known damage is left alone, since a server would count and log each attempt.
        is_inside = 0 <= offset < offset + length <= self.size_bytes
        if not is_inside or self.damage.touches(offset, length):
            raise UnreadableError
        try:
            return self._read(offset, length)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            raise UnreadableError from None

    def _piece(self, number: int) -> bytes:
        piece = self._pieces.pop(number, None) or self.read_afresh(
            number * _PIECE_BYTES, _PIECE_BYTES
        )
        self._pieces[number] = piece
        if len(self._pieces) > _KEPT_PIECES:
            self._pieces.popitem(last=False)
        return piece

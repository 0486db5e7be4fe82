"""Gives the results of reads back to the engine, once the transport has sent their last byte.

The transport keeps a view of what it has yet to send, so a buffer that was filled again any sooner
would change a reply on its way.
"""

import asyncio
from collections import deque
from collections.abc import Sequence

from ftl.devices.base import Buffer
from ftl.engine.base import Engine


class Loans:
    def __init__(self, engine: Engine, transport: asyncio.Transport) -> None:
        self._engine, self._transport = engine, transport
        #: Each result, and how many bytes had been written when it was.
        self.open: deque[tuple[bytearray, int]] = deque()
        self._written_bytes = 0

    def note(self, replies: Sequence[Buffer], results: Sequence[bytearray]) -> None:
        """After each write that has results in it, or comes while any loan is open."""
        self._written_bytes += sum(map(len, replies))
        self.open += ((result, self._written_bytes) for result in results)
        sent_bytes = self._written_bytes - self._transport.get_write_buffer_size()
        while self.open and self.open[0][1] <= sent_bytes:
            self._engine.recycle(self.open.popleft()[0])

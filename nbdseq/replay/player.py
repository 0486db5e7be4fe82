"""A volume without payloads, and requests played to it.

There are no threads and the clock stands still, so the same requests give the same counts. No
timer fires and the volume is never idle: it behaves like a server that is kept busy.
"""

from typing import TypeVar

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Future, InlineRuntime
from ftl.core.units import BLOCK_BYTES, BLOCK_SHIFT
from ftl.engine.seal import BATCH_BLOCKS
from ftl.engine.staging import staging_bytes
from ftl.format.superblock import Superblocks
from ftl.layouts.log.streams import Streams
from ftl.volume.assembly import DIRECT, LOG, Storage, format_volume, open_engine
from ftl.volume.create_options import CreateOptions
from ftl.volume.targets import hollow_device
from nbdseq.replay.unabsorbed import UnabsorbedBlocks
from nbdseq.traces import FLUSH, READ, TRIM, WRITE, ZERO, Requests
from wal.store import MemoryStore

T = TypeVar("T")

_PIECE_BYTES = BATCH_BLOCKS * BLOCK_BYTES
# Views, since a hollow device keeps `bytes`.
_PIECE = memoryview(bytes(_PIECE_BYTES))
_BLOCK = _PIECE[:BLOCK_BYTES]


class Player:
    def __init__(
        self, settings: CreateOptions, options: OpenOptions, *, absorb: bool = True
    ) -> None:
        self.geometry = geometry = settings.geometry()
        if not absorb and geometry.layout not in (LOG, DIRECT):
            raise VolumeError(f"the {geometry.layout} layout has no log; leave --no-absorb out")
        self.device = hollow_device(settings, geometry)
        self._runtime = InlineRuntime(lambda: 0.0)
        store = MemoryStore()
        format_volume(self.device, store, geometry)
        storage = Storage(
            self.device,
            store,
            bytearray(staging_bytes(geometry.blocks)),
            payloads=False,
            streams_type=Streams if absorb else UnabsorbedBlocks,
        )
        self.engine = open_engine(Superblocks.read(self.device), storage, self._runtime, options)
        # A read changes no figure unless the device keeps an account of its own.
        self._plays_reads = bool(self.device.counters())

    def close(self) -> None:
        self._runtime.close()
        self.engine.close()
        self.device.close()

    def write_blocks(self, blocks: Numbers) -> None:
        for start in range(0, len(blocks), BATCH_BLOCKS):
            self._finish(self.engine.scatter(blocks[start : start + BATCH_BLOCKS], _BLOCK))

    def flush(self) -> None:
        self._finish(self.engine.flush())

    def play(self, requests: Requests) -> None:
        operations, offsets, lengths = requests.operations, requests.offsets, requests.lengths
        played = (lengths > 0) | (operations == FLUSH)
        if not self._plays_reads:
            played &= operations != READ
        operations, offsets, lengths = operations[played], offsets[played], lengths[played]
        plain = (operations == WRITE) & ((offsets | lengths) % BLOCK_BYTES == 0)
        plain &= lengths <= _PIECE_BYTES

        # The plain writes become one array of blocks, which the other requests cut into runs.
        counts = (lengths >> BLOCK_SHIFT) * plain
        ends = counts.cumsum()
        blocks = np.repeat((offsets >> BLOCK_SHIFT) - (ends - counts), counts)
        blocks += np.arange(len(blocks))
        others = (column[~plain].tolist() for column in (ends, operations, offsets, lengths))
        done = 0
        for end, operation, offset, length in zip(*others, strict=True):
            self.write_blocks(blocks[done:end])
            done = end
            self._play_one(operation, offset, length)
        self.write_blocks(blocks[done:])

    def _play_one(self, operation: int, offset: int, length: int) -> None:
        engine, end = self.engine, offset + length
        if operation == FLUSH:
            self.flush()
        elif operation == TRIM:
            self._finish(engine.trim(offset, length))
        elif operation == ZERO:
            self._finish(engine.zero(offset, length))
        else:
            while offset < end:
                # Pieces end on block boundaries, so that no block is touched twice.
                length = min(end - offset, _PIECE_BYTES - offset % BLOCK_BYTES)
                if operation == READ:
                    self._finish(engine.read(offset, length))
                else:
                    self._finish(engine.write(offset, _PIECE[:length]))
                offset += length

    def _finish(self, request: Future[T]) -> None:
        self._runtime.wait(request)
        self._runtime.poll()

"""The log's side of the write path: sort, compress, append, and wake the cleaner."""

import errno
from dataclasses import dataclass

from ftl.core.arrays import Numbers
from ftl.core.runtime import Future
from ftl.engine.layout import PASSING_BLOCKS, Layout
from ftl.engine.staging import Staging
from ftl.layouts.log.cleaner.cleaner import Cleaner
from ftl.layouts.log.compress import Compressor
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.sealing import StreamSealer
from ftl.layouts.log.snapshots.expansion import Expansion
from ftl.map.leaf import STEP_LEAVES


@dataclass(eq=False)
class LogLayout(Layout):
    _log: Log
    _sealer: StreamSealer
    _compressor: Compressor
    _cleaner: Cleaner
    _expansion: Expansion
    _staging: Staging

    def room_blocks(self) -> int:
        return self._log.space.writer_blocks(self._log.clock + self._staging.reserved_count)

    def room_beside_commits(self, *, passing: bool) -> int:
        space, clock = self._log.space, self._log.clock + self._staging.reserved_count
        if passing:
            return space.writer_blocks(clock, unpaced=PASSING_BLOCKS)
        space.set_aside()
        return space.writer_blocks(clock)

    def take_from_aside(self) -> int:
        return self._log.space.take_from_aside()

    def waiting_blocks(self) -> int:
        return self._sealer.client_blocks()

    def hurry(self) -> bool:
        if not self._compressor.is_busy:
            self._sealer.free_client_slots()
        return self._compressor.is_busy

    def rush(self) -> None:
        self._compressor.call_off_searches()

    def consult_map(self, blocks: Numbers) -> None:
        self._log.maps.consult(blocks)

    def room_to_zero(self, credits: int) -> int:
        return self._log.space.zero_ranges(credits, STEP_LEAVES)

    def seal(self, *, everything: bool) -> bool:
        log, compressor = self._log, self._compressor
        if everything:
            if not self._staging.unsorted:
                # The flush before this one may have claimed room.
                self._cleaner.wake()
            compressor.note_flush()
            if log.append_small_flush(compressor.compress_now):
                return True
        compressor.submit(log.sort())
        if everything and compressor.is_busy:
            return False
        done = self._sealer.seal_full() and (not everything or log.append_for_flush())
        self._cleaner.wake()
        return done

    def zero(self, first: int, end: int, allocate: bool, slot: int | None) -> None:
        self._compressor.submit(self._log.sort())
        if self._log.zero(first, end, allocate, slot):
            self._cleaner.wake()

    def make_room(self) -> None:
        # What a worker has cannot be sealed yet, and will leave garbage once it is.
        if self._compressor.is_busy:
            return
        if not self._staging.free or self._cleaner.is_exhausted():
            self._sealer.free_client_slots()
        self._log.space.writer_waits()
        self._cleaner.wake()

    def raise_if_stuck(self, waiting_since: float) -> None:
        if self._compressor.is_busy or self._expansion.is_coming():
            return
        try:
            self._cleaner.raise_if_stuck(waiting_since)
        except OSError as error:
            if error.errno != errno.ENOSPC or not self._log.space.snapshots_take_room():
                raise
            self._expansion.raise_if_full()

    def persist(self) -> Future[None]:
        return self._log.sync()

"""The device: writes go to the spool, and reads to the spool or else the bucket.

It serves the log layout, which fills each segment in order, and so keeps less than other devices
do: a write forgets whatever lay beyond it in its segment. Overwriting makes a new version of the
segment, at the cost of a sync. The device ends with a segment of one block, for the superblock.

From `serve` to `wind_down`, outages are waited out: reads from the bucket wait, and so do writes
once the spool is full. Before that, an outage is an `OutageError`, which nobody takes for damage.
"""

import errno
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from typing import TypeVar

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, MIB, divide_up, format_size
from ftl.devices.base import Buffer, Device, Excerpts
from ftl.devices.s3.bucket import Bucket, OutageError
from ftl.devices.s3.collector import Collector
from ftl.devices.s3.fetcher import Fetcher
from ftl.devices.s3.index import IndexReader, PickExcerpts, parse_index
from ftl.devices.s3.inventory import Inventory, Row
from ftl.devices.s3.occupancy import Copy, Occupancy
from ftl.devices.s3.read_ahead import ReadAhead
from ftl.devices.s3.service import MissingError
from ftl.devices.s3.spool import Label, Spool
from ftl.devices.s3.uploader import Uploader

log = logging.getLogger(__name__)

B = TypeVar("B", bound=Buffer)
Targets = Sequence[bytearray | memoryview]
#: A longer index would hold up the thread that looks through it.
_MOST_COPIED_BYTES = MIB


class S3Device(Device, Excerpts):
    wants_discards = True

    def __init__(
        self,
        bucket: Bucket,
        inventory: Inventory,
        spool: Spool,
        executor: Executor,
        fetcher: Fetcher,
        pick_excerpts: PickExcerpts,
    ) -> None:
        """Takes over its arguments. Only reads, until `make_writable`."""
        self._bucket, self.excerpts = bucket, self
        self._inventory = inventory
        self._spool = spool
        self._executor = executor
        self._segment_bytes = inventory.root.segment_bytes
        self.size_bytes = (inventory.root.segments - 1) * self._segment_bytes + BLOCK_BYTES
        self._occupancy = Occupancy(spool, inventory)
        self._fetcher = fetcher
        self._read_ahead = ReadAhead(inventory, fetcher, self._occupancy.copies)
        self._indexes: IndexReader | None = None
        self._serving = self._winding_down = False
        self.collector = Collector(bucket, inventory)
        self.uploader = Uploader(
            bucket,
            inventory,
            spool,
            self._occupancy,
            self.collector,
            executor,
            pick_excerpts,
            self._revoke,
        )

    def make_writable(self, place_count: int) -> None:
        """The inventory must have been claimed."""
        occupancy = self._occupancy
        count = max(place_count, max(occupancy.places_in_use(), default=0) + 1)
        try:
            self._spool.resize(count)
        except OSError as error:
            raise VolumeError(
                f"cannot make a spool of {format_size(count * self._segment_bytes)}: "
                f"{error.strerror}; lower --spool-size"
            ) from None
        with occupancy.changed:
            occupancy.set_place_count(count)

    def fetch_open_segments(self) -> None:
        """So that no later write or flush has to."""
        occupancy = self._occupancy
        room = self._spool.place_count - len(occupancy.places_in_use())
        begun = self._inventory.shorter_than(occupancy.segment_blocks)
        for segment in [segment for segment in begun if segment not in occupancy.copies][:room]:
            row = self._inventory.row(segment)
            data = bytearray(row.blocks * BLOCK_BYTES)
            # A lost object fails the reads that need it, not the whole volume.
            with suppress(OSError):
                self._read_segment(segment, 0, [data], len(data))
                place = self._take_place()
                self._spool.write(place, 0, [data])
                with occupancy.changed:
                    occupancy.install(Copy(segment, row.version, place, row.blocks, row.blocks))
        # Before a label counts these blocks.
        self._spool.sync()

    def read_excerpts_ahead(self) -> None:
        """For one thread that is about to walk the whole device."""
        self._indexes = IndexReader(self._inventory, self._executor)

    def serve(self, interval_seconds: float | None) -> None:
        """Wait out outages from now on. Given an interval, also publish in the background."""
        if self.uploader.failure:
            raise VolumeError(self.uploader.failure)
        self._serving = True
        self._bucket.set_patient(True)
        if interval_seconds is not None:
            self.uploader.start(interval_seconds)
            self.collector.start()

    def wind_down(self) -> None:
        """Let the engine stop in an outage: the spool grows by what it has yet to write."""
        self._bucket.set_patient(False)
        with self._occupancy.changed:
            self._winding_down = True
            self._occupancy.changed.notify_all()

    def read(self, offset: int, buffers: Targets) -> None:
        try:
            for segment, block, part, length in self._by_segment(offset, buffers):
                self._read_segment(segment, block, part, length)
        except OutageError as error:
            if self._serving:
                raise OSError(errno.EIO, str(error)) from None
            raise

    def try_read(self, offset: int, buffers: Targets) -> bool:
        segment, start = divmod(offset, self._segment_bytes)
        copy = self._occupancy.copies.get(segment)
        if copy is None:
            return self._try_fetched(self._inventory.row(segment), start // BLOCK_BYTES, buffers)
        if copy.place is None:
            return False
        if start + sum(map(len, buffers)) > copy.blocks * BLOCK_BYTES:
            return False
        done = self._spool.try_read(copy.place, start // BLOCK_BYTES, buffers)
        return done and self._occupancy.copies.get(segment) is copy

    def prefetch(self, offset: int, length: int) -> None:
        size = self._segment_bytes
        for segment in self._segments_of(offset, length):
            if segment not in self._occupancy.copies:
                start, stop = max(0, offset - segment * size), offset + length - segment * size
                row = self._inventory.row(segment)
                self._fetcher.fetch(row, start // BLOCK_BYTES, stop // BLOCK_BYTES, announced=True)

    def evict(self, offset: int, length: int) -> None:
        for segment in self._segments_of(offset, length):
            self._fetcher.forget(segment)

    def is_remote(self, offset: int, length: int) -> bool:
        return any(each not in self._occupancy.copies for each in self._segments_of(offset, length))

    def of_segment(self, offset: int, *, wait: bool) -> dict[int, bytes] | None:
        row = self._inventory.row(offset // self._segment_bytes)
        if row.segment in self._occupancy.copies or row.index_bytes > _MOST_COPIED_BYTES:
            return {}
        if (index := self._fetcher.index(row, wait=wait)) is None:
            return None
        first = row.segment * self._occupancy.segment_blocks
        return {
            first + block: excerpt.ljust(BLOCK_BYTES, b"\0")
            for block, excerpt in parse_index(index).items()
        }

    def in_order(self, offset: int) -> bytes | None:
        segment, start = divmod(offset, self._segment_bytes)
        if not self._indexes or segment in self._occupancy.copies:
            return None
        return self._indexes.excerpt(self._inventory.row(segment), start // BLOCK_BYTES)

    def write(self, offset: int, buffers: Sequence[Buffer]) -> None:
        self._raise_if_ended()
        for segment, block, part, length in self._by_segment(offset, buffers):
            end = block + length // BLOCK_BYTES
            copy = self._occupancy.copies.get(segment)
            if copy and copy.place is not None and copy.blocks == block:
                label = Label(segment, copy.version, end)
                self._spool.write(copy.place, block, part)
                self._spool.write_label(copy.place, label)
                with self._occupancy.changed:
                    self._occupancy.extend(copy, label)
                    self._send_if_full(copy)
            else:
                self._write_new_version(segment, block, part, end)

    def discard(self, offset: int, length: int) -> None:
        first, end = -(-offset // self._segment_bytes), (offset + length) // self._segment_bytes
        for segment in range(first, end):
            self._fetcher.forget(segment)
            with self._occupancy.changed:
                while self._occupancy.is_batch_full and self._await_batch():
                    pass
                if self._blocks_in(segment):
                    self._occupancy.install(Copy(segment, self._inventory.next_number(), None))

    def sync(self) -> None:
        self._raise_if_ended()
        self._spool.sync()

    def grow(self, size_bytes: int, progress: Callable[[int, int], None]) -> None:
        if (whole := divide_up(size_bytes, self._segment_bytes)) >= self._inventory.root.segments:
            self.uploader.lengthen(whole + 1)
            if self.uploader.failure:
                raise VolumeError(self.uploader.failure)
            self.size_bytes = whole * self._segment_bytes + BLOCK_BYTES

    def finish(self) -> None:
        self.wind_down()
        self.uploader.stop()
        self.uploader.publish()
        left = format_size(self._occupancy.unpublished_blocks * BLOCK_BYTES)
        if self.revoked:
            raise VolumeError(f"{self.revoked}; {left} written here never reached the bucket")
        if not self._occupancy.is_published:
            raise VolumeError(
                f"{self.uploader.failure}; {left} from the last "
                f"{self._occupancy.lag_seconds():.0f} s is still only in the volume directory, "
                "and is uploaded when the volume is next served"
            )
        try:
            self.collector.collect()
        except OutageError as error:
            log.warning("%s; all data is uploaded, and the next start deletes the rest", error)

    def close(self) -> None:
        self._bucket.give_up("the volume is closed")
        self.uploader.stop()
        self.collector.stop()
        self._executor.shutdown(cancel_futures=True)
        self._fetcher.close()
        self._bucket.close()
        self._spool.close()

    def counters(self) -> dict[str, dict[str, float]]:
        figures = {
            "upload_lag_seconds": self._occupancy.lag_seconds(),
            "pending_bytes": self._occupancy.unpublished_blocks * BLOCK_BYTES,
            "spool_bytes": self._spool.place_count * self._segment_bytes,
            "outage": int(self._bucket.stuck_count > 0),
        }
        return {"s3": self._bucket.counts() | figures}

    def _revoke(self) -> None:
        self.revoked = f"another server has taken over {self._bucket.name}"
        self._bucket.give_up(self.revoked)

    def _raise_if_ended(self) -> None:
        if self.revoked:
            raise OSError(errno.EROFS, self.revoked)
        if self.uploader.failure and not self._winding_down:
            raise OSError(errno.EIO, self.uploader.failure)

    def _segments_of(self, offset: int, length: int) -> range:
        end = min(offset + length, self.size_bytes)
        return range(offset // self._segment_bytes, divide_up(end, self._segment_bytes))

    def _blocks_in(self, segment: int) -> int:
        return (self._occupancy.copies.get(segment) or self._inventory.row(segment)).blocks

    def _send_if_full(self, copy: Copy) -> None:
        if copy.blocks == self._occupancy.segment_blocks:
            self.uploader.send_early(copy)

    def _write_new_version(
        self, segment: int, block: int, buffers: Sequence[Buffer], end: int
    ) -> None:
        kept = bytearray(block * BLOCK_BYTES)
        if kept:
            self.read(segment * self._segment_bytes, [kept])
        place = self._take_place()
        try:
            self._spool.write(place, 0, [kept, *buffers] if kept else buffers)
            if self._blocks_in(segment):
                # Else a power cut could leave the label, which hides the old version, and no data.
                self._spool.sync()
            label = Label(segment, self._inventory.next_number(), end)
            self._spool.write_label(place, label)
        except OSError:
            with self._occupancy.changed:
                self._occupancy.give_back(place)
            raise
        with self._occupancy.changed:
            copy = Copy(segment, label.version, place, end)
            self._occupancy.install(copy)
            self._send_if_full(copy)

    def _take_place(self) -> int:
        with self._occupancy.changed:
            while (place := self._occupancy.take_place()) is None and self._await_batch():
                pass
        if place is None:
            place = self._spool.place_count
            self._spool.resize(place + 1)
        return place

    def _await_batch(self) -> bool:
        """Give up the occupancy's lock while publishing gets on. False if a stop cannot wait."""
        self._raise_if_ended()
        if self._winding_down:
            return False
        if self.uploader.is_running:
            self._occupancy.changed.notify_all()
            self._occupancy.changed.wait()
        else:
            self._occupancy.changed.release()
            try:
                self.uploader.publish()
            finally:
                self._occupancy.changed.acquire()
        return True

    def _read_segment(self, segment: int, block: int, buffers: Targets, length: int) -> None:
        """Takes no lock on what it reads, and starts again if that has changed meanwhile."""
        while True:
            copy = self._occupancy.copies.get(segment)
            source = copy or self._inventory.row(segment)
            present = min(length, max(0, source.blocks - block) * BLOCK_BYTES)
            wanted, beyond = (buffers, []) if present == length else _split(buffers, present)
            for buffer in beyond:
                buffer[:] = bytes(len(buffer))
            if not present:
                return
            if isinstance(source, Row):
                if self._download(source, block, wanted, present):
                    return
                if self._inventory.row(segment) == source:
                    name = f"{self._bucket.name}/{self._inventory.name_of(source)}"
                    raise OSError(errno.EIO, f"{name} is missing, cut short or altered")
            elif source.place is not None:
                self._spool.read(source.place, block, wanted)
                if self._occupancy.copies.get(segment) is copy:
                    return

    def _download(self, row: Row, block: int, buffers: Targets, length: int) -> bool:
        end = block + length // BLOCK_BYTES
        self._read_ahead.note(row, block, end)
        parts = self._fetcher.take(row, block, end, wait=True)
        if rest := range(block * BLOCK_BYTES + sum(map(len, parts)), end * BLOCK_BYTES):
            try:
                parts.append(self._inventory.download(row, rest))
            except MissingError:
                return False
        _fill(buffers, parts)
        return True

    def _try_fetched(self, row: Row, block: int, buffers: Targets) -> bool:
        length = sum(map(len, buffers))
        end = block + length // BLOCK_BYTES
        parts = self._fetcher.take(row, block, end, wait=False)
        if sum(map(len, parts)) < length:
            return False
        self._read_ahead.note(row, block, end)
        _fill(buffers, parts)
        return True

    def _by_segment(
        self, offset: int, buffers: Sequence[B]
    ) -> Iterator[tuple[int, int, Sequence[B | memoryview], int]]:
        """Each segment touched, the first block in it, and its buffers with their length."""
        rest: Sequence[B | memoryview] = buffers
        left = sum(map(len, buffers))
        if offset + left > self.size_bytes:
            raise OSError(errno.EIO, f"the device ends before byte {offset + left}")
        while left:
            segment, start = divmod(offset, self._segment_bytes)
            length = min(left, self._segment_bytes - start)
            part, rest = (rest, []) if length == left else _split(rest, length)
            yield segment, start // BLOCK_BYTES, part, length
            offset, left = offset + length, left - length


def _fill(buffers: Targets, parts: list[memoryview]) -> None:
    for part in parts:
        filled, buffers = _split(buffers, len(part)) if len(parts) > 1 else (buffers, [])
        at = 0
        for buffer in filled:
            buffer[:] = part[at : (at := at + len(buffer))]


def _split(
    buffers: Sequence[B], length: int
) -> tuple[Sequence[B | memoryview], Sequence[B | memoryview]]:
    for index, buffer in enumerate(buffers):
        if length < len(buffer):
            view = memoryview(buffer)
            before = [*buffers[:index], view[:length]] if length else buffers[:index]
            return before, [view[length:], *buffers[index + 1 :]]
        length -= len(buffer)
    return buffers, []

"""Moves the bucket forward, from one moment of the device to a later one.

A full segment is uploaded at once, but counts only when a root names it. Publishing takes a batch,
uploads the rest of it, syncs the spool so that the bucket is never ahead of the local disk, and
replaces the root. Only then are places reused and objects deleted.
"""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass

from ftl.core.units import BLOCK_BYTES
from ftl.devices.s3.bucket import Bucket, OutageError
from ftl.devices.s3.collector import Collector
from ftl.devices.s3.index import PickExcerpts, build_index
from ftl.devices.s3.inventory import Inventory, Row
from ftl.devices.s3.occupancy import Copy, Occupancy
from ftl.devices.s3.service import ConflictError
from ftl.devices.s3.spool import Spool

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Uploader:
    _bucket: Bucket
    _inventory: Inventory
    _spool: Spool
    _occupancy: Occupancy
    _collector: Collector
    _executor: Executor
    _pick_excerpts: PickExcerpts
    _on_fenced: Callable[[], None]

    def __post_init__(self) -> None:
        #: Uploads begun since the last batch. Each holds a place, which bounds them.
        self._early: dict[Copy, Future[Row]] = {}
        self._thread: threading.Thread | None = None
        # A writer may still be publishing for itself when the thread starts. Two at once would
        # take each other for a successor.
        self._turn = threading.Lock()
        self._stopping = False
        #: Why nothing more will be published.
        self.failure: str | None = None

    @property
    def is_running(self) -> bool:
        return self._thread is not None

    def start(self, interval_seconds: float) -> None:
        self._thread = threading.Thread(
            target=self._run, args=[interval_seconds], name="s3-publish", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        """Waits for the batch under way."""
        with self._occupancy.changed:
            self._stopping = True
            self._occupancy.changed.notify_all()
        if self._thread:
            self._thread.join()
            self._thread = None

    def send_early(self, copy: Copy) -> None:
        """The copy has just become full, and the caller still holds the occupancy's lock."""
        self._early[copy] = self._send(copy, copy.blocks)

    def publish(self) -> None:
        """Bring the bucket up to this moment, or set `failure`."""
        self._attempt(self._publish)

    def lengthen(self, segments: int) -> None:
        """Give the bucket so many segments, or set `failure`. No label may name one before."""

        def step() -> None:
            self._inventory.lengthen(segments, self._spool.expect)
            self._spool.confirm(self._inventory.root.stamp)

        self._attempt(step)

    def _publish(self) -> None:
        with self._occupancy.changed:
            if self._occupancy.is_published:
                return
            batch = self._occupancy.begin_batch()
            early, self._early = self._early, {}
            # Whatever was numbered before is in this batch, or in none.
            settled_below = self._inventory.next_number()
        uploads = [
            early.pop(copy) if copy in early else self._send(copy, blocks)
            for copy, blocks in batch.lengths.items()
            if blocks
        ]
        # What is left was discarded before any root named it.
        wasted = [upload for upload in early.values() if not upload.cancel()]
        unneeded = [self._inventory.name_of(upload.result()) for upload in wasted]
        rows = [upload.result() for upload in uploads]
        rows += [Row(copy.segment, copy.version) for copy in batch.lengths if copy.place is None]
        unneeded += self._inventory.commit(rows, settled_below, self._spool.expect)
        self._spool.confirm(self._inventory.root.stamp)
        with self._occupancy.changed:
            self._occupancy.end_batch(batch)
        self._collector.add(unneeded)

    def _send(self, copy: Copy, blocks: int) -> Future[Row]:
        assert copy.place is not None
        row = Row(copy.segment, copy.version, blocks, self._inventory.next_number())
        return self._executor.submit(self._upload, copy.place, row)

    def _upload(self, place: int, row: Row) -> Row:
        data_bytes = row.blocks * BLOCK_BYTES
        # With room for the usual index, so that adding it does not copy the data.
        body = bytearray(data_bytes + data_bytes // 256)
        with memoryview(body)[:data_bytes] as data:
            self._spool.read(place, 0, [data])
            index = build_index(self._pick_excerpts(data))
        body[data_bytes:] = index
        return self._inventory.upload(row._replace(index_bytes=len(index)), body)

    def _look_for_successor(self) -> None:
        if not self._inventory.is_current():
            raise ConflictError

    def _attempt(self, step: Callable[[], None]) -> None:
        with self._turn:
            try:
                if not self.failure:
                    step()
                return
            except ConflictError:
                failure = f"another server has taken over {self._bucket.name}"
                self._on_fenced()
            except OutageError as error:
                failure = str(error)
            except Exception as error:
                failure = f"uploading to {self._bucket.name} failed: {error}"
                log.error("%s", failure, exc_info=not isinstance(error, OSError))
            with self._occupancy.changed:
                self.failure = failure
                self._occupancy.changed.notify_all()

    def _run(self, interval_seconds: float) -> None:
        occupancy = self._occupancy
        looked_at = time.monotonic()
        while not self.failure:
            with occupancy.changed:
                if self._stopping:
                    return
                idle = occupancy.dirty_since is None
                # The other half of the interval is for the upload.
                due_at = (occupancy.dirty_since or looked_at) + interval_seconds / 2
                if (left_seconds := due_at - time.monotonic()) > 0 and not occupancy.is_crowded:
                    occupancy.changed.wait(left_seconds)
                    continue
            self._attempt(self._look_for_successor if idle else self._publish)
            looked_at = time.monotonic()

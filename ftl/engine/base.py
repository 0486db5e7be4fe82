"""What a server, a trace replay or a Python program asks of an open volume.

Every call comes from the thread that drives the runtime, and none waits. Callers have checked
that ranges lie inside the volume and are not empty; any alignment works. Futures fail with
`OSError`: EIO, ENOSPC, or EROFS once the volume has stopped taking writes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from ftl.core.arrays import Numbers
from ftl.core.runtime import Future, Runtime
from ftl.devices.base import Buffer

TICK_SECONDS = 0.1


class Extent(NamedTuple):
    length: int
    hole: bool
    zero: bool


@dataclass(slots=True)
class Counters:
    """Totals over the life of the volume. A crash forgets those since the last commit."""

    client_written_bytes: int = 0
    #: Client writes in whole blocks, and those of them overwritten before they left staging.
    client_written_blocks: int = 0
    absorbed_blocks: int = 0
    device_written_bytes: int = 0
    device_writes: int = 0
    device_syncs: int = 0
    cleaner_read_bytes: int = 0
    cleaner_moved_bytes: int = 0
    cleaned_segments: int = 0
    throttled_seconds: float = 0.0
    wal_written_bytes: int = 0
    wal_commits: int = 0
    checkpoint_written_bytes: int = 0
    checkpoints: int = 0
    checksum_failures: int = 0
    #: Blocks of the device that parity has mended; and of the volume, those that it could not
    #: bring back, and those that came back from a backup.
    healed_blocks: int = 0
    lost_blocks: int = 0
    restored_blocks: int = 0
    #: What the store has written to its file, and what the file `staging` has got.
    map_written_bytes: int = 0
    staging_written_bytes: int = 0


@dataclass(frozen=True)
class SegmentPicture:
    """The data area in cells of equally many segments, and totals over the segments in use."""

    segments_per_cell: int
    #: For each cell: its live share, and from 0 (cold) to 1 (hot).
    fill: list[float]
    temperature: list[float]
    #: For each cell: free, open, closed or cleaning.
    state: list[str]
    free_segments: int
    by_stream: list[int]
    #: In tenths of a segment.
    by_utilisation: list[int]


@dataclass(frozen=True)
class Picture:
    #: The byte offsets of some of the latest client writes, oldest first.
    client_writes: list[int]
    #: The byte offset and length of the latest device writes, oldest first.
    device_writes: list[tuple[int, int]]
    #: None for a layout without segments.
    segments: SegmentPicture | None


class Engine(ABC):
    size_bytes: int
    #: Opened read-only, as opposed to having failed since.
    read_only: bool
    runtime: Runtime
    counters: Counters

    @abstractmethod
    def try_read(self, offset: int, length: int) -> bytearray | None:
        """The bytes, in a buffer that is the caller's to keep, or None if `read` is needed."""

    @abstractmethod
    def read(self, offset: int, length: int) -> Future[bytearray]:
        """The bytes, in a buffer that is the caller's to keep."""

    def recycle(self, buffer: bytearray) -> None:  # noqa: B027
        """Nothing uses this result of a read any more, so a later read may fill it again."""

    @abstractmethod
    def try_write(self, offset: int, data: memoryview) -> bool:
        """Take the write now, keeping no reference to `data`, or do nothing and return False."""

    @abstractmethod
    def write(self, offset: int, data: Buffer) -> Future[None]:
        """Take the write when there is room. `data` must not change until then."""

    def scatter(self, blocks: Numbers, payload: memoryview) -> Future[None]:
        """Write one block's worth of payload to each of these blocks, in order."""

        async def one_by_one() -> None:
            for block in blocks.tolist():
                await self.write(block * len(payload), payload)

        return self.runtime.spawn(one_by_one())

    @abstractmethod
    def zero(self, offset: int, length: int, *, allocate: bool = False) -> Future[None]:
        """Make exactly this range read as zeroes; as a hole, unless `allocate`."""

    def zeroes_quickly(self, *, allocate: bool) -> bool:
        """Whether `zero` is quicker than writing zeroes."""
        return True

    def trim(self, offset: int, length: int) -> Future[None]:
        """The range is no longer needed, and may read as zeroes or as before."""
        return self.zero(offset, length)

    @abstractmethod
    def flush(self) -> Future[None]:
        """Make every finished write, zero and trim survive a power cut."""

    @abstractmethod
    def extents(self, offset: int, length: int) -> list[Extent]:
        """Consecutive extents from `offset`: at least one, covering at most `length`."""

    @abstractmethod
    def tick(self) -> None:
        """Run what is due by the clock. Call about every `TICK_SECONDS`."""

    @abstractmethod
    def stop(self) -> Future[None]:
        """Refuse further and waiting writes, flush, and finish background work."""

    def close(self) -> None:  # noqa: B027
        """Let go of memory. No job may be running."""

    def innermost(self) -> "Engine":
        """The engine below any that wrap it, such as a cache."""
        return self

    def picture(self, cells: int) -> Picture | None:
        """Where data lies and goes, in at most this many cells. None without translation."""
        return None

    @abstractmethod
    def gauges(self) -> dict[str, Any]:
        """The present state as plain JSON values. `failure` is None, or why writes are refused."""

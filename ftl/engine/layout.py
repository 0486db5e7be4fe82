"""What the engine asks of a layout, and what it gives it.

A layout takes waiting blocks, seals them, points the map at their new addresses, and queues their
writes, all in one step. It releases their slots, in order, once a restart after a kill would find
those blocks without them. A small flush may defer its changes to the map until `catch_up`.
"""

from abc import abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftl.core.arrays import Entries, Numbers
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Runtime
from ftl.devices.base import Device
from ftl.engine.base import Counters, SegmentPicture
from ftl.engine.commit import Commits, Committed
from ftl.engine.compress import Compressor
from ftl.engine.doubt import Doubt
from ftl.engine.health import Health
from ftl.engine.read import Reader
from ftl.engine.scrub import Scrub, Step
from ftl.engine.snapshots import Services, Snapshots
from ftl.engine.staging import Staging
from ftl.engine.verify import Findings
from ftl.engine.waiting import WaitingBlocks
from ftl.engine.write import WriteQueue
from ftl.format.checksums import Checksums
from ftl.format.geometry import Geometry
from ftl.format.superblock import Superblock
from ftl.map.block_map import BlockMap
from ftl.map.leaf import STAMP

#: Told how much of a long job is done, and of how much.
Progress = Callable[[int, int], None]
#: The most that `Layout.seal_unsorted` writes besides the blocks: two summaries and padding.
FLUSH_OVERHEAD_BLOCKS = 3


@dataclass(frozen=True)
class Parts:
    """For a layout's constructor alone, which hands each of its classes the few that it uses."""

    volume_id: bytes
    geometry: Geometry
    options: OpenOptions
    device: Device
    checksums: Checksums
    staging: Staging
    waiting: WaitingBlocks
    compressor: Compressor
    block_map: BlockMap
    queue: WriteQueue
    commits: Commits
    reader: Reader
    runtime: Runtime
    health: Health
    counters: Counters
    #: Lengthens the data area by so many segments of spare space.
    add_segments: Callable[[int], Awaitable[None]]


@dataclass(frozen=True)
class Rebuilt:
    #: Whether the map is proved to have each block's latest flushed version.
    exact: bool
    #: Staged operations up to this one are in the map.
    watermark: int = 0
    #: The last epoch that left a trace on the device, where the superblock may not know it.
    epoch: int = 0
    #: Whether unreadable records may hide later writes than any that are known.
    hidden: bool = False
    doubts: Sequence[Doubt] = ()
    #: Whether `exact` holds for the volume alone, and nothing is proved of its snapshots.
    partial: bool = False


@dataclass(frozen=True)
class Defragmented:
    moved_bytes: int
    #: Left where they were, because they could not be read or failed their checksums.
    failed_bytes: int


class Layout(Committed):
    #: Whether the device alone says where each block is.
    describes_itself = True
    #: Whether it can store compressed blocks.
    compresses = False

    def __init__(self, parts: Parts) -> None:
        self._counters = parts.counters

    @classmethod
    @abstractmethod
    def check_geometry(cls, geometry: Geometry) -> None:
        """Refuse, at creation, a shape that this layout cannot keep writable when full."""

    @classmethod
    def map_blocks(cls, geometry: Geometry) -> int:
        """The size of the map, which may hold blocks of the layout's own after the client's."""
        return geometry.blocks

    @classmethod
    def addressed(cls, device: Device) -> Device:
        """The device on which a block is read at its address in the map."""
        return device

    # Writing.

    @abstractmethod
    def room_blocks(self) -> int:
        """How many client blocks may be staged, beyond `WaitingBlocks.pending_count`."""

    def catch_up(self) -> None:
        """Bring the map up to date with what `seal_unsorted` has sealed."""

    def classify(self, blocks: Numbers, entries: Entries, repeats: Numbers) -> Numbers:
        """A `Classifier`. By default there is one stream."""
        # A cache tells the versions of a block apart by this.
        entries[:, STAMP] = self._counters.client_written_blocks & 0xFFFFFFFF
        return np.zeros(len(blocks), np.int64)

    @abstractmethod
    def seal(self, *, everything: bool) -> bool:
        """Seal what is worth a write, or all client blocks and zeroes. False if some must wait."""

    def seal_unsorted(self) -> bool:
        """A flush's short cut: seal the unsorted blocks as they are, if no others wait."""
        return False

    @abstractmethod
    def make_room(self) -> None:
        """A writer waits for room or slots: start whatever will free some."""

    def raise_if_stuck(self, waiting_since: float) -> None:
        """Raise `OSError` if waiting for room is hopeless."""

    @abstractmethod
    def zeroed(self, blocks: Numbers, old: Entries) -> None:
        """Some blocks, stored or staged, were zeroed. The stored ones had these entries."""

    @abstractmethod
    async def persist(self) -> None:
        """Make everything sealed survive a power cut."""

    async def grow(self, geometry: Geometry, at_once: Callable[[], None]) -> None:
        """Take up a larger geometry that the superblock has. No commit may be formed between
        that and the call of `at_once`."""
        raise NotImplementedError

    def make_snapshots(self, services: Services) -> Snapshots | None:
        return None

    async def defragment(self, writable: Callable[[], Awaitable[None]], step: Step) -> Defragmented:
        """Rewrite what is scattered. `writable` waits until a client could write."""
        raise NotImplementedError

    # Starting and stopping.

    @abstractmethod
    def roll_forward(self, *, clean: bool) -> int:
        """Waits for I/O. Adds what the device has beyond the WAL, and returns a watermark."""

    def rebuild(
        self, superblock: Superblock, known: dict[str, Any], *, tolerant: bool, progress: Progress
    ) -> Rebuilt:
        """Waits for I/O. Fill the empty map from the device alone, and write nothing to it.

        `known` is the last state in the old WAL, if any. The device must not be behind it.
        """
        return Rebuilt(exact=False)

    @abstractmethod
    def salvage(self, superblock: Superblock, *, tolerant: bool, progress: Progress) -> Rebuilt:
        """Waits for I/O. Like `roll_forward`, with or without a WAL, but refuse and write nothing.

        A block whose latest version is gone must end up reading as an error.
        """

    async def mend(self, *, unreadable: bool, progress: Progress) -> None:
        """Give up bad blocks that keep space from being reused; unreadable ones only if told."""

    def digest(self) -> int:
        """Goes into the superblock, for `rebuild` to check its result against."""
        return 0

    def begin_epoch(self, epoch: int) -> None:
        """Called with no write queued, before the commit that records the epoch."""

    def epoch_begun(self) -> None:
        """The superblock has the epoch, and the digest."""

    @abstractmethod
    def start(self) -> None:
        """Background work may begin."""

    @abstractmethod
    def tick(self, *, idle: bool) -> None: ...

    @abstractmethod
    async def stop(self) -> None:
        """End background work."""

    # Reporting.

    @abstractmethod
    def audit(self, progress: Progress) -> Findings:
        """Waits for I/O. Verify every live block, and the map against the layout's own records."""

    async def scrub(self, scrub: Scrub) -> Findings:
        """As much of `audit` as can be done beside clients. By default, the blocks alone."""
        await scrub.walk(lambda entries: np.ones(len(entries), bool))
        return scrub.findings()

    def scattered_share(self) -> float | None:
        """An estimate of how much of the data `defragment` would rewrite. Takes milliseconds."""
        return None

    def picture(self, cells: int) -> SegmentPicture | None:
        return None

    @abstractmethod
    def gauges(self) -> dict[str, Any]: ...

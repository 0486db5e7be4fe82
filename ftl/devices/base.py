"""What the engine asks of a device.

Offsets and buffer lengths are whole blocks. Calls wait, and come from several threads at once:
writes from one thread, in order, beside reads, discards and syncs from others. Failure is an
`OSError`. After a power cut, each sector written since the last `sync` began may hold any value
given to it since. What was never written reads as anything.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from ftl.core.arrays import Numbers
from ftl.core.buffers import aligned_bytes
from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES

Buffer = bytes | bytearray | memoryview
D = TypeVar("D", bound="Device")


class Source(ABC):
    """The part of a device that readers use."""

    #: Whether it is the host's own storage. The kernel then reads ahead in it, commits probably
    #: wear it too, and it is told only of the space that clients have trimmed.
    is_host_storage: bool = False

    @abstractmethod
    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        """Fill the buffers from consecutive bytes."""

    def try_read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> bool:
        """Like `read`, but only if that takes no waiting. Never raises."""
        return False

    def try_read_each(
        self, offsets: Numbers, lengths: Numbers, buffer: memoryview, starts: Numbers
    ) -> bool:
        """`try_read` for several pieces, each to its start in the buffer, until one fails."""
        pieces = zip(offsets.tolist(), starts.tolist(), (starts + lengths).tolist(), strict=True)
        return all(self.try_read(offset, (buffer[start:end],)) for offset, start, end in pieces)

    def prefetch(self, offset: int, length: int) -> None:  # noqa: B027
        """Start reading a range, so that the reads that follow overlap. Never raises."""

    def evict(self, offset: int, length: int) -> None:  # noqa: B027
        """Forget cached copies of a range, so that it is next read from the medium.

        For after a read that gave wrong bytes. Unsynced writes stay. May wait; never raises.
        """

    def mended(self, *, quietly: bool = False) -> "Source | None":
        """The same with its damage undone, as far as it has the means. Reading that is slow, and
        sets healing off unless it is done `quietly`."""
        return None

    def is_remote(self, offset: int, length: int) -> bool:
        """Whether reading this now may wait for as long as an outage lasts. Answers at once."""
        return False


class Excerpts(ABC):
    """Short copies of some blocks of each segment, which cost less to get than the segment.

    The device's owner has said which blocks, and how much of each. The rest of a copy is zeroes.
    """

    @abstractmethod
    def of_segment(self, offset: int, *, wait: bool) -> dict[int, bytes] | None:
        """By address, those of this byte's segment, if they are cheaper to get than it.

        None if they are on their way and `wait` is false. Never raises.
        """

    @abstractmethod
    def in_order(self, offset: int) -> bytes | None:
        """One of them, for a walk through the whole device. None if the block must be read."""


class Device(Source):
    size_bytes: int
    #: Writes that start and end on a multiple of this are the cheapest.
    erase_block_bytes: int = BLOCK_BYTES
    #: Whether the device gains from being told of freed segments.
    wants_discards: bool = False
    #: Set, with the reason, once another server has taken the device over.
    revoked: str | None = None
    excerpts: Excerpts | None = None

    @abstractmethod
    def write(self, offset: int, buffers: Sequence[Buffer]) -> None:
        """Store the buffers at consecutive bytes. They survive a kill, and may be reused."""

    def prepare(self, offset: int, length: int) -> int:
        """Many small synced writes are about to fill this range. Returns the bytes it wrote."""
        return 0

    @abstractmethod
    def discard(self, offset: int, length: int) -> None:
        """The range is no longer needed. Each block may keep its bytes or turn blank."""

    def write_back(self, *, wait: bool) -> None:
        """Start on what the next `sync` would have to do. If it is to `wait` for that, it may fail
        in the place of that `sync`."""

    @abstractmethod
    def sync(self) -> None:
        """Make every finished write survive a power cut."""

    def most_bytes(self) -> int:
        """The size that it could grow to and then fill, as far as it knows."""
        return 1 << 62

    def grow(self, size_bytes: int, progress: Callable[[int, int], None]) -> None:
        """Have at least this size, while other calls go on. It is durable after the next `sync`.

        A `VolumeError` says why not. `progress` may raise too.
        """
        raise VolumeError("this kind of device cannot grow")

    def finish(self) -> None:
        """The volume has stopped cleanly: hand over whatever is still kept back."""

    @abstractmethod
    def close(self) -> None:
        """Release the device. Does not imply `sync`."""

    def counters(self) -> dict[str, dict[str, float]]:
        """The device's own figures by group, such as `{"nand": {"erases": 3}}`. Never waits."""
        return {}


@contextmanager
def closed_on_failure(device: D) -> Iterator[D]:
    try:
        yield device
    except BaseException:
        device.close()
        raise


def read_bytes(device: Source, offset: int, length: int) -> bytearray:
    device.read(offset, [buffer := aligned_bytes(length)])
    return buffer


def read_through_gaps(device: Source, addresses: Numbers, blocks: list[memoryview]) -> None:
    """Read the blocks at rising addresses with one request, dropping what lies between them."""
    first, buffers = int(addresses[0]), blocks
    if (span := int(addresses[-1]) + 1 - first) > len(blocks):
        buffers = [memoryview(bytearray(BLOCK_BYTES))] * span
        for place, block in zip((addresses - first).tolist(), blocks, strict=True):
            buffers[place] = block
    device.read(first * BLOCK_BYTES, buffers)


def read_what_is_readable(device: Source, offset: int, blocks: Sequence[memoryview]) -> list[int]:
    """Read consecutive blocks, one by one if need be. Returns the indexes of those that failed."""
    with suppress(OSError):
        device.read(offset, blocks)
        return []
    failed = []
    for index, block in enumerate(blocks):
        try:
            device.read(offset + index * BLOCK_BYTES, [block])
        except OSError:
            failed.append(index)
    return failed

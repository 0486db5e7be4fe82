"""What the write path asks of a layout.

A layout takes waiting blocks, seals them, points the map at their new addresses, and queues their
writes, all in one step. It releases their slots, in order, once a restart after a kill would find
those blocks without them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Any

from ftl.core.arrays import Numbers
from ftl.core.runtime import Future

#: Told how much of a long job is done, and of how much.
Progress = Callable[[int, int], None]
#: What bulk writers leave to the small writes that may pass them.
PASSING_BLOCKS = 128


class Layout(ABC):
    @abstractmethod
    def room_blocks(self) -> int:
        """How many more client blocks may be staged."""

    def room_beside_commits(self, *, passing: bool) -> int:
        """The same while a database commits. Its writes are `passing`, and others leave it room."""
        return self.room_blocks()

    def take_from_aside(self) -> int:
        """Room for a passing write that has found no other. It is spent, whether used or not."""
        return 0

    def waiting_blocks(self) -> int:
        """How many of the clients' blocks wait for more to come, though they could be sealed."""
        return 0

    def hurry(self) -> bool:
        """Seal some of those. True if a worker has them, and progress tells when it is done."""
        return False

    def rush(self) -> None:  # noqa: B027
        """A flush waits for other clients' blocks, so leave out what work they can do without."""

    def consult_map(self, blocks: Numbers) -> None:  # noqa: B027
        """Read what a change of these blocks will need of the map, besides their own entries."""

    @abstractmethod
    def room_to_zero(self, credits: int) -> int:
        """How many ranges may be zeroed now, when writers may stage so many blocks."""

    @abstractmethod
    def seal(self, *, everything: bool) -> bool:
        """Seal what is worth a write, or all client blocks and zeroes. False if some must wait."""

    @abstractmethod
    def zero(self, first: int, end: int, allocate: bool, slot: int | None) -> None:
        """Zero a range at once. It has a slot already if an earlier run acknowledged it."""

    @abstractmethod
    def make_room(self) -> None:
        """A writer waits for room or slots: start whatever will free some."""

    def raise_if_stuck(self, waiting_since: float) -> None:  # noqa: B027
        """Raise `OSError` if waiting for room is hopeless."""

    @abstractmethod
    def persist(self) -> Future[None] | Coroutine[Any, None, None]:
        """Make everything sealed survive a power cut."""

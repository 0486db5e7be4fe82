"""What the write path asks of a layout.

A layout takes waiting blocks, seals them, points the map at their new addresses, and queues their
writes, all in one step. It releases their slots, in order, once a restart after a kill would find
those blocks without them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

#: Told how much of a long job is done, and of how much.
Progress = Callable[[int, int], None]


class Layout(ABC):
    @abstractmethod
    def room_blocks(self) -> int:
        """How many more client blocks may be staged."""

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
    async def persist(self) -> None:
        """Make everything sealed survive a power cut."""

"""What an opening and `recover` ask of a layout's engine, once the WAL has been replayed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ftl.engine.layout import Progress
from ftl.format.superblock import Superblock


class Doubt(NamedTuple):
    """What a salvage has found, but cannot vouch for."""

    #: For the owner: which record is damaged, and what may therefore be wrong.
    reason: str
    #: Changes the maps in memory, so that none of it can be read. None if nothing can be done.
    drop: Callable[[], None] | None = None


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
    #: Whether `exact` holds only for the volume's own map, and for no other that the layout has.
    partial: bool = False


class Recoverable(ABC):
    #: Whether the device alone says where each block is.
    describes_itself = True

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

    async def mend(self, *, unreadable: bool, progress: Progress) -> None:  # noqa: B027
        """Give up bad blocks that keep space from being reused; unreadable ones only if told."""

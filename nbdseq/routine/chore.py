"""What the parts of a routine have in common."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any

from nbdseq.control.job import Operation

#: Has the server run an operation with these arguments.
Perform = Callable[[Operation, dict[str, Any]], Awaitable[Any]]


class Chore(ABC):
    @abstractmethod
    async def look(self) -> float | None:
        """Does what is due, and may be called at any time. Returns the most seconds until the
        next look, or None if none is needed until the settings change."""

    def reconsider(self) -> None:  # noqa: B027 (most have no long work to end)
        """The settings have changed, maybe during a look."""


def reason_of(error: Exception) -> str:
    return (error.strerror if isinstance(error, OSError) else None) or str(error)

"""What a salvage has found, but cannot vouch for."""

from collections.abc import Callable
from typing import NamedTuple


class Doubt(NamedTuple):
    #: For the owner: which record is damaged, and what may therefore be wrong.
    reason: str
    #: Changes the maps in memory, so that none of it can be read. None if nothing can be done.
    drop: Callable[[], None] | None = None

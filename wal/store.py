"""Where records and leaves are kept.

Records have consecutive numbers. Leaves are opaque values under their leaf number. A commit is
atomic, and durable when it returns. One thread commits, while another reads. Failure is an
`OSError`; a commit that failed with ENOSPC may be tried again.
"""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from sortedcontainers import SortedDict


class CorruptError(OSError):
    """The store returned something that was never put in it."""

    def __init__(self, reason: str) -> None:
        super().__init__(errno.EIO, reason)

    def __str__(self) -> str:
        """With advice, for the log. `strerror` is the bare reason, for those who give their own."""
        return f"{super().__str__()}; stop the volume and run nbdseq recover"


class ColdError(OSError):
    """A read that may not wait needs the disk at this offset. `warm` waits for all that the read
    needs, on any thread, and raises nothing."""

    def __init__(self, offset: int, warm: Callable[[], None]) -> None:
        super().__init__(errno.EAGAIN, "this part of the map is not in memory")
        self.offset, self.warm = offset, warm


@dataclass(frozen=True)
class Commit:
    record: tuple[int, bytes] | None = None
    #: An empty value deletes the leaf.
    leaves: Sequence[tuple[int, bytes]] = ()
    #: Records with lower numbers are dropped.
    keep_from: int = 0


class Store(ABC):
    #: What its commits have written to a file since it was opened.
    written_bytes = 0
    #: Set by the thread that reads. If not, a store that can tell raises `ColdError` instead.
    may_wait = True

    @abstractmethod
    def commit(self, commit: Commit) -> None: ...

    @abstractmethod
    def records(self) -> Iterator[tuple[int, bytes]]:
        """Every record, oldest first."""

    @abstractmethod
    def leaves(self, numbers: Iterable[int]) -> list[tuple[int, bytes]]:
        """Those of the leaves that exist, in the order asked for."""

    @abstractmethod
    def leaf_numbers(self, first: int, end: int, limit: int) -> list[int]:
        """The lowest `limit` stored leaf numbers in a range."""

    @abstractmethod
    def close(self) -> None: ...


class MemoryStore(Store):
    """For volumes that need not outlive the process, such as those of a trace replay."""

    def __init__(self) -> None:
        self._records: dict[int, bytes] = {}
        self._leaves: SortedDict[int, bytes] = SortedDict()

    def commit(self, commit: Commit) -> None:
        if commit.record:
            self._records[commit.record[0]] = commit.record[1]
        for number, value in commit.leaves:
            if value:
                self._leaves[number] = value
            else:
                self._leaves.pop(number, None)
        if commit.keep_from:
            self._records = {n: data for n, data in self._records.items() if n >= commit.keep_from}

    def records(self) -> Iterator[tuple[int, bytes]]:
        return iter(list(self._records.items()))

    def leaves(self, numbers: Iterable[int]) -> list[tuple[int, bytes]]:
        return [(number, self._leaves[number]) for number in numbers if number in self._leaves]

    def leaf_numbers(self, first: int, end: int, limit: int) -> list[int]:
        return [n for n, _ in zip(self._leaves.irange(first, end - 1), range(limit), strict=False)]

    def close(self) -> None:
        """The contents stay, so that the store can be opened again."""

"""What the reader of a file system provides, and the search for names that two of them share.

A reader raises `VolumeError`, with a clause for the user, if it can say nothing. Where only a part
cannot be read, it leaves that out, and notes a doubt. It never guesses.
"""

import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from enum import Enum

from nbdseq.files.disk import NONSENSE, Disk

DAMAGED_RECORDS = "some of the file system's own records are damaged"
DAMAGED_JOURNAL = "the journal is damaged, and the latest changes to files may be left out"
#: Deeper than any tree of these file systems.
MOST_LEVELS = 10


class Use(Enum):
    METADATA = 1
    FREE = 2


#: An inode's number or a `Use`, and an offset and a length on the disk.
Claim = tuple[int | Use, int, int]
#: A piece of an inode: its place in the file and on the disk, and its length.
Run = tuple[int, int, int]
#: For the place in the file: the piece lists other pieces, or is reserved and reads as zeroes.
MAP, UNWRITTEN = -1, -2


class FileSystem(ABC):
    #: What bytes are if all records could be read, and none claims them.
    unclaimed: Use

    def __init__(self, disk: Disk) -> None:
        self.disk = disk
        #: Why claims or names may be missing.
        self.doubt: str | None = None
        #: The latest changes could not be read, so what seems free may be a new file's.
        self.is_behind = False

    def note_behind(self, doubt: str) -> None:
        self.doubt, self.is_behind = doubt, True

    @abstractmethod
    def layout(self) -> Iterator[Claim]:
        """What is known without looking at files. Claims beside the damage may be left out."""

    @abstractmethod
    def contents(self, among: Collection[int] | None = None) -> Iterator[Claim]:
        """The claims of all inodes, or of these, each one's together."""

    @abstractmethod
    def paths(
        self, inodes: Collection[int], among: Collection[bytes] | None = None
    ) -> Iterator[tuple[int, bytes]]:
        """Their names. `among` says that only those are of interest."""

    @contextmanager
    def where_readable(self) -> Iterator[None]:
        try:
            yield
        except NONSENSE:
            self.doubt = self.doubt or DAMAGED_RECORDS


class TopDown(FileSystem):
    """Its inodes do not know their names, so those are searched for from the root."""

    root: int

    @abstractmethod
    def entries(self, folder: int) -> Iterator[tuple[bytes, int, bool]]:
        """Each name, its inode, and whether that is a folder."""

    @abstractmethod
    def links(self, inode: int) -> int:
        """How many names it has."""

    def paths(
        self, inodes: Collection[int], among: Collection[bytes] | None = None
    ) -> Iterator[tuple[int, bytes]]:
        missing = dict.fromkeys(inodes, 1)
        for inode in inodes:
            with self.where_readable():
                missing[inode] = self.links(inode)
        missing = {inode: links for inode, links in missing.items() if links}
        if missing.pop(self.root, 0):
            yield self.root, b"./"
        ways = {path[: at + 1] for path in among or () for at, c in enumerate(path) if c == 0x2F}
        # Only the folders on the way down are held, however many files there are.
        stack = [(self.root, b"", self._readable_entries(self.root))]
        while stack and missing:
            _, prefix, entries = stack[-1]
            for name, inode, is_folder in entries:
                if (inode not in missing and not is_folder) or name in (b".", b".."):
                    continue
                path = prefix + name + b"/" * is_folder
                if inode in missing and (among is None or path in among):
                    yield inode, path
                    missing[inode] -= 1
                    if not missing[inode]:
                        del missing[inode]
                is_wanted = is_folder and (among is None or path in ways)
                if is_wanted and all(inode != above for above, _, _ in stack):
                    stack.append((inode, path, self._readable_entries(inode)))
                    break
            else:
                stack.pop()

    def _readable_entries(self, folder: int) -> Iterator[tuple[bytes, int, bool]]:
        with self.where_readable():
            yield from self.entries(folder)


def number(layout: str, data: bytes, offset: int) -> int:
    value: int = struct.unpack_from(layout, data, offset)[0]
    return value


def require(condition: object) -> None:
    if not condition:
        raise ValueError("the file system's records make no sense")

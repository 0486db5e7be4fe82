"""ext4's journal, which has newer copies of some blocks while it is mounted, or after a crash."""

import struct
from collections.abc import Callable, Iterator

from ftl.core.errors import VolumeError
from nbdseq.files.base import DAMAGED_JOURNAL, number, require
from nbdseq.files.disk import UnreadableError

_MAGIC = b"\xc0\x3b\x39\x98"
_DESCRIPTOR, _COMMIT, _REVOKE = 1, 2, 5
_WIDE, _CHECKSUM_2, _CHECKSUM_3, _FAST_COMMIT, _KNOWN_FEATURES = 0x2, 0x8, 0x10, 0x20, 0x3F
_ESCAPED, _SAME_UUID, _LAST_TAG = 1, 2, 8
_FAST_HEAD = 9
_WRAP = 1 << 32


class Journal:
    def __init__(self, read: Callable[[int], bytes], note_gap: Callable[[str], None]) -> None:
        """`read` gives the journal's own blocks, and `note_gap` hears why changes are left out."""
        self._read, self._note_gap = read, note_gap
        #: By block: its place in the journal, whether it is escaped, and its transaction.
        self._copies: dict[int, tuple[int, bool, int]] = {}
        try:
            head = read(0)
        except UnreadableError:
            raise VolumeError("the start of the file system's journal is damaged") from None
        require(head.startswith(_MAGIC))
        self._end, self._first, sequence, start = struct.unpack_from(">4I", head, 16)
        self._features = number(">I", head, 40)
        if self._features & ~_KNOWN_FEATURES:
            raise VolumeError("the journal of this ext4 has features that nbdseq cannot read")
        if self._features & _FAST_COMMIT:
            self._end -= number(">I", head, 84) or 256
        if start:
            sequence = self._replay(start, sequence)
        if self._features & _FAST_COMMIT:
            self._look_for_fast_commits(sequence)

    def newer(self, block: int) -> bytes | None:
        """None if the block's own place is the best there is."""
        if not (copy := self._copies.get(block)):
            return None
        place, is_escaped, sequence = copy
        try:
            data = self._read(place)
        except UnreadableError:
            self._note_gap(DAMAGED_JOURNAL)
            return None
        # A transaction that has left the journal is in place, and its copies may be overwritten.
        oldest, start = struct.unpack_from(">II", self._read(0), 24)
        if not start or not _is_from(sequence, oldest):
            return None
        return _MAGIC + data[4:] if is_escaped else data

    def _replay(self, start: int, sequence: int) -> int:
        """Returns the first transaction that is not committed."""
        size = self._end - self._first
        places = (self._first + (start - self._first + step) % size for step in range(size))
        pending: dict[int, tuple[int, bool, int] | None] = {}
        is_lost = False
        for place in places:
            try:
                block = self._read(place)
            except UnreadableError:
                is_lost = True
                self._note_gap(DAMAGED_JOURNAL)
                continue
            kind, its = struct.unpack_from(">II", block, 4)
            if not block.startswith(_MAGIC):
                if is_lost:
                    continue
                break
            if is_lost and _is_from(its, sequence):
                # What was lost may have replaced any earlier copy.
                self._copies.clear()
                pending.clear()
                is_lost, sequence = False, its
            if its != sequence:
                break
            if kind == _DESCRIPTOR:
                for (target, is_escaped), at in zip(self._tags(block), places, strict=False):
                    pending[target] = at, is_escaped, sequence
            elif kind == _REVOKE:
                layout = ">Q" if self._features & _WIDE else ">I"
                for (target,) in struct.iter_unpack(layout, block[16 : number(">I", block, 12)]):
                    pending[target] = None
            elif kind == _COMMIT:
                for target, copy in pending.items():
                    if copy:
                        self._copies[target] = copy
                    else:
                        self._copies.pop(target, None)
                pending.clear()
                sequence = (sequence + 1) % _WRAP
        return sequence

    def _look_for_fast_commits(self, sequence: int) -> None:
        """They are not applied. A full commit makes them obsolete, within seconds if mounted."""
        try:
            tag, its = struct.unpack_from("<H6xI", self._read(self._end + 1))
        except UnreadableError:
            self._note_gap(DAMAGED_JOURNAL)
            return
        if tag == _FAST_HEAD and _is_from(its, sequence):
            self._note_gap("the latest changes to files are fast commits, which nbdseq cannot read")

    def _tags(self, block: bytes) -> Iterator[tuple[int, bool]]:
        features, at = self._features, 12
        is_wide = bool(features & _WIDE)
        size = 16 if features & _CHECKSUM_3 else 8 + 4 * is_wide + 2 * bool(features & _CHECKSUM_2)
        end = len(block) - 4 * bool(features & (_CHECKSUM_2 | _CHECKSUM_3))
        while at + size <= end:
            low, flags = struct.unpack_from(">I2xH", block, at)
            high = number(">I", block, at + 8) if is_wide else 0
            yield high << 32 | low, bool(flags & _ESCAPED)
            if flags & _LAST_TAG:
                return
            at += size if flags & _SAME_UUID else size + 16


def _is_from(sequence: int, first: int) -> bool:
    return (sequence - first) % _WRAP < _WRAP // 2

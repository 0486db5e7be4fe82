"""What matters of a staging, for carrying it between memory and the volume's directory."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ftl.core.units import BLOCK_BYTES, round_up
from ftl.engine.staging import ENTRY_TYPE, FLOOR, FLUSHED, MARKS_BYTES, Parts, latest_epoch, salt_of

#: Returns the bytes at an offset, of a length.
Read = Callable[[int, int], bytes]
#: An offset, and the bytes there.
Piece = tuple[int, bytes]


@dataclass(frozen=True)
class Image:
    parts: Parts
    marks: bytes = bytes(MARKS_BYTES)
    #: Free entries are zeroes. This and the notes go without the zeroes at their end.
    table: bytes = b""
    #: Of the slots that are in use.
    payloads: dict[int, bytes] = field(default_factory=dict)
    notes: bytes = b""

    @classmethod
    def read(cls, read: Read, size_bytes: int) -> "Image":
        parts, marks = Parts.within(size_bytes), read(0, MARKS_BYTES).ljust(MARKS_BYTES, b"\0")
        if not parts.groups:
            return cls(parts, marks)
        entries = np.frombuffer(read(BLOCK_BYTES, parts.payloads_at - BLOCK_BYTES), ENTRY_TYPE)
        used = entries["operation"].nonzero()[0].tolist()
        table = np.zeros_like(entries)
        table[used] = entries[used]
        payloads = {slot: read(parts.slot_at(slot), BLOCK_BYTES) for slot in used}
        notes = read(parts.notes_at, parts.size_bytes - parts.notes_at)
        return cls(parts, marks, table.tobytes().rstrip(b"\0"), payloads, notes.rstrip(b"\0"))

    def resized(self, parts: Parts) -> "Image":
        """Only while no slot is in use."""
        if parts == self.parts:
            return self
        notes = self.notes[: parts.size_bytes - parts.notes_at].rstrip(b"\0")
        return Image(parts, self.marks, notes=notes)

    def is_outdated_by(self, saved: "Image") -> bool:
        """Whether an earlier release, which ignores the link, has used the directory's since."""
        salt = salt_of(self.marks)
        return saved._latest_epoch(salt) > self._latest_epoch(salt)

    def _latest_epoch(self, salt: int) -> int:
        table = self.table.ljust(round_up(len(self.table), ENTRY_TYPE.itemsize), b"\0")
        return latest_epoch(self.marks, np.frombuffer(table, ENTRY_TYPE), salt)

    def lent_to(self, saved: "Image") -> "Image":
        """For a copy of the directory, which has `saved`, and may be older than this image. It
        gets the operations only if it has all that were flushed, and no word on what is synced."""
        marks = bytearray(saved.marks)
        marks[FLOOR] = self.marks[FLUSHED]
        notes = saved.resized(self.parts).notes
        return dataclasses.replace(self, marks=bytes(marks), notes=notes)

    def pieces(self) -> Iterator[Piece]:
        """All but the marks."""
        parts = self.parts
        for slot, payload in self.payloads.items():
            yield parts.slot_at(slot), payload
        yield BLOCK_BYTES, self.table.ljust(parts.payloads_at - BLOCK_BYTES, b"\0")
        yield parts.notes_at, self.notes.ljust(parts.size_bytes - parts.notes_at, b"\0")

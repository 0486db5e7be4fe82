"""blkparse's default output, in sectors.

One I/O appears as several events, so only one kind counts: Q (queued), which is what the file
system asked for. A trace whose start holds no Q was filtered; then D (issued) counts, or failing
that C (completed). Flush and FUA flags on a write are dropped, so that it stays one request.
"""

import re
from collections.abc import Sequence

from ftl.core.units import SECTOR_BYTES
from nbdseq.traces.fields import LineError, ShapeError, check_time, shown, whole
from nbdseq.traces.formats.base import Format, Request
from nbdseq.traces.requests import FLUSH, READ, TRIM, WRITE

_ACTIONS = {*"ABCDFGIMPQRSTUXZ", "UT"}
_MAX_REMEMBERED = 4096
_DEVICE = re.compile(r"\d+,\d+", re.ASCII)
_FLAGS = re.compile(r"[ABDEFMNPRSUWZ]+")
_SUMMARY = re.compile(
    r"(cpu ?\d+|total|events|throughput) \(.*\):"
    r"|(pc )?reads? (queued|dispatches|disp\.|requeued|req\.|completed|compl\.|merges|depth):"
    r"|(io unplugs|skips|(allocation|dispatch|completion) wait):"
    r"|input file .* added$|trace started at "
    r"|(?!\d+,\d).{1,20} \(\d+(, \.\.\.)?\)$",  # A process's heading, with -s.
    re.IGNORECASE,
)


def _with_device_joined(fields: list[str]) -> list[str]:
    """Commas as separators also cut the device's `8,0` in two."""
    if fields[0].isdecimal() and len(fields) > 1:
        return [f"{fields[0]},{fields[1]}", *fields[2:]]
    return fields


class Blkparse(Format):
    def __init__(self) -> None:
        self._counted = "Q"
        self._last_device: str | None = None
        self._queued_end: dict[str, int] = {}  # By process: where its last I/O ended.
        self._repeats: dict[tuple[str, str], tuple[int, int]] = {}

    def prepare(self, rows: Sequence[list[str]]) -> None:
        events = map(_with_device_joined, rows)
        seen = {event[5].upper() for event in events if event[8:9] == ["+"]}
        self._counted = next((action for action in "QDC" if action in seen), "Q")

    def parse(self, fields: list[str]) -> Request | None:
        if fields[0] != self._last_device:
            fields = _with_device_joined(fields)
            if not _DEVICE.fullmatch(fields[0]):
                if _SUMMARY.match(" ".join(fields)):
                    return None
                raise ShapeError(f"{shown(fields[0])} is not a device such as 8,0, nor a summary")
            self._last_device = fields[0]
        if len(fields) < 8:
            raise ShapeError(f"expected an event of 8 fields or more, found {len(fields)}")
        check_time(fields[3])
        action = fields[5].upper()
        if action == self._counted:
            return self._request(fields)
        if action not in _ACTIONS:
            raise LineError(f"action {shown(fields[5])} is not a blkparse event")
        if action in ("X", "R") and len(fields) >= 10:
            self._note_repeat(action, fields)
        return None

    def _request(self, fields: list[str]) -> Request | None:
        device, flags = fields[0], fields[6].upper()
        if not _FLAGS.fullmatch(flags):
            raise LineError(f"operation {shown(fields[6])} is not a set of RWBS flags")
        if not fields[-1].endswith("]"):
            raise LineError("the event is cut short: it does not end in [...]")
        sector = sectors = 0
        if fields[8:9] == ["+"]:
            sector, sectors = whole(fields[7], "offset"), whole(fields[9], "length")
        elif not any(field.startswith(("[", "(")) for field in fields[7:9]):
            raise LineError(f"expected 'sector + length', found {shown(' '.join(fields[7:]))}")
        if not sectors:  # A flush, or a SCSI command that moves no blocks.
            return (device, FLUSH, 0, 0) if flags[0] == "F" else None
        if self._is_repeat(fields, sector, sector + sectors):
            return None
        for flag, code in (("D", TRIM), ("W", WRITE), ("R", READ)):
            if flag in flags:
                return device, code, sector * SECTOR_BYTES, sectors * SECTOR_BYTES
        if "N" not in flags:
            raise LineError(f"operation {shown(fields[6])} is none of R, W, D and N")
        return None

    def _note_repeat(self, action: str, fields: list[str]) -> None:
        """Older kernels queue the rest of a split I/O again; a requeued one is issued again."""
        if action == "X" and self._counted == "Q":
            rest = whole(fields[9], "offset"), self._queued_end.get(fields[4], 0)
            self._repeats[fields[0], fields[4]] = rest
        elif action == "R" and self._counted == "D" and fields[8] == "+":
            sector = whole(fields[7], "offset")
            self._repeats[fields[0], fields[7]] = sector, sector + whole(fields[9], "length")
        if len(self._repeats) > _MAX_REMEMBERED:
            del self._repeats[next(iter(self._repeats))]

    def _is_repeat(self, fields: list[str], sector: int, end: int) -> bool:
        if len(self._queued_end) > _MAX_REMEMBERED:
            self._queued_end.clear()
        self._queued_end[fields[4]] = end
        source = fields[0], fields[4 if self._counted == "Q" else 7]
        return self._repeats.pop(source, None) == (sector, end)

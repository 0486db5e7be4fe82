"""Brings a point's blocks from the volume to its writer, in rounds, as a live migration does.

A large backlog is copied as it is, while the volume notes what changes meanwhile. The last round
takes what is left as of one moment. If a version of that moment has gone, another round follows.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers, runs
from ftl.core.errors import VolumeError
from ftl.format import digest
from ftl.format.checksums import DAMAGED, Checksums
from ftl.format.codecs import RAW, decompress
from nbdseq.backup import wire
from nbdseq.backup.chains import ZEROES, Chain
from nbdseq.backup.points import Level
from nbdseq.backup.retention import Reading
from nbdseq.backup.wire import GONE, LOST
from nbdseq.backup.writing import Writer

STEP_BLOCKS = 256
#: A moment is taken once no more than these wait. It may have more if copying gains nothing.
MOMENT_BLOCKS, _MOST_MOMENT_BLOCKS = 1 << 17, 1 << 20
_MOST_ROUNDS = 10
_SHARE, _LONGEST_STEP_SECONDS = 0.25, 2.0
_MARKED_AT_ONCE = 1 << 16
#: Gives a block's last good copy, or else zeroes.
GoodCopy = Callable[[int], bytes]


class Call(Protocol):
    def __call__(self, action: str, payload: bytes = b"", **given: Any) -> wire.Message:
        """Raises `VolumeError` if the server refuses."""


@dataclass(frozen=True)
class Outcome:
    clocks: Reading
    #: Fields of the header.
    facts: dict[str, Any]


class _Paced:
    """Leaves busy clients most of the server's time, and of the disk's."""

    def __init__(self, call: Call) -> None:
        self._call, self._rest_until = call, 0.0

    def __call__(self, action: str, payload: bytes = b"", **given: Any) -> wire.Message:
        time.sleep(max(0, self._rest_until - time.monotonic()))
        began_at = time.monotonic()
        facts, payload = self._call(action, payload, **given)
        if facts.get("is_busy"):
            self._rest_until = began_at + min(
                (time.monotonic() - began_at) / _SHARE, _LONGEST_STEP_SECONDS
            )
        return facts, payload


def mark(call: Call, blocks: Numbers) -> None:
    for start in range(0, len(blocks), _MARKED_AT_ONCE):
        call("mark", wire.pack(blocks[start : start + _MARKED_AT_ONCE]))


def mark_differences(call: Call, chain: Chain | None) -> None:
    """Between the volume's map and a point, or else emptiness. This finds the changes that nobody
    has followed: those before a crash, of a rollback or a recovery, or of another program."""
    first, end = 0, 1
    while first < end:
        facts, payload = call("scan", first=first)
        numbers, checksums, stamps = wire.unpack(payload, 3)
        blocks, stop, end = numbers.astype(np.int64), facts["stop"], facts["end"]
        differs = np.ones(len(blocks), bool)
        if chain:
            theirs = np.zeros(len(blocks), np.uint32)
            for stored, their_checksums in chain.index(first, stop):
                mapped = np.isin(stored, blocks, assume_unique=True)
                theirs[blocks.searchsorted(stored[mapped])] = their_checksums[mapped]
                mark(call, stored[~mapped])
            differs = (digest.telling(checksums) != digest.telling(theirs)) & (checksums != DAMAGED)
            # One new version in four billion has the checksum of the old. Its stamp tells.
            since = chain.points[-1].header.clock
            differs |= (stamps.astype(np.int64) - since - 1) % (1 << 32) < facts["clock"] - since
        mark(call, blocks[differs])
        first = stop


def transfer(direct: Call, writer: Writer, good_copy: GoodCopy) -> Outcome:
    """All that has changed or been marked."""
    before = None
    # Later rounds race the clients, so only the first gives way to them.
    for call in _Paced(direct), *[direct] * (_MOST_ROUNDS - 1):
        count = call("count")[0]["count"]
        gains = before is None or count < before * 3 // 4
        if count > (MOMENT_BLOCKS if gains else _MOST_MOMENT_BLOCKS):
            before, first = count, 0
            while len(blocks := _store(writer, call("copy", first=first, most=STEP_BLOCKS))[0]):
                first = int(blocks[-1]) + 1
        elif outcome := _last_round(call, writer, good_copy):
            return outcome
    raise VolumeError("the volume changes faster than the target takes the changes")


def _last_round(call: Call, writer: Writer, good_copy: GoodCopy) -> Outcome | None:
    facts, payload = call("capture")
    clocks, damaged = Reading.now(), wire.unpack(payload, 1)[0].astype(np.int64)
    lost, their_checksums, is_whole = [NO_NUMBERS], [np.empty(0, np.uint32)], True
    while len((step := _store(writer, call("read", most=STEP_BLOCKS)))[0]):
        blocks, checksums, codecs = step
        is_whole &= GONE not in codecs
        lost.append(blocks[codecs == LOST])
        their_checksums.append(checksums[codecs == LOST])
    if not is_whole:
        mark(call, np.concatenate(lost))
        return None
    doubtful = [damaged]
    for blocks, checksums in zip(lost, their_checksums, strict=True):
        inexact = _carry_over(writer, good_copy, blocks, checksums)
        facts["digest"] -= digest.digest(blocks[inexact], checksums[inexact])
        doubtful.append(blocks[inexact])
    damaged = np.unique(np.concatenate(doubtful))
    facts["digest"] %= digest.MODULUS
    facts["damaged"] = [[damaged.item(start), end - start] for start, end in runs(damaged)]
    return Outcome(clocks, facts)


def _store(writer: Writer, message: wire.Message) -> tuple[Numbers, Entries, Entries]:
    """Returns the step's blocks, checksums and codecs."""
    facts, payload = message
    table = wire.unpack(payload, 4, facts["count"])
    numbers, checksums, codecs, lengths = table
    blocks, read = numbers.astype(np.int64), (codecs != LOST) & (codecs != GONE)
    ends = table.nbytes + lengths.cumsum(dtype=np.int64)
    spans = zip((ends - lengths)[read].tolist(), ends[read].tolist(), strict=True)
    contents = _decode(codecs[read].tolist(), (payload[start:end] for start, end in spans))
    expected = checksums[read]
    if ((Checksums.many(contents) != expected) & (expected != 0)).any():
        raise VolumeError("a block has been damaged in memory, on its way from the server")
    writer.add(blocks[read], expected, contents)
    return blocks, checksums, codecs


def _decode(codecs: list[int], frames: Iterable[bytes]) -> list[bytes]:
    return [
        frame if codec == RAW else decompress(codec, frame) or b""
        for codec, frame in zip(codecs, frames, strict=True)
    ]


def _carry_over(
    writer: Writer, good_copy: GoodCopy, blocks: Numbers, checksums: Entries
) -> Numbers:
    """Gives unreadable blocks their last good copies. Returns the rows where that may not be the
    version which the volume has lost."""
    inherits = writer.level == Level.ORDINARY
    copies = [ZEROES] * len(blocks)
    if checksums.any() or not inherits:
        copies = list(map(good_copy, blocks.tolist()))
    found = Checksums.many(copies)
    rows = ((found == checksums) | (not inherits)).nonzero()[0]
    writer.add(blocks[rows], found[rows], [copies[row] for row in rows.tolist()])
    inexact: Numbers = (found != checksums).nonzero()[0]
    return inexact

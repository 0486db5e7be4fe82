"""Finds the appends made after the last WAL record.

They can only be in the segments that were open then, or in those that were next to be opened.
"""

import numpy as np

from ftl.core.errors import DamageError
from ftl.format.parity import WIDTH
from ftl.format.summary import Summary
from ftl.layouts.log.heads import Head
from ftl.layouts.log.recovery.scanner import Scanner

_STALE = "the volume directory is older than its data"


def find_tail(
    scanner: Scanner,
    heads: list[Head],
    candidates: list[list[int]],
    after: int,
    *,
    commit: int,
    synced: int,
) -> tuple[list[Summary], int]:
    """The appends after a WAL record, in order, and the last of them that is known to be synced."""
    segment_blocks = scanner.geometry.segment_blocks
    tail: list[Summary] = []
    strays: list[Summary] = []

    def follow(head: Head, generation: int | None, *, search: bool) -> bool:
        where = head.segment, head.position, generation, after
        chain = scanner.chain(*where) if search or scanner.plain_chain(*where) else []
        tail.extend(chain)
        if chain or search:
            end = head.position + sum(summary.length for summary in chain)
            strays.extend(s for s in _strays(scanner, head.segment, end) if s.sequence > after)
        return bool(chain)

    for head in heads:
        first = scanner.summary_at(head.segment * segment_blocks)
        if first and first.sequence > after:
            raise DamageError(_STALE)
        follow(head, head.generation, search=True)
    for segments in candidates:
        found = True
        for segment in segments:
            # A damaged first summary hides a segment, so the one after each used one is searched.
            found = follow(Head(segment, 0, 0, 0), None, search=found)

    if any(summary.commit > commit for summary in tail + strays):
        raise DamageError(_STALE)
    durable = max(after, synced, *(s.durable for s in tail + strays))
    if sum(summary.sequence <= durable for summary in tail) < durable - after:
        raise DamageError("flushed appends are missing from the end of the log")
    return sorted(tail, key=lambda summary: summary.sequence), durable


def _strays(scanner: Scanner, segment: int, position: int) -> list[Summary]:
    """A healed run stays unreadable until the log gets there again. More might hide something."""
    if scanner.source.has_parity():
        found = list((searcher := scanner.tolerant()).strays(segment, position))
        if len(searcher.unreadable) <= WIDTH:
            return found
    return list(scanner.strays(segment, position))


def refuse_missing_append(
    scanner: Scanner, address: int, sequence: int, checksum: int, at: int = 0, word: int = 0
) -> None:
    """The last append that the WAL knows must be there. Damage to one of its blocks is borne."""
    try:
        summary = scanner.summary_at(address)
        if not (summary and summary.sequence >= sequence) and (mending := scanner.mending()):
            summary = mending.summary_at(address)
        if summary:
            found = summary.sequence == sequence and checksum in summary.checksums
        elif at == address:
            # All of it was in that one block, so the append before it must speak for it.
            chain = scanner.chain(address // scanner.geometry.segment_blocks)
            found = any(
                (each.address + each.length, each.sequence + 1) == (address, sequence)
                for each in chain[-1:]
            )
        else:
            block = np.array([at or address + 1]), np.array([word]), np.array([checksum], np.uint32)
            found = bool(scanner.verified(*block))
    except OSError:
        # A bad sector is no sign of other data.
        return
    if summary and summary.sequence > sequence:
        raise DamageError(_STALE)
    if not found:
        raise DamageError("the data is older than the volume directory, or has lost its end")

"""Holds a stretch of the device against the parity in it. All of this waits for I/O.

Headers are found by their looks, since the summaries that lead to them may be what is damaged.
"""

from dataclasses import dataclass, field

import numpy as np

from ftl.core.buffers import aligned_bytes, block_views
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Source, read_what_is_readable
from ftl.format.parity import WIDTH, Header, as_words
from ftl.format.summary import Summary

_READ_AT_ONCE = 32
#: Beyond this the device has more than bad sectors, and each further try may take seconds.
_MOST_UNREADABLE = 6 * WIDTH


@dataclass
class Stripe:
    header: Header
    #: The addresses that are wrong or unreadable, and the right bytes for those that have any.
    bad: list[int]
    mended: dict[int, bytes]


@dataclass
class Survey:
    stripes: list[Stripe] = field(default_factory=list)
    unreadable: set[int] = field(default_factory=set)


def survey(source: Source, volume_id: bytes, first: int, count: int) -> Survey:
    """Of whole stripes. A fault counts only if the medium itself gives it a second time."""
    found = _look(source, volume_id, first, count)
    if found.unreadable or any(stripe.bad for stripe in found.stripes):
        source.evict(first * BLOCK_BYTES, count * BLOCK_BYTES)
        return _look(source, volume_id, first, count)
    return found


def _look(source: Source, volume_id: bytes, first: int, count: int) -> Survey:
    buffer, found = aligned_bytes(count * BLOCK_BYTES), Survey()
    views, rows = block_views(buffer), as_words(buffer)
    try:
        source.read(first * BLOCK_BYTES, [buffer])
    except OSError:
        for start in range(0, count, _READ_AT_ONCE):
            piece, at = views[start : start + _READ_AT_ONCE], first + start
            failed = read_what_is_readable(source, at * BLOCK_BYTES, piece)
            found.unreadable.update(at + index for index in failed)
            if len(found.unreadable) > _MOST_UNREADABLE:
                found.unreadable.update(range(at + len(piece), first + count))
                break
        rows[[address - first for address in found.unreadable]] = 0
    latest = 0
    for place in np.flatnonzero(rows[:, 0] == int.from_bytes(volume_id[:8], "little")).tolist():
        if summary := Summary.decode(views[place], volume_id, first + place):
            latest = max(latest, summary.sequence)
        # Behind a later append, a header is left from an earlier filling or a torn write.
        elif (header := Header.decode(views[place], volume_id, first + place)) and (
            header.sequence >= latest and header.first >= first
        ):
            covered = rows[header.first - first : place]
            lacking = {at - header.first for at in found.unreadable if at >= header.first}
            bad = sorted({*header.wrong(covered), *filter(len(covered).__gt__, lacking)})
            addresses = [header.first + position for position in bad]
            found.stripes.append(Stripe(header, addresses, header.mend(covered, bad)))
    return found

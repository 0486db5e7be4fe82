"""What parity has to say of a whole segment, and finishing the stripes that a crash has left."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ftl.core.buffers import block_views
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import read_bytes
from ftl.format.parity import (
    ROW_WORDS,
    TRAILER_BLOCKS,
    WIDTH,
    as_words,
    checksums_of,
    fold,
    trailer,
)
from ftl.format.summary import Summary
from ftl.layouts.log.healing.source import Mendable
from ftl.layouts.log.healing.survey import Stripe


class Fault(NamedTuple):
    """Of one stripe. Its live blocks may all be sound."""

    generation: int
    bad: list[int]
    #: Those of the bad addresses that parity has the right bytes for, or that hold only parity.
    mendable: list[int]

    @classmethod
    def of(cls, stripe: Stripe) -> "Fault":
        return cls(stripe.header.generation, stripe.bad, list(stripe.mended))


def faults_in(source: Mendable, chain: list[Summary]) -> list[Fault]:
    """Waits for I/O. The appends must have been written."""
    faults = []
    for summary, stripe in _stripes(source, chain):
        last = summary.address + summary.length - 1
        if stripe is None:
            # The page cache may have kept what a glitch gave it.
            source.evict(summary.address * BLOCK_BYTES, summary.length * BLOCK_BYTES)
            _, stripe = next(_stripes(source, [summary]))
        fault = Fault.of(stripe) if stripe else Fault(summary.generation, [last], [last])
        if not all(map(source.is_unfinished, fault.bad)):
            faults.append(fault)
    return faults


def finish(source: Mendable, appends: list[tuple[Summary, int]]) -> None:
    """Waits for I/O. Completes appends that count, though parts of them may never have reached the
    device. Each comes with the first address of its stripe. Only what is wrong is written."""
    ordered = sorted(appends, key=lambda append: append[0].address)
    for _, near in groupby(ordered, lambda append: append[0].address // source.stripe_blocks):
        together = list(near)
        stripes = source.survey(together[0][0].address).stripes
        right = {at: block for stripe in stripes for at, block in stripe.mended.items()}
        for summary, first in together:
            end = summary.address + summary.length
            own = next((each for each in stripes if _ends_with(each, summary)), None)
            left = [at for at in own.bad if at not in right] if own else [end - 1]
            # Parity that is made anew would vouch for any damage in the stripe.
            if summary.ends_stripe and left and all(map(source.is_unfinished, left)):
                right |= _trailer_for(source, summary, first)
            for address in range(summary.address, end):
                if address in right:
                    source.device.write(address * BLOCK_BYTES, [right[address]])


def _trailer_for(source: Mendable, summary: Summary, first: int) -> dict[int, bytes]:
    end = summary.address + summary.length - TRAILER_BLOCKS
    try:
        mended = source.mended(quietly=True) or source
        rows = as_words(read_bytes(mended, first * BLOCK_BYTES, (end - first) * BLOCK_BYTES))
    except OSError:
        return {}
    fold(columns := np.zeros((WIDTH, ROW_WORDS), np.uint64), rows, 0)
    ages = summary.sequence, summary.generation
    made = trailer(source.volume_id, first, ages, columns, [checksums_of(rows)])
    return dict(enumerate(map(bytes, block_views(memoryview(made))), end))


def _stripes(source: Mendable, chain: list[Summary]) -> Iterator[tuple[Summary, Stripe | None]]:
    surveyed, stripes = -1, []
    for summary in chain:
        if summary.ends_stripe:
            if surveyed != (surveyed := summary.address // source.stripe_blocks):
                stripes = source.survey(summary.address).stripes
            yield summary, next((each for each in stripes if _ends_with(each, summary)), None)


def _ends_with(stripe: Stripe, summary: Summary) -> bool:
    last = summary.address + summary.length - 1
    return (stripe.header.address, stripe.header.sequence) == (last, summary.sequence)

"""What recorded requests cost an emulated card in the long run.

A card puts much of its copying off, so the requests are repeated: first until it has received its
own size, and then, counting, until it has received half as much again.
"""

from collections import defaultdict
from itertools import count
from typing import NamedTuple

import numpy as np

from ftl.devices.nand import NandSettings, hollow_nand
from tests.rigs.card import PAGE_BYTES, pages_of
from tests.rigs.recording import FLUSH, TRIM

CARDS = ("nand-fast", "nand-page")
ERASE_BLOCK_BYTES = 1 << 20

_WIDTH = ERASE_BLOCK_BYTES // PAGE_BYTES
_BLANK = memoryview(bytes(ERASE_BLOCK_BYTES))
_WRITE, _TRIM, _FILLER = range(3)


class _Piece(NamedTuple):
    kind: int
    erase_block: int
    first: int
    after: int


def _pieces(requests):
    for request in requests:
        pages = pages_of(request)
        page = pages.start
        while request.kind != FLUSH and page < pages.stop:
            erase_block, first = divmod(page, _WIDTH)
            after = min(_WIDTH, first + pages.stop - page)
            yield _Piece(_TRIM if request.kind == TRIM else _WRITE, erase_block, first, after)
            page += after - first


def _without_seams(pieces, may_be_log):
    """A recording begins and ends while a log is partway through an erase block.

    Each repeat would pay for a merge there that no real run has, so fillers write the other part.
    """
    runs = defaultdict(list)
    for index, (kind, erase_block, first, after) in enumerate(pieces):
        if kind == _WRITE and may_be_log(erase_block):
            if runs[erase_block] and runs[erase_block][-1][1] == first:
                runs[erase_block][-1][1::2] = after, index
            else:
                runs[erase_block].append([first, after, index, index])
    placed = list(enumerate(pieces))
    for erase_block, found in runs.items():
        first, after, index, _ = found[0]
        if first and after == _WIDTH:
            placed.append((index - 0.5, _Piece(_FILLER, erase_block, 0, first)))
        first, after, _, index = found[-1]
        if not first and after < _WIDTH:
            placed.append((index + 0.25, _Piece(_FILLER, erase_block, after, _WIDTH)))
    return [piece for _, piece in sorted(placed)]


def _whole_erase_blocks(extents, size_bytes):
    owned = np.zeros(size_bytes // PAGE_BYTES, bool)
    for first, after in extents:
        owned[first:after] = True
    return np.flatnonzero(owned.reshape(-1, _WIDTH).all(axis=1)).tolist()


def _programmed(card):
    return card.counters()["nand"]["pages_programmed"]


def _play(card, pieces, moves):
    """Returns the pages programmed, but for those of the fillers."""
    start = _programmed(card)
    for kind, erase_block, first, after in pieces:
        offset = (moves.get(erase_block, erase_block) * _WIDTH + first) * PAGE_BYTES
        length = (after - first) * PAGE_BYTES
        if kind == _WRITE:
            card.write(offset, [_BLANK[:length]])
        elif kind == _TRIM:
            card.discard(offset, length)
        else:
            start -= _programmed(card)
            card.write(offset, [_BLANK[:length]])
            start += _programmed(card)
    return _programmed(card) - start


def received_pages(requests):
    return sum(after - first for kind, _, first, after in _pieces(requests) if kind == _WRITE)


def programmed_pages(kind, size_bytes, before, counted, log=None):
    """The mean for one repeat of `counted`, on a card that was written full and then got `before`.

    `log` is the extents of a file that is written round and round. Each repeat goes on to new erase
    blocks of it, since a page-mapped card would find the same few far easier to reclaim.
    """
    settings = NandSettings.parse(f"tlc,planes=2,erase-block={ERASE_BLOCK_BYTES}")
    card = hollow_nand(kind, size_bytes, settings)
    for offset in range(0, size_bytes, ERASE_BLOCK_BYTES):
        card.write(offset, [_BLANK])
    _play(card, _pieces(before), {})

    ring = _whole_erase_blocks(log or (), size_bytes)
    in_ring = set(ring)
    pieces = _without_seams(list(_pieces(counted)), lambda block: not log or block in in_ring)
    used = sorted({piece.erase_block for piece in pieces} & in_ring)
    size_in_repeats = size_bytes / PAGE_BYTES / received_pages(counted)
    costs = []
    for repeat in count():
        start = repeat * len(used)
        moves = {block: ring[place % len(ring)] for place, block in enumerate(used, start)}
        cost = _play(card, pieces, moves)
        if repeat >= size_in_repeats:
            costs.append(cost)
        if len(costs) >= size_in_repeats / 2:
            return sum(costs) / len(costs)

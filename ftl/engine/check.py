"""Verifies the stored blocks for `check`, whether the volume is at rest or clients are writing."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import Entries, Mask, Numbers
from ftl.core.findings import Findings
from ftl.engine.fetch import Fetcher
from ftl.format.checksums import DAMAGED
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, ZERO

#: Told how much of long work is done, and of how much. It may hold the work back, or end it.
Step = Callable[[int, int], Awaitable[None]]
#: Given the ids, addresses and frame words that some versions had: the ids that they have now.
Follow = Callable[[Numbers, Entries | Numbers, Entries | Numbers], Numbers]

#: A client's request may have to wait for one such read.
_BLOCKS_AT_ONCE = 256


@dataclass(eq=False)
class Check:
    """One pass over a volume. Its layout says in which order, and adds the faults of its own."""

    _fetcher: Fetcher
    _current_map: Callable[[], BlockMap]
    _step: Step
    #: How many blocks there were to verify at the start.
    _total: int
    _follow: Follow = lambda ids, addresses, words: ids

    def __post_init__(self) -> None:
        self.faults: list[str] = []
        self._done = 0
        #: For each id, address and frame word that has failed: whether the read itself did.
        self._failed: dict[tuple[int, int, int], bool] = {}

    async def step(self) -> None:
        await self._step(min(self._done, self._total), self._total)

    async def verify(self, ids: Numbers, *, uncached: bool = True) -> None:
        """Wherever they are by now. Give them in device order."""
        look = self._current_map().look
        listed = await look(lambda: self._current_map().get(ids))
        for start in range(0, len(ids), _BLOCKS_AT_ONCE):
            rows = slice(start, start + _BLOCKS_AT_ONCE)
            part, entries = await look(partial(self._find, ids[rows], listed[rows]))
            order = entries[:, ADDRESS].argsort(kind="stable")
            order = order[entries[order, ADDRESS] > ZERO]
            fetched = await self._fetcher.start(entries[order], uncached=uncached)
            for index, error in fetched.failed.items():
                row = order.item(index)
                version = part.item(row), entries.item(row, ADDRESS), entries.item(row, FRAME)
                self._failed[version] = error is not None
            self._done += len(part)
            await self.step()

    async def walk(self, unverified: Callable[[Entries], Mask] | None = None) -> None:
        """Go through the whole map, and verify these blocks, or all of them."""
        first, block_map = 0, self._current_map()
        end = block_map.end_id
        while first < end:
            ids, entries, first = await block_map.look(partial(block_map.step, first, end))
            chosen = unverified(entries) if unverified else entries[:, ADDRESS] > ZERO
            # One may have been given up meanwhile, and moved to where this pass had been.
            rows = (chosen | _is_given_up(entries)).nonzero()[0]
            await self.verify(ids[rows[entries[rows, ADDRESS].argsort()]])
            await self.step()

    def findings(self) -> Findings:
        """Without the blocks that have been overwritten since, or moved whole."""
        block_map = self._current_map()
        ids, addresses, words = np.array(list(self._failed), np.int64).reshape(-1, 3).T
        ids, unreadable = self._follow(ids, addresses, words), [*self._failed.values()]
        entries = block_map.get(ids)
        remain = (entries[:, ADDRESS] == addresses) | _is_given_up(entries)
        damaged, unread = ids[remain], ids[remain & np.array(unreadable, bool)]
        return Findings(np.unique(damaged).tolist(), self.faults, np.unique(unread).tolist())

    def _find(self, ids: Numbers, listed: Entries) -> tuple[Numbers, Entries]:
        block_map = self._current_map()
        ids = self._follow(ids, listed[:, ADDRESS], listed[:, FRAME])
        return ids, block_map.get(ids)


def _is_given_up(entries: Entries) -> Mask:
    given_up: Mask = (entries[:, CHECKSUM] == DAMAGED) & (entries[:, ADDRESS] > ZERO)
    return given_up

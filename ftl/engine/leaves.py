"""Brings in the leaves that a write will change, before the step in which nothing may wait."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.runtime import Future, Runtime, Signal
from ftl.engine.layout import Layout
from ftl.engine.staging import Staging
from ftl.map.block_map import BlockMap
from ftl.map.leaf import LEAF_BLOCKS

#: Up to so many blocks are looked at one by one, which is quicker than NumPy is.
_FEW_BLOCKS = 32


@dataclass(eq=False)
class LeafLoader:
    _map: BlockMap
    _layout: Layout
    _staging: Staging
    _runtime: Runtime
    _progress: Signal

    def __post_init__(self) -> None:
        #: Meanwhile no block may be staged.
        self.is_busy = False
        self._has_loaded = False

    def is_ready(self) -> bool:
        """Whether the unsorted blocks may be sealed now. If not, progress tells when."""
        staging = self._staging
        if self.is_busy or self._has_loaded:
            # Even after a failure, which sealing will meet too.
            self._has_loaded = False
            return not self.is_busy
        if len(staging.unsorted) > _FEW_BLOCKS:
            blocks = staging.table["block"][np.array(staging.unsorted)].astype(np.int64)
        elif self._map.has_leaves(few := staging.unsorted_blocks()):
            return True
        else:
            blocks = np.array(few, np.int64)
        loading = self._runtime.spawn(self._map.prefetch(partial(self._read, blocks)))
        if not loading.done:
            self.is_busy = True
            staging.revoke_credits()
            loading.when_done(self._loaded)
        return loading.done

    async def load(self, first: int, end: int) -> None:
        """For a range of no more than a step's leaves."""
        await self._map.prefetch(partial(self._read, np.arange(first, end, LEAF_BLOCKS)))

    def _read(self, blocks: Numbers) -> None:
        self._map.get(blocks)
        self._layout.consult_map(blocks)

    def _loaded(self, loading: Future[None]) -> None:
        self.is_busy, self._has_loaded = False, True
        self._progress.notify()

"""Keeps the catalog, and has the snapshots' maps follow it."""

from typing import Any

import numpy as np

from ftl.format.catalog import Catalog, Page
from ftl.format.checksums import Checksums
from ftl.map.block_map import BlockMap
from ftl.map.leaf import CHECKSUM
from ftl.map.snapshots import MAP_KEYS, PAGES_BASE, SnapshotMaps


class Pages:
    def __init__(self, block_map: BlockMap, maps: SnapshotMaps, checksums: Checksums) -> None:
        self._map, self.maps = block_map, maps
        self._checksums = checksums
        self.catalog = Catalog()
        #: The pages that the WAL has not been told of.
        self._changed: set[int] = set()

    def adopt(self, pages: dict[int, Page]) -> None:
        catalog, maps = self.catalog, self.maps
        known = set(catalog.rollbacks)
        catalog.update(pages)
        self._changed.update(pages)
        maps.follow([snapshot.era for snapshot in catalog.snapshots], catalog.era)
        targets = [rollback.to for rollback in catalog.rollbacks if rollback not in known]
        targets += [] if maps.rolling_back_to is None else [maps.rolling_back_to]
        maps.rolling_back_to = min(targets, default=None)

    def encode(self, number: int) -> bytes:
        """A page that was lost with its block is empty."""
        return self.catalog.pages.get(number, Page()).encode()

    def are_current(self) -> bool:
        """Whether each page is the one that the map points at."""
        for keys, entries, _ in self._map.walk(PAGES_BASE, PAGES_BASE + MAP_KEYS):
            blocks = [self.encode(key - PAGES_BASE) for key in keys.tolist()]
            if not np.array_equal(self._checksums.many(blocks), entries[:, CHECKSUM]):
                return False
        return True

    def begin_commit(self, *, whole: bool) -> dict[str, Any]:
        """Keys for the layout's state. A volume that never had a snapshot has none."""
        if not self.maps.era:
            return {}
        pages, changed, self._changed = self.catalog.pages, self._changed, set()
        listed = [[number, pages[number].describe()] for number in (pages if whole else changed)]
        return {"snapshots": self.maps.state(), "pages": listed}

    def restore(self, state: dict[str, Any]) -> None:
        if "snapshots" in state:
            self.maps.restore(state["snapshots"])
        if state.get("pages"):
            self.catalog.update({number: Page.of(page) for number, page in state["pages"]})

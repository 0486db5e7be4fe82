"""Keeps the catalog, and has the snapshots' maps follow it."""

from typing import Any

import numpy as np

from ftl.format.catalog import Catalog, CatalogBlock
from ftl.format.checksums import Checksums
from ftl.map.block_map import BlockMap
from ftl.map.leaf import CHECKSUM
from ftl.map.snapshots import CATALOG_BASE, MAP_IDS, SnapshotMaps


class CatalogBlocks:
    def __init__(self, block_map: BlockMap, maps: SnapshotMaps, checksums: Checksums) -> None:
        self._map, self.maps = block_map, maps
        self._checksums = checksums
        self.catalog = Catalog()
        #: The blocks that the WAL has not been told of.
        self._changed: set[int] = set()

    def adopt(self, blocks: dict[int, CatalogBlock]) -> None:
        catalog, maps = self.catalog, self.maps
        known = set(catalog.rollbacks)
        catalog.update(blocks)
        self._changed.update(blocks)
        maps.follow([snapshot.era for snapshot in catalog.snapshots], catalog.era)
        targets = [rollback.to for rollback in catalog.rollbacks if rollback not in known]
        targets += [] if maps.rolling_back_to is None else [maps.rolling_back_to]
        maps.rolling_back_to = min(targets, default=None)

    def encode(self, number: int) -> bytes:
        """A catalog block that was lost is empty."""
        return self.catalog.blocks.get(number, CatalogBlock()).encode()

    def are_current(self) -> bool:
        """Whether each block is the one that the map points at."""
        for ids, entries, _ in self._map.walk(CATALOG_BASE, CATALOG_BASE + MAP_IDS):
            contents = [self.encode(entry_id - CATALOG_BASE) for entry_id in ids.tolist()]
            if not np.array_equal(self._checksums.many(contents), entries[:, CHECKSUM]):
                return False
        return True

    def begin_commit(self, *, whole: bool) -> dict[str, Any]:
        """Fields for the layout's state. A volume that never had a snapshot has none."""
        if not self.maps.era:
            return {}
        blocks, changed, self._changed = self.catalog.blocks, self._changed, set()
        listed = [[number, blocks[number].describe()] for number in (blocks if whole else changed)]
        return {"snapshots": self.maps.state(), "pages": listed}

    def restore(self, state: dict[str, Any]) -> None:
        if "snapshots" in state:
            self.maps.restore(state["snapshots"])
        if state.get("pages"):
            self.catalog.update(
                {number: CatalogBlock.of(block) for number, block in state["pages"]}
            )

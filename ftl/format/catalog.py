"""The catalog: which snapshots a volume has, and what rollbacks have undone.

It is cut into catalog blocks. Every change rewrites a single block, and so is atomic. A rollback
destroys later snapshots without touching their blocks, by naming the eras that it undoes.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple

from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer

#: A full block must still fit once its era has more digits.
_FULL_BYTES = BLOCK_BYTES - 16


class Snapshot(NamedTuple):
    name: str
    #: It has the writes of this era and of earlier ones. No era is used twice.
    era: int
    created_at: float
    size_bytes: int


class Rollback(NamedTuple):
    #: It undoes the eras after the first, up to and with the second.
    to: int
    through: int
    #: The sequence number of the last append before it.
    after: int


@dataclass(frozen=True)
class CatalogBlock:
    #: The era that began, or went on, with its last change.
    era: int = 0
    snapshots: tuple[Snapshot, ...] = ()
    rollbacks: tuple[Rollback, ...] = ()

    def describe(self) -> dict[str, Any]:
        return {"era": self.era, "snapshots": self.snapshots, "rollbacks": self.rollbacks}

    @classmethod
    def of(cls, described: dict[str, Any]) -> "CatalogBlock":
        return cls(
            described["era"],
            tuple(Snapshot(*each) for each in described["snapshots"]),
            tuple(Rollback(*each) for each in described["rollbacks"]),
        )

    def encode(self) -> bytes:
        return json.dumps(self.describe(), separators=(",", ":")).encode().ljust(BLOCK_BYTES, b"\0")

    @classmethod
    def decode(cls, data: Buffer) -> "CatalogBlock | None":
        try:
            return cls.of(json.loads(bytes(data).rstrip(b"\0")))
        except (ValueError, TypeError, KeyError, RecursionError):
            return None


class Catalog:
    def __init__(self) -> None:
        self.blocks: dict[int, CatalogBlock] = {}
        #: Oldest first.
        self.snapshots: list[Snapshot] = []
        self.rollbacks: list[Rollback] = []
        self.era = 0

    def update(self, blocks: dict[int, CatalogBlock]) -> None:
        self.blocks |= blocks
        known = self.blocks.values()
        self.era = max((block.era for block in known), default=0)
        self.rollbacks = [each for block in known for each in block.rollbacks]
        listed = (each for block in known for each in self._standing(block))
        self.snapshots = sorted(listed, key=lambda each: each.era)

    def adding(self, item: Snapshot | Rollback, era: int) -> tuple[int, CatalogBlock]:
        """The first block that has room for it, as that would then be."""

        def candidates() -> Iterator[tuple[int, CatalogBlock]]:
            for number in count():
                block = self.blocks.get(number, CatalogBlock())
                snapshots, rollbacks = self._standing(block), block.rollbacks
                if isinstance(item, Snapshot):
                    yield number, CatalogBlock(era, (*snapshots, item), rollbacks)
                else:
                    yield number, CatalogBlock(era, snapshots, (*rollbacks, item))

        return next(
            (number, block)
            for number, block in candidates()
            if len(block.encode().rstrip(b"\0")) <= _FULL_BYTES
        )

    def removing(self, snapshot: Snapshot, era: int) -> tuple[int, CatalogBlock]:
        number, block = next(item for item in self.blocks.items() if snapshot in item[1].snapshots)
        others = tuple(each for each in block.snapshots if each != snapshot)
        return number, replace(block, era=era, snapshots=others)

    def _standing(self, block: CatalogBlock) -> tuple[Snapshot, ...]:
        return tuple(
            each
            for each in block.snapshots
            if not any(undone.to < each.era <= undone.through for undone in self.rollbacks)
        )

"""The index at the end of a segment's object: excerpts of the blocks that the device's owner picks.

A walk through those blocks then costs one small request per segment, however many that has.
"""

from collections.abc import Callable
from concurrent.futures import Executor, Future

from xxhash import xxh3_64_digest

from ftl.core.units import BLOCK_BYTES
from ftl.devices.s3.inventory import Inventory, Row
from ftl.devices.s3.service import MissingError

_CHECKSUM_BYTES = 8
_AHEAD_SEGMENTS = 64

#: Given a segment's blocks, says which are worth a copy: by number, and how each begins.
PickExcerpts = Callable[[memoryview], dict[int, bytes]]


def build_index(excerpts: dict[int, bytes]) -> bytes:
    """A checksum, then for each excerpt its block, its length, and itself."""
    parts: list[bytes] = []
    for block, excerpt in excerpts.items():
        parts += [block.to_bytes(4, "little"), len(excerpt).to_bytes(2, "little"), excerpt]
    body = b"".join(parts)
    return body and xxh3_64_digest(body) + body


def parse_index(index: bytes) -> dict[int, bytes]:
    """Empty if it is damaged."""
    excerpts: dict[int, bytes] = {}
    at = _CHECKSUM_BYTES
    if index[:at] == xxh3_64_digest(index[at:]):
        while at < len(index):
            end = at + 6 + int.from_bytes(index[at + 4 : at + 6], "little")
            excerpts[int.from_bytes(index[at : at + 4], "little")] = index[at + 6 : end]
            at = end
    return excerpts


class IndexReader:
    """Fetches indexes ahead of one thread that walks the segments in order."""

    def __init__(self, inventory: Inventory, executor: Executor) -> None:
        self._inventory = inventory
        self._executor = executor
        self._ahead: dict[Row, Future[dict[int, bytes]]] = {}

    def excerpt(self, row: Row, block: int) -> bytes | None:
        """None if the block must be read from where it is."""
        if block == 0 and row.index_bytes:
            end = min(row.segment + _AHEAD_SEGMENTS, self._inventory.root.segments)
            self._ahead = {
                ahead: self._ahead.get(ahead) or self._executor.submit(self._fetch, ahead)
                for ahead in map(self._inventory.row, range(row.segment, end))
                if ahead.index_bytes
            }
        excerpt = self._ahead[row].result().get(block) if row in self._ahead else None
        return excerpt and excerpt.ljust(BLOCK_BYTES, b"\0")

    def _fetch(self, row: Row) -> dict[int, bytes]:
        start = row.blocks * BLOCK_BYTES
        try:
            index = self._inventory.download(row, range(start, start + row.index_bytes))
        except MissingError:
            return {}
        return parse_index(bytes(index))

"""Sets the map by the device's out-of-band scan, which after a crash is the truth.

The WAL may lack the latest names, and may hold names that have since been freed and given to other
pages. A trim frees its pages, so a block that the scan lacks is a hole.

A flush leaves a watermark in the virtual segment. Without it, old entries that a power cut left
in staging could be replayed over flushed blocks.
"""

import numpy as np

from ftl.core.arrays import Entries, Numbers, last_of_each
from ftl.core.units import BLOCK_BYTES
from ftl.engine.layout import Progress
from ftl.format.checksums import DAMAGED
from ftl.layouts.nameless.pages import Pages
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, LEAF_BLOCKS, STEP_LEAVES, WORDS, ZERO

#: The superblock, the mark and the superblock's copy.
LEAST_VIRTUAL_BYTES = 3 * BLOCK_BYTES
STEP_BLOCKS = STEP_LEAVES * LEAF_BLOCKS


def survey(block_map: BlockMap, pages: Pages) -> tuple[Numbers, Entries, Numbers]:
    """Waits for I/O. The blocks on the device in order, their entries, and the leaked pages."""
    blocks, entries = pages.scan()
    newest, _ = last_of_each(blocks)
    newest = newest[(blocks[newest] >= 0) & (blocks[newest] < block_map.block_count)]
    return blocks[newest], entries[newest], np.delete(entries[:, ADDRESS], newest).astype(np.int64)


def reconcile(block_map: BlockMap, blocks: Numbers, entries: Entries) -> None:
    """Waits for I/O. Brings the map up to date with a survey."""
    first = 0
    for mapped, known, end in block_map.walk(0, block_map.block_count):
        part = slice(*blocks.searchsorted([first, end]))
        gone = np.setdiff1d(mapped[known[:, ADDRESS] > ZERO], blocks[part], assume_unique=True)
        block_map.put(gone, np.zeros((len(gone), WORDS), np.uint32))
        changed = block_map.get(blocks[part]) != entries[part]
        stale = changed[:, ADDRESS] | changed[:, CHECKSUM]
        block_map.put(blocks[part][stale], entries[part][stale])
        first = end


def rebuild(block_map: BlockMap, blocks: Numbers, entries: Entries, progress: Progress) -> None:
    """Waits for I/O. Fills the empty map from a survey."""
    for start in range(0, len(blocks), STEP_BLOCKS):
        part = slice(start, start + STEP_BLOCKS)
        block_map.put(blocks[part], entries[part])
        block_map.forget_changes()
        if block_map.cache.is_crowded():
            block_map.write_back()
        progress(min(part.stop, len(blocks)), len(blocks))


def lost_blocks(block_map: BlockMap, blocks: Numbers, entries: Entries) -> Numbers:
    """Waits for I/O. Those whose version in the map is not the one that a survey found."""
    same = block_map.get(blocks)[:, CHECKSUM] == entries[:, CHECKSUM]
    stored = [
        mapped[known[:, ADDRESS] > ZERO]
        for mapped, known, _ in block_map.walk(0, block_map.block_count)
    ]
    return np.setdiff1d(np.concatenate(stored), blocks[same])


def record_lost(block_map: BlockMap, pages: Pages, blocks: Numbers) -> None:
    """Waits for I/O. Gives each a page that says it is damaged, so that a later scan agrees."""
    for start in range(0, len(blocks), LEAF_BLOCKS):
        part = blocks[start : start + LEAF_BLOCKS]
        entries = block_map.get(part)
        old, payloads = entries[:, ADDRESS].astype(np.int64), [bytes(BLOCK_BYTES)] * len(part)
        entries[:, CHECKSUM] = DAMAGED
        entries[:, ADDRESS] = pages.replace(old, payloads, part, entries[:, CHECKSUM])
        block_map.put(part, entries)

"""Data that was rescued from a failing device: cut short, or without a superblock at either end."""

import os
from collections.abc import Iterator
from pathlib import Path

from ftl.core.buffers import block_views
from ftl.core.errors import CutShortError, DamageError
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices.base import Device, read_what_is_readable
from ftl.engine.lineage import State, shape_of
from ftl.format.codecs import OFF
from ftl.format.summary import Summary
from ftl.format.superblock import (
    COMPRESSION_FEATURE,
    DELTAS_FEATURE,
    MAGIC,
    PARITY_FEATURE,
    Superblock,
    Superblocks,
)
from ftl.volume.directory import Manifest


def lengthen(path: Path, short: CutShortError, *, allowed: bool) -> None:
    """Pad short data with zeroes."""
    if not path.is_file():
        raise DamageError(f"{short}; copy it to a file or a larger device first")
    if not allowed:
        raise DamageError(f"{short}; add --force to accept the loss of its end")
    os.truncate(path, short.needed_bytes)


def search_superblock(
    device: Device, manifest: Manifest | None, state: State | None
) -> Superblocks | None:
    """Waits for I/O. Stands in for both copies. The log must show that it belongs to the result."""
    for superblock in _candidates(device, manifest, state or {}):
        if _has_log(device, superblock):
            found = Superblocks(device, superblock)
            found.damaged = found.offsets(device)
            return found
    return None


def _candidates(device: Device, manifest: Manifest | None, state: State) -> Iterator[Superblock]:
    if manifest and state:
        # After a crash, either may not have heard of the last growth.
        shape = shape_of(manifest.geometry)
        yield Superblock(
            manifest.volume_id,
            manifest.geometry,
            state["epoch"],
            features=tuple(state.get("features", ())),
            run=state.get("run", ""),
            compression=state.get("compression", OFF),
            parity=state.get("parity", False),
        ).with_geometry(manifest.geometry.grown(*max(shape, state.get("shape", shape))))
    # An image that is longer than its original has the copy somewhere before its end.
    for end in range(device.size_bytes, 0, -MIB):
        views = block_views(bytearray(min(MIB, end)))
        read_what_is_readable(device, end - len(views) * BLOCK_BYTES, views)
        for view in views:
            if view[: len(MAGIC)] == MAGIC and (superblock := Superblock.decode(bytes(view))):
                yield superblock
    if manifest:
        # There may be frames and parity, so releases that cannot read those must stay out.
        stand_in = Superblock(
            manifest.volume_id,
            manifest.geometry,
            features=(COMPRESSION_FEATURE, DELTAS_FEATURE, PARITY_FEATURE),
        )
        yield stand_in.with_geometry(manifest.geometry)


def _has_log(device: Device, superblock: Superblock) -> bool:
    """A summary holds its own address, so a volume stored inside this one cannot pass.

    Nor can a superblock from before growth that the log shows.
    """
    geometry, found = superblock.geometry, False
    step = geometry.segment_blocks
    for address in range(step, device.size_bytes // BLOCK_BYTES, step):
        block = memoryview(bytearray(BLOCK_BYTES))
        read_what_is_readable(device, address * BLOCK_BYTES, [block])
        if summary := Summary.decode(block, superblock.volume_id, address):
            if address // step > geometry.segments or summary.grown > geometry.size_has_grown:
                return False
            found = True
    return found

"""A point as a disk that can be read anywhere. It fetches only what is read, and verifies that."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np

from ftl.core.arrays import byte_ranges
from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.devices.s3.key_file import KeyFile
from ftl.volume.directory import VolumeDirectory
from nbdseq.backup import settings as records
from nbdseq.backup.chains import Chain
from nbdseq.backup.objects import StoredPoint
from nbdseq.backup.points import Level, Point, point_id_of
from nbdseq.backup.settings import Settings
from nbdseq.backup.stores import BrokenError, open_store
from nbdseq.backup.target import Marker, Target
from nbdseq.backup.times import choose, parse_time
from nbdseq.backup.versions import Found, Wanted, versions_in

_HEADERS_AT_ONCE = 8


class OpenPoint:
    """For any number of threads. Whatever fails is a `VolumeError`."""

    def __init__(self, target: Target, at: str | None) -> None:
        self.target, self._listing = target, target.listing()
        #: `str` gives its time as `backup list` shows it.
        self.point = choose(self._listing.points, at, target.store.name)
        with self.explaining():
            self.chain = Chain.of(target, self._listing, self.point)
        self.header = header = self.chain.points[-1].header
        self.time = self.point.time
        self.size_bytes = header.size_bytes
        #: None if the volume had not been a block device yet.
        self.sector_bytes = header.sector_bytes
        #: The offset and length of what the volume could not read. That has its last good copy.
        self.damaged_ranges = byte_ranges(header.damaged_blocks(), self.size_bytes)

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or length < 0 or offset + length > self.size_bytes:
            raise ValueError(f"{length} bytes at offset {offset} lie outside the volume")
        first, skipped = divmod(offset, BLOCK_BYTES)
        with self.explaining():
            blocks = self.chain.blocks(np.arange(first, divide_up(offset + length, BLOCK_BYTES)))
        return b"".join(blocks)[skipped : skipped + length]

    def stored_ranges(self) -> Iterator[tuple[int, int]]:
        """The offset and length of all that is not zeroes, in order. Fetches the whole index."""
        with self.explaining():
            for blocks, _ in self.chain.index(0, divide_up(self.size_bytes, BLOCK_BYTES)):
                yield from byte_ranges(blocks, self.size_bytes)

    def close(self) -> None:
        self.target.close()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Adds to a broken object's error which points it affects."""
        try:
            yield
        except BrokenError as error:
            # Raises if the whole target has gone.
            listing, name = self.target.listing(), self.target.store.name
            if self.point not in listing.points:
                raise VolumeError(f"the point of {self.point} is no longer in {name}") from None
            first, broken = listing.chain(self.point)[0], Point.parse(error.name)
            cause = broken.id if broken else point_id_of(error.name) or first.parent
            if first.level != Level.FULL:
                cause = first.parent
            affected = listing.in_words(listing.dependents([cause]) or [self.point])
            raise VolumeError(
                f"in {name}, {error}, which affects {affected}; choose another with --at"
            ) from None


def open_point(target: str, key_file: KeyFile | None, at: str | None) -> OpenPoint:
    """`at` is a time as the user typed it, or None for the newest point."""
    if at is not None:
        # Unlocking takes seconds on a small machine.
        parse_time(at)
    opened = Target.open(target, key_file)
    try:
        return OpenPoint(opened, at)
    except BaseException:
        opened.close()
        raise


def describe_points(target: Target) -> dict[Point, dict[str, Any]]:
    """Oldest first, as `backup list --json` has them. Reads only their headers."""

    def load(point: Point) -> StoredPoint | None:
        with suppress(BrokenError):
            return StoredPoint(target, point)
        return None

    listing, described, complete = target.listing(), {}, set()
    with ThreadPoolExecutor(_HEADERS_AT_ONCE) as pool:
        for point, stored in zip(listing.points, pool.map(load, listing.points), strict=True):
            has_base = point.level == Level.FULL or point.parent in complete
            if has_base and stored and listing.names.issuperset(stored.names()):
                complete.add(point.id)
            described[point] = {
                "time": point.utc,
                "kind": point.level.name.lower(),
                "complete": point.id in complete,
                **{
                    key: stored and getattr(stored.header, key)
                    for key in ("volume", "size_bytes", "stored_bytes")
                },
                "damaged_bytes": stored and len(stored.header.damaged_blocks()) * BLOCK_BYTES,
            }
    # A sender may have pruned meanwhile.
    return {point: described[point] for point in target.listing().points if point in described}


def find_versions(directory: VolumeDirectory, wanted: Wanted) -> Found:
    """Waits for the target, so it is not for a server. Empty if no backup is set."""
    settings = records.load(directory, Settings, directory.read_manifest().volume_id)
    if not (settings and wanted):
        return {}
    with closing(_target_of(settings)) as target:
        return versions_in(target, wanted)


def _target_of(settings: Settings) -> Target:
    # The volume's own data may be in another bucket, with other credentials.
    usual = dict(os.environ)
    try:
        for name in usual if settings.environment else ():
            if name.startswith("AWS_"):
                del os.environ[name]
        os.environ.update(settings.environment)
        store = open_store(settings.target)
    finally:
        os.environ.clear()
        os.environ.update(usual)
    try:
        if Marker.read(store).id != settings.target_id:
            raise VolumeError(f"{store.name} now holds another backup than the one that was set")
        return Target.with_key(store, settings.data_key, settings.target_id)
    except BaseException:
        store.close()
        raise

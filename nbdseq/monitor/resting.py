"""The facts of a volume that no server answers for, as of its last commit.

Nothing here takes the lock of the directory or the data: a server may be starting at any moment.
"""

import errno
import os
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from ftl.core.errors import DamageError, VolumeError
from ftl.devices.base import Buffer, Device
from ftl.format.codecs import OFF
from ftl.format.geometry import is_flash
from ftl.volume.assembly import DIRECT
from ftl.volume.directory import VolumeDirectory
from nbdseq.backup.health import describe_at_rest
from nbdseq.monitor.facts import Facts, describe
from wal.lmdb_store import LmdbStore
from wal.record import Record
from wal.store import CorruptError


def read_facts(directory: VolumeDirectory) -> Facts:
    manifest = directory.read_manifest()
    state, figures, groups = "stopped", {}, {}
    if manifest.geometry.layout != DIRECT:
        last = _last_commit(directory.map_path)
        state = "stopped" if last["clean"] else "unclean"
        figures = last["counters"] | last["layout"].get("usage", {})
        figures |= {"compression": last.get("compression", OFF), "parity": last.get("parity")}
    if is_flash(manifest.geometry.device):
        from ftl.devices.nand import open_nand

        # The rest is worth showing when the data is away, or changes under us.
        with (
            suppress(OSError, VolumeError),
            closing(_UnlockedFile(directory.data_path(manifest.data))) as backing,
        ):
            groups = open_nand(backing, read_only=True).counters()
    facts = describe(directory, manifest, state, figures, groups)
    facts["backup"] = describe_at_rest(directory, manifest.volume_id)
    if directory.cache_path.exists():
        from ftl.volume import caching

        facts["cache"] = caching.describe_at_rest(directory)
    return facts


def _last_commit(map_path: Path) -> dict[str, Any]:
    # Without its lock file LMDB has no writer, and one made by root would lock the owner out.
    # Nor with an empty one, which a full disk may leave no room to lay out.
    lock_path = map_path.with_name(f"{map_path.name}-lock")
    shared = lock_path.exists() and lock_path.stat().st_size > 0
    try:
        with closing(LmdbStore(map_path, read_only=True, shared=shared)) as store:
            return Record.decode(store.last_record()).state
    except CorruptError as error:
        raise DamageError(f"the map is damaged: {error.strerror}") from None


class _UnlockedFile(Device):
    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self.size_bytes = self._file.seek(0, os.SEEK_END)

    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        self._file.seek(offset)
        for buffer in buffers:
            if self._file.readinto(buffer) != memoryview(buffer).nbytes:
                raise OSError(errno.EIO, "the data ends early")

    def write(self, offset: int, buffers: Sequence[Buffer]) -> None:
        raise OSError(errno.EROFS, "the data is open read-only")

    def discard(self, offset: int, length: int) -> None:
        raise OSError(errno.EROFS, "the data is open read-only")

    def sync(self) -> None:
        """Nothing is ever written."""

    def close(self) -> None:
        self._file.close()

"""A snapshot of another volume as an image, whether that volume is served or stopped."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from ftl.core.errors import DamageError, VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import S3Settings
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import snapshots_of
from nbdseq.control.caller import find_server
from nbdseq.control.job import Job, Operation
from nbdseq.control.overlay import LIST_STORED
from nbdseq.control.snapshots import SURVEY
from nbdseq.control.unchanging import Unchanging, stored_ranges
from nbdseq.images.image import data_runs

#: A server's clients wait for no more than the reading of this.
_PIECE_BYTES = MIB


class SnapshotImage:
    def __init__(self, volume: Path, name: str, key_file: KeyFile | None) -> None:
        """Until it is closed, the snapshot cannot be deleted, nor a stopped volume be started."""
        self.path = Path(f"{volume}@{name}")
        self._volume = volume
        self._contents: Unchanging | _Stopped
        if server := find_server(volume):
            server.close()
            self._contents = Unchanging(volume, name)
        else:
            self._contents = _Stopped(volume, name, key_file)
        self.size_bytes, self.sector_bytes = self._contents.size_bytes, self._contents.sector_bytes

    def close(self) -> None:
        self._contents.close()

    def pieces(self) -> Iterator[tuple[int, int]]:
        for start, length in self._contents.stored_ranges():
            for offset in range(start, start + length, _PIECE_BYTES):
                yield offset, min(_PIECE_BYTES, start + length - offset)

    def data_in(self, offset: int, length: int) -> Iterator[tuple[int, memoryview]]:
        try:
            data = self._contents.read(offset, length)
        except OSError:
            # To say which block it is.
            starts = range(offset, end := offset + length, BLOCK_BYTES)
            data = bytearray().join(self._block(at, min(BLOCK_BYTES, end - at)) for at in starts)
        return data_runs(offset, data)

    def refuse_if_changed(self) -> None:
        """A snapshot cannot."""

    def _block(self, offset: int, length: int) -> bytearray:
        try:
            return self._contents.read(offset, length)
        except OSError:
            check = shlex.join(["nbdseq", "check", str(self._volume)])
            raise VolumeError(
                f"the block at byte {offset:,} of {self.path} is damaged or cannot be read, so no "
                f"copy was made; {check} lists the damage, and a mount gives the other files"
            ) from None


class _Stopped:
    """Opened in this process, and read-only."""

    def __init__(self, path: Path, name: str, key_file: KeyFile | None) -> None:
        self._name = name
        self._runtime = runtime = InlineRuntime()
        options = OpenOptions(read_only=True, idle_cleaning=False)
        with ExitStack() as stack:
            try:
                volume = OpenVolume(path, runtime, options, S3Settings(key_file=key_file))
            except DamageError as error:
                # Or the advice would be about the new volume.
                raise VolumeError(f"{path} needs nbdseq recover first: {error}") from None
            stack.enter_context(closing(volume))
            self._job = Job(volume, None, lambda *_: None)
            self._view = stack.enter_context(closing(snapshots_of(volume.engine).open(name)))
            self.size_bytes = self._view.size_bytes
            self.sector_bytes: int | None = self._do(SURVEY)["sector_bytes"]
            self.close = stack.pop_all().close

    def read(self, offset: int, length: int) -> bytearray:
        return self._runtime.wait(self._view.read(offset, length))

    def stored_ranges(self) -> Iterator[tuple[int, int]]:
        return stored_ranges(self.size_bytes, lambda offset: self._do(LIST_STORED, offset=offset))

    def _do(self, operation: Operation, **more: object) -> Any:
        return self._runtime.wait(operation.start(self._job, {"name": self._name, **more}))

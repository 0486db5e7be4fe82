"""A chip and its translation layer as a `Device`: checks, locking, commits, pacing and counters.

One lock covers the chip. Each call that changes it commits before it returns. After the backing
fails, nothing more is written or reported as synced, and reads come from the last commit.
"""

import errno
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Literal, TypeVar

import numpy as np

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Device
from ftl.devices.nand.chip import Chip, RefusedError, WornOutError
from ftl.devices.nand.chip_file import ChipFile
from ftl.devices.nand.fast import FastLayer
from ftl.devices.nand.header import read_header
from ftl.devices.nand.inplace import InPlaceLayer
from ftl.devices.nand.layer import Layer
from ftl.devices.nand.page import PageLayer
from ftl.devices.nand.settings import Geometry
from ftl.devices.nand.tables import BAD, Rows

Result = TypeVar("Result")
Effect = Literal["read", "change", "program", "sync"]

_LAYERS: dict[str, Callable[[Chip], Layer]] = {
    "nand-page": PageLayer,
    "nand-fast": FastLayer,
    "nand-nameless": InPlaceLayer,
}


class NandDevice(Device):
    """Made by `open_nand` or `hollow_nand`. Closing it closes the backing."""

    wants_discards = True

    def __init__(self, geometry: Geometry, backing: Device | None, read_only: bool) -> None:
        self.kind = geometry.kind
        self.settings = geometry.settings
        self.size_bytes = geometry.size_bytes
        self.erase_block_bytes = self.settings.erase_block_bytes
        self._geometry = geometry
        self._backing = backing
        self._read_only = read_only
        self._lock = threading.Lock()
        self._closed = self._failed = self._must_reload = False
        #: When each plane falls idle in real time, if replies are paced.
        self._idle_at = np.zeros(self.settings.planes)
        self._layer = self._load()
        if (file := self._layer.chip.file) and not read_only:
            file.checkpoint()

    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        count = count_pages(buffers)
        logical = self._first_page(offset, count * BLOCK_BYTES)
        scatter(self._call("read", lambda: self._layer.read(logical, count)), buffers)

    def write(self, offset: int, buffers: Sequence[Buffer]) -> None:
        count = count_pages(buffers)
        logical = self._first_page(offset, count * BLOCK_BYTES)
        payloads = self._gather(buffers)
        self._call("program", lambda: self._layer.write(logical, count, payloads))

    def discard(self, offset: int, length: int) -> None:
        logical = self._first_page(offset, length)
        self._call("change", lambda: self._layer.trim(logical, length // BLOCK_BYTES))

    def sync(self) -> None:
        if not self._read_only:
            self._call("sync", lambda: self._layer.flush())

    def close(self) -> None:
        with self._lock:
            was_closed, self._closed = self._closed, True
            if was_closed or not self._backing:
                return
            try:
                if not self._read_only and not self._failed:
                    # Only the count of the last reads is at stake.
                    with suppress(OSError):
                        self._commit(counts_too=True)
            finally:
                self._backing.close()

    def counters(self) -> dict[str, dict[str, float]]:
        layer = self._layer
        chip = layer.chip
        figures: dict[str, float] = dict(vars(chip.counts))
        wear = chip.tables.erase_counts[chip.tables.labels != BAD]
        least, most = int(wear.min()), int(wear.max())
        received = figures["pages_received"]
        figures.update(
            seconds=chip.seconds(),
            write_amplification=figures["pages_programmed"] / received if received else 0.0,
            map_bytes=layer.map_bytes(),
            wear_min=least,
            wear_max=most,
            wear_spread=most - least,
            bad_blocks=len(chip.live) - len(wear),
            worn_blocks=int(np.count_nonzero(wear >= self.settings.endurance)),
        )
        return {"nand": figures}

    def _load(self) -> Layer:
        file = ChipFile(self._backing, *read_header(self._backing)) if self._backing else None
        return _LAYERS[self.kind](Chip(self._geometry, file))

    def _first_page(self, offset: int, length: int) -> int:
        if (offset | length) % BLOCK_BYTES or not 0 <= offset <= offset + length <= self.size_bytes:
            raise OSError(errno.EINVAL, f"{length} bytes at {offset} are not pages of this device")
        return offset // BLOCK_BYTES

    def _gather(self, buffers: Sequence[Buffer]) -> Rows | None:
        if not self._backing:
            return None
        joined = buffers[0] if len(buffers) == 1 else b"".join(buffers)
        return np.frombuffer(joined, np.uint8).reshape(-1, BLOCK_BYTES)

    def _call(self, effect: Effect, action: Callable[[], Result]) -> Result:
        """The action must look `_layer` up only when it runs, since that may be loaded anew."""
        with self._lock:
            if self._closed:
                raise OSError(errno.EBADF, "the NAND device is closed")
            if self._must_reload and effect == "read":
                try:
                    self._layer = self._load()
                except VolumeError as error:
                    raise OSError(errno.EIO, str(error)) from error
                self._must_reload = False
            before = self._layer.chip.busy_microseconds.copy() if self.settings.pace else None
            result = action() if effect == "read" else self._change(effect, action)
            delay = 0.0 if before is None else self._delay_seconds(before)
        if delay:
            time.sleep(delay)
        return result

    def _change(self, effect: Effect, action: Callable[[], Result]) -> Result:
        chip = self._layer.chip
        if self._read_only:
            raise OSError(errno.EROFS, "the NAND device is open read-only")
        if self._failed:
            raise OSError(errno.EIO, "the NAND device's storage has failed")
        if effect == "program" and chip.counts.worn_out:
            raise WornOutError
        try:
            try:
                result = action()
            except RefusedError:
                self._commit(counts_too=True)
                raise
            if chip.file:
                self._commit()
                if effect == "sync":
                    chip.file.sync()
        except BaseException as error:
            # Unless the call was refused, the tables may be halfway through a step.
            self._failed = self._must_reload = not isinstance(error, RefusedError)
            raise
        return result

    def _commit(self, counts_too: bool = False) -> None:
        chip = self._layer.chip
        if chip.file:
            chip.counts.seconds = chip.seconds()
            chip.file.commit(counts_too=counts_too)

    def _delay_seconds(self, busy_before: np.ndarray) -> float:
        """Queue the call's work on its planes in real time, and say when it will be done."""
        work = (self._layer.chip.busy_microseconds - busy_before) / 1e6
        used, now = work > 0, time.monotonic()
        self._idle_at[used] = np.maximum(self._idle_at[used], now) + work[used]
        return float(self._idle_at[used].max(initial=now)) - now


def count_pages(buffers: Sequence[Buffer]) -> int:
    total_bytes = 0
    for buffer in buffers:
        total_bytes += buffer.nbytes if isinstance(buffer, memoryview) else len(buffer)
    if total_bytes % BLOCK_BYTES:
        raise OSError(errno.EINVAL, f"{total_bytes} bytes are not whole pages")
    return total_bytes // BLOCK_BYTES


def scatter(payloads: Rows | None, buffers: Sequence[bytearray | memoryview]) -> None:
    if payloads is None:
        return
    source = payloads.reshape(-1)
    for buffer in buffers:
        target = np.frombuffer(buffer, np.uint8)
        target[:] = source[: len(target)]
        source = source[len(target) :]

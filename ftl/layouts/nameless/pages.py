"""The nameless device in the map's terms: addresses for names, and blocks for metadata.

An address is a name plus two, since the map's first two addresses stand for no stored block. That
makes `ZERO` the address of the device's `NO_NAME`.
Each page's metadata has its block, its checksum and the volume's id. Every call waits for I/O.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ftl.core.arrays import Entries, Numbers
from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer, Device, Source
from ftl.map.leaf import ADDRESS, CHECKSUM, WORDS, ZERO

_FIRST_ADDRESS = ZERO + 1
_METADATA = np.dtype([("block", "<u4"), ("checksum", "<u4"), ("volume", "V16")])


class Callbacks(NamedTuple):
    blocks: Numbers
    old: Numbers
    #: At most ZERO where the page has been freed since it moved.
    new: Numbers


class Pages(Source):
    """As a `Source`, it reads pages at their addresses."""

    def __init__(self, device: Device, volume_id: bytes = bytes(16)) -> None:
        """Reading needs no id."""
        # Imported here, to keep the NAND code off the start-up of other volumes.
        from ftl.devices.nand import NamelessDevice

        if not isinstance(device, NamelessDevice):
            raise VolumeError("the nameless layout needs a nand-nameless device")
        self.flash = device
        self._volume = np.void(volume_id)

    def read(self, offset: int, buffers: Sequence[bytearray | memoryview]) -> None:
        first, count = offset // BLOCK_BYTES - _FIRST_ADDRESS, sum(map(len, buffers)) // BLOCK_BYTES
        self.flash.physical_read(np.arange(first, first + count), buffers)

    def replace(
        self, old: Numbers, payloads: Sequence[Buffer], blocks: Numbers, checksums: Entries
    ) -> Numbers:
        """Store blocks, free their old pages, and return their new addresses."""
        metadata = np.zeros(len(blocks), _METADATA)
        metadata["block"], metadata["checksum"] = blocks, checksums
        metadata["volume"] = self._volume
        names = np.maximum(old, ZERO) - _FIRST_ADDRESS
        return _addresses(self.flash.nameless_overwrite(names, payloads, metadata))

    def free(self, addresses: Numbers) -> None:
        if len(addresses):
            self.flash.free(addresses - _FIRST_ADDRESS)

    def callbacks(self) -> Callbacks:
        old, new, metadata = self.flash.migrations()
        blocks = np.frombuffer(metadata.tobytes(), _METADATA)["block"].astype(np.int64)
        return Callbacks(blocks, _addresses(old), _addresses(new))

    def acknowledge(self, addresses: Numbers) -> None:
        if len(addresses):
            self.flash.acknowledge(addresses - _FIRST_ADDRESS)

    def scan(self) -> tuple[Numbers, Entries]:
        """Every valid page's block and entry, oldest first. The block is -1 if it is not ours."""
        names, rows, _ = self.flash.scan()
        metadata = np.frombuffer(rows.tobytes(), _METADATA)
        entries = np.zeros((len(names), WORDS), np.uint32)
        entries[:, ADDRESS], entries[:, CHECKSUM] = _addresses(names), metadata["checksum"]
        ours = metadata["volume"] == self._volume
        return np.where(ours, metadata["block"].astype(np.int64), -1), entries


def _addresses(names: ArrayLike) -> Numbers:
    return np.asarray(names, np.int64) + _FIRST_ADDRESS

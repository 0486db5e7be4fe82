"""Emulated NAND flash under one of three translation layers.

    device, nameless      the `Device` and nameless-write interfaces
    page, fast, inplace   the translation layers, on `layer` and `wear`
    chip                  the rules and timing of flash
    chip_file, header     the chip's `tables` and payloads on a backing `Device`, crash-safe

`size_bytes` is always the capacity offered to the client.
"""

from ftl.devices.base import Device
from ftl.devices.nand.chip import WornOutError
from ftl.devices.nand.device import NandDevice
from ftl.devices.nand.header import backing_bytes, format_nand, is_nand, read_header
from ftl.devices.nand.inplace import NO_NAME
from ftl.devices.nand.nameless import HollowNamelessDevice, NamelessDevice
from ftl.devices.nand.settings import NAND_KINDS, Geometry, NandSettings
from ftl.devices.nand.tables import METADATA_BYTES

__all__ = [
    "METADATA_BYTES",
    "NAND_KINDS",
    "NO_NAME",
    "NamelessDevice",
    "NandDevice",
    "NandSettings",
    "WornOutError",
    "backing_bytes",
    "format_nand",
    "hollow_nand",
    "is_nand",
    "open_nand",
]


def open_nand(backing: Device, read_only: bool = False) -> NandDevice:
    """Recover the device on the backing, which it then owns. `read_only` writes nothing."""
    geometry, _ = read_header(backing)
    return (NamelessDevice if geometry.nameless else NandDevice)(geometry, backing, read_only)


def hollow_nand(kind: str, size_bytes: int, settings: NandSettings) -> NandDevice:
    """A device that counts like a real one but keeps no payloads, except in a virtual segment."""
    geometry = Geometry(kind, size_bytes, settings)
    if geometry.nameless:
        return HollowNamelessDevice(geometry)
    return NandDevice(geometry, None, False)

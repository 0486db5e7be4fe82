"""`serve` takes the options of `create`. On a volume that exists they must say what is so."""

import argparse
import logging
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.units import format_size, is_shown_as
from ftl.format.geometry import Geometry, is_flash
from ftl.layouts.log.budget import spare_of
from ftl.volume.create_options import CreateOptions
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import IF_MOVED, OpenVolume
from nbdseq.cli import shape
from nbdseq.monitor import resting

log = logging.getLogger(__name__)


def check_manifest(arguments: argparse.Namespace, directory: VolumeDirectory) -> None:
    manifest = directory.read_manifest()
    geometry, given = manifest.geometry, shape.given(arguments)
    # A unit that has created the volume must go on working when that has grown, or has been
    # restored at a larger size.
    size_bytes = arguments.size or 0
    if size_bytes > geometry.size_bytes and not is_shown_as(geometry.size_bytes, size_bytes):
        size = f"a size of {format_size(geometry.size_bytes)} ({geometry.size_bytes} bytes)"
        error = _at_odds(directory, f"{size}, not {format_size(size_bytes)}", "--size")
        raise VolumeError(f"{error}, or run nbdseq grow") if geometry.can_grow else error
    data = manifest.data if arguments.data is None else directory.locate(arguments.data)
    if not directory.same_data(data, manifest.data):
        error = _at_odds(directory, f"its data in {manifest.data or 'its own directory'}", "--data")
        raise VolumeError(f"{error}, or {IF_MOVED}")
    for field, value in given.items():
        actual, option = getattr(geometry, field, value), shape.OPTIONS[field]
        if field != "spare" and actual != value:
            shown = format_size(actual) if field.endswith("_bytes") else actual
            raise _at_odds(directory, f"{option} {shown}", option)
    if "spare" in given and not _spare_agrees(geometry, given):
        spare = resting.read_facts(directory)["spare"]
        raise _at_odds(directory, f"{spare:.1%} spare, not {given['spare']:.1%}", "--spare")


def note_size(arguments: argparse.Namespace, geometry: Geometry) -> None:
    """Growth is the owner's own doing. Any other volume that is larger may be a surprise."""
    size_bytes, created_bytes = arguments.size, geometry.as_created().size_bytes
    if size_bytes and size_bytes < created_bytes and not is_shown_as(created_bytes, size_bytes):
        log.warning(
            "the volume has %s and is served whole; the size of %s is only for creating one",
            format_size(geometry.size_bytes),
            format_size(size_bytes),
        )


def check_flash(arguments: argparse.Namespace, volume: OpenVolume) -> None:
    """Only the device knows its own settings."""
    if arguments.erase_block_bytes not in (None, erase_bytes := volume.device.erase_block_bytes):
        raise _at_odds(
            volume.directory, f"--erase-block {format_size(erase_bytes)}", "--erase-block"
        )
    if arguments.parity and not volume.superblocks.current.has_had_parity:
        error = _at_odds(volume.directory, "no parity", "--parity")
        raise VolumeError(f"{error}, or run nbdseq set with it")
    if not arguments.nand:
        return
    from ftl.devices.nand import NandDevice, NandSettings

    device, wanted = volume.device, NandSettings.parse(arguments.nand)
    if not is_flash(volume.manifest.geometry.device):
        raise _at_odds(volume.directory, "no emulated flash", "--nand")
    if isinstance(device, NandDevice) and device.settings != wanted:
        raise _at_odds(volume.directory, "other flash settings", "--nand")


def _spare_agrees(geometry: Geometry, given: dict[str, Any]) -> bool:
    """Either the share that `info` shows, or one that rounds to the same segments."""
    if f"{given['spare']:.1%}" in {f"{spare_of(geometry, each):.1%}" for each in (False, True)}:
        return True
    geometry = geometry.as_created()
    fixed = {field: getattr(geometry, field) for field in ("segment_bytes", "layout", "device")}
    for parity in (False, True):
        with suppress(VolumeError):
            again = CreateOptions(geometry.size_bytes, **given | fixed)
            if replace(again, parity=parity).geometry().segments == geometry.segments:
                return True
    return False


def _at_odds(directory: VolumeDirectory, fact: str, option: str) -> VolumeError:
    return VolumeError(f"{directory.path} has {fact}; leave {option} out to serve it")

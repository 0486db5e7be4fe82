"""Verify the superblocks, the map against the log, and every live block's checksum. Changes
nothing, names the damaged files, and says what repair could mend. If the volume is served, its
server does that, and leaves clients most of the disk. Exits 0 if the volume is sound, 1 if it is
damaged, and 2 if it could not be checked."""

import argparse
import sys
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import format_size
from ftl.volume.assembly import PARTITION
from ftl.volume.checking import Report, check_volume
from ftl.volume.directory import VolumeDirectory
from ftl.volume.outlook import shortfall
from nbdseq.cli import arguments as types
from nbdseq.cli import damaged_files, s3_options
from nbdseq.control.caller import ask_server, find_server
from nbdseq.control.check import CHECK
from nbdseq.status import noting

HELP = "verify a volume, served or not"
DAMAGED = 1
COULD_NOT_CHECK = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    s3_options.add_key_file(parser)


def remedy(volume: Path) -> str:
    """For a volume whose own records are damaged."""
    with suppress(VolumeError, OSError):
        if VolumeDirectory(volume).read_manifest().geometry.layout == PARTITION:
            return "its layout cannot be rebuilt, so restore the directory and the data from a copy"
    return "nbdseq recover rebuilds the volume directory from the data"


def run(arguments: argparse.Namespace) -> int:
    with types.progress_bar("checking") as progress:
        if server := find_server(arguments.volume):
            report = Report.of(ask_server(server, CHECK, {}, progress))
        else:
            report = check_volume(arguments.volume, progress, arguments.key_file)
            noting.note_check(arguments.volume, report)
    if lack := shortfall(VolumeDirectory(arguments.volume)):
        print(f"nbdseq: warning: {types.printable(str(lack))}", file=sys.stderr)
    return show(report, arguments, is_served=bool(server))


def show(
    report: Report,
    arguments: argparse.Namespace,
    *,
    is_served: bool = False,
    after_repair: bool = False,
) -> int:
    """Returns the exit status."""
    volume = arguments.volume
    name = types.printable(str(volume))
    for offset, length in report.mendable_ranges:
        print(f"mendable: offset {offset} of the data device, length {length}")
    for fault in report.faults:
        print(f"fault: {fault}")
    for offset, length in report.damaged_ranges:
        print(f"damaged: offset {offset}, length {length}")
    for offset, length in report.unreadable_ranges:
        print(f"unreadable: offset {offset}, length {length}")
    for snapshot, ranges in report.damaged_snapshots.items():
        for offset, length in ranges:
            print(f"damaged in snapshot {snapshot}: offset {offset}, length {length}")
    unnamed = report.has_losses and damaged_files.show(volume, report, arguments.key_file)
    if report.sound:
        unverified = "" if report.blocks_verified else " Its layout keeps no checksums of the data."
        print(f"{name} is sound.{unverified}")
        return 0
    if report.damaged_ranges:
        lost = format_size(sum(length for _, length in report.damaged_ranges))
        outcome = f"{lost} will read as errors until overwritten"
        if report.unreadable_ranges:
            outcome += ", though what is unreadable comes back if the device recovers"
    elif report.damaged_snapshots:
        outcome = "its own data is intact, but not that of " + ", ".join(report.damaged_snapshots)
    elif report.blocks_verified:
        outcome = "all of its data is intact"
    else:
        outcome = ("stop its server, then " if is_served else "") + remedy(volume)
    if report.mendable_ranges:
        size = format_size(sum(length for _, length in report.mendable_ranges))
        outcome += (
            f", and {size} can be read only with the help of parity"
            if after_repair
            else f", and nbdseq repair can mend {size} from parity"
        )
    if unnamed:
        outcome += f". Names may be missing, because {types.printable(unnamed)}"
    print(f"{name} is damaged; {outcome}.")
    return DAMAGED

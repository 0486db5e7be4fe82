"""Rebuild a lost, damaged or outdated volume directory from the data. Everything that was flushed
comes back; whatever cannot is listed, and needs --force. From object storage, everything that was
uploaded comes back, and any server that still has the volume is fenced and stops. The partition
layout needs its map."""

import argparse

from ftl.volume.rebuilding import Request
from ftl.volume.recovery import recover_volume
from nbdseq.cli import arguments as types
from nbdseq.cli import s3_options
from nbdseq.status import noting

HELP = "rebuild a volume directory from its data"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    parser.add_argument(
        "--data",
        metavar="PATH",
        help="where the data is: a path or s3://BUCKET/PREFIX (default: where VOLUME says it is)",
    )
    s3_options.add_key_file(parser)
    parser.add_argument(
        "--force",
        action="store_true",
        help="accept the losses that are listed, or that VOLUME belongs to other data",
    )
    parser.add_argument(
        "--give-up",
        action="store_true",
        help="with --force: give up, for good, the blocks that the device cannot read, "
        "so that the space around them can be used again",
    )
    parser.add_argument(
        "--keep-doubtful",
        action="store_true",
        help="with --force: keep the blocks and snapshots that a damaged record leaves in doubt, "
        "though they may hold outdated data",
    )


def run(arguments: argparse.Namespace) -> int:
    lost: list[tuple[int, int]] = []

    def list_losses(fate: str, ranges: list[tuple[int, int]]) -> None:
        lost.extend(ranges if fate == "lost" else ())
        for offset, length in ranges:
            print(f"{fate}: offset {offset}, length {length}", flush=True)

    with types.progress_bar("reading the log") as progress:
        request = Request(
            force=arguments.force,
            give_up=arguments.give_up,
            keep_doubtful=arguments.keep_doubtful,
            progress=progress,
            on_loss=list_losses,
        )
        warnings = recover_volume(arguments.volume, arguments.data, request, arguments.key_file)
    noting.note_recovery(arguments.volume, lost)
    for warning in warnings:
        print(f"warning: {types.printable(warning)}")
    print(f"Recovered {types.printable(str(arguments.volume))}.")
    return 0

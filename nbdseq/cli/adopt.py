"""Move a folder onto a new volume that is mounted in its place, now and at every boot, before any
service starts. Stop the services that use it first. The volume gets hourly and daily snapshots, and
a monthly check. After an interruption, run it again. nbdseq release undoes it."""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from nbdseq.cli import arguments as types
from nbdseq.cli import attach, s3_options

if TYPE_CHECKING:
    from nbdseq.adoption.moves import Mover

HELP = "move a folder onto a volume that is mounted there at every boot"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR", type=Path, help="such as /var/lib/postgresql")
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--size",
        type=types.size,
        help="of the volume (default: four times what the folder holds and at least 2G, "
        "as far as half of the disk's free room allows)",
    )
    source.add_argument(
        "--volume",
        type=Path,
        help="one that has the files already, as after nbdseq restore; DIR is missing or empty",
    )
    parser.add_argument(
        "--backup",
        metavar="TARGET",
        help="back it up every minute, to a folder on another disk or to s3://BUCKET/PREFIX",
    )
    s3_options.add_key_file(parser, "encrypt the backup with this file's contents")


def run(arguments: argparse.Namespace) -> int:
    from nbdseq.adoption.moves import Request

    if (
        arguments.key_file
        and not arguments.backup
        and "--key-file" not in arguments.from_environment
    ):
        types.Parser(prog="nbdseq adopt").error("--key-file is for --backup")
    volume = Path(os.path.realpath(arguments.volume)) if arguments.volume else None
    key_file = arguments.key_file if arguments.backup else None
    request = Request(folder_of(arguments), arguments.size, volume, arguments.backup, key_file)
    adoption = mover(arguments).adopt(request)
    say(f"{adoption.folder} is on the volume {adoption.volume}, now and at every boot.")
    say("Start its services again. nbdseq status shows how it is doing.")
    return 0


def folder_of(arguments: argparse.Namespace) -> Path:
    """What a link leads to is moved, and the link stays."""
    return Path(os.path.realpath(arguments.directory))


def mover(arguments: argparse.Namespace) -> "Mover":
    from nbdseq.adoption.moves import Mover

    attach.require_root(arguments)
    attach.undo_on_signals()
    return Mover(types.progress_bar, say, _warn)


def say(text: str) -> None:
    print(types.printable(text), flush=True)


def _warn(text: str) -> None:
    print(f"nbdseq: warning: {types.printable(text)}", file=sys.stderr)

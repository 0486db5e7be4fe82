"""Undo adopt: copy the files back into a plain folder, verify them, and delete the volume and its
unit. A backup's target stays, and so does a volume that has named snapshots. Stop the services that
use the folder first. After an interruption, run it again."""

import argparse
from pathlib import Path

from nbdseq.cli import adopt

HELP = "undo adopt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR", type=Path, help="the adopted folder")


def run(arguments: argparse.Namespace) -> int:
    adoption = adopt.mover(arguments).release(adopt.folder_of(arguments))
    adopt.say(f"{adoption.folder} is a plain folder again.")
    if adoption.keeps_volume:
        adopt.say(
            f"The volume {adoption.volume} stays, since it has named snapshots or was not made "
            "by adopt. Delete it when you no longer need it."
        )
    return 0

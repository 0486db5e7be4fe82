"""Say how a volume is, served or not: a verdict with its reasons and the commands that help, then
its room, its writes and its upkeep. Without VOLUME, for all that this machine serves, mounts or
keeps in /var/lib/nbdseq. Exits 0 if all is healthy, 1 for a warning, and 2 if a volume is damaged,
has failed or cannot be looked at."""

import argparse
import json
import os
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path

from nbdseq.cli import arguments as types
from nbdseq.status import asking, machine, wording
from nbdseq.status.summary import Summary
from nbdseq.status.verdict import DAMAGED, FAILED, HEALTHY, WARNING

HELP = "say how a volume is, or all of them, and what to do"
_EXIT_STATUS = {HEALTHY: 0, WARNING: 1, DAMAGED: 2, FAILED: 2}
_LABEL_WIDTH = 19
#: A check lists them all.
_MOST_FILES = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "volume",
        metavar="VOLUME",
        nargs="?",
        type=Path,
        help="its directory, or where it is mounted",
    )
    parser.add_argument(
        "--json", action="store_true", help="print an object, or without VOLUME a list of them"
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.volume:
        summaries = [asking.summary_of(machine.volume_at(arguments.volume))]
    else:
        summaries = [*map(asking.summary_of_listed, machine.volumes())]
        summaries.sort(key=lambda summary: -_EXIT_STATUS[summary["verdict"]])
    if arguments.json:
        print(json.dumps(summaries[0] if arguments.volume else summaries, indent=2))
    elif summaries:
        print("\n\n".join("\n".join(_lines(summary)) for summary in summaries))
    else:
        others = "; run this as root to see other users'" * bool(os.geteuid())
        print(f"No volume is served or mounted here. Name a stopped one to see it{others}.")
    return max((_EXIT_STATUS[summary["verdict"]] for summary in summaries), default=0)


def _lines(summary: Summary) -> Iterator[str]:
    if damage := summary["damage"]:
        summary = summary | {"damage": damage | {"files": damage["files"][:_MOST_FILES]}}
    head = f"{summary['verdict'].upper()}: {summary['path']}. {wording.state(summary)}"
    yield types.printable(head.strip())
    for reason in summary["reasons"]:
        yield _wrapped(reason["sentence"], "  ")
        if reason["command"]:
            yield types.printable(f"    Run: {reason['command']}")
    for title, rows in wording.panels(summary):
        yield title
        yield from (_wrapped(text, f"  {label:{_LABEL_WIDTH}} ") for label, text in rows)


def _wrapped(text: str, opening: str) -> str:
    """Only for a terminal, so that a file's name can be searched for elsewhere."""
    if not os.isatty(1):
        return opening + types.printable(text)
    return textwrap.fill(
        types.printable(text),
        max(shutil.get_terminal_size().columns - 1, 2 * len(opening)),
        initial_indent=opening,
        subsequent_indent=" " * len(opening),
        break_long_words=False,
        break_on_hyphens=False,
    )

"""The manual page and the shells' completion, made from the command's own parser."""

import argparse
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import shtab
from argparse_manpage.manpage import Manpage

from nbdseq.cli import build_parser

_PATHS = ("FILE", "PATH", "DIR", "VOLUME", "TARGET")
_FILES = """\
.TP
.I /usr/share/doc/nbdseq/README.md
The start of the manual, which has the guides and the reference.
.TP
.IR /var/lib/nbdseq/ NAME
A volume that systemd serves.
.TP
.IR /etc/nbdseq/ NAME .env
Its options, as variables.
"""


def page() -> str:
    parser, *commands = _with_commands(build_parser())
    parser._positionals.title = "commands"
    # Every command ends its help alike, and the page would leave that out.
    parser.epilog, conventions = None, commands[0].epilog
    for command in commands:
        words = (
            f"[{action.metavar}]" if action.nargs in ("?", "*") else str(action.metavar)
            for action in command._get_positional_actions()
        )
        command.usage = " ".join(["%(prog)s [OPTIONS]", *words])
    manual = Manpage(parser, format="single-commands-section")
    manual.description = "turn a file system's random writes into sequential ones"
    manual.source, manual.manual = f"nbdseq {metadata.version('nbdseq')}", "User Commands"
    manual.add_section("environment", "=", manual.format_text(conventions))
    manual.add_section("files", "=", _FILES)
    return str(manual)


def completion(shell: str) -> str:
    parser = build_parser()
    for command in _with_commands(parser):
        for action in command._actions:
            if action.type is Path or action.metavar in _PATHS:
                action.complete = shtab.FILE
    return shtab.complete(parser, shell)


def _with_commands(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _with_commands(command)

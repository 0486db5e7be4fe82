"""Every option can come from a variable: `--metrics-port` from `NBDSEQ_METRICS_PORT`.

A flag wins over its own variable, and over those of the options that it excludes. An empty variable
counts as unset. Options that overwrite have none: a forgotten variable must not destroy data.

systemd, Docker and the shell each leave something of a file's line in the value: a comment, quotes,
a carriage return. That is dropped, except from a path, where a guess could put data in the wrong
place.
"""

import argparse
import difflib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from ftl.volume import tmpfs

_OVERWRITING = ("--force", "--give-up", "--cache-overwrite")
_SWITCH = dict.fromkeys(("1", "true", "yes", "on"), True)
_SWITCH |= dict.fromkeys(("0", "false", "no", "off"), False)
_COMMENT = re.compile(r"(^|\s)#.*", re.DOTALL)
_QUOTED = re.compile(r"""(["'])(.*)\1""")
_LEFT_IN_A_PATH = {
    "ends with a carriage return; save the file with Unix line endings": re.compile(r"\r$"),
    "has a comment in it; put that on a line of its own": re.compile(r"(^|\s)#\s"),
    "has quotes as part of the path; leave them out": re.compile(r"""^(["']).*\1\s*$"""),
    "begins or ends with a space": re.compile(r"^\s|\s$"),
    "is not expanded by a shell; write the whole path": re.compile(r"^(~/|\$[{A-Z])"),
}


def variable(option: str) -> str:
    return "NBDSEQ_" + option.lstrip("-").upper().replace("-", "_")


def offered(actions: list[argparse.Action]) -> dict[argparse.Action, str]:
    """The options whose variables are set, and their text."""
    options = (a for a in actions if a.option_strings and a.default is not argparse.SUPPRESS)
    texts = {
        action: _tidy(action, os.environ.get(variable(name(action)), ""))
        for action in options
        if name(action) not in _OVERWRITING
    }
    return {action: text for action, text in texts.items() if text}


def misspelt(build_parser: Callable[[], argparse.ArgumentParser]) -> Iterator[str]:
    """Only near misses: Docker and Kubernetes set variables that begin with a service's name."""
    ours = {found for found in os.environ if found.upper().lstrip("\ufeff").startswith("NBDSEQ")}
    known = {tmpfs.VARIABLE, *_variables(build_parser())} if ours else set()
    for found in sorted(ours - known):
        for meant in difflib.get_close_matches(found.upper(), known, 1, 0.9):
            yield f"{found} is ignored; did you mean {meant}?"


def _variables(parser: argparse.ArgumentParser) -> Iterator[str]:
    for action in parser._actions:
        if action.option_strings:
            yield variable(name(action))
        elif isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _variables(command)


def name(action: argparse.Action) -> str:
    return next((flag for flag in action.option_strings if flag.startswith("--")), action.dest)


def apply(
    parser: argparse.ArgumentParser, action: argparse.Action, text: str, into: argparse.Namespace
) -> None:
    option = name(action)
    try:
        if _is_path(action):
            _refuse_leftovers(text)
        if action.nargs == 0:
            if text.lower() not in _SWITCH:
                raise argparse.ArgumentTypeError(f"{text!r} is neither true nor false")
            if _SWITCH[text.lower()]:
                action(parser, into, [], option)
        elif action.nargs in (None, "?"):
            action(parser, into, _convert(action, text), option)  # type: ignore[arg-type]
        else:
            action(parser, into, [_convert(action, word) for word in text.split()], option)
    except argparse.ArgumentTypeError as error:
        parser.error(f"{variable(option)}: {error}")


def _is_path(action: argparse.Action) -> bool:
    return action.type is Path or action.metavar in ("FILE", "PATH")


def _tidy(action: argparse.Action, text: str) -> str:
    if _is_path(action):
        return text
    text = _COMMENT.sub("", text).strip()
    return quoted[2].strip() if (quoted := _QUOTED.fullmatch(text)) else text


def _refuse_leftovers(path: str) -> None:
    """Not quoted, since a bucket's address may hold a secret."""
    for fault, pattern in _LEFT_IN_A_PATH.items():
        if pattern.search(path) and not os.path.lexists(path):
            raise argparse.ArgumentTypeError(f"its value {fault}")


def _convert(action: argparse.Action, text: str) -> object:
    try:
        value = action.type(text) if callable(action.type) else text
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a valid value") from None
    if action.choices is not None and value not in action.choices:
        choices = ", ".join(map(str, action.choices))
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {choices}")
    return value

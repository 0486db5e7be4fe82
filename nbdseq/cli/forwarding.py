"""`mount` and `attach` take every option of `serve`, and hand them to the servers they start."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from nbdseq.cli import environment, serve, shape

#: These make or change something once. With --size, a restart would replace a missing volume.
_FIRST_START_ONLY = {"--size", "--data", "--record", "--cache-overwrite", *shape.OPTIONS.values()}
_LISTENING = ("socket", "bind", "port")
#: Meant for this process by a service manager.
_NOT_INHERITED = ("NOTIFY_SOCKET", "LISTEN_FDS", "LISTEN_PID", "LISTEN_FDNAMES")


def typed_options(arguments: argparse.Namespace) -> list[tuple[str, list[str]]]:
    """Those of `serve` on the command line, each with its words as they were typed."""
    found: list[tuple[str, list[str]]] = []

    class Note(argparse.Action):
        def __call__(
            self, parser: object, namespace: object, values: Any, option: str | None = None
        ) -> None:
            words = values if isinstance(values, list) else [values] if values is not None else []
            found.append((environment.name(self), words))

    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for action in _serve_actions():
        parser.add_argument(*action.option_strings, nargs=action.nargs, action=Note)
    parser.parse_known_args(arguments.argv)
    return found


def server_command(
    arguments: argparse.Namespace, volume: Path, socket: Path, *, first: bool
) -> tuple[list[str], dict[str, str]]:
    """With its environment. It works from any directory, and opens no port unless asked to."""
    actions = {environment.name(action): action for action in _serve_actions()}
    left_out = set() if first else _FIRST_START_ONLY
    command = [sys.executable, "-m", "nbdseq", "serve", str(volume)]
    for option, typed in typed_options(arguments):
        if option not in left_out:
            words = [_anchored(actions[option], word) for word in typed]
            command += [f"{option}={words[0]}"] if len(words) == 1 else [option, *words]
    if all(getattr(arguments, name) is None for name in _LISTENING):
        command.append(f"--socket={socket}")
    variables = {name: text for name, text in os.environ.items() if name not in _NOT_INHERITED}
    for option, action in actions.items():
        text = variables.pop(environment.variable(option), "")
        if text and option not in left_out:
            variables[environment.variable(option)] = _anchored(action, text)
    return command, variables


def lasting_options(arguments: argparse.Namespace) -> list[str]:
    """The typed options that only the server knows of, each with its values."""
    actions = {environment.name(action): action for action in _serve_actions()}
    return [
        " ".join([option, *(_anchored(actions[option], word) for word in words)])
        for option, words in typed_options(arguments)
        if option not in {"--read-only", *_FIRST_START_ONLY} - {"--record"}
    ]


def paths(arguments: argparse.Namespace) -> list[tuple[str, Path]]:
    """The local files that the options of `serve` name, whether typed or from variables."""
    actions = {environment.name(action): action for action in _serve_actions()}
    words = {option: [os.environ.get(environment.variable(option), "")] for option in actions}
    words |= dict(typed_options(arguments))
    return [
        (option, Path(word).absolute())
        for option, action in actions.items()
        for word in words[option]
        if word and _is_path(action, word)
    ]


def _serve_actions() -> list[argparse.Action]:
    parser = argparse.ArgumentParser(add_help=False)
    serve.add_arguments(parser)
    return [action for action in parser._actions if action.option_strings]


def _anchored(action: argparse.Action, word: str) -> str:
    return str(Path(word).absolute()) if _is_path(action, word) else word


def _is_path(action: argparse.Action, word: str) -> bool:
    return (action.type is Path or action.metavar in ("FILE", "PATH")) and "://" not in word

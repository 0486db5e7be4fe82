"""Prints the command line and the Python API of the code it runs on, one fact to a line.

It runs on every release, in an empty directory, so it uses nothing that a release may lack. Its
arguments are those of `LATER_COMMANDS` that the release in question has.
"""

import argparse
import inspect
import io
import json
import os
import sys
import tomllib
from collections import Counter
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import nbdseq
from nbdseq.cli import build_parser, main

#: What to try with the commands that the first release lacks. None of it needs root.
LATER_COMMANDS = {
    "snapshot": (
        *("snapshot", "snapshot list missing", "snapshot create w a", "snapshot create w a"),
        *("snapshot create w a/b", "snapshot create w b", "snapshot list w"),
        *("snapshot list w --json", "info w --json", "snapshot rollback w a"),
        *("snapshot rollback w a --force", "snapshot delete w b", "snapshot delete w a"),
    ),
    "grow": (
        *("grow w", "grow missing --size 9M", "grow w --size 4M", "grow w --size 16M"),
        *("grow w --size 16M", "create x --from trace", "create y --from missing"),
    ),
    "defrag": ("defrag w", "defrag missing"),
    "rekey": ("rekey w", "rekey w --key-file trace --new-key-file trace"),
    "mount": ("mount w", "umount", "attach", "detach"),
}


def captured(function, *arguments):
    """The result or the exit code, the standard output, and the standard error."""
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        try:
            result = function(*arguments)
        except SystemExit as stop:
            result = stop.code
    return result, output.getvalue(), errors.getvalue()


def arguments_of(parser, top):
    positionals = [action for action in parser._actions if not action.option_strings]
    for number, action in enumerate(positionals):
        yield f"{parser.prog} takes argument {number}"
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from arguments_of(command, top)
    required = [action for action in parser._actions if action.required]
    for number in range(len(required), 5):
        yield f"{parser.prog} requires at most {number} arguments"
    for action in parser._actions:
        for flag in action.option_strings:
            counts = {None: [1], "?": [0, 1], "+": [1, 2], "*": [0, 1, 2]}
            for count in counts.get(action.nargs, [action.nargs]):
                yield f"{parser.prog} {flag} takes {count} values"
            yield from (f"{parser.prog} {flag} {choice}" for choice in action.choices or ())
            variable = variable_of(flag)
            heeds = "heeds" if is_heeded(parser, top, variable) else "ignores"
            yield f"{parser.prog} {heeds} {variable}"


def variable_of(flag):
    return "NBDSEQ_" + flag.lstrip("-").upper().replace("-", "_")


def is_heeded(parser, top, variable):
    def outcome():
        # Parsing may change what a parser requires, and a new one for each try would be slow.
        with ExitStack() as restoring:
            for part in (*parser._actions, *parser._mutually_exclusive_groups):
                restoring.callback(vars(part).update, dict(vars(part)))
            return captured(top.parse_args, words)

    words = parser.prog.split()[1:]
    words += ["word" for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        needed = action.required or (parser.prog, action.dest) == ("nbdseq create", "size")
        if needed and action.option_strings and variable != variable_of(action.option_strings[0]):
            words += [action.option_strings[0], "1G"]
    with mock.patch.dict(os.environ, {variable: "?"}):
        changed = outcome()
    return changed != outcome()


def commands(later):
    def outcome(line):
        status, output, _ = captured(main, line.split())
        tries[line] += 1
        yield f"`{line}` exits {status}" + " again" * (tries[line] - 1)
        if "--json" in line:
            yield json.dumps([line, json.loads(output)])

    tries = Counter()
    Path("trace").write_text("".join(f"0,W,{n % 50 * 4096},4096,{n}\n" for n in range(200)))
    workload = "replay --workload uniform --size 8M --passes 1 --json"
    for line in (
        *("--help", "--version", "", "nonsense", "create", "create v --size nonsense"),
        *("info v", "check v", "recover v", "serve v", "replay v", "replay"),
        *("create v --size 8M", "create v --size 8M", "create v --size 8M --force"),
        *("info v", "info v --json", "check v", "recover v"),
        workload,
        f"{workload} --utilisation 50%,60%",
        f"{workload} --device nand-page",
        "replay trace --size 8M --json",
        "create w --size 8M",
        *(line for name in later for line in LATER_COMMANDS[name]),
    ):
        yield from outcome(line)
    marker = os.urandom(4096)
    with nbdseq.Volume.open("v") as volume:
        volume.write(0, marker)
        yield from outcome("check ./v")
    data = Path("v/data")
    data.write_bytes(data.read_bytes().replace(marker, bytes(4096)))
    yield from outcome("check v/")


def api():
    project = tomllib.loads((Path(nbdseq.__file__).parents[1] / "pyproject.toml").read_text())
    yield from (f"the extra {name}" for name in project["project"]["optional-dependencies"])
    yield from (f"the program {name}" for name in project["project"]["scripts"])
    for name in nbdseq.__all__:
        owner = getattr(nbdseq, name)
        yield f"nbdseq.{name}"
        for base in getattr(owner, "__mro__", ()):
            if base.__module__ == "builtins":
                yield f"{name} is a {base.__name__}"
        for member, value in inspect.getmembers(owner):
            if member.startswith("_") and member not in ("__init__", "__enter__", "__exit__"):
                continue
            yield f"{name}.{member} is {'a method' if callable(value) else 'an attribute'}"
            if inspect.isfunction(value) or inspect.ismethod(value):
                yield from signature(f"{name}.{member}", value)


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    for number, parameter in enumerate(parameters):
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {parameter.name} in place {number}"
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {parameter.name} by name"
        if parameter.default is not parameter.empty:
            yield f"{name} can do without {parameter.name}"
        if isinstance(parameter.default, bool):
            yield f"{name} defaults {parameter.name} to {parameter.default}"
    required = sum(parameter.default is parameter.empty for parameter in parameters)
    yield from (f"{name} requires at most {number} arguments" for number in range(required, 5))


if __name__ == "__main__":
    top = build_parser()
    print(*arguments_of(top, top), *commands(sys.argv[1:]), *api(), sep="\n")

"""The command line. Each command is a module with `HELP`, `add_arguments` and `run`."""

import argparse
import logging
import re
import sys
from collections.abc import Iterable, Sequence
from importlib.metadata import version

from ftl.core.errors import DamageError, VolumeError
from ftl.core.machine import require_64_bits
from ftl.volume.shortage import shortage_explained
from nbdseq.cli import (
    adopt,
    attach,
    backup,
    check,
    create,
    defrag,
    detach,
    environment,
    grow,
    info,
    mount,
    recover,
    rekey,
    release,
    repair,
    replay,
    restore,
    serve,
    settings,
    snapshot,
    status,
    streams,
    umount,
)
from nbdseq.cli.arguments import Parser, printable, with_units_joined

COMMANDS = {
    "adopt": adopt,
    "release": release,
    "mount": mount,
    "umount": umount,
    "attach": attach,
    "detach": detach,
    "create": create,
    "serve": serve,
    "snapshot": snapshot,
    "backup": backup,
    "restore": restore,
    "status": status,
    "info": info,
    "check": check,
    "repair": repair,
    "set": settings,
    "grow": grow,
    "defrag": defrag,
    "recover": recover,
    "rekey": rekey,
    "replay": replay,
}
#: What `--help` shows of the commands that have many options.
_EVERYDAY = {
    "mount": ("--size", "--fs", "--options", "--read-only", "--scratch", "--metrics-port"),
    "attach": ("--size", "--read-only", "--metrics-port"),
    "create": ("--size", "--from", "--data", "--force"),
    "serve": ("--size", "--read-only", "--socket", "--bind", "--port", "--metrics-port"),
    "restore": ("--at", "--key-file", "--size", "--force"),
}
_WITHOUT_REMEDY = ("recover", "replay", "umount", "adopt", "release")
_CONVENTIONS = (
    "Sizes take K, M, G or T, which are powers of 1024. An option that overwrites nothing can "
    "also come from a variable, such as NBDSEQ_SEGMENT_SIZE for --segment-size; flags win."
)


def build_parser(names: Iterable[str] = COMMANDS) -> argparse.ArgumentParser:
    parser = Parser(
        prog="nbdseq",
        description="An NBD server that turns a file system's random writes into sequential ones.",
        epilog="To begin: sudo nbdseq mount demo /mnt/demo --size 1G. "
        "Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"nbdseq {version('nbdseq')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in names:
        command = COMMANDS[name]
        command.add_arguments(
            commands.add_parser(
                name,
                help=command.HELP,
                description=command.__doc__,
                epilog=_CONVENTIONS,
                everyday=_EVERYDAY.get(name, ()),
                allow_abbrev=False,
            )
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    with streams.guarded() as output:
        words = with_units_joined(sys.argv[1:] if argv is None else argv)
        # Declaring the options of every command takes longer than some commands do.
        named = [word for word in words[:1] if word in COMMANDS]
        arguments = build_parser(named or COMMANDS).parse_args(words)
        arguments.argv = words
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        for warning in environment.misspelt(build_parser):
            print(f"nbdseq: warning: {printable(warning)}", file=sys.stderr)
        exit_status = _run(arguments)
        output.flush()
        if output.failure:
            print(f"nbdseq: cannot write the output: {output.failure.strerror}", file=sys.stderr)
            return exit_status or int(_only_prints(arguments))
        return exit_status


def _only_prints(arguments: argparse.Namespace) -> bool:
    """Any other command has done its work even if nobody hears of it."""
    return (
        arguments.command in ("info", "replay", "status")
        or getattr(arguments, "action", "") == "list"
    )


def _run(arguments: argparse.Namespace) -> int:
    try:
        require_64_bits()
        with shortage_explained():
            return int(COMMANDS[arguments.command].run(arguments))
    except (VolumeError, OSError) as error:
        print(f"nbdseq: {printable(_explain(error, arguments))}", file=sys.stderr)
        return check.COULD_NOT_CHECK if arguments.command in ("check", "status") else 1
    except KeyboardInterrupt:
        return 130


def _explain(error: Exception, arguments: argparse.Namespace) -> str:
    message = str(error)
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, DamageError) and arguments.command not in _WITHOUT_REMEDY:
        message += f"; {check.remedy(arguments.volume)}"
    # The cause may be an option that the user did not type.
    variables = [
        environment.variable(option)
        for option in arguments.from_environment
        if re.search(rf"\b{option.lstrip('-').replace('-', '[- ]')}\b", message)
    ]
    return f"{message} (the environment sets {', '.join(variables)})" if variables else message

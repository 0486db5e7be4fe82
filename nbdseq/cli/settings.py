"""Change a volume's settings, served or not. The volume remembers them, and they apply to what is
written from now on."""

import argparse

from ftl.format.codecs import COMPRESSIONS
from nbdseq.cli import arguments as types
from nbdseq.cli import s3_options
from nbdseq.control.caller import perform
from nbdseq.control.repair import SET

HELP = "change a volume's settings, served or not"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    parser.add_argument("--compression", choices=COMPRESSIONS, help="for new writes")
    parser.add_argument(
        "--parity",
        type=types.switch,
        metavar="{on,off}",
        help="for new writes; nbdseq repair then gives it to the rest",
    )
    s3_options.add_key_file(parser)


def run(arguments: argparse.Namespace) -> int:
    names = "compression", "parity"
    if not (
        wanted := {name: value for name in names if (value := vars(arguments)[name]) is not None}
    ):
        types.Parser(prog="nbdseq set").error("name a setting, such as --parity on")
    perform(arguments.volume, SET, wanted, key_file=arguments.key_file)
    if compression := arguments.compression:
        print(f"Compression is {compression} for new writes.")
    if arguments.parity is not None:
        rest = "; nbdseq repair gives it to the rest" * arguments.parity
        print(f"Parity is {'on' if arguments.parity else 'off'} for new writes{rest}.")
    return 0

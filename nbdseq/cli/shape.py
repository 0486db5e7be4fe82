"""The options that fix a volume's shape, for `create`, `serve --size` and `replay`."""

import argparse
from typing import Any

from ftl.volume.assembly import DIRECT, LAYOUTS
from ftl.volume.create_options import DEFAULT_PARTITIONS, DEVICES, CreateOptions
from nbdseq.cli import arguments as types

#: From each field of `CreateOptions` to its option.
OPTIONS = {
    "spare": "--spare",
    "segment_bytes": "--segment-size",
    "erase_block_bytes": "--erase-block",
    "parity": "--parity",
    "layout": "--layout",
    "partitions": "--partitions",
    "device": "--device",
    "nand": "--nand",
}


def add_arguments(parser: argparse.ArgumentParser, title: str = "the volume's shape") -> None:
    group = parser.add_argument_group(title)
    group.add_argument(
        "--spare",
        type=types.share,
        metavar="SHARE",
        help="the share of the data area that is not exported; more makes cleaning cheaper "
        "(default: 20%%, more where a small volume needs it, none for nameless)",
    )
    group.add_argument(
        "--segment-size",
        dest="segment_bytes",
        type=types.size,
        metavar="SIZE",
        help="the unit of cleaning, a power of two and at least an erase block "
        "(default: 4M; less for small volumes, and up to 16M for large ones with deltas)",
    )
    group.add_argument(
        "--erase-block",
        dest="erase_block_bytes",
        type=types.size,
        metavar="SIZE",
        help="that of the card below, to which the log is aligned; 4K for a disk that has none "
        "(default: what the card reports, or 4M; none for small volumes and for replay)",
    )
    group.add_argument(
        "--parity",
        type=types.switch,
        metavar="{on,off}",
        help="mend bad sectors, for about 2%% more space and writes "
        "(default: on for the log layout on local storage)",
    )
    group.add_argument(
        "--layout",
        choices=[*LAYOUTS, DIRECT],
        help="where blocks go (default: log, or nameless on a nand-nameless device)",
    )
    group.add_argument(
        "--partitions",
        type=int,
        metavar="N",
        help=f"how many --layout partition writes in turn (default: {DEFAULT_PARTITIONS})",
    )
    group.add_argument(
        "--device", choices=DEVICES, help="plain storage, or emulated flash on it (default: file)"
    )
    group.add_argument(
        "--nand",
        metavar="SETTINGS",
        help="the emulated flash: slc, mlc or tlc, and changes such as mlc,planes=4 (default: slc)",
    )


def given(arguments: argparse.Namespace) -> dict[str, Any]:
    values = {field: getattr(arguments, field) for field in OPTIONS}
    return {field: value for field, value in values.items() if value is not None}


def settings(arguments: argparse.Namespace, size_bytes: int) -> CreateOptions:
    return CreateOptions.suited(size_bytes, **given(arguments))

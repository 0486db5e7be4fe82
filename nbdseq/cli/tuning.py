"""The options that may change at each start, for `serve` and `replay`."""

import argparse
from collections.abc import Callable, Collection
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.open_options import (
    LEAST_MAP_CACHE_BYTES,
    SFS_QUANTIZERS,
    OpenOptions,
    usual_map_cache_bytes,
)
from ftl.placement import PLACEMENTS
from ftl.placement.victims import VICTIM_RULES
from nbdseq.cli import arguments as types

#: Long enough for a card's glitch, and under the 30 s after which Linux times a request out.
_STALL_SECONDS = 25
_SFS_FIELDS = ("sfs_groups", "sfs_quantizer", "sfs_published")


def add_arguments(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """With `several`, placements and victim rules come as lists, for `compared`."""
    group = parser.add_argument_group("placement and cleaning")
    for name, choices, default, purpose in (
        (
            "--placement",
            [*PLACEMENTS],
            OpenOptions.placement,
            "how hot and cold blocks are kept apart",
        ),
        ("--victim", ["auto", *VICTIM_RULES], OpenOptions.victim, "which segment is cleaned next"),
    ):
        if default == "auto":
            purpose += "; auto is the placement's own rule"
        if several:
            group.add_argument(
                name,
                type=_names(choices),
                action="extend",
                metavar="NAMES",
                help=f"{purpose}. Any of {', '.join(choices)}, with commas (default: {default})",
            )
        else:
            group.add_argument(
                name, choices=choices, default=default, help=f"{purpose} (default: {default})"
            )
    group.add_argument(
        "--sfs-groups", type=int, metavar="N", help="how many groups sfs forms (default: 4)"
    )
    group.add_argument(
        "--sfs-quantizer", choices=SFS_QUANTIZERS, help="how it finds them (default: iterative)"
    )
    group.add_argument(
        "--sfs-published",
        action="store_true",
        default=None,
        help="sfs with the paper's formulas as printed, for comparison",
    )
    group.add_argument(
        "--map-cache",
        type=types.size,
        default=usual_map_cache_bytes(),
        metavar="SIZE",
        help="the most memory for the map; each MiB maps about 175 MiB "
        "(default: a 64th of the memory, and at most 128M)",
    )


def options(arguments: argparse.Namespace, *, read_only: bool = False) -> OpenOptions:
    common = _common(arguments, [arguments.placement])
    return OpenOptions(
        read_only,
        arguments.placement,
        arguments.victim,
        compression=None if read_only else arguments.compression,
        stall_seconds=_STALL_SECONDS,
        **common,
    )


def compared(arguments: argparse.Namespace) -> list[OpenOptions]:
    """Every placement asked for, with every victim rule."""
    placements = dict.fromkeys(arguments.placement or [OpenOptions.placement])
    victims = dict.fromkeys(arguments.victim or [OpenOptions.victim])
    common = _common(arguments, placements)
    return [OpenOptions(False, name, victim, **common) for name in placements for victim in victims]


def _common(arguments: argparse.Namespace, placements: Collection[str]) -> dict[str, Any]:
    if arguments.map_cache < LEAST_MAP_CACHE_BYTES:
        raise VolumeError("--map-cache must be 4M or more")
    sfs = {name: value for name in _SFS_FIELDS if (value := getattr(arguments, name)) is not None}
    if sfs and "sfs" not in placements:
        raise VolumeError(f"--{next(iter(sfs)).replace('_', '-')} needs --placement sfs")
    return {"map_cache_bytes": arguments.map_cache, **sfs}


def _names(choices: list[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = [name.strip() for name in text.split(",")]
        for name in names:
            if name not in choices:
                raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(choices)}")
        return names

    return parse
